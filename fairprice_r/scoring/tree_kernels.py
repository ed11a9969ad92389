"""Two ways to add up trees' leaves with numpy alone.

Small trees go by masks, after QuickScorer (Lucchese and others, 2015): number a tree's leaves from
the left, one bit each. A split that sends a row right clears the leaves on its left, and the lowest
bit that survives every split is the row's leaf. What one input clears depends only on which
thresholds its value lies between, so it is tabulated. Larger trees are walked level by level, and
so are rows with a missing value.

Which way is taken and the order of the sum depend on the trees and the row, never on the batch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fairprice_r.record import Floats, Integers

# The flag of a level that a split treats as missing.
UNDECIDED = 2

# The bytes of masks in a line of a table. The tables take about this much for each split.
_LINE_BYTES = 256
_MOST_MASKED_SPLITS = 250_000
# Pairs of a row and a tree worked on at once, so that every temporary stays in the cache.
_PAIRS = 1 << 16
_ROWS = 1 << 14
_MASK_TYPES = (np.uint8, np.uint16, np.uint32, np.uint64)
_MASK_BITS = (8, 16, 32, 64)


@dataclass(frozen=True)
class Nodes:
    """The arrays of `Trees`, and each input's number of levels: 0 for a number."""

    roots: Integers
    input: Integers
    left: Integers
    right: Integers
    value: Floats
    members: Integers
    level_counts: Integers
    if_missing: Integers | None = None
    missing_between: tuple[float, float] | None = None


class _Layout:
    """For each node: its tree, how many leaves lie below it, and the number of the first.

    A node that only missing values reach has the tree -1.
    """

    def __init__(self, nodes: Nodes) -> None:
        splits_by_depth = []
        splits = nodes.roots[nodes.input[nodes.roots] >= 0]
        while splits.size:
            splits_by_depth.append(splits)
            children = np.concatenate([nodes.left[splits], nodes.right[splits]])
            splits = children[nodes.input[children] >= 0]

        self.leaf_count = np.ones(len(nodes.input), dtype=np.intp)
        for splits in reversed(splits_by_depth):
            on_left = self.leaf_count[nodes.left[splits]]
            on_right = self.leaf_count[nodes.right[splits]]
            self.leaf_count[splits] = on_left + on_right

        self.tree = np.full(len(nodes.input), -1, dtype=np.intp)
        self.tree[nodes.roots] = np.arange(len(nodes.roots))
        self.first_leaf = np.zeros(len(nodes.input), dtype=np.intp)
        for splits in splits_by_depth:
            left = nodes.left[splits]
            right = nodes.right[splits]
            self.tree[left] = self.tree[splits]
            self.tree[right] = self.tree[splits]
            self.first_leaf[left] = self.first_leaf[splits]
            self.first_leaf[right] = self.first_leaf[splits] + self.leaf_count[left]


class Kernel:
    """The sum over all trees, prepared once."""

    def __init__(self, nodes: Nodes) -> None:
        layout = _Layout(nodes)
        leaf_counts = layout.leaf_count[nodes.roots]
        fits_a_mask = leaf_counts <= _MASK_BITS[-1]
        splits_so_far = np.cumsum(np.where(fits_a_mask, leaf_counts - 1, 0))
        is_masked = fits_a_mask & (splits_so_far <= _MOST_MASKED_SPLITS)
        has_undecided_levels = bool((nodes.members == UNDECIDED).any())
        if has_undecided_levels:
            is_masked[:] = False
        walked = nodes.roots[~is_masked]
        self.walk = _Walk(nodes, walked, has_undecided_levels) if walked.size else None
        self.walk_with_gaps = None if nodes.if_missing is None else _Walk(nodes, nodes.roots, True)
        self.is_number = nodes.level_counts == 0
        self.missing_between = nodes.missing_between

        masked_nodes = np.flatnonzero((layout.tree >= 0) & is_masked[layout.tree])
        self.thresholds = _thresholds(nodes, masked_nodes)
        masked_nodes = masked_nodes[np.argsort(layout.tree[masked_nodes], kind="stable")]
        # Each tree takes the narrowest mask that has a bit for each of its leaves.
        narrowest = np.searchsorted(_MASK_BITS, leaf_counts)
        self.blocks = []
        for width, dtype in enumerate(_MASK_TYPES):
            of_width = masked_nodes[narrowest[layout.tree[masked_nodes]] == width]
            trees_per_block = _LINE_BYTES // np.dtype(dtype).itemsize
            for block_nodes in _whole_trees(of_width, layout, trees_per_block):
                self.blocks.append(_Block(nodes, layout, block_nodes, self.thresholds, dtype))

    def sum(self, values: Floats, single_precision: bool) -> Floats:
        """For each row, the sum of the values of the leaves that it reaches."""
        total = np.zeros(len(values))
        for start in range(0, len(values), _ROWS):
            rows = slice(start, start + _ROWS)
            columns = values[rows].T
            if single_precision:
                with np.errstate(over="ignore"):  # Infinity lies beyond every threshold, rightly.
                    columns = columns.astype(np.float32)
            columns = np.ascontiguousarray(columns, dtype=float)
            if self.missing_between:
                low, high = self.missing_between
                stands_for_missing = (columns >= low) & (columns <= high) & self.is_number[:, None]
                columns = np.where(stands_for_missing, np.nan, columns)
            total[rows] = self._sum(columns)
        return total

    def _sum(self, columns: Floats) -> Floats:
        total = np.zeros(columns.shape[1])
        if self.walk_with_gaps and (has_gap := np.isnan(columns).any(axis=0)).any():
            with_gaps = np.zeros(has_gap.sum())
            self.walk_with_gaps.add(columns[:, has_gap], with_gaps)
            total[has_gap] = with_gaps
            total[~has_gap] = self._sum(columns[:, ~has_gap])
        elif total.size:
            bins = self._bins(columns)
            for block in self.blocks:
                block.add(bins, total)
            if self.walk:
                self.walk.add(columns, total)
        return total

    def _bins(self, columns: Floats) -> dict[int, Integers]:
        """By input, how many thresholds lie below each number, or each level's position."""
        bins: dict[int, Integers] = {}
        for column, thresholds in self.thresholds.items():
            if thresholds is None:
                bins[column] = columns[column].astype(np.intp)
            else:
                bins[column] = thresholds.searchsorted(columns[column])
        return bins


