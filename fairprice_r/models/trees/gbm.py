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
from fairprice_r.scoring.inputs import level_counts
from fairprice_r.scoring.trees import Trees

_MOST_LEVELS = 1024


@dataclass(repr=False, eq=False)
class GBM(FeatureLearner):
    """Poisson boosting by R's `gbm`, after `set.seed(seed)`, with exposure as an offset.

    Args:
        formula: The claim count, then a list of features.
        family, power: Only the Poisson deviance is available, so leave these out.
        seed: R's seed, which decides the rows drawn for each tree.
        n_estimators: The number of trees, `n.trees`.
        learning_rate: The share of each tree's step that is taken, `shrinkage`.
        interaction_depth: The number of splits of a tree, `interaction.depth`.
        min_samples_leaf: The fewest rows of a leaf, `n.minobsinnode`. In tariff cells, the
            default counts policy-years instead.
        subsample: The share of rows drawn for each tree, `bag.fraction`.

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features. Also for claim counts that are not whole, too few rows for
            `min_samples_leaf`, or a category with more than 1,024 levels.
        RError: On fitting, if R or its package gbm is missing.
        FitError: On fitting, if gbm fails, or the rates run off to zero or infinity.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.GBM(n_estimators=100).fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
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
        training.refuse(
            formula.response or "y times sample_weight",
            "must be a whole number for gbm",
            fractional,
            "Use another model, such as lightgbm.",
        )
        return super().learn(formula, training)

    def solve(self, task: Task) -> Fit:
        leaf_rows = _leaf_rows(self, task)
        _refuse_too_few_rows(len(task.rate) * self.subsample, leaf_rows)
        _refuse_too_many_levels(task)
        versions = bridge.versions("gbm")
        fitted = train(self, task)
        trees, gains = _export(fitted, task)
        boosting.verify(trees, task, fitted["log_rates"], tolerance=1e-9)
        _warn_of_claimless_leaves(trees, self.learning_rate, versions["gbm"])
        fit = boosting.report(task, trees, gains, "gbm::gbm.fit", versions)
        statistics = fit.summary.statistics | {"min_samples_leaf": leaf_rows}
        return replace(fit, summary=fit.summary.replace(statistics=statistics))


def _refuse_too_few_rows(drawn: float, leaf_rows: int) -> None:
    if drawn > 2 * leaf_rows + 1:
        return
    if drawn > 3:
        remedy = f"Lower min_samples_leaf to {_largest_leaf(drawn)} or less"
    else:
        remedy = "Raise subsample, give more rows, or choose another model"
    raise InputError(
        f"gbm must draw more than twice min_samples_leaf ({leaf_rows}) plus 1 rows a tree, but "
        f"draws {drawn:g}. {remedy}."
    )


def _refuse_too_many_levels(task: Task) -> None:
    for one in task.inputs:
        if one.level_count > _MOST_LEVELS:
            raise InputError(
                f"gbm takes at most {_MOST_LEVELS:,} levels, but {one.variable} has "
                f'{one.level_count:,}. Merge levels, or use `model="lightgbm"`.'
            )


def _largest_leaf(drawn: float) -> int:
    """The largest `n.minobsinnode` that gbm accepts when it draws this many rows for a tree."""
    return math.ceil((drawn - 1) / 2) - 1


def _leaf_rows(learner: GBM, task: Task) -> int:
    """The fewest rows of a leaf. In tariff cells, the default shrinks to what gbm accepts."""
    leaf = task.leaf_rows(learner.min_samples_leaf, GBM.min_samples_leaf)
    if task.cells and learner.min_samples_leaf == GBM.min_samples_leaf:
        return max(1, min(leaf, _largest_leaf(len(task.rate) * learner.subsample)))
    return leaf


def _warn_of_claimless_leaves(trees: Trees, learning_rate: float, version: str) -> None:
    """The best step of a leaf with no claims is minus infinity, so gbm takes a fixed one."""
    steps = trees.value[trees.input < 0] / learning_rate
    for step in (-19, -1):
        count = int(np.isclose(steps, step, rtol=1e-12, atol=0).sum())
        if count:
            cut = 1 - math.exp(step * learning_rate)
            warn(
                f"gbm grew leaves with no claims ({count:,} of {len(steps):,}), and gbm {version} "
                f"cuts the rates in each by {cut:.0%}. Such a leaf steps by -19 before gbm 2.3, "
                "which can give rates near zero, and by -1 from 2.3 on, so these prices depend on "
                "the version. Raise min_samples_leaf until every leaf holds claims, or choose "
                "another model, such as lightgbm."
            )


def train(learner: GBM, task: Task) -> dict[str, Any]:
    """gbm's trees, and its own log rates for `boosting.checked_rows`."""
    features = []
    for index, one in enumerate(task.inputs):
        numbers = task.values[:, index]
        values = numbers if one.levels is None else Factor(numbers.astype(int), one.levels)
        features.append(to_series(f"x{index}", values))
    try:
        return bridge.run(
            "gbm.R",
            "fit_gbm",
            features=pl.DataFrame(features),
            claims=np.round(task.rate * task.weight),
            offset=np.log(task.weight),
            checked=boosting.checked_rows(task) + 1,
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
    """gbm's trees as a scorer, and the gain at each of its nodes."""
    column = fitted["input"]
    value = fitted["value"].astype(float)
    if not np.isfinite(value).all():
        raise boosting.diverged(task)
    is_split = column >= 0
    # gbm numbers a node's children from the root of its own tree.
    roots = boosting.run_starts(fitted["sizes"])
    own_root = np.repeat(roots, fitted["sizes"])

    # Each split has a third child, for missing values. No priced row has one, so those leaves go.
    kept = np.ones(len(column), dtype=bool)
    kept[(fitted["missing"] + own_root)[is_split]] = False
    position = kept.cumsum() - 1
    left = np.where(is_split, position[fitted["left"] + own_root], -1)
    right = np.where(is_split, position[fitted["right"] + own_root], -1)

    # A split on a category holds the number of its list of sides, in which -1 means left.
    on_category = is_split & (level_counts(task.inputs)[column] > 0)
    list_starts = boosting.run_starts(fitted["level_counts"])
    value[on_category] = list_starts[value[on_category].astype(int)]
    # gbm sends left only what is below a threshold.
    on_number = is_split & ~on_category
    value[on_number] = np.nextafter(value[on_number], -np.inf)

    trees = Trees(
        inputs=task.inputs,
        link="log",
        base=fitted["base"].item(),
        roots=position[roots],
        input=column[kept],
        left=left[kept],
        right=right[kept],
        value=value[kept],
        members=fitted["level_sides"] == -1,
    )
    return trees, fitted["gain"][kept]
