"""Two ways to add up trees' leaves with numpy alone.

Small trees go by masks, after QuickScorer (Lucchese and others, 2015): number a tree's leaves from
the left, one bit each. A split that sends a row right clears the leaves on its left, and the lowest
bit that survives every split is the row's leaf. What one input clears depends only on which
thresholds its value lies between, so it is tabulated. Larger trees are walked level by level.

Which way a tree goes and the order of the sum depend on the trees alone, never on the batch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fairprice_r.record import Floats, Integers

# The bytes of masks in a line of a table. The tables take about this much for each split.
_LINE = 256
_MOST_MASKED_SPLITS = 250_000
# Pairs of a row and a tree worked on at once, so that every temporary stays in the cache.
_CELLS = 1 << 16
_ROWS = 1 << 14
_MASKS = (np.uint8, np.uint16, np.uint32, np.uint64)


@dataclass(frozen=True)
class Nodes:
    """The arrays of `Trees`, and each input's number of levels: 0 for a number."""

    roots: Integers
    input: Integers
    left: Integers
    right: Integers
    value: Floats
    members: Integers
    levels: Integers

    def layout(self) -> tuple[Integers, Integers, Integers]:
        """Each node's tree, its number of leaves, and the place of the first of them."""
        size = len(self.input)
        tree, first = np.zeros(size, dtype=np.intp), np.zeros(size, dtype=np.intp)
        leaves, depths = np.ones(size, dtype=np.intp), []
        tree[self.roots], nodes = np.arange(len(self.roots)), self.roots
        while (nodes := nodes[self.input[nodes] >= 0]).size:
            depths.append((nodes, self.left[nodes], self.right[nodes]))
            nodes = np.concatenate(depths[-1][1:])
        for nodes, left, right in reversed(depths):
            leaves[nodes] = leaves[left] + leaves[right]
        for nodes, left, right in depths:
            tree[left] = tree[right] = tree[nodes]
            first[left], first[right] = first[nodes], first[nodes] + leaves[left]
        return tree, leaves, first


class Kernel:
    """The sum over all trees, prepared once."""

    def __init__(self, nodes: Nodes) -> None:
        tree, leaves, first = nodes.layout()
        sizes = leaves[nodes.roots]
        small = sizes <= 64
        small &= np.cumsum((sizes - 1) * small) <= _MOST_MASKED_SPLITS
        self.walk = None if small.all() else _Walk(nodes, nodes.roots[~small])
        masked = np.flatnonzero(small[tree])
        # Each input's thresholds; None for a category, whose level is its bin.
        self.edges: dict[int, Floats | None] = {
            column: None if count else np.unique(nodes.value[on])
            for column, count in enumerate(nodes.levels)
            if (on := masked[nodes.input[masked] == column]).size
        }
        width = np.searchsorted([8, 16, 32, 64], sizes)
        by_tree = masked[np.argsort(tree[masked], kind="stable")]
        self.blocks = []
        for kind, dtype in enumerate(_MASKS):
            own = by_tree[width[tree[by_tree]] == kind]
            slot = np.unique(tree[own], return_inverse=True)[1]
            most = _LINE >> kind
            cuts = np.searchsorted(slot, np.arange(most, slot.max(initial=0) + 1, most))
            self.blocks += [
                _Block(nodes, ids, slots % most, leaves, first, self.edges, dtype)
                for ids, slots in zip(np.split(own, cuts), np.split(slot, cuts), strict=True)
                if ids.size
            ]

    def sum(self, values: Floats, single_precision: bool) -> Floats:
        total = np.zeros(len(values))
        for start in range(0, len(values), _ROWS):
            columns, out = values[start : start + _ROWS].T, total[start : start + _ROWS]
            if single_precision:
                with np.errstate(over="ignore"):  # Infinity lies beyond every threshold, rightly.
                    columns = columns.astype(np.float32)
            columns = np.ascontiguousarray(columns, dtype=float)
            bins = {
                i: columns[i].astype(np.intp) if edges is None else edges.searchsorted(columns[i])
                for i, edges in self.edges.items()
            }
            for block in self.blocks:
                block.add(bins, out)
            if self.walk:
                self.walk.add(columns, out)
        return total