def _thresholds(nodes: Nodes, chosen: Integers) -> dict[int, Floats | None]:
    """The sorted thresholds of each input that the chosen nodes split on; None for a category."""
    thresholds = {}
    for column, level_count in enumerate(nodes.level_counts):
        splits = chosen[nodes.input[chosen] == column]
        if splits.size:
            thresholds[column] = None if level_count else np.unique(nodes.value[splits])
    return thresholds


def _whole_trees(chosen: Integers, layout: _Layout, trees_per_block: int) -> list[Integers]:
    """Nodes that are sorted by tree, cut into blocks of so many trees."""
    if not chosen.size:
        return []
    _, tree_starts = np.unique(layout.tree[chosen], return_index=True)
    return np.split(chosen, tree_starts[trees_per_block::trees_per_block])


@dataclass(frozen=True)
class _MaskTable:
    """The leaves that the splits on one input leave standing, with a column for each tree."""

    column: int
    masks: np.ndarray
    line_of_bin: Integers | None
    """For a number, the line of `masks` for each of the kernel's bins. A level is its own line."""

    def lines(self, bins: dict[int, Integers]) -> Integers:
        if self.line_of_bin is None:
            return bins[self.column]
        return self.line_of_bin.take(bins[self.column]).astype(np.intp)


class _Block:
    """Trees whose masks are of one width and fill a line of a table."""

    def __init__(
        self,
        nodes: Nodes,
        layout: _Layout,
        own_nodes: Integers,
        thresholds: dict[int, Floats | None],
        dtype: Any,
    ) -> None:
        trees, own_tree = np.unique(layout.tree[own_nodes], return_inverse=True)
        own_input = nodes.input[own_nodes]
        bits = np.iinfo(dtype).bits
        self.tree_count = len(trees)
        self.all_leaves = dtype(np.iinfo(dtype).max)

        is_leaf = own_input < 0
        leaves = own_nodes[is_leaf]
        self.leaf_values = np.zeros(self.tree_count * bits)
        self.leaf_values[own_tree[is_leaf] * bits + layout.first_leaf[leaves]] = nodes.value[leaves]
        # A leaf is found as a count of bits, from 1.
        self.offsets = np.arange(self.tree_count) * bits - 1

        self.tables = []
        for column in np.unique(own_input[~is_leaf]).tolist():
            splits = own_nodes[own_input == column]
            tree = own_tree[own_input == column]
            # Going right clears a run of bits: those of the leaves under the left child.
            run_length = layout.leaf_count[nodes.left[splits]].astype(dtype)
            run = (dtype(1) << run_length) - dtype(1)
            if_right = ~(run << layout.first_leaf[splits].astype(dtype))
            all_thresholds = thresholds[column]
            if all_thresholds is None:
                table = self._category_table(nodes, column, splits, tree, if_right)
            else:
                own_thresholds = nodes.value[splits]
                table = self._number_table(all_thresholds, column, own_thresholds, tree, if_right)
            self.tables.append(table)

    def _category_table(
        self, nodes: Nodes, column: int, splits: Integers, tree: Integers, if_right: np.ndarray
    ) -> _MaskTable:
        """A line for each level."""
        levels = np.arange(nodes.level_counts[column])
        starts = nodes.value[splits].astype(np.intp)
        goes_left = nodes.members[starts[:, None] + levels] == 1
        masks = np.full((len(levels), self.tree_count), self.all_leaves)
        np.bitwise_and.at(masks.T, tree, np.where(goes_left, self.all_leaves, if_right[:, None]))
        return _MaskTable(column, masks, line_of_bin=None)

    def _number_table(
        self,
        all_thresholds: Floats,
        column: int,
        own_thresholds: Floats,
        tree: Integers,
        if_right: np.ndarray,
    ) -> _MaskTable:
        """Line i is for the numbers above exactly i of this block's distinct thresholds."""
        distinct, rank = np.unique(own_thresholds, return_inverse=True)
        masks = np.full((len(distinct) + 1, self.tree_count), self.all_leaves)
        np.bitwise_and.at(masks, (rank + 1, tree), if_right)
        # A number above one threshold is above all the lower ones too.
        masks = np.bitwise_and.accumulate(masks, axis=0)
        line_of_bin = np.append(distinct.searchsorted(all_thresholds), len(distinct))
        return _MaskTable(column, masks, line_of_bin.astype(np.uint16))

    def add(self, bins: dict[int, Integers], total: Floats) -> None:
        """Add each row's leaves to `total`, in place."""
        lookups = [(table.masks, table.lines(bins)) for table in self.tables]
        step = _PAIRS // self.tree_count
        for start in range(0, len(total), step):
            rows = slice(start, start + step)
            subtotal = total[rows]
            mask = np.full((len(subtotal), self.tree_count), self.all_leaves)
            for masks, lines in lookups:
                mask &= masks.take(lines[rows], axis=0)
            # This sets the lowest surviving bit and all below it, and clears those above.
            mask ^= mask - 1
            leaf = np.bitwise_count(mask).astype(np.intp)
            leaf += self.offsets
            # Each row is summed by itself, in an order that depends only on its length.
            subtotal += self.leaf_values.take(leaf, mode="wrap").sum(axis=1)


