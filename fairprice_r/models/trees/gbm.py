"""Gradient boosting by R's gbm."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field

from fairprice_r.data.rows import to_series
from fairprice_r.errors import FitError, InputError, RError, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import Formula
from fairprice_r.models.families import Count
from fairprice_r.models.feature_learner import FeatureLearner, Share, Task
from fairprice_r.models.training import Fit, Training
from fairprice_r.models.trees import boosting
from fairprice_r.r import bridge
from fairprice_r.record import Floats
from fairprice_r.scoring.trees import Trees

_MOST_LEVELS = 1024


@dataclass(repr=False, eq=False)
class GBM(FeatureLearner):
    """Poisson boosting by R's `gbm`, after `set.seed(seed)`, with exposure as an offset.

    Args:
        formula: The claim count, then a list of features.
        n_estimators: The number of trees, `n.trees`.
        learning_rate: The share of each tree's step that is taken, `shrinkage`.
        interaction_depth: The number of splits of a tree, `interaction.depth`.
        min_samples_leaf: The fewest rows of a leaf, `n.minobsinnode`. In tariff cells, the
            default counts policy-years instead.
        subsample: The share of rows drawn for each tree, `bag.fraction`.
    """

    name = "gbm"
    losses = ("poisson",)
    if_flat = "Lower min_samples_leaf, or raise n_estimators or learning_rate."
    # R's own call on the user's rows must give the same trees.
    divides_cells = False
    _: KW_ONLY
    n_estimators: Count = 200
    learning_rate: Share = 0.05
    interaction_depth: Annotated[int, Field(ge=1, le=49)] = 3
    min_samples_leaf: Count = 50
    subsample: Share = 0.8

    def learn(self, formula: Formula, training: Training) -> Fit:
        fractional = np.abs(np.round(training.total) - training.total) > 1e-9
        fault, remedy = "must be a whole number for gbm", "Use another model, such as lightgbm."
        training.refuse(formula.response or "y times sample_weight", fault, fractional, remedy)
        return super().learn(formula, training)

    def solve(self, task: Task) -> Fit:
        drawn = len(task.rate) * self.subsample
        leaf = _leaf_rows(self, task)
        if drawn <= 2 * leaf + 1:
            remedy = "Raise subsample, give more rows, or choose another model"
            if drawn > 3:
                remedy = f"Lower min_samples_leaf to {_largest_leaf(drawn)} or less"
            raise InputError(
                f"gbm must draw more than twice min_samples_leaf ({leaf}) plus 1 rows a tree, but "
                f"draws {drawn:g}. {remedy}."
            )
        for one in task.inputs:
            if (count := len(one.levels or ())) > _MOST_LEVELS:
                raise InputError(
                    f"gbm takes at most {_MOST_LEVELS:,} levels, but {one.variable} has {count:,}. "
                    "Merge levels, or use --model lightgbm."
                )
        versions = bridge.versions("gbm")
        fitted = train(self, task)
        trees, gains = _export(fitted, task)
        boosting.verify(trees, task, fitted["log_rates"], 1e-9)
        _warn_of_claimless_leaves(trees, self.learning_rate, versions["gbm"])
        fit = boosting.report(task, trees, gains, "gbm::gbm.fit", versions)
        statistics = fit.summary.statistics | {"min_samples_leaf": leaf}
        return replace(fit, summary=fit.summary.replace(statistics=statistics))


def _largest_leaf(drawn: float) -> int:
    return math.ceil((drawn - 1) / 2) - 1


def _leaf_rows(learner: GBM, task: Task) -> int:
    leaf = task.leaf_rows(learner.min_samples_leaf, GBM.min_samples_leaf)
    if task.cells and learner.min_samples_leaf == GBM.min_samples_leaf:
        return max(1, min(leaf, _largest_leaf(len(task.rate) * learner.subsample)))
    return leaf


def _warn_of_claimless_leaves(trees: Trees, learning_rate: float, version: str) -> None:
    """The best step of a leaf with no claims is minus infinity, so gbm takes a fixed one."""
    steps = trees.value[trees.input < 0] / learning_rate
    for step in (-19, -1):
        if count := int(np.isclose(steps, step, rtol=1e-12, atol=0).sum()):
            cut = 1 - math.exp(step * learning_rate)
            warn(
                f"gbm grew leaves with no claims ({count:,} of {len(steps):,}), and gbm {version} "
                f"cuts the rates in each by {cut:.0%}. Such a leaf steps by -19 before gbm 2.3, "
                "which can give rates near zero, and by -1 from 2.3 on, so these prices depend on "
                "the version. Raise min_samples_leaf until every leaf holds claims, or choose "
                "another model, such as lightgbm."
            )


def train(learner: GBM, task: Task) -> dict[str, Any]:
    """gbm's trees, and its own log rates for `boosting.sample`."""
    features = [
        to_series(f"x{i}", x if one.levels is None else Factor(x.astype(int), one.levels))
        for i, (one, x) in enumerate(zip(task.inputs, task.values.T, strict=True))
    ]
    try:
        return bridge.run(
            "gbm.R",
            "fit_gbm",
            features=pl.DataFrame(features),
            claims=np.round(task.rate * task.weight),
            offset=np.log(task.weight),
            checked=boosting.sampled(task) + 1,
            trees=learner.n_estimators,
            splits=learner.interaction_depth,
            least_rows=_leaf_rows(learner, task),
            shrinkage=learner.learning_rate,
            bag_fraction=learner.subsample,
            seed=learner.seed,
        )
    except RError as error:
        raise FitError(
            f"R could not fit {task.formula.text}\n{error}\nTry fewer or smaller trees."
        ) from error


def _export(fitted: dict[str, Any], task: Task) -> tuple[Trees, Floats]:
    sizes, column, value = fitted["sizes"], fitted["input"], fitted["value"].astype(float)
    if not np.isfinite(value).all():
        raise boosting.diverged(task)
    roots, inner = sizes.cumsum() - sizes, column >= 0
    shift = np.repeat(roots, sizes)
    # Each split has a third child, for missing values. No priced row has one, so those leaves go.
    kept = np.ones(len(column), dtype=bool)
    kept[(fitted["missing"] + shift)[inner]] = False
    place = kept.cumsum() - 1
    left, right = (np.where(inner, place[fitted[s] + shift], -1) for s in ("left", "right"))
    on_levels = inner & np.array([one.levels is not None for one in task.inputs])[column]
    starts = fitted["level_counts"].cumsum() - fitted["level_counts"]
    value[on_levels] = starts[value[on_levels].astype(int)]
    # gbm sends left what is below a threshold, and the levels marked -1.
    value = np.where(inner & ~on_levels, np.nextafter(value, -np.inf), value)
    trees = Trees(
        inputs=task.inputs,
        link="log",
        base=fitted["base"].item(),
        roots=place[roots],
        input=column[kept],
        left=left[kept],
        right=right[kept],
        value=value[kept],
        members=fitted["level_sides"] == -1,
    )
    return trees, fitted["gain"][kept]
