"""The scorer of every tree ensemble, whichever library grew it."""

from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.record import FloatArray, Floats, IntArray, Integers
from fairprice_r.scoring.inputs import InputScorer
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
        size, inner = len(self.input), np.flatnonzero(self.input >= 0)
        if any(array.shape != (size,) for array in (self.left, self.right, self.value)):
            raise ValueError("the trees' arrays differ in length")
        if self.members.ndim != 1 or not np.isin(self.members, (0, 1)).all():
            raise ValueError("the flags of the levels are not a list of 0 and 1")
        children = np.concatenate([self.left[inner], self.right[inner]])
        nodes = np.sort(np.concatenate([self.roots, children]))
        if (children <= np.tile(inner, 2)).any() or not np.array_equal(nodes, np.arange(size)):
            raise ValueError("the nodes do not form trees")
        if (self.input >= len(self.inputs)).any():
            raise ValueError("a tree splits on an input that is not there")
        counts = self._levels()[self.input[inner]]
        starts, counts = self.value[inner][counts > 0], counts[counts > 0]
        if ((starts < 0) | (starts % 1 != 0) | (starts + counts > len(self.members))).any():
            raise ValueError("a split on a category lacks its levels")
        return self

    def _levels(self) -> Integers:
        return np.array([len(one.levels or ()) for one in self.inputs], dtype=np.intp)

    @cached_property
    def _kernel(self) -> Kernel:
        arrays = (self.roots, self.input, self.left, self.right, self.value, self.members)
        return Kernel(Nodes(*arrays, self._levels()))

    def score(self, values: Floats) -> Floats:
        total = self.base + self._kernel.sum(values, self.single_precision)
        return np.exp(total) if self.link == "log" else total
