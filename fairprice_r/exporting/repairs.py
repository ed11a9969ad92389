"""What the fair premiums do to features and to rates, as SQL: repairs and transport maps."""

from collections.abc import Sequence

import numpy as np
from sqlglot import exp

from fairprice_r.data.rows import Rows
from fairprice_r.exporting.dialects import Sql, binary, case, integer, null
from fairprice_r.exporting.inputs import code_in, look_up
from fairprice_r.exporting.pieces import by_code, by_interval, minus
from fairprice_r.exporting.query import Query, SqlRows, Value, refuse
from fairprice_r.expression.factor import Factor
from fairprice_r.fairness.decorrelation import Decorrelation
from fairprice_r.fairness.remover import ConditionalRemover, Remover
from fairprice_r.fairness.repairs import AnyRepair
from fairprice_r.fairness.scale import Scale
from fairprice_r.fairness.transport import Transport
from fairprice_r.record import Floats

# A database's rate differs from ours by about 1e-15 of it, and a price may differ by 1e-9.
_STEEPEST = 1e5


def repaired(query: Query, repairs: Sequence[AnyRepair], rows: SqlRows, group: Sql) -> SqlRows:
    """The rows with their features repaired for their own group."""
    for repair in repairs:
        (feature,) = repair.columns
        before = rows[feature]
        after = query.define(_repair(query, repair, before, group), f"{feature} repaired")
        rows = {**rows, feature: Value(after, before.levels, before.ordered)}
    return rows


def _repair(query: Query, repair: AnyRepair, value: Value, group: Sql) -> Sql:
    if isinstance(repair, Decorrelation):
        shift = by_code(group, [query.dialect.exact(shift) for shift in repair.shifts])
        return binary(exp.Add, value.sql, shift)
    if not isinstance(repair, ConditionalRemover):
        return _removed(query, repair, value, group)
    number = _on_scale(query, repair.lower.scale, value)
    is_lower = binary(exp.LTE, number, query.dialect.exact(repair.median))
    lower, upper = (_removed(query, side, value, group) for side in (repair.lower, repair.upper))
    return case([(is_lower, lower)], upper)


def _on_scale(query: Query, scale: Scale, value: Value) -> Sql:
    """The number, or the rank of the level from 1."""
    if scale.levels is None:
        return value.sql
    rank = binary(exp.Add, code_in(query, value, scale.levels), integer(1))
    return query.define(query.dialect.double(rank), f"{scale.feature} rank")


def _removed(query: Query, remover: Remover, value: Value, group: Sql) -> Sql:
    scale = remover.scale
    number = _on_scale(query, scale, value)
    by_group = [
        look_up(query, number, cuts, _from_scale(query, scale, grid, value), scale.feature)
        for cuts, grid in zip(remover.cuts_as_seen, remover.grid, strict=True)
    ]
    return by_code(group, by_group)


def _from_scale(query: Query, scale: Scale, numbers: Floats, like: Value) -> list[Sql]:
    """Each of these numbers as the feature has it: itself, or the code of a level."""
    columns = {scale.feature: Factor(np.zeros(0, dtype=np.intp), like.levels or ())}
    values = scale.values(numbers, Rows(columns, 0))
    if isinstance(values, Factor):
        return [null() if code < 0 else integer(code) for code in values.codes]
    return [query.dialect.exact(number) for number in values]


def moved(query: Query, transport: Transport, rate: Sql, group: int) -> Sql:
    """A rate under a group's map: linear between the knots, and in proportion beyond them."""
    dialect = query.dialect
    before = transport.maps[group].before
    after = transport.maps[group].after
    slopes = np.diff(after) / np.diff(before)
    if (transport.strength * slopes * before[1:] > _STEEPEST * np.abs(after[:-1])).any():
        refuse(
            "this tariff's transport map exactly: it is so steep that a rate's last digit, in "
            "which databases differ, would move the price"
        )
    between = [
        minus(dialect, binary(exp.Mul, dialect.number(slope), minus(dialect, rate, start)), -height)
        for slope, start, height in zip(slopes, before, after, strict=False)
    ]
    below, above = (dialect.multiply(rate, dialect.number(after[i] / before[i])) for i in (0, -1))
    target = by_interval(dialect, rate, before.tolist(), [below, *between, above])
    change = binary(exp.Sub, query.define(target, "transported"), rate)
    step = binary(exp.Mul, dialect.number(transport.strength), change)
    return query.define(binary(exp.Add, rate, step), "moved")
