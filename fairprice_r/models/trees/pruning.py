"""A small tree as linked nodes, and its cost-complexity pruning."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

# Gains that differ by less than this share are equal but for rounding.
_TIE = 1e-10


@dataclass(eq=False)
class Node:
    """A leaf, or a split with the branch below it."""

    total: float
    """The sum of weight times response over the node's rows."""
    weight: float
    value: float
    """The node's prediction if it were a leaf."""
    loss: float
    """The deviance of the node's rows if it were a leaf, less any sum of constants over them."""
    column: int = -1
    """The input that the node splits on."""
    goes_left: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    """A flag for each bin of `column`."""
    children: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """Every node, each before its children."""
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def splits(self) -> int:
        return sum(bool(node.children) for node in self.walk())


def prune(root: Node, max_splits: int) -> None:
    """Cut back to the largest tree of the cost-complexity sequence with at most `max_splits`.

    This is Breiman, Friedman, Olshen and Stone's weakest-link pruning. Each step of the sequence
    drops the branches that gain least per split. A whole branch goes at once, so sizes are skipped,
    and the tree that is left may have no split at all.
    """
    while root.children:
        gain_per_split: dict[Node, float] = {}
        _, splits = _measure_branch(root, gain_per_split)
        weakest = min(gain_per_split.values())
        # The sequence starts at the smallest tree that fits as well as the whole one.
        if splits <= max_splits and weakest > 0:
            return
        for node, gain in gain_per_split.items():
            if gain <= weakest + _TIE * abs(weakest):
                node.children = ()


def _measure_branch(node: Node, gain_per_split: dict[Node, float]) -> tuple[float, int]:
    """A branch's loss and number of splits. Notes the gain per split of each branch within it."""
    if not node.children:
        return node.loss, 0
    left, right = node.children
    left_loss, left_splits = _measure_branch(left, gain_per_split)
    right_loss, right_splits = _measure_branch(right, gain_per_split)
    splits = left_splits + right_splits + 1
    gain_per_split[node] = (node.loss - left_loss - right_loss) / splits
    return left_loss + right_loss, splits
