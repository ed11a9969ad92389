"""Gradient boosting by LightGBM."""

import re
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
from fairprice_r.record import Floats
from fairprice_r.scoring.trees import Trees

# LightGBM reads a number this close to zero as zero.
_ZERO = float(np.float32(1e-35))


@dataclass(repr=False, eq=False)
class LightGBM(Booster):
    """Gradient-boosted trees with a log link, by LightGBM.

    Args:
        formula: The claim count (for severity, the amount), then a list of features.
        family: "poisson" (the default; for severity, "gamma"), or "tweedie" with `power`.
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
        trees, gains = _export(booster, task)
        scores = np.asarray(booster.predict(boosting.sample(task), raw_score=True))
        boosting.verify(trees, task, scores, 1e-9)
        return boosting.report(task, trees, gains, "lightgbm", {"lightgbm": lightgbm.__version__})


def parameters(learner: LightGBM, task: Task) -> dict[str, Any]:
    found: dict[str, Any] = {
        "objective": task.family,
        "learning_rate": learner.learning_rate,
        "num_leaves": learner.num_leaves,
        "max_depth": learner.max_depth or -1,
        "min_child_samples": task.leaf_rows(learner.min_samples_leaf, LightGBM.min_samples_leaf),
        "subsample": learner.subsample,
        # LightGBM stops on a draw of no rows, which tiny portfolios can give.
        "subsample_freq": int(learner.subsample < 1 and len(task.rate) * learner.subsample >= 20),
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
        found["tweedie_variance_power"] = task.power
    if learner.monotone:
        found["monotone_constraints"] = boosting.directions(learner, task)
    return found | boosting.library_options(learner)


def train(learner: LightGBM, task: Task) -> lightgbm.Booster:
    """LightGBM's own model, whose `predict` takes `task.values` and gives rates."""
    params, count = parameters(learner, task), learner.n_estimators
    levelled = [i for i, one in enumerate(task.inputs) if one.levels is not None]
    data = lightgbm.Dataset(
        task.values,
        task.rate,
        weight=boosting.weights(task),
        categorical_feature=levelled,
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
    if not held.any():
        return 1
    grow, judge = (data.subset(np.flatnonzero(rows).tolist()) for rows in (~held, held))
    stop = lightgbm.early_stopping(learner.n_iter_no_change, verbose=False)
    with progress.step("Finding the number of trees") as advance:
        return lightgbm.train(
            params,
            grow,
            learner.n_estimators,
            valid_sets=[judge],
            callbacks=[lambda _: advance(1), stop],
            keep_training_booster=True,
        ).best_iteration


def _export(booster: lightgbm.Booster, task: Task) -> tuple[Trees, Floats]:
    """All splits, then all leaves. The text form keeps every digit, and is quicker than JSON."""
    text = booster.model_to_string().partition("end of trees")[0]

    def lines(key: str) -> list[str]:
        return re.findall(f"\n{key}=(.*)", text)

    def numbers(key: str, dtype: type = np.int64) -> np.ndarray:
        return np.array(" ".join(lines(key)).split(), dtype=dtype)

    leaves, column = numbers("num_leaves"), numbers("split_feature")
    splits, leaf_values = leaves - 1, numbers("leaf_value", float)
    if not np.isfinite(leaf_values).all():
        raise boosting.diverged(task)
    first_split, first_leaf = splits.cumsum() - splits, len(column) + leaves.cumsum() - leaves
    tree = np.repeat(np.arange(len(leaves)), splits)
    left, right = (
        np.where(child >= 0, first_split[tree] + child, first_leaf[tree] + ~child)
        for child in (numbers("left_child"), numbers("right_child"))
    )
    value = numbers("threshold", float)
    value[value == -_ZERO] = np.nextafter(-_ZERO, -1)

    # A split on a category holds the number of a run of 32-bit words, with a bit for each level.
    on_levels = np.flatnonzero(numbers("decision_type") & 1)
    lengths = [np.diff(np.array(line.split(), dtype=int)) for line in lines("cat_boundaries")]
    words, sets = np.concatenate([np.zeros(0, dtype=int), *lengths]), numbers("num_cat")
    run = (sets.cumsum() - sets)[tree[on_levels]] + value[on_levels].astype(int)
    bits = np.unpackbits(numbers("cat_threshold").astype("<u4").view(np.uint8), bitorder="little")
    sizes = np.array([len(one.levels or ()) for one in task.inputs])[column[on_levels]]
    value[on_levels] = starts = sizes.cumsum() - sizes
    level, run = np.arange(sizes.sum()) - np.repeat(starts, sizes), np.repeat(run, sizes)
    flags = bits.take(32 * (words.cumsum() - words)[run] + level, mode="clip")

    none = np.full(len(leaf_values), -1)
    trees = Trees(
        inputs=task.inputs,
        link="log",
        base=0.0,
        roots=np.where(splits > 0, first_split, first_leaf),
        input=np.append(column, none),
        left=np.append(left, none),
        right=np.append(right, none),
        value=np.append(value, leaf_values),
        members=flags & (level < 32 * words[run]),
    )
    return trees, np.append(numbers("split_gain", float), np.zeros(len(none)))
