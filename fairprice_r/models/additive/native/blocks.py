"""Some columns of the model matrix as a table of their distinct rows, and products of two such.

For two blocks with tables A and B, their part of X'WX is A' N B, where the two-way table N sums the
weights by the blocks' cells (Li and Wood 2020, "Faster model matrix crossproducts for large
generalized linear models with discretized covariates"). Here nothing is rounded to make the cells.

The sums are scipy's loops for sparse matrices, which leave Python's lock free.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from fairprice_r.models.additive.native.cores import each, stretches
from fairprice_r.record import Floats, Integers

Table: TypeAlias = Floats | csr_array

# A larger two-way table would fit no cache.
_MOST_TWO_WAY_ENTRIES = 4_000_000
# Measured times, in nanoseconds. They choose among ways to one result.
_CALL = 40_000
_SUM_BY_CELL = 1.1
_TWO_WAY_ENTRY = 1.1
_DENSE_PRODUCT = 0.06
_SPARSE_PRODUCT = 1.0
_CARRIED_COLUMN = 0.5
_CARRIED_SPARSE_ROW = 30


class Size(NamedTuple):
    """Of a block's table. It predicts how long products take."""

    cells: int
    width: int
    filled: float
    """The mean number of entries in a row that are not known to be 0."""

    @property
    def is_sparse(self) -> bool:
        return self.filled < self.width / 10 and self.cells * self.width > 100_000

    @property
    def _time_to_multiply_row(self) -> float:
        return self.filled * _SPARSE_PRODUCT if self.is_sparse else self.width * _DENSE_PRODUCT

    def time_alone(self, rows: int) -> float:
        """For the block's part of X b and X'v, and its product with itself."""
        entries = self.cells * (self.filled if self.is_sparse else self.width)
        return 2 * (_CALL + rows * _SUM_BY_CELL) + entries * (2 + self._time_to_multiply_row)

    def time_by_two_way(self, other: "Size", rows: int) -> float:
        """For A' (N B), with N as a dense table. A is this block's table."""
        entries = self.cells * other.cells
        if entries > _MOST_TWO_WAY_ENTRIES:
            return np.inf
        summing = rows * _SUM_BY_CELL + entries * (_TWO_WAY_ENTRY + other._time_to_multiply_row)
        return summing + self._time_to_finish(other)

    def time_by_rows(self, other: "Size", rows: int) -> float:
        """For A' (N B), where each row of the data adds its row of B to N B."""
        if other.is_sparse:
            per_row = _CARRIED_SPARSE_ROW + 3 * other.filled * _SPARSE_PRODUCT
        else:
            per_row = 2 * _SUM_BY_CELL + other.width * _CARRIED_COLUMN
        return rows * per_row + self._time_to_finish(other)

    def _time_to_finish(self, other: "Size") -> float:
        return _CALL + self.cells * other.width * (_TWO_WAY_ENTRY + self._time_to_multiply_row)

    def time_with(self, other: "Size", rows: int) -> float:
        """For A' (N B), in the quicker way."""
        return min(self.time_by_two_way(other, rows), self.time_by_rows(other, rows))


@dataclass(frozen=True)
class Block:
    """The `columns` of the model matrix, which are `table[cells]`."""

    columns: Integers
    cells: np.ndarray
    """For each row of the model matrix, its row of the table, in 32 bits."""
    table: Table

    @cached_property
    def size(self) -> Size:
        cells, width = self.table.shape
        filled = self.table.nnz / cells if isinstance(self.table, csr_array) else width
        return Size(cells, width, filled)

    @cached_property
    def _one_way(self) -> coo_array:
        return _pattern([self])

    def cell_totals(self, values: Floats) -> Floats:
        return _filled(self._one_way, values).toarray()

    def fill_gram(self, totals: Floats, gram: Floats) -> None:
        """Put A'WA, from the weights' totals by cell, in its place in a `gram` of zeros."""
        if isinstance(self.table, csr_array):
            own = (self.table.T @ self.table.multiply(totals[:, None])).tocoo()
            gram[self.columns[own.row], self.columns[own.col]] = own.data
            return
        table = self.table
        parts = each(
            lambda cells: (table[cells].T * totals[cells]) @ table[cells],
            stretches(len(table), min(self.size.width, 64)),
        )
        gram[np.ix_(self.columns, self.columns)] = sum(parts)

    def quadratic_forms(self, middle: Floats) -> Floats:
        """a'Ma for each row a of the table."""
        own = middle[np.ix_(self.columns, self.columns)]
        parts = each(
            lambda cells: _row_products(self.table[cells] @ own, self.table[cells]),
            stretches(self.size.cells, self.size.width),
        )
        return np.concatenate(parts)


class Cross(NamedTuple):
    """Two blocks' part of X'WX, and the weights' totals by each one's cells if they came free."""

    product: Floats
    totals: tuple[Floats, Floats] | None


class Pair:
    """Two blocks, in the order and with the way of multiplying them that is quickest."""

    def __init__(self, first: Block, second: Block) -> None:
        rows = len(first.cells)
        if second.size.time_with(first.size, rows) < first.size.time_with(second.size, rows):
            first, second = second, first
        self.first = first
        self.second = second
        by_two_way = first.size.time_by_two_way(second.size, rows)
        self._has_two_way = by_two_way < first.size.time_by_rows(second.size, rows)
        self._pattern = _pattern([first, second])

    def cross(self, weights: Floats) -> Cross:
        """A'NB."""
        two_way = _filled(self._pattern, weights)
        totals = None
        if self._has_two_way:
            two_way = two_way.toarray()
            if two_way.size < len(weights) / 4:
                totals = (two_way.sum(axis=1), two_way.sum(axis=0))
        product = self.first.table.T @ (two_way @ self.second.table)
        return Cross(product.toarray() if issparse(product) else product, totals)

    def add_quadratic_forms(self, middle: Floats, total: Floats) -> None:
        """Add 2 a'Mb to each row's `total`, where a and b are its rows of the two tables."""
        first, second = self.first, self.second
        left = first.table @ (2 * middle[np.ix_(first.columns, second.columns)])
        if self._has_two_way:
            by_cells = np.ascontiguousarray(left @ second.table.T)

            def add(rows: slice) -> None:
                total[rows] += by_cells.take(
                    first.cells[rows] * second.size.cells + second.cells[rows]
                )

            each(add, stretches(len(total)))
            return

        def add_by_rows(rows: slice) -> None:
            right = rows_of(second.table, second.cells[rows])
            total[rows] += _row_products(left.take(first.cells[rows], axis=0), right)

        each(add_by_rows, stretches(len(total), second.size.width))


def rows_of(table: Table, cells: np.ndarray) -> Table:
    return table[cells] if isinstance(table, csr_array) else table.take(cells, axis=0)


def _row_products(left: Floats, right: Table) -> Floats:
    if isinstance(right, csr_array):
        return right.multiply(left).sum(axis=1)
    return np.einsum("ij,ij->i", left, right)


def _pattern(blocks: list[Block]) -> coo_array:
    """An array with an axis for each block, and an entry at each row's cells."""
    cells = tuple(block.cells for block in blocks)
    no_values = np.broadcast_to(0.0, len(cells[0]))
    return coo_array((no_values, cells), shape=tuple(block.size.cells for block in blocks))


def _filled(pattern: coo_array, values: Floats) -> coo_array:
    """The pattern with these entries. A new array would check all the cells again."""
    if values.shape != pattern.data.shape:
        raise ValueError("there must be one value for each row")
    filled = copy(pattern)
    filled.data = np.asarray(values, dtype=float)
    return filled
