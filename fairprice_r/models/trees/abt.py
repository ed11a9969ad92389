"""Adaptive boosting trees: Huyghe, Trufin and Denuit's boosting of cost-complexity pruned trees."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from fairprice_r import progress
from fairprice_r.models import noise
from fairprice_r.models.families import Count
from fairprice_r.models.feature_learner import FeatureLearner, Share, Task, importance
from fairprice_r.models.training import Fit
from fairprice_r.models.trees.boosting import diverged
from fairprice_r.models.trees.deviance_tree import Bins, Grower, loss
from fairprice_r.models.trees.pruning import Node, prune
from fairprice_r.record import Floats, table
from fairprice_r.scoring.summary import Summary
from fairprice_r.scoring.trees import Trees
from fairprice_r.stats.deviance import unit_deviance


@dataclass(repr=False, eq=False)
class ABT(FeatureLearner):
    """Boosting in which pruning sets each tree's size, and which stops when one has no split.

    With rates y, weights w, fitted rates mu and Tweedie power p, each step grows a tree on y / mu
    with weights w mu^(2 - p), prunes it by cost-complexity, and multiplies mu by its leaves. These
    are Huyghe, Trufin and Denuit's adaptive boosting trees.

    Args:
        formula: The claim count (for severity, the amount), then a list of features.
        family: "poisson" (the default; for severity, "gamma"), or "tweedie" with `power`.
        power: The Tweedie power, between 1 and 2; by default 1.5.
        seed: Divides tariff cells into parts. The trees themselves draw nothing at random.
        max_splits: Each tree is grown to this depth, then pruned to at most this many splits.
        learning_rate: The share of each tree's log relativities that is kept.
        n_estimators: The most trees, should the fit not stop by itself.
        min_samples_leaf: The fewest rows in a leaf. By default, enough for a standard error of 20%.
        max_bin: A number with more distinct values than this is split only at its quantiles.

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features.
        FitError: On fitting, if the rates run off to zero.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.ABT(max_splits=2).fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "abt"
    if_flat = "Lower min_samples_leaf, or raise n_estimators or learning_rate."
    _: KW_ONLY
    max_splits: Annotated[int, Field(ge=1, le=30)] = 4
    learning_rate: Share = 0.1
    n_estimators: Count = 1000
    min_samples_leaf: Count | None = None
    max_bin: Annotated[int, Field(ge=2, le=2**16)] = 255

    def solve(self, task: Task) -> Fit:
        boosted = train(self, task)
        splits = [tree.splits for tree in boosted.trees]
        steps = {
            "tree": range(1, len(splits) + 1),
            "splits": splits,
            "deviance": boosted.deviances,
        }
        summary = Summary(
            engine="fairprice-r",
            formula=task.formula.text,
            statistics={
                "trees": len(splits),
                "leaves": sum(splits) + len(splits),
                "stopped_by_itself": splits[-1] == 0,
                "min_samples_leaf": self.min_samples_leaf or boosted.grower.min_rows,
            },
            tables={
                "trees": table(steps),
                "importance": importance(task.inputs, _gains(boosted, task)),
            },
        )
        return Fit(_export(boosted, task), summary)


@dataclass(frozen=True)
class Boosted:
    """The trees of a fit, before they become a scorer."""

    grower: Grower
    trees: list[Node]
    """A leaf's value is the factor that it applies, after the learning rate."""
    deviances: list[float]
    """The weighted mean deviance of the training rows after each tree."""
    fitted: Floats


def train(learner: ABT, task: Task) -> Boosted:
    """Add pruned trees until one has no split, or there are `n_estimators`."""
    power = task.power
    mean = task.mean
    grower = Grower(
        Bins(task, learner.max_bin),
        power,
        max_depth=learner.max_splits,
        min_rows=noise.leaf_rows(task, learner.min_samples_leaf),
        prior=noise.dispersion(task),
    )
    # The loss at mu c is that of y / mu at c, with the weight w mu^(2 - p).
    weight = task.weight * mean ** (2 - power)
    total = weight * task.rate / mean
    fitted = np.full(len(weight), mean)
    factor = np.empty(len(weight))
    deviance = float(task.weight @ unit_deviance(task.rate, fitted, power))
    trees = []
    deviances = []
    with progress.step("Boosting") as advance:
        for _ in range(learner.n_estimators):
            root, known_rows = grower.grow(total, weight)
            prune(root, learner.max_splits)
            for leaf, rows in grower.leaves(root, known_rows):
                if leaf is root:
                    # Every later tree would repeat one with no split, so it is taken in full.
                    leaf.value = leaf.total / leaf.weight
                else:
                    leaf.value = leaf.value**learner.learning_rate
                factor[rows] = leaf.value
                deviance += loss(leaf.total, leaf.weight, leaf.value, power)
            fitted *= factor
            # Near power 2 the weights barely fall with mu, so a claim-free range sinks for ever.
            if fitted.min() < 1e-35 * mean:
                raise diverged(task.formula)
            if power != 1:
                total *= factor ** (1 - power)
            weight *= factor ** (2 - power)
            trees.append(root)
            deviances.append(deviance / task.weight.sum())
            advance(1)
            if not root.children:
                break
    return Boosted(grower, trees, deviances, fitted)


def _gains(boosted: Boosted, task: Task) -> Floats:
    """The fall in the deviance that the splits on each input bring."""
    gains = np.zeros(len(task.inputs))
    for tree in boosted.trees:
        for node in tree.walk():
            if node.children:
                gain = node.loss - sum(child.loss for child in node.children)
                gains[node.column] += max(gain, 0)
    return gains


def _export(boosted: Boosted, task: Task) -> Trees:
    nodes = [node for tree in boosted.trees for node in tree.walk()]
    position = {node: index for index, node in enumerate(nodes)}
    column = np.full(len(nodes), -1)
    left = np.full(len(nodes), -1)
    right = np.full(len(nodes), -1)
    values = np.zeros(len(nodes))
    members: list[bool] = []
    for index, node in enumerate(nodes):
        if not node.children:
            values[index] = np.log(node.value)
            continue
        column[index] = node.column
        left[index] = position[node.children[0]]
        right[index] = position[node.children[1]]
        if task.inputs[node.column].levels is None:
            last_left_bin = node.goes_left.sum() - 1
            values[index] = boosted.grower.bins.edges[node.column][last_left_bin]
        else:
            values[index] = len(members)
            members += node.goes_left.tolist()
    return Trees(
        inputs=task.inputs,
        link="log",
        base=np.log(task.mean),
        roots=np.array([position[tree] for tree in boosted.trees]),
        input=column,
        left=left,
        right=right,
        value=values,
        members=np.array(members, dtype=int),
    )
