"""From terms to blocks: which terms share a table, and the tables themselves.

Each pair of blocks costs a pass over the rows, so blocks should be few. But a block has a cell for
each combination of its variables, and a two-way table has one for each pair of cells. The grouping
changes only the time that a fit takes, and its rounding.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import accumulate, combinations, pairwise, starmap

import numpy as np
from scipy import sparse

from fairprice_r.data.distinct import distinct
from fairprice_r.data.rows import Rows
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.blocks import Block, Size, Table, rows_of
from fairprice_r.models.additive.native.cores import each
from fairprice_r.record import Integers
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Dummies

_SAMPLED_ROWS = 4000
# The limits on a block's cells that are tried, as multiples of the root of the number of rows.
_CELL_LIMITS = (0.4, 0.8, 1.6, 3.2)
# A group may always take in terms that add no more cells than this, as age's square does to age.
_SLIGHT_GROWTH = 1.25
# A model matrix with fewer entries than this is not worth dividing.
_FEWEST_ENTRIES = 150_000


@dataclass(frozen=True, eq=False)
class _Group:
    """Terms, by their places in the model, with their cells on a sample of the rows."""

    terms: tuple[int, ...]
    sampled_cells: Integers
    size: Size


def blocks_of(terms: Sequence[Term], design: Design) -> list[Block]:
    """The columns of these terms, on the design's rows."""
    rows = design.rows.size
    variables = [
        frozenset(variable for basis in term.bases for variable in basis.variables)
        for term in terms
    ]
    each(design.distinct, sorted(frozenset().union(*variables)))
    cells_of = cache(lambda names: design.cells(sorted(names)))
    # The terms that read the same variables start out together.
    starting = []
    for shared in dict.fromkeys(variables):
        places = tuple(i for i, own in enumerate(variables) if own == shared)
        cells = cells_of(shared)
        width = sum(terms[i].size for i in places)
        filled = sum(filled_per_row(terms[i]) for i in places)
        sample = distinct(cells.codes[:: rows // _SAMPLED_ROWS + 1]).codes
        starting.append(_Group(places, sample, Size(len(cells.values), width, filled)))

    bounds = accumulate((term.size for term in terms), initial=0)
    term_columns = [np.arange(start, end) for start, end in pairwise(bounds)]

    def block(group: _Group) -> Block:
        cells = design.cells(sorted(frozenset().union(*(variables[i] for i in group.terms))))
        codes, row_of_cell = cells.codes, cells.rows
        if len(row_of_cell) > rows / 2:
            # Rows that hardly repeat are quicker to read in their own order.
            codes = row_of_cell = np.arange(rows)
        is_sparse = group.size._replace(cells=len(row_of_cell)).is_sparse
        tables = []
        for i in group.terms:
            own = cells_of(variables[i])
            # A term is evaluated on its own distinct rows, which may be far fewer than the group's.
            if len(own.values) > len(row_of_cell) / 2:
                tables.append(_table(terms[i], design.rows, row_of_cell, is_sparse))
            else:
                own_rows = np.empty(len(own.values), dtype=np.intp)
                own_rows[own.codes[row_of_cell]] = row_of_cell
                table = _table(terms[i], design.rows, own_rows, is_sparse)
                tables.append(rows_of(table, own.codes[row_of_cell]))
        table = sparse.hstack(tables, format="csr") if is_sparse else np.hstack(tables)
        columns = np.concatenate([term_columns[i] for i in group.terms])
        return Block(columns, codes.astype(np.int32, copy=False), table)

    return each(block, _joined(starting, rows))


def _joined(starting: list[_Group], rows: int) -> list[_Group]:
    """The quickest of a few packings."""
    together = cache(partial(_together, rows=rows))
    undivided = [reduce(together, starting)] if starting else []
    if rows * sum(group.size.width for group in starting) < _FEWEST_ENTRIES:
        return undivided

    def packed(most_cells: float) -> list[_Group]:
        """Take the groups with the most cells first, and put each where it adds the least time."""
        groups: list[_Group] = []
        for new in sorted(starting, key=lambda group: -group.size.cells):
            choices = [[*groups, new]]
            for i, group in enumerate(groups):
                joint = together(group, new)
                if joint.size.cells <= max(most_cells, _SLIGHT_GROWTH * group.size.cells):
                    choices.append([*groups[:i], joint, *groups[i + 1 :]])
            groups = min(choices, key=time)
        return groups

    @cache
    def time_of_pair(first: Size, second: Size) -> float:
        return min(first.time_with(second, rows), second.time_with(first, rows))

    def time(groups: list[_Group]) -> float:
        sizes = [group.size for group in groups]
        alone = sum(size.time_alone(rows) for size in sizes)
        return alone + sum(starmap(time_of_pair, combinations(sizes, 2)))

    packings = [packed(limit * math.sqrt(rows)) for limit in _CELL_LIMITS]
    return min([*packings, undivided], key=time)


def _together(first: _Group, second: _Group, rows: int) -> _Group:
    """Two groups as one. Its number of cells is an estimate from the sample.

    The share of the sample's cells that it saw only once is the elasticity of the number of cells
    in the number of rows. That falls as rows are added, so the estimate errs towards too many.
    """
    sampled = distinct(first.sampled_cells * second.size.cells + second.sampled_cells)
    seen = len(sampled.values)
    cells = max(first.size.cells, second.size.cells)
    if seen > max(first.sampled_cells.max(), second.sampled_cells.max()) + 1:
        estimate = seen * (rows / len(sampled.codes)) ** np.mean(sampled.counts == 1)
        cells = min(max(int(estimate), cells), first.size.cells * second.size.cells)
    size = Size(
        cells=cells,
        width=first.size.width + second.size.width,
        filled=first.size.filled + second.size.filled,
    )
    return _Group(first.terms + second.terms, sampled.codes, size)


def _table(term: Term, rows: Rows, places: Integers, is_sparse: bool) -> Table:
    """The term's columns on some of the rows."""
    chosen = Rows({name: rows[name][places] for name in term.columns}, len(places))
    return sparse_table(term, chosen) if is_sparse else term.matrix(chosen)


def filled_per_row(term: Term) -> float:
    """About how many of a row's entries are not 0."""
    factors = [basis for basis in term.bases if isinstance(basis, Dummies)]
    if term.transform is None:
        return term.size / math.prod(len(factor.levels) for factor in factors)
    return term.size * math.prod(factor.size / len(factor.levels) for factor in factors)


def sparse_table(term: Term, rows: Rows) -> Table:
    """`term.matrix(rows)`, without the zeros that its factors make."""
    is_filled = np.ones(rows.size, dtype=bool)
    for basis in term.bases:
        if isinstance(basis, Dummies):
            is_filled &= _dummy_columns(basis, rows) >= 0
    rows = rows.take(is_filled)
    if term.transform is None:
        continuous = tuple(basis for basis in term.bases if not isinstance(basis, Dummies))
        values = Term(label=term.label, bases=continuous).matrix(rows)
        columns = _filled_columns(term, rows)
    else:
        values = term.matrix(rows)
        columns = np.tile(np.arange(term.size), (rows.size, 1))
    starts = np.append(0, np.cumsum(is_filled)) * values.shape[1]
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), shape=(len(is_filled), term.size)
    )


def _dummy_columns(factor: Dummies, rows: Rows) -> Integers:
    """The column that holds each row's 1; -1 for a level that has none."""
    column_of_level = np.full(len(factor.levels), -1)
    column_of_level[list(factor.kept)] = np.arange(factor.size)
    return column_of_level[factor.codes(rows)]


def _filled_columns(term: Term, rows: Rows) -> Integers:
    """For each row, where the products of its continuous bases go. The first changes fastest."""
    of_levels = np.zeros(rows.size, dtype=np.intp)
    of_products = np.zeros(1, dtype=np.intp)
    stride = 1
    for basis in term.bases:
        if isinstance(basis, Dummies):
            of_levels += stride * _dummy_columns(basis, rows)
        else:
            of_products = np.add.outer(stride * np.arange(basis.size), of_products).ravel()
        stride *= basis.size
    return np.add.outer(of_levels, of_products)
