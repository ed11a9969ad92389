"""A design matrix that stores each distinct row of a group of terms once.

Rating factors have few levels and ages repeat, so X'WX comes from small two-way tables of summed
weights, and never from the rows by the columns. Nothing is rounded or binned.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, combinations, pairwise
from typing import Self

import numpy as np
from scipy.sparse import coo_array

from fairprice_r.expression.factor import Factor, Values
from fairprice_r.models.additive.design import Design
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Term

# A dense two-way table may have this many entries for each row. A larger one is kept sparse.
_PAIRS_PER_ROW = 3
# Up to this many possible cells for each row, counting finds those that occur faster than sorting.
_COUNTED_CELLS_PER_ROW = 4
# With fewer rows than this in a cell, a term's rows hardly repeat.
_FEWEST_REPEATS = 8


@dataclass(frozen=True)
class Block:
    """The `columns` of the design, which are `table[cells]`."""

    columns: Integers
    cells: Integers
    """For each row of the design, its row of the table."""
    table: Floats

    def cell_totals(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.cells, values, len(self.table)), dtype=float)


class Matrix:
    """The model matrix X, as blocks of columns, with the products that fitting needs."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        # The widest first: of a pair, it is the second's columns that are carried row by row.
        self.blocks = sorted(blocks, key=lambda block: -len(block.columns))
        self.rows = len(blocks[0].cells)
        self.width = sum(len(block.columns) for block in blocks)

    @classmethod
    def of(cls, terms: Sequence[Term], design: Design) -> Self:
        """The columns of these terms, on the design's rows."""
        size = design.rows.size
        codes = {variable: _codes(values) for variable, values in design.values.items()}
        distinct = {variable: int(code.max()) + 1 for variable, code in codes.items()}
        bounds = accumulate((term.size for term in terms), initial=0)
        term_columns = [np.arange(start, end) for start, end in pairwise(bounds)]
        blocks = []
        for group in _group_terms(terms, distinct, size):
            cells: Integers = np.zeros(size, dtype=np.intp)
            for variable in sorted(group.variables):
                cells = _renumber(cells * distinct[variable] + codes[variable])
            row_of_cell = np.empty(cells.max() + 1, dtype=np.intp)
            row_of_cell[cells] = np.arange(size)
            distinct_rows = design.rows.take(row_of_cell)
            table = np.hstack([terms[i].matrix(distinct_rows) for i in group.terms])
            columns = np.concatenate([term_columns[i] for i in group.terms])
            blocks.append(Block(columns, cells, table))
        return cls(blocks)

    @classmethod
    def dense(cls, values: Floats) -> Self:
        rows, width = values.shape
        return cls([Block(columns=np.arange(width), cells=np.arange(rows), table=values)])

    def transformed(self, transform: Floats) -> "Matrix":
        """X T, which keeps the blocks unless a new column draws on two of them."""
        blocks = []
        for block in self.blocks:
            new_columns = np.flatnonzero(transform[block.columns].any(axis=0))
            table = block.table @ transform[np.ix_(block.columns, new_columns)]
            blocks.append(Block(new_columns, block.cells, table))
        if sum(len(block.columns) for block in blocks) != transform.shape[1]:
            return Matrix.dense(self.times(transform))
        return Matrix(blocks)

    def times(self, coefficients: Floats) -> Floats:
        """X b, for a vector or a matrix b."""
        total = np.zeros((self.rows, *coefficients.shape[1:]))
        for block in self.blocks:
            total += (block.table @ coefficients[block.columns]).take(block.cells, axis=0)
        return total

    def transpose_times(self, values: Floats) -> Floats:
        """X'v."""
        result = np.empty(self.width)
        for block in self.blocks:
            result[block.columns] = block.cell_totals(values) @ block.table
        return result

    def gram(self, weights: Floats) -> Floats:
        """X'WX. The weights may be negative.

        For two blocks with tables A and B it is A' N B, where N sums the weights by their cells.
        """
        result = np.empty((self.width, self.width))
        for block in self.blocks:
            weighted = block.table.T * block.cell_totals(weights)
            result[np.ix_(block.columns, block.columns)] = weighted @ block.table
        for first, second in combinations(self.blocks, 2):
            shape = (len(first.table), len(second.table))
            if self._has_few_pairs(first, second):
                pairs = _pair_codes(first, second)
                two_way = np.bincount(pairs, weights, math.prod(shape)).reshape(shape)
            else:
                two_way = coo_array((weights, (first.cells, second.cells)), shape=shape)
            cross = first.table.T @ (two_way @ second.table)
            result[np.ix_(first.columns, second.columns)] = cross
            result[np.ix_(second.columns, first.columns)] = cross.T
        return result

    def quadratic_forms(self, middle: Floats) -> Floats:
        """x'Mx for each row x and a symmetric M: the diagonal of X M X'."""
        total = np.zeros(self.rows)
        for block in self.blocks:
            left = block.table @ middle[np.ix_(block.columns, block.columns)]
            total += _row_products(left, block.table).take(block.cells)
        for first, second in combinations(self.blocks, 2):
            left = first.table @ (2 * middle[np.ix_(first.columns, second.columns)])
            if self._has_few_pairs(first, second):
                total += (left @ second.table.T).take(_pair_codes(first, second))
            else:
                right = second.table.take(second.cells, axis=0)
                total += _row_products(left.take(first.cells, axis=0), right)
        return total

    def _has_few_pairs(self, first: Block, second: Block) -> bool:
        return len(first.table) * len(second.table) <= _PAIRS_PER_ROW * self.rows


