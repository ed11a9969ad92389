"""A calculation on each row of a table, built up one named value at a time."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NoReturn, TypeAlias

from sqlglot import exp

from fairprice_r.errors import InputError
from fairprice_r.exporting.dialects import Dialect, Sql, bracketed, case

# Databases limit an expression's depth, to 1,000 or so, and a sum is as deep as it is long.
_TERMS_AT_ONCE = 32
PREFIX = "_fp"


@dataclass(frozen=True)
class Value:
    """A number as a double, or a category as its position in `levels`. NULL if it is missing."""

    sql: Sql
    levels: tuple[str, ...] | None = None
    """None for a number."""
    ordered: bool = False


SqlRows: TypeAlias = Mapping[str, Value]
"""The prepared features by name: what `Rows` is to a scorer."""


@dataclass(frozen=True)
class Step:
    """A named value, which is computed in a later stage than all that it reads."""

    sql: Sql
    reads: frozenset[str]
    stage: int


def refuse(what: str) -> NoReturn:
    """Refuse a part of a tariff that has no exact SQL, as in `refuse("the function besselJ")`."""
    raise InputError(
        f"SQL cannot express {what}. Turn the premium into rating tables with "
        "`fairprice tabulate`, import them and export those."
    )


class Query:
    """The named values of one SELECT, and the reasons for which it rejects a row.

    Do not change an expression once it is given to a query. One node may be used in many places.
    """

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.steps: dict[str, Step] = {}
        self.sources: dict[str, str] = {}
        """The table's own columns, by the names that they have here."""
        self._names: dict[Sql, str] = {}
        self._rejections: dict[Sql, Sql] = {}

    def source(self, column: str) -> Sql:
        """A column of the table, of whatever type it has."""
        name = next((name for name, known in self.sources.items() if known == column), None)
        if name is None:
            name = self._new_name(column)
            self.sources[name] = column
        return exp.column(name)

    def define(self, sql: Sql, hint: str = "") -> Sql:
        """Name a value, so that it is computed once however often it is read.

        An equal expression gets the same name, so groups share what does not depend on the group.
        A value that no result reads is left out. `hint` makes the name readable.
        """
        if isinstance(sql, exp.Column | exp.Literal):
            return sql
        if sql not in self._names:
            reads = names_in(sql)
            stages = [self.steps[name].stage for name in reads if name not in self.sources]
            name = self._new_name(hint)
            self.steps[name] = Step(sql, reads, stage=max(stages, default=0) + 1)
            self._names[sql] = name
        return exp.column(self._names[sql])

    def total(self, terms: Iterable[Sql], hint: str = "sum") -> Sql:
        """Name the sum of any number of terms, within the limits on depth and on columns."""
        terms = list(terms) or [self.dialect.number(0)]
        sums = [
            self.define(_added(terms[start : start + _TERMS_AT_ONCE]), hint)
            for start in range(0, len(terms), _TERMS_AT_ONCE)
        ]
        return sums[0] if len(sums) == 1 else self.total(sums, hint)

    def reject(self, condition: Sql, reason: str | Sql) -> None:
        """Give no price where the condition is true. A row gets the first reason that applies."""
        text = self.dialect.text(reason) if isinstance(reason, str) else reason
        self._rejections.setdefault(condition, text)

    def reason(self) -> Sql:
        """Why a row has no price, by the rejections so far. NULL if it has one."""
        return self.define(case(self._rejections.items()), "reason")

    def _new_name(self, hint: str) -> str:
        words = re.findall("[a-z0-9]+", hint.lower())
        number = len(self.steps) + len(self.sources) + 1
        return "_".join([f"{PREFIX}{number}", *words])[:32]


def names_in(sql: Sql) -> frozenset[str]:
    return frozenset(column.name for column in sql.find_all(exp.Column))


def _added(terms: list[Sql]) -> Sql:
    total = bracketed(terms[0])
    for term in terms[1:]:
        total = exp.Add(this=total, expression=bracketed(term))
    return total
