"""Gradient boosting by XGBoost, an extra."""

import json
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from fairprice_r import progress
from fairprice_r.errors import FitError
from fairprice_r.models.families import Count
from fairprice_r.models.feature_learner import Share, Task
from fairprice_r.models.training import Fit, Role
from fairprice_r.models.trees import boosting
from fairprice_r.models.trees.boosting import Booster, NonNegative
from fairprice_r.models.trees.converting import Converted
from fairprice_r.models.trees.converting.xgboost import convert
from fairprice_r.record import Floats

_OBJECTIVES = {"poisson": "count:poisson", "gamma": "reg:gamma", "tweedie": "reg:tweedie"}


@dataclass(repr=False, eq=False)
class XGBoost(Booster):
    """Gradient-boosted trees with a log link, by XGBoost.

    Args:
        formula: The claim count (for severity, the amount), then a list of features.
        family: "poisson" (the default; for severity, "gamma"), or "tweedie" with `power`.
        power: The Tweedie power, between 1 and 2; by default 1.5.
        seed: Decides the held-out rows and every other random draw.
        n_estimators: The most trees; without early stopping, the number.
        learning_rate: The share of each tree's step that is taken.
        max_depth: The most splits above a leaf.
        min_child_weight: The least curvature of a leaf: about its number of claims, or twice
            that for frequency.
        subsample: The share of rows drawn for each tree.
        monotone: By feature, 1 if the rate may only rise with it, and -1 if only fall.
        early_stopping: Find the number of trees on held-out rows, then grow them on all rows.
        validation_fraction: The share of rows held out.
        n_iter_no_change: Stop after this many trees that do not lower the held-out loss.
        options: Further parameters of XGBoost, such as {"colsample_bytree": 0.8}.

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features, or `monotone` or `options` holds a name that it cannot take. Also if the
            extra `xgboost` is not installed.
        FitError: On fitting, if XGBoost fails, or the rates run off to zero or infinity.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.XGBoost(n_estimators=100, early_stopping=False).fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "xgboost"
    if_flat = (
        "Lower min_child_weight so that trees can split, or grow more of them: set n_estimators, "
        "with early_stopping=false."
    )
    passed_on = {
        "colsample_bytree": Share,
        "colsample_bylevel": Share,
        "colsample_bynode": Share,
        "reg_alpha": NonNegative,
        "reg_lambda": NonNegative,
        "gamma": NonNegative,
        "max_delta_step": NonNegative,
        "max_leaves": Count,
        "grow_policy": Literal["depthwise", "lossguide"],
        "max_bin": Annotated[int, Field(ge=2, le=65535)],
        "max_cat_threshold": Count,
        "max_cat_to_onehot": Count,
        "n_jobs": Annotated[int, Field(ge=1, le=1024)],
    }
    _: KW_ONLY
    learning_rate: Share = 0.1
    max_depth: Annotated[int, Field(ge=1, le=30)] = 3
    min_child_weight: NonNegative = 20.0
    subsample: Share = 0.8

    def check(self, role: Role) -> None:
        super().check(role)
        self.library("xgboost", "xgboost")

    def solve(self, task: Task) -> Fit:
        booster = train(self, task)
        grown = _export(booster, task)
        checked = matrix(self, task, boosting.checked_values(task))
        log_rates = booster.predict(checked, output_margin=True)
        # XGBoost adds its trees up in 32 bits, so each may cost a rounding.
        rounding = len(grown.trees.roots) * np.spacing(np.abs(log_rates).max())
        boosting.verify(grown.trees, task, log_rates, tolerance=1e-5 + rounding)
        version = self.library("xgboost", "xgboost").__version__
        return boosting.report(task, grown, "xgboost", {"xgboost": version})


def matrix(learner: XGBoost, task: Task, values: Floats, **targets: Floats) -> Any:
    """The inputs as XGBoost reads them, each marked as a quantity or a category."""
    kinds = ["q" if one.levels is None else "c" for one in task.inputs]
    return learner.library("xgboost", "xgboost").DMatrix(
        values, feature_types=kinds, enable_categorical=True, **targets
    )


def parameters(learner: XGBoost, task: Task) -> dict[str, Any]:
    """The learner's settings under XGBoost's names."""
    params: dict[str, Any] = {
        "objective": _OBJECTIVES[task.family],
        "tree_method": "hist",
        "base_score": task.mean,
        "learning_rate": learner.learning_rate,
        "max_depth": learner.max_depth,
        "min_child_weight": learner.min_child_weight,
        "subsample": learner.subsample,
        "seed": learner.seed,
        "verbosity": 0,
    }
    if task.family == "tweedie":
        params["tweedie_variance_power"] = task.power
    if learner.monotone:
        params["monotone_constraints"] = tuple(boosting.directions(learner, task))
    return params | boosting.library_options(learner)


def train(learner: XGBoost, task: Task) -> Any:
    """XGBoost's own model, whose `predict` takes a `matrix` and gives rates."""
    xgboost = learner.library("xgboost", "xgboost")
    params = parameters(learner, task)
    weight = boosting.weights(task)

    def part(rows: np.ndarray | slice) -> Any:
        return matrix(learner, task, task.values[rows], label=task.rate[rows], weight=weight[rows])

    try:
        count = learner.n_estimators
        if learner.early_stopping:
            held = boosting.held_out(learner, task)
            count = _best_count(learner, params, part(~held), part(held)) if held.any() else 1
        data = part(slice(None))
        booster = xgboost.Booster(params, [data])
        for i in progress.track(range(count), "Growing trees"):
            booster.update(data, i)
    except xgboost.core.XGBoostError as error:
        reason = str(error).splitlines()[0].rpartition(": ")[2]
        raise FitError(
            f"XGBoost could not fit {task.formula.text}\n{reason}\n"
            "It works in 32 bits: rescale features or amounts with very large values."
        ) from None
    return booster


def _best_count(learner: XGBoost, params: dict[str, Any], training: Any, validation: Any) -> int:
    """The number of trees with the least loss on the held-out rows."""
    booster = learner.library("xgboost", "xgboost").Booster(params, [training, validation])
    best_count = 1
    least_loss = np.inf
    with progress.step("Finding the number of trees") as advance:
        for count in range(1, learner.n_estimators + 1):
            booster.update(training, count - 1)
            loss = float(booster.eval(validation).rpartition(":")[2])
            if loss < least_loss:
                best_count = count
                least_loss = loss
            elif count - best_count >= learner.n_iter_no_change:
                break
            advance(1)
    return best_count


def _export(booster: Any, task: Task) -> Converted:
    model = json.loads(booster.save_raw("json"))["learner"]
    with boosting.finite_leaves(task.formula):
        return convert(model, task.inputs, "log", base=np.log(task.mean))
