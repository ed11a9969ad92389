"""Choosing among many values in few comparisons: by a number's interval, or by a level's code."""

from collections.abc import Callable, Sequence

import numpy as np
from sqlglot import exp

from fairprice_r.exporting.dialects import Dialect, Sql, binary, call, case, integer, null
from fairprice_r.record import Floats

# Halving would need fewer comparisons, but SQL Server and SQLite limit how deep CASEs may nest.
_BRANCHES = 8


def by_interval(dialect: Dialect, x: Sql, edges: Sequence[float], values: Sequence[Sql]) -> Sql:
    """`values[i]` where `edges[i - 1] <= x < edges[i]`. A NULL gets the last value."""
    return _search(
        range(len(values)),
        is_before=lambda i: binary(exp.LT, x, dialect.exact(edges[i - 1])),
        value_of=lambda part: values[part[0]] if len(part) == 1 else None,
    )


def by_code(code: Sql, values: Sequence[Sql]) -> Sql:
    """`values[code]`, and NULL for a NULL."""

    def listed(part: range) -> Sql | None:
        if len(part) > _BRANCHES:
            return None
        return exp.Case(this=code, ifs=[exp.If(this=integer(i), true=values[i]) for i in part])

    if not values:
        return null()
    return _search(range(len(values)), lambda i: binary(exp.LT, code, integer(i)), listed)


def number_by_code(dialect: Dialect, code: Sql, numbers: Floats) -> Sql:
    """`numbers[code]`, and NULL for a NULL."""
    values = [dialect.number(number) for number in numbers]
    if dialect.name != "duckdb":
        return by_code(code, values)
    # DuckDB reads a list in a third of the time of a CASE.
    return call("LIST_EXTRACT", exp.Array(expressions=values), binary(exp.Add, code, integer(1)))


def _search(
    positions: range, is_before: Callable[[int], Sql], value_of: Callable[[range], Sql | None]
) -> Sql:
    """Split the positions into equal parts, again and again, until `value_of` knows each part."""
    value = value_of(positions)
    if value is not None:
        return value
    size = -(-len(positions) // _BRANCHES)
    if value_of(positions[:_BRANCHES]) is not None:
        size = max(size, _BRANCHES)
    *parts, last = (positions[start : start + size] for start in range(0, len(positions), size))
    branches = [(is_before(part.stop), _search(part, is_before, value_of)) for part in parts]
    return case(branches, _search(last, is_before, value_of))


def minus(dialect: Dialect, x: Sql, origin: float) -> Sql:
    if origin == 0:
        return x
    return binary(exp.Sub if origin > 0 else exp.Add, x, dialect.number(abs(origin)))


def polynomial(dialect: Dialect, x: Sql, coefficients: Floats) -> Sql:
    """By Horner's rule, with the highest power first. It is NULL where x is, even if it is flat."""
    coefficients = np.trim_zeros(coefficients, "f")
    highest, *lower = np.pad(coefficients, (max(2 - len(coefficients), 0), 0))
    total = dialect.number(highest)
    for coefficient in lower:
        total = minus(dialect, binary(exp.Mul, total, x), -coefficient)
    return total


def piecewise(dialect: Dialect, x: Sql, knots: Floats, polynomials: Floats) -> Sql:
    """One column of a `Spline`, whose `polynomials` are indexed by power and piece."""
    if not polynomials.any():
        return polynomial(dialect, x, np.zeros(1))
    starts = [knots[0], *knots]
    pieces = [
        polynomial(dialect, minus(dialect, x, start), coefficients)
        for start, coefficients in zip(starts, polynomials.T, strict=True)
    ]
    return by_interval(dialect, x, knots.tolist(), pieces)
