"""Gradient boosting by R's gbm."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from fairprice_r.errors import InputError, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import columns_of
from fairprice_r.formula.formula import Formula
from fairprice_r.models.families import Count, Positive
from fairprice_r.models.feature_learner import Share, Task
from fairprice_r.models.training import Fit, Role, Training, Written
from fairprice_r.models.trees import boosting, in_r
from fairprice_r.models.trees.converting import gbm
from fairprice_r.models.trees.in_r import ModelFrame, RTrees
from fairprice_r.r import bridge
from fairprice_r.record import Cell
from fairprice_r.scoring.trees import Trees

_MOST_LEVELS = 1024


@dataclass(repr=False, eq=False)
class GBM(RTrees):
    """Poisson boosting by R's `gbm`, after `set.seed(seed)`, with exposure as an offset.

    In a spec with `as_in_r` it is R's `gbm()` call itself, with R's defaults.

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
        distribution: "poisson". Under `as_in_r` also "bernoulli", "adaboost", "gaussian",
            "laplace", "tdist" or "quantile", and by default R's guess.
        alpha, df: The probability of "quantile", and the degrees of freedom of "tdist".
        var_monotone: For each feature in order: 1 if rising, -1 if falling, 0 if free.
        train_fraction: The share of the rows, from the top, that the trees are grown on.
        cv_folds: With 2 or more, only the trees up to the least cross-validated loss are kept.
        stratify_folds: Whether the folds of "bernoulli" have equal shares of each class.
        n_cores: As given to `gbm()`, whose draws after cross-validation differ if it is 1. One core
            is used in any case.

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
    if_flat = "Lower min_samples_leaf, or raise n_estimators or learning_rate."
    _: KW_ONLY
    n_estimators: Count = 200
    learning_rate: Share = 0.05
    interaction_depth: Annotated[int, Field(ge=1, le=49)] = 3
    min_samples_leaf: Count = 50
    subsample: Share = 0.8
    distribution: str | None = None
    alpha: Annotated[float, Field(ge=0, le=1)] | None = None
    df: Positive | None = None
    var_monotone: list[Literal[-1, 0, 1]] | None = None
    train_fraction: Share | None = None
    cv_folds: Annotated[int, Field(ge=0, le=1000)] | None = None
    stratify_folds: bool | None = None
    n_cores: Count | None = None

    @classmethod
    def r_defaults(cls, params: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "n_estimators": 100,
            "learning_rate": 0.1,
            "interaction_depth": 1,
            "min_samples_leaf": 10,
            "subsample": 0.5,
        }

    def check(self, role: Role) -> None:
        super().check(role)
        if self.distribution in ("gamma", "tweedie"):
            raise InputError(
                f'The gbm of CRAN has no distribution "{self.distribution}". Import the fitted '
                f'model, or use `model="lightgbm"` with family={self.distribution}.'
            )
        gbm.link_of(self.distribution or "poisson")
        if (self.alpha is None) == (self.distribution == "quantile"):
            raise InputError("alpha and distribution=quantile go together. Give both or neither.")
        if self.df is not None and self.distribution != "tdist":
            raise InputError("df belongs to distribution=tdist. Remove it.")
        if self.formula:
            in_r.require_one_each("var_monotone", self.var_monotone, self.parsed())

    def is_multiplicative(self, role: Role) -> bool:
        return self.distribution in (None, "poisson")

    def monotone_columns(self) -> frozenset[str]:
        pairs = zip(self.parsed().variables, self.var_monotone or (), strict=False)
        return frozenset(column for term, sign in pairs if sign for column in columns_of(term))

    def with_formula(self, formula: Formula) -> Self:
        signs = self.var_monotone and in_r.realigned(self.var_monotone, self.parsed(), formula, 0)
        return replace(self, formula=formula.text, var_monotone=signs)

    def levels_of(self, variable: str, factor: Factor) -> tuple[str, ...] | None:
        return factor.observed().levels

    def learn(self, formula: Formula, training: Training) -> Fit:
        if not training.as_in_r:
            in_r.require_as_in_r("distribution", self.distribution)
            name = formula.response or "y times sample_weight"
            _refuse_fractions(name, training.total, training, tolerance=1e-9)
        return super().learn(formula, training)

    def solve(self, task: Task) -> Fit:
        learner = replace(self, distribution="poisson", min_samples_leaf=_leaf_rows(self, task))
        claims = Written(values=np.round(task.rate * task.weight))
        return _fit(learner, ModelFrame.of_task(task, claims, offset=np.log(task.weight)))

    def solve_as_in_r(self, frame: ModelFrame, training: Training) -> Fit:
        distribution = self.distribution or _guess(frame.left)
        _check_left_side(distribution, frame, training)
        in_r.require_log_link(gbm.link_of(distribution), training)
        return _fit(replace(self, distribution=distribution), frame)