class _Block:
    """Trees whose masks are of one width and fill a line of a table."""

    def __init__(
        self,
        nodes: Nodes,
        ids: Integers,
        slot: Integers,
        leaves: Integers,
        first: Integers,
        edges: dict[int, Floats | None],
        dtype: Any,
    ) -> None:
        count, bits, column = int(slot[-1]) + 1, np.iinfo(dtype).bits, nodes.input[ids]
        self.ones = ones = dtype(np.iinfo(dtype).max)
        self.values = np.zeros(count * bits)
        self.values[(slot * bits + first[ids])[column < 0]] = nodes.value[ids[column < 0]]
        # A leaf is found as a count of bits, from 1.
        self.offsets = np.arange(count) * bits - 1
        self.tables: list[tuple[int, Integers | None, np.ndarray]] = []
        for i in np.unique(column[column >= 0]).tolist():
            splits, slots = ids[column == i], slot[column == i]
            span = (dtype(1) << leaves[nodes.left[splits]].astype(dtype)) - dtype(1)
            kept, at = ~(span << first[splits].astype(dtype)), nodes.value[splits]
            if (known := edges[i]) is None:
                flags = nodes.members[at.astype(np.intp)[:, None] + np.arange(nodes.levels[i])]
                table, lines = np.full((nodes.levels[i], count), ones), None
                np.bitwise_and.at(table.T, slots, np.where(flags == 1, ones, kept[:, None]))
            else:
                own, rank = np.unique(at, return_inverse=True)
                table = np.full((len(own) + 1, count), ones)
                np.bitwise_and.at(table, (rank + 1, slots), kept)
                table = np.bitwise_and.accumulate(table, axis=0)
                lines = np.append(own.searchsorted(known), len(own)).astype(np.uint16)
            self.tables.append((i, lines, table))

    def add(self, bins: dict[int, Integers], total: Floats) -> None:
        count = len(self.offsets)
        found = [
            (table, bins[i] if lines is None else lines.take(bins[i]).astype(np.intp))
            for i, lines, table in self.tables
        ]
        step = _CELLS // count
        for start in range(0, len(total), step):
            out = total[start : start + step]
            mask = np.full((len(out), count), self.ones)
            for table, lines in found:
                mask &= table.take(lines[start : start + step], axis=0)
            mask ^= mask - 1
            leaf = np.bitwise_count(mask).astype(np.intp)
            leaf += self.offsets
            # Each row is summed by itself, in an order that depends only on its length.
            out += self.values.take(leaf, mode="wrap").sum(axis=1)


class _Walk:
    """Trees of any size. A leaf leads to itself, so finished rows need only be dropped at times."""

    def __init__(self, nodes: Nodes, roots: Integers) -> None:
        self.nodes, self.roots, self.inner = nodes, roots.astype(np.intp), nodes.input >= 0
        self.column = np.maximum(nodes.input, 0).astype(np.intp)
        both, own = np.column_stack([nodes.right, nodes.left]), np.arange(len(self.inner))
        self.children = np.where(self.inner[:, None], both, own[:, None]).ravel()
        on_levels = self.inner & (nodes.levels[self.column] > 0)
        self.on_levels = on_levels if on_levels.any() else None
        self.goes_left = nodes.members == 1

    def add(self, columns: Floats, total: Floats) -> None:
        step = max(1, _ROWS // len(total))
        flat, starts = np.ascontiguousarray(columns.T).ravel(), np.arange(len(total)) * len(columns)
        for i in range(0, len(self.roots), step):
            roots = self.roots[i : i + step]
            leaves = self._leaves(flat, np.tile(starts, len(roots)), roots.repeat(len(total)))
            for line in self.nodes.value.take(leaves).reshape(len(roots), -1):
                total += line

    def _leaves(self, flat: Floats, starts: Integers, node: Integers) -> Integers:
        found, places = np.empty_like(node), np.arange(len(node))
        while node.size:
            for _ in range(3):
                x, at = flat.take(self.column.take(node) + starts), self.nodes.value.take(node)
                left = x <= at
                if self.on_levels is not None:
                    some = np.flatnonzero(self.on_levels.take(node))
                    left[some] = self.goes_left.take((x.take(some) + at.take(some)).astype(np.intp))
                node = self.children.take(node + node + left)
            found[places] = node
            going = np.flatnonzero(self.inner.take(node))
            node, starts, places = node.take(going), starts.take(going), places.take(going)
        return found
