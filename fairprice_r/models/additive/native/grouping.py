"""From terms to blocks: which terms share a table, and the tables themselves.

Each pair of blocks costs a pass over the rows, so blocks should be few. But a block has a cell for
each combination of its variables, and a two-way table has one for each pair of cells. The grouping
changes only the time that a fit takes, and its rounding.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from fairprice_r.data.distinct import Distinct, distinct
from fairprice_r.data.rows import Rows
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.blocks import Block, Size, Table, rows_of
from fairprice_r.record import Integers
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Dummies

_SAMPLED_ROWS = 8000


@dataclass(frozen=True)
class _Group:
    """Terms, by their places in the model, with the variables that they read."""

    terms: tuple[int, ...]
    variables: frozenset[str]
    cells: Distinct
    size: Size


def blocks_of(terms: Sequence[Term], design: Design) -> list[Block]:
    """The columns of these terms, on the design's rows."""
    variables = [
        frozenset(variable for basis in term.bases for variable in basis.variables)
        for term in terms
    ]
    # The terms that read the same variables start out together.
    starting = []
    for shared in dict.fromkeys(variables):
        places = tuple(i for i, own in enumerate(variables) if own == shared)
        cells = design.cells(sorted(shared))
        width = sum(terms[i].size for i in places)
        filled = sum(_filled_per_row(terms[i]) for i in places)
        starting.append(_Group(places, shared, cells, Size(len(cells.values), width, filled)))

    bounds = accumulate((term.size for term in terms), initial=0)
    term_columns = [np.arange(start, end) for start, end in pairwise(bounds)]
    own_cells = {i: group.cells for group in starting for i in group.terms}
    blocks = []
    for group in _joined(starting, design.rows.size):
        codes = group.cells.codes
        row_of_cell = group.cells.rows
        if group.size.cells > len(codes) / 2:
            # Rows that hardly repeat are quicker to read in their own order.
            codes = row_of_cell = np.arange(len(codes))
        tables = []
        for i in group.terms:
            # A term is evaluated on its own distinct rows, which may be far fewer than the group's.
            rows = design.rows.take(own_cells[i].rows)
            table = _sparse_table(terms[i], rows) if group.size.is_sparse else terms[i].matrix(rows)
            tables.append(rows_of(table, own_cells[i].codes[row_of_cell]))
        table = sparse.hstack(tables, format="csr") if group.size.is_sparse else np.hstack(tables)
        columns = np.concatenate([term_columns[i] for i in group.terms])
        blocks.append(Block(columns, codes.astype(np.int32), table))
    return blocks


def _joined(starting: list[_Group], rows: int) -> list[_Group]:
    """Take the groups with the most cells first, and put each where it adds the least time."""

    def time(size: Size, others: list[_Group]) -> float:
        with_others = (
            min(size.time_with(other.size, rows), other.size.time_with(size, rows))
            for other in others
        )
        return size.time_alone(rows) + sum(with_others)

    groups: list[_Group] = []
    for new in sorted(starting, key=lambda group: -group.size.cells):
        added_times = []
        for group in groups:
            others = [other for other in groups if other is not group]
            together = _size_together(group, new, _likely_cells(group, new))
            added_times.append(time(together, others) - time(group.size, others))
        if min(added_times, default=np.inf) > time(new.size, groups):
            groups.append(new)
        else:
            best = int(np.argmin(added_times))
            groups[best] = _together(groups[best], new)
    return groups


def _size_together(first: _Group, second: _Group, cells: int) -> Size:
    return Size(cells, first.size.width + second.size.width, first.size.filled + second.size.filled)


def _together(first: _Group, second: _Group) -> _Group:
    cells = first.cells
    if not second.variables <= first.variables:
        cells = distinct(cells.codes * second.size.cells + second.cells.codes)
    return _Group(
        terms=first.terms + second.terms,
        variables=first.variables | second.variables,
        cells=cells,
        size=_size_together(first, second, len(cells.values)),
    )


def _likely_cells(first: _Group, second: _Group) -> int:
    """How many cells two groups would have together. Age and its square have no more than age.

    From a sample, by Chao's estimate of the number of classes: those seen, plus f1² / (2 f2), where
    f1 were seen once and f2 twice.
    """
    if second.variables <= first.variables:
        return first.size.cells
    rows = len(first.cells.codes)
    sample = slice(None, None, rows // _SAMPLED_ROWS + 1)
    pairs = first.cells.codes[sample] * second.size.cells + second.cells.codes[sample]
    _, counts = np.unique(pairs, return_counts=True)
    unseen = np.sum(counts == 1) ** 2 / (2 * np.sum(counts == 2) + 1) * (1 - len(pairs) / rows)
    fewest = max(first.size.cells, second.size.cells)
    most = min(first.size.cells * second.size.cells, rows)
    return min(max(len(counts) + int(unseen), fewest), most)


def _filled_per_row(term: Term) -> float:
    """About how many of a row's entries are not 0."""
    factors = [basis for basis in term.bases if isinstance(basis, Dummies)]
    if term.transform is None:
        return term.size / math.prod(len(factor.levels) for factor in factors)
    return term.size * math.prod(factor.size / len(factor.levels) for factor in factors)


def _sparse_table(term: Term, rows: Rows) -> Table:
    """`term.matrix(rows)`, without the zeros that its factors make."""
    is_filled = np.ones(rows.size, dtype=bool)
    for basis in term.bases:
        if isinstance(basis, Dummies):
            is_filled &= _dummy_columns(basis, rows) >= 0
    rows = rows.take(is_filled)
    if term.transform is None:
        values = term.replace(bases=_continuous(term)).matrix(rows)
        columns = _filled_columns(term, rows)
    else:
        values = term.matrix(rows)
        columns = np.tile(np.arange(term.size), (rows.size, 1))
    starts = np.append(0, np.cumsum(is_filled)) * values.shape[1]
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), shape=(len(is_filled), term.size)
    )


def _continuous(term: Term) -> tuple:
    return tuple(basis for basis in term.bases if not isinstance(basis, Dummies))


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
