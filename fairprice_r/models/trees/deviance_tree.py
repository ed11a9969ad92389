"""Trees split by the exact Tweedie deviance, from histograms.

scikit-learn has only the Poisson deviance, and the boosting libraries rank splits by a quadratic
approximation, which would change the cost-complexity sequence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import boxcox

from fairprice_r.models.feature_learner import Task
from fairprice_r.models.trees.pruning import Node
from fairprice_r.record import Floats, Integers

# Inputs are counted together while their joint table has no more cells than this.
_MOST_CELLS = 2**14
_TINY = 1e-100
# The first axis of every array of sums: of weight times response, of weight, and of rows.
_TOTAL, _WEIGHT, _COUNT = range(3)


def loss(total: Any, weight: Any, value: Any, power: float) -> Any:
    """The Tweedie deviance of rows priced at `value`, less their deviance when priced at 1.

    It needs only their sums of w y and of w. With B(c, a) = (c^a - 1) / a, which is log c at a = 0,
    it is 2 (sum(w) B(value, 2 - p) - sum(w y) B(value, 1 - p)).
    """
    return 2 * (weight * boxcox(value, 2 - power) - total * boxcox(value, 1 - power))


class Bins:
    """A task's inputs as small whole numbers."""

    def __init__(self, task: Task, max_bin: int) -> None:
        self.is_category = np.array([one.levels is not None for one in task.inputs])
        self.edges: list[np.ndarray] = []
        self.codes: list[Integers] = []
        for one, values in zip(task.inputs, task.values.T, strict=True):
            edges = np.arange(len(one.levels) - 1) + 0.5 if one.levels else _edges(values, max_bin)
            self.edges.append(edges)
            self.codes.append(np.searchsorted(edges, values).astype(np.min_scalar_type(len(edges))))
        self.sizes = [len(edges) + 1 for edges in self.edges]

        # One pass over the rows fills a joint table, whose margins are several histograms.
        self._joint_cells = []
        for columns in self._pack_columns(most_cells=min(_MOST_CELLS, len(task.rate) / 16)):
            codes = [self.codes[column] for column in columns]
            cells = np.ravel_multi_index(codes, self._shape(columns))
            self._joint_cells.append((columns, cells.astype(np.min_scalar_type(cells.max()))))

    def _pack_columns(self, most_cells: float) -> list[list[int]]:
        """Put each input, the largest first, in the first joint table that has room for it."""
        tables: list[list[int]] = []
        for column in np.argsort(self.sizes, kind="stable")[::-1]:
            room = most_cells / self.sizes[column]
            with_room = [columns for columns in tables if np.prod(self._shape(columns)) <= room]
            if with_room:
                with_room[0].append(column)
            else:
                tables.append([column])
        return tables

    def _shape(self, columns: list[int]) -> list[int]:
        return [self.sizes[column] for column in columns]

    def histograms(self, rows: np.ndarray | None, total: Floats, weight: Floats) -> Floats:
        """The sums of `total`, of `weight` and of 1, by input and bin, over some rows or all."""
        if rows is not None:
            total = total.take(rows)
            weight = weight.take(rows)
        with_claims = np.flatnonzero(total > 0)
        total = total.take(with_claims)
        sums = np.zeros((3, len(self.sizes), max(2, *self.sizes)))
        for columns, all_cells in self._joint_cells:
            shape = self._shape(columns)
            size = np.prod(shape)
            cells = all_cells if rows is None else all_cells.take(rows)
            cells = cells.astype(int)
            by_cell = [
                np.bincount(cells.take(with_claims), total, size),
                np.bincount(cells, weight, size),
                np.bincount(cells, minlength=size),
            ]
            tables = np.reshape(by_cell, (3, *shape))
            for axis, column in enumerate(columns):
                margin = np.einsum(tables, list(range(tables.ndim)), [0, axis + 1])
                sums[:, column, : shape[axis]] = margin
        return sums


def _edges(values: Floats, max_bin: int) -> Floats:
    """Thresholds midway between distinct values: all of them, or those nearest the quantiles."""
    distinct, counts = np.unique(values, return_counts=True)
    below = np.arange(len(distinct) - 1)
    if len(distinct) > max_bin:
        ranks = np.arange(1, max_bin) * len(values) / max_bin
        at_quantiles = np.searchsorted(counts.cumsum(), ranks)
        below = np.unique(at_quantiles.clip(max=below[-1]))
    low = distinct[below]
    high = distinct[below + 1]
    middle = low / 2 + high / 2
    # Between neighbouring floats, the middle may round up to the one that must go right.
    return np.where(middle < high, middle, low)


