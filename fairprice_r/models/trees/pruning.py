"""A small tree as linked nodes, and its cost-complexity pruning."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np


@dataclass(eq=False)
class Node:
    total: float
    weight: float
    value: float
    loss: float
    """The deviance of the node's rows if it were a leaf, less any sum of constants over them."""
    column: int = -1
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

    Each step of the sequence drops the branches that gain least per split. A whole branch goes at
    once, so sizes are skipped, and the tree that is left may have no split at all.
    """
    while root.children:
        gains: dict[Node, float] = {}
        _, splits = _weigh(root, gains)
        weakest = min(gains.values())
        # The sequence starts at the smallest tree that fits as well as the whole one.
        if splits <= max_splits and weakest > 0:
            return
        for node, gain in gains.items():
            if gain <= weakest + 1e-10 * abs(weakest):
                node.children = ()


def _weigh(node: Node, gains: dict[Node, float]) -> tuple[float, int]:
    """A branch's loss and number of splits. Notes the gain per split of each branch within it."""
    if not node.children:
        return node.loss, 0
    (left, lefts), (right, rights) = (_weigh(child, gains) for child in node.children)
    gains[node] = (node.loss - left - right) / (lefts + rights + 1)
    return left + right, lefts + rights + 1
