"""The inputs of trees, tables and networks as SQL, and the rows that they cannot read."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
from sqlglot import exp

from fairprice_r.data.rows import Rows
from fairprice_r.exporting.dialects import Sql, binary, case, integer, is_null, negated, null
from fairprice_r.exporting.expressions import codes, evaluate, numbers
from fairprice_r.exporting.pieces import by_code, by_interval
from fairprice_r.exporting.query import Query, SqlRows, Value
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import columns_of
from fairprice_r.record import Floats
from fairprice_r.scoring.inputs import Input, InputScorer

# A number or a level's position, as `Input.read` gives it. A float is the same on every row.
Reading: TypeAlias = Sql | float


def read(query: Query, scorer: InputScorer, rows: SqlRows, fixed: Rows) -> list[Reading]:
    """Each input's value. `fixed` is one row of those columns that are alike on all rows."""
    readings: list[Reading] = []
    for one in scorer.inputs:
        if fixed.columns.keys() >= set(columns_of(one.variable)):
            value = float(one.read(fixed)[0])
            if not np.isnan(value):
                readings.append(value)
                continue
        reader = _number if one.levels is None else _level
        readings.append(reader(query, one, rows, scorer.takes_missing))
    return readings


def _number(query: Query, one: Input, rows: SqlRows, takes_missing: bool) -> Sql:
    raw = query.define(numbers(query, one.variable, rows), one.variable)
    is_feature = any(raw == value.sql for value in rows.values())
    number = raw if is_feature else query.define(query.dialect.finite(raw), one.variable)
    is_unusable = is_null(number)
    if takes_missing:
        is_unusable = binary(exp.And, is_unusable, negated(_is_missing(one, raw, rows)))
    query.reject(is_unusable, f"{one.variable} is not a finite number")
    return number


def _level(query: Query, one: Input, rows: SqlRows, takes_missing: bool) -> Sql:
    levels = one.levels or ()
    code = query.define(codes(query, one.variable, rows, levels), one.variable)
    is_unusable = is_null(code)
    if takes_missing:
        value = evaluate(query, one.variable, rows, levels).sql
        is_unusable = binary(exp.And, is_unusable, negated(_is_missing(one, value, rows)))
    query.reject(is_unusable, f"{one.variable} has a level that this tariff was not fitted on")
    return code


def _is_missing(one: Input, value: Sql, rows: SqlRows) -> Sql:
    """A gap in the data has a branch in a tree, but a result such as log(-1) has none."""
    gaps = [is_null(rows[column].sql) for column in columns_of(one.variable)]
    has_gap = reduce(partial(binary, exp.Or), gaps) if gaps else exp.false()
    return binary(exp.And, is_null(value), has_gap)


def code_in(query: Query, value: Value, levels: tuple[str, ...]) -> Sql:
    """A category's position in another list of levels; NULL where it is not there."""
    if value.levels is None:
        raise TypeError("a number has no levels")
    code = query.define(value.sql, "level")
    if value.levels == levels:
        return code
    positions = Factor(np.arange(len(value.levels)), value.levels).codes_in(levels)
    if (positions < 0).all():
        return query.define(exp.cast(null(), "INT"), "level")
    return query.define(
        by_code(code, [null() if i < 0 else integer(i) for i in positions]), "level"
    )


def look_up(
    query: Query,
    number: Sql,
    edges: Floats,
    values: Sequence[Sql],
    hint: str,
    closed_right: bool = False,
) -> Sql:
    """Name the value for a number's interval, or NULL for a NULL.

    A number on an edge is in the interval above it, unless they are `closed_right`.
    """
    if closed_right:
        edges = np.nextafter(edges, np.inf)
    step = query.steps.get(number.name) if isinstance(number, exp.Column) else None
    if step is not None and isinstance(step.sql, exp.Ln):
        # An edge may be the logarithm of a policy's own value, and a database's may be a bit less.
        number = query.define(step.sql.this, hint)
        edges = _least_with_logarithm(edges)
    found = by_interval(query.dialect, number, edges.tolist(), values)
    return query.define(case([(negated(is_null(number)), found)]), hint)


def _least_with_logarithm(edges: Floats) -> Floats:
    """The least double x with log(x) >= edge, by bisecting the bits, which rise with x."""
    low = np.zeros(len(edges), dtype=np.int64)
    high = np.full(len(edges), np.inf).view(np.int64)
    while (high - low > 1).any():
        middle = high - (high - low) // 2
        reaches = np.log(middle.view(float)) >= edges
        low, high = np.where(reaches, low, middle), np.where(reaches, middle, high)
    return high.view(float)