@dataclass(frozen=True)
class Grower:
    """Grows trees greedily to a fixed depth."""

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
                rows |= self._divide(node, rows[node])
                # Only the smaller child is counted. The larger one's sums are the difference.
                small, large = sorted(node.children, key=lambda child: len(rows[child]))
                small_sums = self.bins.histograms(rows[small], total, weight)
                pending.append((small, small_sums, depth + 1))
                pending.append((large, sums - small_sums, depth + 1))
        return root, rows

    def leaves(self, root: Node, rows: dict[Node, np.ndarray]) -> Iterator[tuple[Node, np.ndarray]]:
        """Each leaf with its rows. `rows` is from `grow`, and gains any nodes that it lacks."""
        for node in root.walk():
            if not node.children:
                yield node, rows[node]
            elif node.children[0] not in rows:
                rows |= self._divide(node, rows[node])

    def _divide(self, node: Node, rows: np.ndarray) -> dict[Node, np.ndarray]:
        left, right = node.children
        goes_left = np.take(node.goes_left, self.bins.codes[node.column].take(rows))
        return {left: rows.compress(goes_left), right: rows.compress(~goes_left)}

    def _node(self, sums: Floats) -> Node:
        total = max(sums[_TOTAL], 0)
        weight = sums[_WEIGHT]
        value = (total + self.prior) / (weight + self.prior)
        return Node(total, weight, value, loss(total, weight, value, self.power))

    def _split(self, node: Node, sums: Floats) -> None:
        """Give the node the two children of least deviance, if any split is allowed and gains."""
        has_rows = sums[_COUNT] > 0
        # Subtraction leaves rounding error where the sums should be 0.
        sums = np.where(has_rows, np.maximum(sums, 0), 0)

        # In order of their means, the best grouping of a category's levels is at a threshold.
        # A number's bins all get the same key, and so keep their order.
        means = sums[_TOTAL] / np.maximum(sums[_WEIGHT], _TINY)
        keys = np.where(self.bins.is_category[:, None], means, 0)
        order = np.argsort(keys, axis=1, kind="stable")
        running = np.take_along_axis(sums, order[None], axis=2).cumsum(axis=2)
        remaining = running[:, :, -1:] - running

        # A candidate is an input, and the last of its ordered bins to go left.
        is_large_enough = np.minimum(running[_COUNT], remaining[_COUNT]) >= self.min_rows
        is_candidate = is_large_enough & np.take_along_axis(has_rows, order, axis=1)
        columns, last_bins = np.nonzero(is_candidate)
        if not columns.size:
            return
        left = running[:, columns, last_bins]
        right = remaining[:, columns, last_bins]
        losses = self._least_loss(left) + self._least_loss(right)
        best = np.argmin(losses)
        gain = self._least_loss(running[:, 0, -1]) - losses[best]
        if gain <= 1e-12 * node.weight:
            return

        column = columns[best]
        left_bins = last_bins[best] + 1
        goes_left = np.zeros(sums.shape[2], dtype=bool)
        if self.bins.is_category[column]:
            goes_left[order[column, :left_bins]] = True
            # A level with no rows in this node follows the heavier child.
            goes_left[~has_rows[column]] = left[_WEIGHT, best] > right[_WEIGHT, best]
        else:
            # The threshold lies midway through the empty bins between the two children.
            empty_bins = np.argmax(has_rows[column, left_bins:])
            goes_left[: left_bins + empty_bins // 2] = True
        node.column = int(column)
        node.goes_left = goes_left[: self.bins.sizes[column]]
        node.children = (self._node(left[:, best]), self._node(right[:, best]))

    def _least_loss(self, sums: Floats) -> Floats:
        """The loss of rows priced at their own mean."""
        mean = np.maximum(sums[_TOTAL] / np.maximum(sums[_WEIGHT], _TINY), _TINY)
        return loss(sums[_TOTAL], sums[_WEIGHT], mean, self.power)
