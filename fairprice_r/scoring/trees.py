"""The scorer of every tree ensemble, whichever library grew it."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.record import FloatArray, Floats, IntArray
from fairprice_r.scoring.inputs import InputScorer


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
        children = np.concatenate([self.left[inner], self.right[inner]])
        nodes = np.sort(np.concatenate([self.roots, children]))
        if (children <= np.tile(inner, 2)).any() or not np.array_equal(nodes, np.arange(size)):
            raise ValueError("the nodes do not form trees")
        return self

    def score(self, values: Floats) -> Floats:
        if self.single_precision:
            values = values.astype(np.float32).astype(float)
        is_category = np.array([one.levels is not None for one in self.inputs])
        total = np.full(len(values), self.base)
        for root in self.roots:
            pending = [(root, np.arange(len(values)))]
            while pending:
                node, rows = pending.pop()
                if (column := self.input[node]) < 0:
                    total[rows] += self.value[node]
                elif rows.size:
                    x = values[rows, column]
                    if is_category[column]:
                        left = self.members[(x + self.value[node]).astype(int)] == 1
                    else:
                        left = x <= self.value[node]
                    pending += [(self.left[node], rows[left]), (self.right[node], rows[~left])]
        return np.exp(total) if self.link == "log" else total