def _guess(left: Written) -> str:
    """The distribution that `gbm()` assumes if it is given none."""
    return "bernoulli" if len(np.unique(left.values)) == 2 else "gaussian"


def _check_left_side(distribution: str, frame: ModelFrame, training: Training) -> None:
    left = frame.left
    name = frame.formula.response or "y"
    if left.second is not None:
        raise InputError(
            f"gbm takes one column on the left, unlike {name}. Give an exposure as "
            "offset(log(Exposure)) on the right."
        )
    if gbm.link_of(distribution) == "logit":
        is_other = ~np.isin(left.values, (0, 1))
        remedy = "Write a condition, such as Claims > 0, or choose another distribution."
        training.refuse(name, f"must be 0 or 1 for {distribution}", is_other, remedy)
    elif left.is_category:
        raise InputError(f'{name} is a category, which needs "bernoulli", not "{distribution}".')
    if distribution == "poisson":
        training.refuse(name, "is negative", left.values < 0, "Correct or leave out these rows.")
        _refuse_fractions(name, left.values, training, tolerance=0)


def _refuse_fractions(name: str, claims: np.ndarray, training: Training, tolerance: float) -> None:
    is_fraction = np.abs(np.round(claims) - claims) > tolerance
    remedy = "Use another model, such as lightgbm."
    training.refuse(name, "must be a whole number for gbm", is_fraction, remedy)


def _fit(learner: GBM, frame: ModelFrame) -> Fit:
    """Fit a learner whose distribution is settled."""
    distribution = str(learner.distribution)
    training_rows = math.floor(len(frame.values) * (learner.train_fraction or 1))
    _refuse_too_few_rows(training_rows * learner.subsample, learner.min_samples_leaf)
    _refuse_too_many_levels(frame)
    versions = bridge.versions("gbm")
    fitted = train(learner, frame)
    predictors = fitted.pop("predictors")
    forest = gbm.Forest(distribution=distribution, base=fitted.pop("base").item(), **fitted)
    offsets = frame.formula.offsets if frame.as_in_r else ()
    with boosting.finite_leaves(frame.formula):
        grown = gbm.convert(forest, frame.inputs, offsets, takes_missing=frame.as_in_r)
    ours = grown.trees.predictor(frame.values[frame.checked])
    in_r.verify(ours, predictors * gbm.link_scale(distribution))
    if distribution == "poisson":
        boosting.refuse_divergence(frame.formula, predictors)
        _warn_of_claimless_leaves(grown.trees, learner.learning_rate, versions["gbm"])
    statistics: dict[str, Cell] = {
        "family": distribution,
        "rows": training_rows,
        "min_samples_leaf": learner.min_samples_leaf,
    }
    return Fit(grown.trees, grown.summary("gbm::gbm.fit", frame.formula.text, statistics), versions)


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


def _refuse_too_many_levels(frame: ModelFrame) -> None:
    for one in frame.inputs:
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
    steps = trees.value[trees.leaves] / learning_rate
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


def train(learner: GBM, frame: ModelFrame) -> dict[str, Any]:
    """gbm's trees, and its own linear predictors for the frame's checked rows."""
    distribution = {"name": learner.distribution, "alpha": learner.alpha, "df": learner.df}
    return frame.fit(
        "gbm.R",
        "fit_gbm",
        y=frame.left.values,
        settings={
            "distribution": distribution,
            "var.monotone": learner.var_monotone,
            "n.trees": learner.n_estimators,
            "interaction.depth": learner.interaction_depth,
            "n.minobsinnode": learner.min_samples_leaf,
            "shrinkage": learner.learning_rate,
            "bag.fraction": learner.subsample,
        },
        train_fraction=learner.train_fraction or 1,
        folds=learner.cv_folds or 0,
        stratify=bool(learner.stratify_folds),
        one_core=learner.n_cores == 1,
        seed=learner.seed,
    )
