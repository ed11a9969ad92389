"""A regression tree, bagged trees and the random forest, on scikit-learn's Poisson trees."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

import numpy as np
import sklearn
from pydantic import Field
from sklearn.tree import DecisionTreeRegressor

from fairprice_r import progress
from fairprice_r.errors import InputError
from fairprice_r.models import noise
from fairprice_r.models.families import Count
from fairprice_r.models.feature_learner import FeatureLearner, Share, Task, importance
from fairprice_r.models.training import Fit
from fairprice_r.record import Floats
from fairprice_r.scoring.summary import Summary
from fairprice_r.scoring.trees import Trees

NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]


@dataclass(repr=False, eq=False)
class _Cart(FeatureLearner):
    """What one tree and an ensemble of trees share."""

    losses = ("poisson",)
    if_flat = "Lower min_samples_leaf, min_impurity_decrease or ccp_alpha, so that trees can split."
    _: KW_ONLY
    max_depth: Count | None = None
    min_samples_leaf: Count | None = None
    min_impurity_decrease: NonNegative = 0.0
    ccp_alpha: NonNegative | None = None

    def solve(self, task: Task) -> Fit:
        grown = train(self, task)
        trees = [one.tree for one in grown]
        statistics = {
            "trees": len(trees),
            "leaves": sum(int(tree.get_n_leaves()) for tree in trees),
            "min_samples_leaf": self.min_samples_leaf or trees[0].min_samples_leaf,
            "ccp_alpha": trees[0].ccp_alpha,
        }
        gains = [tree.tree_.compute_feature_importances(normalize=False) for tree in trees]
        summary = Summary(
            engine="scikit-learn",
            formula=task.formula.text,
            statistics=statistics,
            tables={"importance": importance(task.inputs, np.sum(gains, axis=0))},
        )
        return Fit(_export(grown, task), summary, {"scikit-learn": sklearn.__version__})


@dataclass(repr=False, eq=False)
class Tree(_Cart):
    """One tree, split by Poisson deviance and pruned by cost-complexity.

    Args:
        formula: The claim count, then a list of features.
        family, power: Only the Poisson deviance is available, so leave these out.
        seed: Decides between splits that are equally good.
        max_depth: The most splits between the root and a leaf.
        min_samples_leaf: The fewest rows in a leaf, which must also hold half the exposure of as
            many average rows. By default, enough for a standard error of 20%.
        min_impurity_decrease: The least that a split must gain, in scikit-learn's unit: half the
            deviance per year of the portfolio's exposure.
        ccp_alpha: What pruning charges for a leaf, in the same unit. By default, BIC's charge.

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features, or a number lies beyond 1e30.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.Tree().fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "tree"


@dataclass(repr=False, eq=False)
class Bagging(_Cart):
    """The mean of trees grown on bootstrap samples.

    Args:
        formula: The claim count, then a list of features.
        family, power: Only the Poisson deviance is available, so leave these out.
        seed: Decides every random draw.
        max_depth, min_samples_leaf, min_impurity_decrease: As for `Tree`.
        ccp_alpha: As for `Tree`, but by default the trees are not pruned.
        n_estimators: The number of trees.
        subsample: The size of each sample, as a share of the rows.

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features, or a number lies beyond 1e30.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.Bagging(n_estimators=20).fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "bagging"
    _: KW_ONLY
    n_estimators: Count = 100
    subsample: Share = 1.0


@dataclass(repr=False, eq=False)
class Forest(Bagging):
    """Bagging in which each split chooses among a few features, drawn at random.

    Args:
        formula: The claim count, then a list of features.
        family, power: Only the Poisson deviance is available, so leave these out.
        seed: Decides every random draw.
        max_depth, min_samples_leaf, min_impurity_decrease: As for `Tree`.
        ccp_alpha: As for `Tree`, but by default the trees are not pruned.
        n_estimators: The number of trees.
        subsample: The size of each sample, as a share of the rows.
        max_features: How many features each split chooses among: a whole number, a share such as
            0.5 or 1.0, "sqrt" or "log2".

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features, or a number lies beyond 1e30.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.Forest(n_estimators=20).fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "forest"
    _: KW_ONLY
    max_features: Count | Share | Literal["sqrt", "log2"] = 0.5


@dataclass(frozen=True)
class Grown:
    """One of scikit-learn's trees, which reads every category as a number."""

    tree: DecisionTreeRegressor
    ranks: dict[int, np.ndarray]
    """For each input that is a category, the number that stands for each level."""


def encode(values: Floats, ranks: dict[int, np.ndarray]) -> np.ndarray:
    """The matrix as one of scikit-learn's trees reads it."""
    encoded = np.array(values, dtype=np.float32, order="F")
    for column, rank in ranks.items():
        encoded[:, column] = rank[values[:, column].astype(int)]
    return encoded


