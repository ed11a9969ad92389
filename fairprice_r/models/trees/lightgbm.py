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
from fairprice_r.models.trees.boosting import Booster, NonNegative, run_starts
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.inputs import level_counts
from fairprice_r.scoring.trees import Trees

# LightGBM reads a number this close to zero as zero.
_ZERO = float(np.float32(1e-35))
# The bit of a split's decision_type that marks a split on a category.
_ON_CATEGORY = 1
_WORD_BITS = 32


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
        trees, gains = _export(booster, task)
        log_rates = np.asarray(booster.predict(boosting.checked_values(task), raw_score=True))
        boosting.verify(trees, task, log_rates, tolerance=1e-9)
        return boosting.report(task, trees, gains, "lightgbm", {"lightgbm": lightgbm.__version__})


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


class _ModelText:
    """LightGBM's text form of a model, which keeps every digit and is quicker than its JSON."""

    def __init__(self, booster: lightgbm.Booster) -> None:
        self._text = booster.model_to_string().partition("end of trees")[0]

    def lines(self, key: str) -> list[str]:
        """The entry under `key` of each tree that has one."""
        return re.findall(f"\n{key}=(.*)", self._text)

    def numbers(self, key: str, dtype: type = np.int64) -> np.ndarray:
        """Every tree's numbers under `key`, end to end."""
        return np.array(" ".join(self.lines(key)).split(), dtype=dtype)


def _export(booster: lightgbm.Booster, task: Task) -> tuple[Trees, Floats]:
    """The trees as a scorer, and the gain at each node. All splits come first, then all leaves."""
    model = _ModelText(booster)
    leaf_values = model.numbers("leaf_value", float)
    if not np.isfinite(leaf_values).all():
        raise boosting.diverged(task)
    column = model.numbers("split_feature")
    leaf_counts = model.numbers("num_leaves")
    split_counts = leaf_counts - 1
    first_split = run_starts(split_counts)
    first_leaf = len(column) + run_starts(leaf_counts)
    tree = np.repeat(np.arange(len(split_counts)), split_counts)

    def children(key: str) -> Integers:
        """Within a tree, LightGBM writes split i as i, and leaf i as ~i, which is negative."""
        child = model.numbers(key)
        return np.where(child >= 0, first_split[tree] + child, first_leaf[tree] + ~child)

    value = model.numbers("threshold", float)
    # LightGBM reads -_ZERO itself as zero, which goes right.
    value[value == -_ZERO] = np.nextafter(-_ZERO, -1)

    # In place of a threshold, a split on a category holds the number of a bitset of its tree.
    on_category = np.flatnonzero(model.numbers("decision_type") & _ON_CATEGORY)
    first_bitset = run_starts(model.numbers("num_cat"))
    bitsets = first_bitset[tree[on_category]] + value[on_category].astype(int)
    sizes = level_counts(task.inputs)[column[on_category]]
    value[on_category] = run_starts(sizes)

    at_leaves = np.full(len(leaf_values), -1)
    trees = Trees(
        inputs=task.inputs,
        link="log",
        base=0.0,
        roots=np.where(split_counts > 0, first_split, first_leaf),
        input=np.append(column, at_leaves),
        left=np.append(children("left_child"), at_leaves),
        right=np.append(children("right_child"), at_leaves),
        value=np.append(value, leaf_values),
        members=_levels_going_left(model, bitsets, sizes),
    )
    gains = np.append(model.numbers("split_gain", float), np.zeros(len(leaf_values)))
    return trees, gains


def _levels_going_left(model: _ModelText, bitsets: Integers, sizes: Integers) -> np.ndarray:
    """A flag for each level of each split on a category, given its bitset and number of levels.

    A bitset is a run of 32-bit words with a bit for each level. It ends with the last word that has
    a bit set, so the levels beyond its end go right.
    """
    word_counts = [np.zeros(0, dtype=int)]
    for line in model.lines("cat_boundaries"):
        word_counts.append(np.diff(np.array(line.split(), dtype=int)))
    bit_counts = _WORD_BITS * np.concatenate(word_counts)
    words = model.numbers("cat_threshold").astype("<u4")
    bits = np.unpackbits(words.view(np.uint8), bitorder="little")

    bitset = np.repeat(bitsets, sizes)
    level = np.arange(sizes.sum()) - np.repeat(run_starts(sizes), sizes)
    is_set = bits.take(run_starts(bit_counts)[bitset] + level, mode="clip")
    return is_set & (level < bit_counts[bitset])