class _Walk:
    """Trees of any size. A leaf leads to itself, so finished rows need only be dropped at times."""

    def __init__(self, nodes: Nodes, roots: Integers, meets_gaps: bool) -> None:
        self.roots = roots.astype(np.intp)
        self.value = nodes.value
        self.is_split = nodes.input >= 0
        self.column = np.maximum(nodes.input, 0).astype(np.intp)
        # Node i's right child is at 2 i, and its left child at 2 i + 1.
        children = np.column_stack([nodes.right, nodes.left])
        itself = np.arange(len(nodes.input))[:, None]
        self.children = np.where(self.is_split[:, None], children, itself).ravel()
        self.on_category = self.is_split & (nodes.level_counts[self.column] > 0)
        self.has_categories = bool(self.on_category.any())
        self.level_goes_left = nodes.members == 1
        self.level_is_undecided = nodes.members == UNDECIDED
        self.if_missing = None
        if meets_gaps and nodes.if_missing is not None:
            self.if_missing = np.where(self.is_split, nodes.if_missing, itself[:, 0])

    def add(self, columns: Floats, total: Floats) -> None:
        """Add each row's leaves to `total`, in place."""
        row_count = len(total)
        flat = np.ascontiguousarray(columns.T).ravel()
        row_starts = np.arange(row_count) * len(columns)
        trees_at_once = max(1, _ROWS // row_count)
        for first in range(0, len(self.roots), trees_at_once):
            roots = self.roots[first : first + trees_at_once]
            leaves = self._leaves(flat, np.tile(row_starts, len(roots)), roots.repeat(row_count))
            for of_one_tree in self.value.take(leaves).reshape(len(roots), -1):
                total += of_one_tree

    def _leaves(self, flat: Floats, row_starts: Integers, node: Integers) -> Integers:
        """The leaf that each walk ends at, given its first node and where its row is in `flat`."""
        leaves = np.empty_like(node)
        walks = np.arange(len(node))
        while node.size:
            for _ in range(3):
                node = self._descend(flat, row_starts, node)
            leaves[walks] = node
            unfinished = np.flatnonzero(self.is_split.take(node))
            node = node.take(unfinished)
            row_starts = row_starts.take(unfinished)
            walks = walks.take(unfinished)
        return leaves

    def _descend(self, flat: Floats, row_starts: Integers, node: Integers) -> Integers:
        x = flat.take(self.column.take(node) + row_starts)
        value = self.value.take(node)
        goes_left = x <= value
        if self.if_missing is None:
            if self.has_categories:
                on_category = np.flatnonzero(self.on_category.take(node))
                member = value.take(on_category) + x.take(on_category)
                goes_left[on_category] = self.level_goes_left.take(member.astype(np.intp))
            return self.children.take(2 * node + goes_left)

        is_undecided = np.isnan(x)
        on_category = np.flatnonzero(self.on_category.take(node) & ~is_undecided)
        position = (value.take(on_category) + x.take(on_category)).astype(np.intp)
        goes_left[on_category] = self.level_goes_left.take(position)
        is_undecided[on_category] = self.level_is_undecided.take(position)
        child = self.children.take(2 * node + goes_left)
        return np.where(is_undecided, self.if_missing.take(node), child)
