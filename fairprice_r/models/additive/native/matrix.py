"""A model matrix that stores each distinct row of a group of terms once.

Rating factors have few levels and ages repeat, so X'WX comes from small two-way tables of summed
weights, and never from the rows by the columns. Nothing is rounded or binned.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.sparse import csr_array, diags_array

from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.blocks import Block, Pair
from fairprice_r.models.additive.native.cores import each, stretches
from fairprice_r.models.additive.native.grouping import blocks_of
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Term


class Matrix:
    """The model matrix X, as blocks of columns, with the products that fitting needs."""

    def __init__(self, blocks: Sequence[Block], rows: int) -> None:
        self.blocks = [block for block in blocks if len(block.columns)]
        self.rows = rows
        self.width = sum(len(block.columns) for block in blocks)

    @classmethod
    def of(cls, terms: Sequence[Term], design: Design) -> Self:
        """The columns of these terms, on the design's rows."""
        return cls(blocks_of(terms, design), design.rows.size)

    def take(self, rows: Integers) -> "Matrix":
        """Some of the rows."""
        blocks = [replace(block, cells=block.cells.take(rows)) for block in self.blocks]
        return Matrix(blocks, len(rows))

    def select(self, columns: Integers, factors: Floats) -> "Matrix":
        """Some of the columns, in a new order, each multiplied by its factor."""
        new_place = np.full(self.width, -1)
        new_place[columns] = np.arange(len(columns))
        blocks = []
        for block in self.blocks:
            kept = np.flatnonzero(new_place[block.columns] >= 0)
            places = new_place[block.columns[kept]]
            if isinstance(block.table, csr_array):
                table = block.table[:, kept] @ diags_array(factors[places])
            else:
                table = block.table.take(kept, axis=1)
                table *= factors[places]
            blocks.append(Block(places, block.cells, table))
        return Matrix(blocks, self.rows)

    def with_columns(self, columns: Integers, values: Floats) -> "Matrix":
        """The matrix with these `values`, a row for each row, in the place of some columns."""
        others = np.delete(np.arange(self.width), columns)
        blocks = [
            replace(block, columns=others[block.columns])
            for block in self.select(others, np.ones(len(others))).blocks
        ]
        dense = Block(columns, np.arange(self.rows, dtype=np.int32), values)
        return Matrix([*blocks, dense], self.rows)

    def times(self, coefficients: Floats) -> Floats:
        """X b, for a vector or a matrix b."""
        by_cell = [block.table @ coefficients[block.columns] for block in self.blocks]
        return self._sum_over_blocks(by_cell, coefficients.shape[1:])

    def transpose_times(self, values: Floats) -> Floats:
        """X'v."""
        result = np.empty(self.width)

        def fill(block: Block) -> None:
            result[block.columns] = block.cell_totals(values) @ block.table

        each(fill, self.blocks)
        return result

    def gram(self, weights: Floats) -> Floats:
        """X'WX. The weights may be negative."""
        result = np.zeros((self.width, self.width))
        known_totals: dict[int, Floats] = {}
        crosses = each(lambda pair: pair.cross(weights), self._pairs)
        for pair, (product, totals) in zip(self._pairs, crosses, strict=True):
            result[np.ix_(pair.first.columns, pair.second.columns)] = product
            result[np.ix_(pair.second.columns, pair.first.columns)] = product.T
            if totals is not None:
                known_totals[id(pair.first)], known_totals[id(pair.second)] = totals
        for block in self.blocks:
            own = known_totals.get(id(block))
            block.fill_gram(block.cell_totals(weights) if own is None else own, result)
        return result

    def quadratic_forms(self, middle: Floats) -> Floats:
        """x'Mx for each row x and a symmetric M: the diagonal of X M X'."""
        total = self._sum_over_blocks([block.quadratic_forms(middle) for block in self.blocks])
        for pair in self._pairs:
            pair.add_quadratic_forms(middle, total)
        return total

    @cached_property
    def _pairs(self) -> list[Pair]:
        return [Pair(first, second) for first, second in combinations(self.blocks, 2)]

    def _sum_over_blocks(self, by_cell: list[Floats], shape: tuple[int, ...] = ()) -> Floats:
        """For each row, the sum of the values that its cells have."""
        total = np.empty((self.rows, *shape))

        def fill(rows: slice) -> None:
            part = total[rows]
            part[:] = 0
            for block, values in zip(self.blocks, by_cell, strict=True):
                part += values.take(block.cells[rows], axis=0)

        each(fill, stretches(self.rows, *shape))
        return total
