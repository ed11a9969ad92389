"""Trees split by the exact Tweedie deviance, from histograms.

scikit-learn has only the Poisson deviance, and the boosting libraries rank splits by a quadratic
approximation, which would change the cost-complexity sequence.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import boxcox

from fairprice_r.models.feature_learner import Task
from fairprice_r.models.trees.pruning import Node
from fairprice_r.record import Floats

# Inputs are counted together while their joint table has no more cells than this.
_CELLS = 2**14
_TINY = 1e-100


def loss(total: Any, weight: Any, value: Any, power: float) -> Any:
    """The deviance of rows priced at `value`, less that at 1, from their sums of w y and of w."""
    return 2 * (weight * boxcox(value, 2 - power) - total * boxcox(value, 1 - power))


class Bins:
    """A task's inputs as small whole numbers."""

    def __init__(self, task: Task, max_bin: int) -> None:
        self.is_category = np.array([one.levels is not None for one in task.inputs])
        self.edges = [
            np.arange(len(one.levels) - 1) + 0.5 if one.levels else _edges(values, max_bin)
            for one, values in zip(task.inputs, task.values.T, strict=True)
        ]
        self.sizes = [len(edges) + 1 for edges in self.edges]
        self.codes = [
            np.searchsorted(edges, values).astype(np.min_scalar_type(len(edges)))
            for edges, values in zip(self.edges, task.values.T, strict=True)
        ]
        # One pass over the rows fills a joint table, whose margins are several histograms.
        groups: list[list[int]] = []
        for column in np.argsort(self.sizes, kind="stable")[::-1]:
            room = min(_CELLS, len(task.rate) / 16) / self.sizes[column]
            fitting = [group for group in groups if np.prod(self._shape(group)) <= room]
            if fitting:
                fitting[0].append(column)
            else:
                groups.append([column])
        self._joint = []
        for group in groups:
            cells = np.ravel_multi_index([self.codes[c] for c in group], self._shape(group))
            self._joint.append((group, cells.astype(np.min_scalar_type(cells.max()))))

    def _shape(self, group: list[int]) -> list[int]:
        return [self.sizes[column] for column in group]

    def histograms(self, rows: np.ndarray | None, total: Floats, weight: Floats) -> Floats:
        """The sums of `total`, of `weight` and of 1, by input and bin, over some rows or all."""
        if rows is not None:
            total, weight = total.take(rows), weight.take(rows)
        claimed = np.flatnonzero(total > 0)
        total = total.take(claimed)
        sums = np.zeros((3, len(self.sizes), max(2, *self.sizes)))
        for group, joint in self._joint:
            shape = self._shape(group)
            cells, size = (joint if rows is None else joint.take(rows)).astype(int), np.prod(shape)
            counted = [
                np.bincount(cells.take(claimed), total, size),
                np.bincount(cells, weight, size),
                np.bincount(cells, minlength=size),
            ]
            tables = np.reshape(counted, (3, *shape))
            for axis, column in enumerate(group):
                margin = np.einsum(tables, list(range(tables.ndim)), [0, axis + 1])
                sums[:, column, : shape[axis]] = margin
        return sums


def _edges(values: Floats, max_bin: int) -> Floats:
    """Thresholds midway between distinct values: all of them, or those nearest the quantiles."""
    distinct, counts = np.unique(values, return_counts=True)
    below = np.arange(len(distinct) - 1)
    if len(distinct) > max_bin:
        wanted = np.arange(1, max_bin) * len(values) / max_bin
        below = np.unique(np.searchsorted(counts.cumsum(), wanted).clip(max=below[-1]))
    low, high = distinct[below], distinct[below + 1]
    middle = low / 2 + high / 2
    return np.where(middle < high, middle, low)


@dataclass(frozen=True)
class Grower:
    bins: Bins
    power: float
    max_depth: int
    min_rows: int
    prior: float
    """The weight of an imagined row of value 1 in every node, so that none has the value 0."""

    def grow(self, total: Floats, weight: Floats) -> tuple[Node, dict[Node, np.ndarray]]:
        """A tree on `total / weight`, which averages about 1, and the rows in each of its nodes.

        The deepest nodes are left out of the second, since pruning takes nearly all of them.
        """
        sums = self.bins.histograms(None, total, weight)
        root = self._node(sums[:, 0].sum(axis=1))
        rows = {root: np.arange(len(total))}
        pending = [(root, sums, 1)]
        while pending:
            node, sums, depth = pending.pop()
            self._split(node, sums)
            if node.children and depth < self.max_depth:
                rows |= self.divide(node, rows[node])
                small, large = sorted(node.children, key=lambda child: len(rows[child]))
                part = self.bins.histograms(rows[small], total, weight)
                pending += [(small, part, depth + 1), (large, sums - part, depth + 1)]
        return root, rows

    def divide(self, node: Node, rows: np.ndarray) -> dict[Node, np.ndarray]:
        left = np.take(node.goes_left, self.bins.codes[node.column].take(rows))
        return {node.children[0]: rows.compress(left), node.children[1]: rows.compress(~left)}

    def _node(self, sums: Floats) -> Node:
        total, weight = max(sums[0], 0), sums[1]
        value = (total + self.prior) / (weight + self.prior)
        return Node(total, weight, value, loss(total, weight, value, self.power))

    def _split(self, node: Node, sums: Floats) -> None:
        """Give the node the two children of least deviance, if any split is allowed and gains."""
        seen = sums[2] > 0
        # Subtraction leaves rounding error where the sums should be 0.
        sums = np.where(seen, np.maximum(sums, 0), 0)
        # In order of their means, the best grouping of a category's levels is at a threshold.
        means = sums[0] / np.maximum(sums[1], _TINY)
        keys = np.where(self.bins.is_category[:, None], means, 0)
        order = np.argsort(keys, axis=1, kind="stable")
        running = np.take_along_axis(sums, order[None], axis=2).cumsum(axis=2)
        left, right = running, running[:, :, -1:] - running
        allowed = np.minimum(left[2], right[2]) >= self.min_rows
        columns, places = np.nonzero(allowed & np.take_along_axis(seen, order, axis=1))
        if not columns.size:
            return
        left, right = left[:, columns, places], right[:, columns, places]
        losses = self._least_loss(left) + self._least_loss(right)
        best = np.argmin(losses)
        if self._least_loss(running[:, 0, -1]) - losses[best] <= 1e-12 * node.weight:
            return
        column, place = columns[best], places[best]
        goes_left = np.zeros(sums.shape[2], dtype=bool)
        if self.bins.is_category[column]:
            goes_left[order[column, : place + 1]] = True
            goes_left[~seen[column]] = left[1, best] > right[1, best]
        else:
            empty = np.argmax(seen[column, place + 1 :])
            goes_left[: place + 1 + empty // 2] = True
        node.column, node.goes_left = int(column), goes_left[: self.bins.sizes[column]]
        node.children = (self._node(left[:, best]), self._node(right[:, best]))

    def _least_loss(self, sums: Floats) -> Floats:
        mean = np.maximum(sums[0] / np.maximum(sums[1], _TINY), _TINY)
        return loss(sums[0], sums[1], mean, self.power)
