"""The additive scorer as SQL: GAMs, GLMs and imposed relativities.

A term's coefficients are summed into its bases beforehand. So a factor is one look-up, and a smooth
is one polynomial for each piece between its knots.
"""

import itertools
from collections.abc import Hashable, Iterable
from weakref import WeakKeyDictionary

import numpy as np
from sqlglot import exp

from fairprice_r.exporting import bases, links
from fairprice_r.exporting.dialects import Sql, binary, integer, is_null
from fairprice_r.exporting.expressions import codes, numbers
from fairprice_r.exporting.pieces import by_code, number_by_code
from fairprice_r.exporting.query import Query, SqlRows, refuse
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Continuous, Dummies

# A term with more pieces than this would take tens of megabytes of SQL.
_MOST_PIECES = 100_000
# Each curve is kept with its basis, so that the basis's id stays its own.
_CURVES: WeakKeyDictionary[Query, dict[Hashable, tuple[Continuous, Sql]]] = WeakKeyDictionary()


def rate(query: Query, scorer: Additive, rows: SqlRows) -> Sql:
    """Name each row's rate. It is NULL where there is none, and the query gets the reason."""
    return links.mean(query, scorer.link, predictor(query, scorer, rows))


def predictor(query: Query, scorer: Additive, rows: SqlRows) -> Sql:
    """Name the linear predictor, offsets included."""
    fixed = {name for name, value in rows.items() if isinstance(value.sql, exp.Literal)}
    # The terms that read no fixed column have a sum of their own, which all the groups share.
    shared: list[Sql] = []
    own: list[Sql] = []
    for term, span in zip(scorer.terms, scorer.spans, strict=True):
        effect = _effect(query, term, scorer.coefficients[span], rows)
        (shared if term.columns.isdisjoint(fixed) else own).append(effect)
    own += offsets(query, scorer.offsets, rows)
    return query.total([query.total(shared, "terms"), *own], "predictor")


def offsets(query: Query, variables: Iterable[str], rows: SqlRows) -> list[Sql]:
    """Each offset, where it is finite."""
    return [_input(query, variable, rows, degree=1) for variable in variables]


def _effect(query: Query, term: Term, coefficients: Floats, rows: SqlRows) -> Sql:
    """The term's part of the linear predictor."""
    if term.transform is not None:
        coefficients = term.transform @ coefficients
    factors = [basis for basis in term.bases if isinstance(basis, Dummies)]
    continuous = [basis for basis in term.bases if not isinstance(basis, Dummies)]
    cell, lines = _cells(query, factors, rows)
    table = term.by_cell(coefficients, factors)[lines]
    pieces = table.size
    if continuous:
        curves = int(np.count_nonzero(table.any(axis=1)))
        pieces = len(table) + curves * bases.length(continuous[0])
    if pieces > _MOST_PIECES:
        refuse(f"the {pieces:,} pieces of the term {term.label}")

    if continuous:
        return _surface(query, term.label, continuous, cell, table, rows)
    if cell is None:
        return query.dialect.number(table[0])
    return query.define(number_by_code(query.dialect, cell, table), term.label)


def _surface(
    query: Query,
    label: str,
    continuous: list[Continuous],
    cell: Sql | None,
    table: Floats,
    rows: SqlRows,
) -> Sql:
    """The sum of a curve in the first basis for each product of the other bases' columns."""
    degree = sum(map(bases.degree, continuous))

    def curve(basis: Continuous, weights: Floats) -> Sql:
        inputs = [_input(query, variable, rows, degree) for variable in basis.variables]
        # A smooth can have thousands of pieces, and each group and premium asks for it again.
        written = _CURVES.setdefault(query, {})
        key = (id(basis), weights.tobytes(), *inputs)
        if key not in written:
            written[key] = (basis, bases.curve(query, basis, inputs, weights))
        return written[key][1]

    first, *others = continuous
    columns = [
        [query.define(curve(basis, unit), label) for unit in np.eye(basis.size)] for basis in others
    ]
    by_column = np.moveaxis(table, (0, 1), (-2, -1))
    products = []
    for index in itertools.product(*(range(basis.size) for basis in others)):
        by_cell = [curve(first, weights) for weights in by_column[index]]
        if np.count_nonzero(table.reshape(len(table), -1).any(axis=1)) <= 1:
            # As for a smooth by a factor. Once named, its one curve serves every group.
            by_cell = [query.define(sql, label) for sql in by_cell]
        in_cell = by_cell[0] if cell is None else by_code(cell, by_cell)
        factors = [of_basis[i] for of_basis, i in zip(columns, index, strict=True)]
        products.append(bases.product([in_cell, *factors]))
    return query.total(products, label)


def _cells(query: Query, factors: list[Dummies], rows: SqlRows) -> tuple[Sql | None, list[int]]:
    """Each row's combination of levels, and the line of `Term.by_cell` for each combination.

    A level that is the same for all rows is no part of the combination, which may then be None.
    """
    cell: Sql | None = None
    lines = [0]
    for factor in factors:
        code = codes(query, factor.variable, rows, factor.levels)
        count = len(factor.levels)
        # Along a factor's axis of the table, level i is at i + 1.
        positions = list(range(1, count + 1))
        if isinstance(code, exp.Literal):
            positions = [positions[int(code.name)]]
        else:
            code = query.define(code, factor.variable)
            if not _is_feature(code, rows):
                fault = "has a level that this tariff was not fitted on"
                query.reject(is_null(code), f"{factor.variable} {fault}")
            if cell is not None:
                code = binary(exp.Add, binary(exp.Mul, cell, integer(count)), code)
            cell = code
        lines = [line * (count + 1) + position for line in lines for position in positions]
    return None if cell is None else query.define(cell, "cell"), lines


def _input(query: Query, variable: str, rows: SqlRows, degree: int) -> Sql:
    """Name a variable's number, where a polynomial of this degree in it is finite."""
    x = query.define(numbers(query, variable, rows), variable)
    if not _is_feature(x, rows):
        query.reject(is_null(query.dialect.finite(x)), f"{variable} is not a finite number")
    bounded = query.define(query.dialect.within_range(x, degree), variable)
    query.reject(is_null(bounded), f"{variable} is too large to price")
    return bounded


def _is_feature(sql: Sql, rows: SqlRows) -> bool:
    """A feature's preparation has already rejected the rows on which it is missing."""
    return any(sql == value.sql for value in rows.values())
