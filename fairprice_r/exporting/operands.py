"""A value inside an expression, in SQL, with the type that R gives it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sqlglot import exp

from fairprice_r.exporting.arithmetic import Double
from fairprice_r.exporting.dialects import Sql, binary, case, integer, is_in, null
from fairprice_r.exporting.query import Query
from fairprice_r.expression.arguments import Argument, Logical
from fairprice_r.expression.factor import Factor


@dataclass(frozen=True)
class Operand:
    query: Query
    sample: Argument
    """A constant's own value. Otherwise only its type and its levels count."""
    sql: Sql
    """A double, or a position in `levels`. A condition is 0 or 1."""
    is_open: bool = False
    """Whether it spells numbers, so that some levels stand for all those that nothing names."""
    spells: Sql | None = None
    """The number whose text it is, if it is no more than that."""

    @classmethod
    def constant(cls, query: Query, argument: Argument) -> "Operand":
        return cls(query, argument, literals(query, argument.value)[0] if argument.size else null())

    @property
    def per_row(self) -> bool:
        return self.sample.per_row

    @property
    def is_number(self) -> bool:
        return not isinstance(self.sample.value, Factor | Logical)

    @property
    def levels(self) -> tuple[str, ...]:
        return self.sample.factor().levels

    def at(self, codes: np.ndarray) -> Argument:
        """The category or condition at these positions. The one after the last is NA."""
        is_missing = codes == len(self.levels)
        if isinstance(self.sample.value, Logical):
            return replace(self.sample, value=Logical(np.where(is_missing, np.nan, codes)))
        value = replace(self.sample.value, codes=np.where(is_missing, -1, codes))
        return replace(self.sample, value=value)

    @property
    def every_level(self) -> Argument:
        return self.at(np.arange(len(self.levels)))

    def double(self) -> Double:
        """As a number, with TRUE as 1. A category is refused."""
        if not self.per_row:
            return Double.of(self.query, float(np.ravel(self.sample.numbers())[0]))
        if self.is_number:
            return Double(self.query, self.sql)
        return Double(self.query, looked_up(self.query, self.sql, self.every_level.numbers()))

    def codes_in(self, levels: tuple[str, ...]) -> Sql:
        """The position in another list of levels; NULL where it is not there."""
        known = self.every_level if self.per_row else self.sample
        recoded = Factor(known.factor().codes_in(levels), levels)
        if not self.per_row:
            return literals(self.query, recoded)[0]
        return looked_up(self.query, self.sql, recoded)


def stored(values: Any) -> list[float | None]:
    """Each value as SQL holds it: a level's position or a number, and None where it is missing."""
    if isinstance(values, Logical):
        values = values.factor()
    if isinstance(values, Factor):
        return [None if code < 0 else code for code in values.codes.tolist()]
    return [None if math.isnan(number) else number for number in np.ravel(values).tolist()]


def literals(query: Query, values: Any) -> list[Sql]:
    return [literal(query, values, value) for value in stored(values)]


def literal(query: Query, among: Any, value: float | None) -> Sql:
    """One of the `stored` values. NULL is given a type, which PostgreSQL would take for text."""
    if not isinstance(among, Factor | Logical):
        return query.dialect.exact(math.nan if value is None else value)
    return exp.cast(null(), "INT") if value is None else integer(int(value))


def looked_up(query: Query, position: Sql, values: Any) -> Sql:
    """The value at each row's position, from 0."""
    listed = stored(values)
    if isinstance(position, exp.Literal):
        return literal(query, values, listed[int(position.name)])
    if listed == list(range(len(listed))):
        is_code = isinstance(values, Factor | Logical)
        return query.define(position if is_code else query.dialect.double(position), "value")
    position = query.define(position, "cell")
    places = defaultdict(list)
    for place, value in enumerate(listed):
        if value is not None:
            places[value].append(place)
    branches = [
        (_is_among(position, found), literal(query, values, value))
        for value, found in places.items()
    ]
    return query.define(case(branches) if branches else literal(query, values, None), "value")


def _is_among(position: Sql, places: Sequence[int]) -> Sql:
    if len(places) == 1:
        return binary(exp.EQ, position, integer(places[0]))
    return is_in(position, map(integer, places))
