"""A design matrix that stores each distinct row of a group of terms once.

Rating factors have few levels and ages repeat, so X'WX comes from small two-way tables of summed
weights, and never from the rows by the columns. Nothing is rounded or binned.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, combinations, pairwise
from typing import Self

import numpy as np
from scipy.sparse import coo_array

from fairprice_r.expression.factor import Factor, Values
from fairprice_r.models.additive.design import Design
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Term


@dataclass(frozen=True)
class Block:
    """The `columns` of the design, which are `table[cells]`."""

    columns: Integers
    cells: Integers
    table: Floats

    def totals(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.cells, values, len(self.table)), dtype=float)


class Matrix:
    def __init__(self, blocks: Sequence[Block]) -> None:
        # The widest first: of a pair, it is the second's columns that are carried row by row.
        self.blocks = sorted(blocks, key=lambda block: -len(block.columns))
        self.rows = len(blocks[0].cells)
        self.width = sum(len(block.columns) for block in blocks)

    @classmethod
    def of(cls, terms: Sequence[Term], design: Design) -> Self:
        size = design.rows.size
        codes = {variable: _codes(values) for variable, values in design.values.items()}
        counts = {variable: int(code.max()) + 1 for variable, code in codes.items()}
        ends = accumulate((term.size for term in terms), initial=0)
        spans = [np.arange(start, end) for start, end in pairwise(ends)]
        blocks = []
        for variables, members in _groups(terms, counts, size):
            cells: Integers = np.zeros(size, dtype=np.intp)
            for variable in sorted(variables):
                cells = _renumber(cells * counts[variable] + codes[variable])
            examples = np.empty(cells.max() + 1, dtype=np.intp)
            examples[cells] = np.arange(size)
            rows = design.rows.take(examples)
            table = np.hstack([terms[i].matrix(rows) for i in members])
            blocks.append(Block(np.concatenate([spans[i] for i in members]), cells, table))
        return cls(blocks)

    @classmethod
    def dense(cls, values: Floats) -> Self:
        return cls([Block(np.arange(values.shape[1]), np.arange(len(values)), values)])

    def transformed(self, transform: Floats) -> "Matrix":
        """X T, which keeps the blocks unless a new column draws on two of them."""
        reads = [np.flatnonzero(transform[block.columns].any(axis=0)) for block in self.blocks]
        if sum(map(len, reads)) != transform.shape[1]:
            return Matrix.dense(self.times(transform))
        return Matrix(
            [
                Block(new, block.cells, block.table @ transform[np.ix_(block.columns, new)])
                for block, new in zip(self.blocks, reads, strict=True)
            ]
        )

    def times(self, coefficients: Floats) -> Floats:
        """X b, for a vector or a matrix b."""
        total = np.zeros((self.rows, *coefficients.shape[1:]))
        for block in self.blocks:
            total += (block.table @ coefficients[block.columns]).take(block.cells, axis=0)
        return total

    def totals(self, values: Floats) -> Floats:
        """X'v."""
        result = np.empty(self.width)
        for block in self.blocks:
            result[block.columns] = block.totals(values) @ block.table
        return result

    def gram(self, weights: Floats) -> Floats:
        """X'WX. The weights may be negative."""
        result = np.empty((self.width, self.width))
        for a in self.blocks:
            result[np.ix_(a.columns, a.columns)] = (a.table.T * a.totals(weights)) @ a.table
        for a, b in combinations(self.blocks, 2):
            shape = len(a.table), len(b.table)
            if self._few_pairs(a, b):
                pairs = a.cells * shape[1] + b.cells
                two_way = np.bincount(pairs, weights, math.prod(shape)).reshape(shape)
            else:
                two_way = coo_array((weights, (a.cells, b.cells)), shape=shape)
            cross = a.table.T @ (two_way @ b.table)
            result[np.ix_(a.columns, b.columns)] = cross
            result[np.ix_(b.columns, a.columns)] = cross.T
        return result

    def diagonal(self, middle: Floats) -> Floats:
        """The diagonal of X A X', for a symmetric A."""
        total = np.zeros(self.rows)
        for a in self.blocks:
            left = a.table @ middle[np.ix_(a.columns, a.columns)]
            total += np.einsum("ij,ij->i", left, a.table).take(a.cells)
        for a, b in combinations(self.blocks, 2):
            left = a.table @ (2 * middle[np.ix_(a.columns, b.columns)])
            if self._few_pairs(a, b):
                total += (left @ b.table.T).take(a.cells * len(b.table) + b.cells)
            else:
                total += np.einsum("ij,ij->i", left.take(a.cells, 0), b.table.take(b.cells, 0))
        return total

    def _few_pairs(self, a: Block, b: Block) -> bool:
        return len(a.table) * len(b.table) <= 3 * self.rows


def _codes(values: Values) -> Integers:
    if isinstance(values, Factor):
        return values.codes
    return np.unique(values, return_inverse=True)[1]


def _renumber(cells: Integers) -> Integers:
    """Number the cells that occur from 0."""
    if cells.max() > 4 * len(cells):
        return np.unique(cells, return_inverse=True)[1]
    return (np.cumsum(np.bincount(cells) > 0) - 1).take(cells)


def _groups(
    terms: Sequence[Term], counts: dict[str, int], size: int
) -> list[tuple[set[str], list[int]]]:
    """Pack terms into few groups, each with so few cells that a two-way table stays small."""

    def cells(variables: set[str]) -> int:
        return math.prod(counts[variable] for variable in variables)

    def fits(own: set[str], held: set[str]) -> bool:
        # Terms whose rows hardly repeat gain nothing from being apart.
        unrepeated = min(cells(own), cells(held)) > size / 8
        return unrepeated or own <= held or cells(own | held) ** 2 <= 3 * size

    reads = [{v for basis in term.bases for v in basis.variables} for term in terms]
    groups: list[tuple[set[str], list[int]]] = []
    for i in sorted(range(len(terms)), key=lambda i: -cells(reads[i])):
        homes = [group for group in groups if fits(reads[i], group[0])]
        if not homes:
            groups.append((set(), []))
        held, members = min(homes or groups[-1:], key=lambda g: cells(reads[i] - g[0]))
        held |= reads[i]
        members.append(i)
    return groups
