"""The scorer of every tree ensemble, whichever library grew it."""

from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.data.rows import Rows
from fairprice_r.record import FloatArray, Floats, IntArray, Integers
from fairprice_r.scoring import links
from fairprice_r.scoring.inputs import InputScorer, level_counts
from fairprice_r.scoring.tree_kernels import UNDECIDED, Kernel, Nodes

TreeLink: TypeAlias = Literal["log", "identity", "logit"]


class Trees(InputScorer):
    """All trees' nodes in one list. A node's children come after it.

    The linear predictor is `base`, plus one leaf's value from each tree, plus the offsets.
    """

    kind: Literal["trees"] = "trees"
    link: TreeLink
    base: float = Field(allow_inf_nan=False)
    single_precision: bool = False
    """Whether numbers are rounded to 32 bits before they are compared, as the library does."""
    roots: IntArray
    input: IntArray
    """The input that each node splits on; -1 at a leaf."""
    left: IntArray
    right: IntArray
    value: FloatArray
    """A leaf's value; the greatest number that goes left; or, for a category, where in `members`
    the node's levels start."""
    members: IntArray
    """For each split on a category, a flag per level: 1 goes left, 0 right, 2 as if missing."""
    if_missing: IntArray | None = None
    """The node that a row goes to if it lacks a split's input. With None such a row gets no rate.

    That is one of the two children (LightGBM, XGBoost), a third branch (gbm), or a surrogate split
    with the same two children (rpart).
    """
    missing_between: tuple[float, float] | None = None
    """The least and the greatest of the numbers that stand for a missing one, such as -999."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.input)
        arrays = (self.input, self.left, self.right, self.value, self.if_missing)
        if any(array is not None and array.shape != (size,) for array in arrays):
            raise ValueError("the trees' arrays differ in length")
        flags = (0, 1, UNDECIDED) if self.takes_missing else (0, 1)
        if self.members.ndim != 1 or not np.isin(self.members, flags).all():
            raise ValueError("the flags of the levels are not a list of 0 and 1")
        if self.missing_between and not self.takes_missing:
            raise ValueError("numbers stand for missing ones, which have no branch")
        splits = np.flatnonzero(self.input >= 0)
        self._check_links(splits)
        if (self.input >= len(self.inputs)).any():
            raise ValueError("a tree splits on an input that is not there")
        self._check_members(splits)
        return self

    def _check_links(self, splits: Integers) -> None:
        """Every link must lead to a later node, so that every walk ends.

        Every node must be reached, and only a node for missing values may share another's children.
        """
        branches = [self.left, self.right]
        plain = np.concatenate([self.roots, self.left[splits], self.right[splits]])
        if self.if_missing is not None:
            branches.append(self.if_missing)
        lead_on = all((branch[splits] > splits).all() for branch in branches)
        reached = np.unique(np.concatenate([self.roots, *(branch[splits] for branch in branches)]))
        all_reached = np.array_equal(reached, np.arange(len(self.input)))
        parents = splits[np.isin(splits, plain)]
        owned = np.concatenate([self.roots, self.left[parents], self.right[parents]])
        if not (lead_on and all_reached and len(np.unique(owned)) == len(owned)):
            raise ValueError("the nodes do not form trees")

    def _check_members(self, splits: Integers) -> None:
        counts = level_counts(self.inputs)[self.input[splits]]
        on_category = counts > 0
        starts = self.value[splits][on_category]
        ends = starts + counts[on_category]
        if (starts < 0).any() or (starts % 1 != 0).any() or (ends > len(self.members)).any():
            raise ValueError("a split on a category lacks its levels")

    @cached_property
    def _kernel(self) -> Kernel:
        nodes = Nodes(
            roots=self.roots,
            input=self.input,
            left=self.left,
            right=self.right,
            value=self.value,
            members=self.members,
            level_counts=level_counts(self.inputs),
            if_missing=self.if_missing,
            missing_between=self.missing_between,
        )
        return Kernel(nodes)

    @property
    def takes_missing(self) -> bool:
        return self.if_missing is not None

    @property
    def leaves(self) -> Integers:
        """The leaves, less those that a row takes only for want of a value."""
        splits = self.input >= 0
        children = np.unique(np.concatenate([self.roots, self.left[splits], self.right[splits]]))
        return children[self.input[children] < 0]

    def span(self, index: int) -> list[float]:
        """Two numbers between which lie all the thresholds of an input; none if it has none."""
        thresholds = self.value[self.input == index]
        # One beyond 32 bits only parts all numbers from the missing ones.
        thresholds = thresholds[np.abs(thresholds) < 1e38]
        if not thresholds.size:
            return []
        low, high = float(thresholds.min()), float(thresholds.max())
        margin = (high - low) / 10 or abs(low) / 2 or 1.0
        # A positive input may stand in a logarithm too.
        return [max(low - margin, low / 2) if low > 0 else low - margin, high + margin]

    def predictor(self, values: Floats) -> Floats:
        """The linear predictor of the rows of a `matrix`, without the offsets."""
        return self.base + self._kernel.sum(values, self.single_precision)

    def score(self, values: Floats) -> Floats:
        return inverse_link(self.link, self.predictor(values))

    def rate(self, rows: Rows) -> Floats:
        eta = self._on_usable_rows(self.predictor, rows)
        if self.offsets:
            eta += links.total_offset(self.offsets, rows)
            eta[np.isinf(eta)] = np.nan
        return inverse_link(self.link, eta)


def inverse_link(link: TreeLink, eta: Floats) -> Floats:
    """The mean for each linear predictor, without the bounds of R's GLMs, which no tree has."""
    with np.errstate(over="ignore"):
        if link == "logit":
            return 1 / (1 + np.exp(-eta))
        return np.exp(eta) if link == "log" else eta