def _pair_codes(first: Block, second: Block) -> Integers:
    """Each row's place in the flattened two-way table of two blocks' cells."""
    return first.cells * len(second.table) + second.cells


def _row_products(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)


def _codes(values: Values) -> Integers:
    if isinstance(values, Factor):
        return values.codes
    return np.unique(values, return_inverse=True)[1]


def _renumber(cells: Integers) -> Integers:
    """Number the cells that occur from 0."""
    if cells.max() > _COUNTED_CELLS_PER_ROW * len(cells):
        return np.unique(cells, return_inverse=True)[1]
    occurs = np.bincount(cells) > 0
    return (np.cumsum(occurs) - 1).take(cells)


@dataclass
class _Group:
    """The terms of one block, by their places in the model, and the variables that they read."""

    terms: list[int] = field(default_factory=list)
    variables: set[str] = field(default_factory=set)


def _group_terms(terms: Sequence[Term], distinct: dict[str, int], size: int) -> list[_Group]:
    """Pack terms into few groups, each with so few cells that a two-way table stays small.

    The term with the most cells goes first, and each joins the group that it enlarges least.
    """

    def cell_count(variables: set[str]) -> int:
        return math.prod(distinct[variable] for variable in variables)

    def may_join(variables: set[str], group: _Group) -> bool:
        if variables <= group.variables:
            return True
        # Terms whose rows hardly repeat gain nothing from being apart.
        if min(cell_count(variables), cell_count(group.variables)) > size / _FEWEST_REPEATS:
            return True
        return cell_count(variables | group.variables) ** 2 <= _PAIRS_PER_ROW * size

    term_variables = [_variables(term) for term in terms]
    groups: list[_Group] = []
    for i in sorted(range(len(terms)), key=lambda i: -cell_count(term_variables[i])):
        variables = term_variables[i]
        candidates = [group for group in groups if may_join(variables, group)]
        if candidates:
            chosen = min(candidates, key=lambda group: cell_count(variables - group.variables))
        else:
            chosen = _Group()
            groups.append(chosen)
        chosen.terms.append(i)
        chosen.variables |= variables
    return groups


def _variables(term: Term) -> set[str]:
    return {variable for basis in term.bases for variable in basis.variables}