def train(learner: _Cart, task: Task) -> list[Grown]:
    """scikit-learn's trees, whose `predict` takes the matrix from `encode`."""
    _refuse_huge_numbers(task)
    dispersion = noise.dispersion(task)
    leaf_rows = noise.leaf_rows(task, learner.min_samples_leaf)
    count = learner.n_estimators if isinstance(learner, Bagging) else 1
    random = np.random.default_rng(learner.seed)
    grown = []
    for _ in progress.track(range(count), "Growing trees"):
        if isinstance(learner, Bagging):
            weight = _bootstrap(task, learner.subsample, random)
        else:
            weight = task.weight
        ranks = {
            column: _rank(task, column, len(one.levels), weight, dispersion)
            for column, one in enumerate(task.inputs)
            if one.levels is not None
        }
        tree = DecisionTreeRegressor(
            criterion="poisson",
            max_depth=learner.max_depth,
            min_samples_leaf=leaf_rows,
            # Many rows of a few days each say no more than a few rows do.
            min_weight_fraction_leaf=min(leaf_rows / len(task.rate), 1) / 2,
            min_impurity_decrease=learner.min_impurity_decrease,
            ccp_alpha=_charge_per_leaf(learner, task, dispersion),
            max_features=_max_features(learner, task),
            random_state=int(random.integers(2**31)),
        )
        # scikit-learn forbids a leaf whose claims sum to under 2e-15, but it finds that sum by
        # subtraction, and the rounding error of a real total is larger: a leaf with no claims
        # gets through, priced at 0. With a total of 1e-4 the error is well under the limit.
        scaled = weight * (1e-4 / np.sum(weight * task.rate))
        tree.fit(encode(task.values, ranks), task.rate, scaled)
        grown.append(Grown(tree, ranks))
    return grown


def _refuse_huge_numbers(task: Task) -> None:
    for one, largest in zip(task.inputs, np.abs(task.values).max(axis=0), strict=True):
        if largest > 1e30:
            raise InputError(
                f"scikit-learn's trees work in 32 bits, so {one.variable} must stay within 1e30 "
                f"of 0, but it reaches {largest:g}. Rescale it, or take its log."
            )


def _charge_per_leaf(learner: _Cart, task: Task, dispersion: float) -> float:
    """`ccp_alpha`. One tree's default is BIC's phi log n, in half the deviance per year."""
    if learner.ccp_alpha is not None:
        return learner.ccp_alpha
    if isinstance(learner, Bagging):
        return 0.0
    return float(dispersion * np.log(len(task.rate)) / (2 * task.weight.sum()))


def _max_features(learner: _Cart, task: Task) -> float | str | None:
    if not isinstance(learner, Forest):
        return None
    if isinstance(learner.max_features, int):
        # The unaware model has fewer features than the number may have been chosen for.
        return min(learner.max_features, len(task.inputs))
    return learner.max_features


def _bootstrap(task: Task, share: float, random: np.random.Generator) -> Floats:
    """The weights of a sample of policies, each with its own exposure, that has a claim.

    scikit-learn's forests draw rows by weight and then count each draw as 1, so that a claim on
    a day's cover, when drawn, counts as 365 claims.
    """
    size = len(task.rate)
    while True:
        drawn = random.integers(size, size=max(1, round(share * size)))
        if task.rate[drawn].any():
            return task.weight * np.bincount(drawn, minlength=size)


def _rank(task: Task, column: int, levels: int, weight: Floats, dispersion: float) -> np.ndarray:
    """Order the levels by rate, so that a threshold groups like with like.

    Ten claims' worth of the mean keeps thin levels, and those not drawn, away from the ends.
    """
    codes = task.values[:, column].astype(int)
    prior = 10 * dispersion
    claims = np.bincount(codes, weight * task.rate, levels) + prior
    years = np.bincount(codes, weight, levels) + prior / task.mean
    return np.argsort(np.argsort(claims / years, kind="stable"))


def _export(grown: list[Grown], task: Task) -> Trees:
    """The mean of the trees, as a sum in which each leaf is divided by their number."""
    roots = []
    columns = []
    lefts = []
    rights = []
    values = []
    members = [np.zeros(0, dtype=bool)]
    node_count = 0
    member_count = 0
    for one in grown:
        tree = one.tree.tree_
        is_split = tree.children_left >= 0
        value = np.where(is_split, tree.threshold, tree.value[:, 0, 0] / len(grown))
        for column, rank in one.ranks.items():
            splits = np.flatnonzero(is_split & (tree.feature == column))
            goes_left = rank <= tree.threshold[splits, None]
            members.append(goes_left.ravel())
            value[splits] = member_count + len(rank) * np.arange(len(splits))
            member_count += goes_left.size
        roots.append(node_count)
        columns.append(np.where(is_split, tree.feature, -1))
        lefts.append(np.where(is_split, tree.children_left + node_count, -1))
        rights.append(np.where(is_split, tree.children_right + node_count, -1))
        values.append(value)
        node_count += tree.node_count
    return Trees(
        inputs=task.inputs,
        link="identity",
        base=0.0,
        single_precision=True,
        roots=np.array(roots),
        input=np.concatenate(columns),
        left=np.concatenate(lefts),
        right=np.concatenate(rights),
        value=np.concatenate(values),
        members=np.concatenate(members),
    )
