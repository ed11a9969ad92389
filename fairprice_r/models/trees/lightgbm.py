"""Gradient boosting by LightGBM."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal

import lightgbm
import numpy as np
from pydantic import Field

from fairprice_r import progress
from fairprice_r.errors import FitError
from fairprice_r.models.families import Count, Positive
from fairprice_r.models.feature_learner import Share, Task
from fairprice_r.models.training import Fit
from fairprice_r.models.trees import boosting
from fairprice_r.models.trees.boosting import Booster, NonNegative
from fairprice_r.models.trees.converting import Converted
from fairprice_r.models.trees.converting.lightgbm import ModelText, convert


@dataclass(repr=False, eq=False)
class LightGBM(Booster):
    """Gradient-boosted trees with a log link, by LightGBM.

    Args:
        formula: The claim count (for severity, the amount), then a list of features.
        family: "poisson" (the default; for severity, "gamma"), or "tweedie" with `power`.
        power: The Tweedie power, between 1 and 2; by default 1.5.
        seed: Decides the held-out rows and every other random draw.
        n_estimators: The most trees; without early stopping, the number.
        learning_rate: The share of each tree's step that is taken.
        num_leaves: The most leaves of a tree.
        max_depth: The most splits above a leaf. By default there is no limit.
        min_samples_leaf: The fewest rows of a leaf, as LightGBM estimates them. In tariff
            cells, the default counts policy-years instead.
        subsample: The share of rows drawn for each tree.
        monotone: By feature, 1 if the rate may only rise with it, and -1 if only fall.
        early_stopping: Find the number of trees on held-out rows, then grow them on all rows.
        validation_fraction: The share of rows held out.
        n_iter_no_change: Stop after this many trees that do not lower the held-out loss.
        options: Further parameters of LightGBM, such as {"reg_lambda": 10}.

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features, or `monotone` or `options` holds a name that it cannot take.
        FitError: On fitting, if LightGBM fails, or the rates run off to zero or infinity.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.LightGBM(n_estimators=100, early_stopping=False).fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "lightgbm"
    if_flat = (
        "Lower min_samples_leaf so that trees can split, or grow more of them: set n_estimators, "
        "with early_stopping=false."
    )
    passed_on = {
        "colsample_bytree": Share,
        "colsample_bynode": Share,
        "reg_alpha": NonNegative,
        "reg_lambda": NonNegative,
        "min_child_weight": NonNegative,
        "min_split_gain": NonNegative,
        "max_delta_step": NonNegative,
        "poisson_max_delta_step": Positive,
        "path_smooth": NonNegative,
        "extra_trees": bool,
        "max_bin": Annotated[int, Field(ge=2, le=65535)],
        "min_data_in_bin": Count,
        "subsample_for_bin": Count,
        "cat_l2": NonNegative,
        "cat_smooth": NonNegative,
        "max_cat_threshold": Count,
        "max_cat_to_onehot": Count,
        "min_data_per_group": Count,
        "monotone_constraints_method": Literal["basic", "intermediate", "advanced"],
        "monotone_penalty": NonNegative,
        "n_jobs": Annotated[int, Field(ge=1, le=1024)],
    }
    _: KW_ONLY
    learning_rate: Share = 0.1
    num_leaves: Annotated[int, Field(ge=2, le=131072)] = 8
    max_depth: Count | None = None
    min_samples_leaf: Count = 50
    subsample: Share = 0.8

    def solve(self, task: Task) -> Fit:
        booster = train(self, task)
        grown = _export(booster, task)
        log_rates = np.asarray(booster.predict(boosting.checked_values(task), raw_score=True))
        boosting.verify(grown.trees, task, log_rates, tolerance=1e-9)
        return boosting.report(task, grown, "lightgbm", {"lightgbm": lightgbm.__version__})


def parameters(learner: LightGBM, task: Task) -> dict[str, Any]:
    """The learner's settings under LightGBM's names."""
    # LightGBM stops on a draw of no rows, which tiny portfolios can give.
    draws_rows = learner.subsample < 1 and len(task.rate) * learner.subsample >= 20
    params: dict[str, Any] = {
        "objective": task.family,
        "learning_rate": learner.learning_rate,
        "num_leaves": learner.num_leaves,
        "max_depth": learner.max_depth or -1,
        "min_child_samples": task.leaf_rows(learner.min_samples_leaf, LightGBM.min_samples_leaf),
        "subsample": learner.subsample,
        "subsample_freq": int(draws_rows),
        # One claim's worth of caution, so that a claim on a few days' cover cannot make a leaf.
        "reg_lambda": 1.0,
        "seed": learner.seed,
        # Otherwise LightGBM picks its layout by timing both, and its sums follow the threads.
        "deterministic": True,
        "force_col_wise": True,
        "feature_pre_filter": False,
        "verbosity": -1,
    }
    if task.family == "tweedie":
        params["tweedie_variance_power"] = task.power
    if learner.monotone:
        params["monotone_constraints"] = boosting.directions(learner, task)
    return params | boosting.library_options(learner)


def train(learner: LightGBM, task: Task) -> lightgbm.Booster:
    """LightGBM's own model, whose `predict` takes `task.values` and gives rates."""
    params = parameters(learner, task)
    count = learner.n_estimators
    categories = [i for i, one in enumerate(task.inputs) if one.levels is not None]
    data = lightgbm.Dataset(
        task.values,
        task.rate,
        weight=boosting.weights(task),
        categorical_feature=categories,
        params=params,
    )
    try:
        if learner.early_stopping:
            count = _best_count(learner, params, data, boosting.held_out(learner, task))
        with progress.step("Growing trees", count) as advance:
            return lightgbm.train(
                params, data, count, callbacks=[lambda _: advance(1)], keep_training_booster=True
            )
    except lightgbm.basic.LightGBMError as error:
        raise FitError(
            f"LightGBM could not fit {task.formula.text}\n{str(error).strip()}\n"
            "Try a larger min_samples_leaf, or fewer options."
        ) from None


def _best_count(
    learner: LightGBM, params: dict[str, Any], data: lightgbm.Dataset, held: np.ndarray
) -> int:
    """The number of trees with the least loss on the held-out rows."""
    if not held.any():
        return 1
    training = data.subset(np.flatnonzero(~held).tolist())
    validation = data.subset(np.flatnonzero(held).tolist())
    stop = lightgbm.early_stopping(learner.n_iter_no_change, verbose=False)
    with progress.step("Finding the number of trees") as advance:
        return lightgbm.train(
            params,
            training,
            learner.n_estimators,
            valid_sets=[validation],
            callbacks=[lambda _: advance(1), stop],
            keep_training_booster=True,
        ).best_iteration


def _export(booster: lightgbm.Booster, task: Task) -> Converted:
    text = ModelText(booster.model_to_string())
    # The groups of an imported model's policies are learnt from features that may have gaps.
    has_gaps = bool(np.isnan(task.values).any())
    with boosting.finite_leaves(task.formula):
        return convert(text, task.inputs, "log", takes_missing=has_gaps)
