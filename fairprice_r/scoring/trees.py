"""The scorer of every tree ensemble, whichever library grew it."""

from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.record import FloatArray, Floats, IntArray, Integers
from fairprice_r.scoring.inputs import InputScorer, level_counts
from fairprice_r.scoring.tree_kernels import Kernel, Nodes


class Trees(InputScorer):
    """All trees' nodes in one list. A node's children come after it."""

    kind: Literal["trees"] = "trees"
    link: Literal["log", "identity"]
    """The rate is `base` plus one leaf's value from each tree, or the exponential of that."""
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
    """For each split on a category, one flag per level: 1 if it goes left."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.input)
        if any(array.shape != (size,) for array in (self.left, self.right, self.value)):
            raise ValueError("the trees' arrays differ in length")
        if self.members.ndim != 1 or not np.isin(self.members, (0, 1)).all():
            raise ValueError("the flags of the levels are not a list of 0 and 1")
        splits = np.flatnonzero(self.input >= 0)
        self._check_links(splits)
        if (self.input >= len(self.inputs)).any():
            raise ValueError("a tree splits on an input that is not there")
        self._check_members(splits)
        return self

    def _check_links(self, splits: Integers) -> None:
        """Every node must be a root or one earlier node's child, so that every walk ends."""
        children = np.concatenate([self.left[splits], self.right[splits]])
        follow_parents = (children > np.tile(splits, 2)).all()
        reached = np.sort(np.concatenate([self.roots, children]))
        each_reached_once = np.array_equal(reached, np.arange(len(self.input)))
        if not (follow_parents and each_reached_once):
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
        )
        return Kernel(nodes)

    def score(self, values: Floats) -> Floats:
        total = self.base + self._kernel.sum(values, self.single_precision)
        return np.exp(total) if self.link == "log" else total
