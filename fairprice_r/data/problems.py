"""Rows that break a rule, told as one error or as a table of reasons."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame, is_pandas
from fairprice_r.data.names import safely_named
from fairprice_r.errors import InputError, counted, listing
from fairprice_r.expression.labels import label
from fairprice_r.record import Integers

Table: TypeAlias = Literal["data", "claims"]
Locator: TypeAlias = Callable[[int], str]
"""Says where the user's own program shows the row at a position, as in "on line 24", or ""."""

_MOST_EXAMPLES = 5
_LOCATORS: dict[Table, ContextVar[Locator | None]] = {
    "data": ContextVar("data", default=None),
    "claims": ContextVar("claims", default=None),
}


def row_name(position: int, table: Table = "data", of: str = "") -> str:
    """Name a row in a message: counted from 1, and as the user's own program shows it.

    >>> with located(lambda position: f"on line {position + 2}"):
    ...     row_name(22), row_name(22, of="a.csv"), row_name(22, "claims")
    ('row 23, which is on line 24', 'row 23 of a.csv, which is on line 24', 'row 23')
    """
    name = f"row {position + 1:,} of {of}" if of else f"row {position + 1:,}"
    place = _place(position, table)
    return f"{name}, which is {place}" if place else name


def _place(position: int, table: Table) -> str:
    locator = _LOCATORS[table].get()
    return locator(int(position)) if locator else ""


@contextmanager
def located(locator: Locator | None, table: Table = "data") -> Iterator[None]:
    """Have `row_name` ask `locator` about the rows of this table."""
    token = _LOCATORS[table].set(locator)
    try:
        yield
    finally:
        _LOCATORS[table].reset(token)


@contextmanager
def rows_of(data: Frame, claims: "Frame | None" = None) -> Iterator[None]:
    """Have `row_name` give the index labels of pandas frames. Other frames change nothing."""
    frames: dict[Table, Any] = {"data": data, "claims": claims}
    with ExitStack() as stack:
        for table, frame in frames.items():
            if is_pandas(frame):
                stack.enter_context(located(_by_label(frame.index), table))
        yield


def _by_label(index: Any) -> Locator:
    def locate(position: int) -> str:
        if position >= len(index) or _counts_from_zero(index):
            return ""
        found = index[position]
        parts = found if isinstance(found, tuple) else [found]
        return f"at the index label {listing(map(_quote, parts))}"

    return locate


def _counts_from_zero(index: Any) -> bool:
    import pandas as pd

    return bool(index.equals(pd.RangeIndex(len(index))))


@dataclass(frozen=True)
class Problem:
    """One rule that some rows of one column break."""

    column: str
    fault: str
    """Completes a sentence that starts with the column's name."""
    positions: Integers
    values: pl.Series | None = None
    """What stands at `positions`."""
    hint: str = ""

    def within(self, positions: Integers) -> "Problem":
        """The same problem, where its rows were picked from `positions` of a larger table."""
        return replace(self, positions=positions[self.positions])

    def describe(self, table: Table = "data") -> str:
        """The fault, some of the values and the first row, as sentences."""
        first_row = f"row {self.positions[0] + 1:,}"
        where = first_row
        if len(self.positions) > 1:
            where = f"{counted(len(self.positions))}, the first is {first_row}"
        text = f"{self.column} {self.fault}{self._examples()} ({where})."
        place = _place(self.positions[0], table)
        if place:
            text += f" {first_row.capitalize()} is {place}."
        return f"{text}\n{self.hint}" if self.hint else text

    def _examples(self) -> str:
        if self.values is None:
            return ""
        distinct = self.values.unique(maintain_order=True)
        shown = listing(map(_quote, distinct.head(_MOST_EXAMPLES)))
        return f": {shown}, ..." if len(distinct) > _MOST_EXAMPLES else f": {shown}"

    def reasons(self) -> pl.DataFrame:
        """Each row, counted from 1, with its reason."""
        reason = pl.lit(f"{self.column} {self.fault}")
        if self.values is not None:
            reason = reason + ": " + pl.lit(self.values.cast(pl.String))
        rows = pl.DataFrame({"row": self.positions.astype(np.int64) + 1})
        return rows.with_columns(reason=reason)


def _quote(value: object) -> str:
    text = label(value)
    text = text if len(text) <= 60 else text[:57] + "..."
    return f'"{text}"' if isinstance(value, str) else text


def find(
    column: str, fault: str, bad: np.ndarray, source: pl.Series | None = None, hint: str = ""
) -> list[Problem]:
    """The problem of the rows that `bad` marks, if there are any."""
    if not bad.any():
        return []
    positions = np.flatnonzero(bad)
    values = None if source is None else safely_named(source)[positions]
    return [Problem(column, fault, positions, values, hint)]


class BadRowsError(InputError):
    """Keeps its problems, so that `numbered` can count their rows anew."""

    problems: Sequence[Problem] = ()
    remedy = ""


def refuse(problems: Sequence[Problem], remedy: str, table: Table = "data") -> None:
    """Raise one error that lists all the problems, if there are any."""
    if problems:
        lines = [problem.describe(table) for problem in problems]
        error = BadRowsError("\n".join([*lines, remedy]))
        error.problems = problems
        error.remedy = remedy
        raise error


@contextmanager
def numbered(positions: Integers) -> Iterator[None]:
    """For work on some rows of a table: have refusals name the rows by their place in the whole."""
    try:
        yield
    except BadRowsError as error:
        lines = [problem.within(positions).describe() for problem in error.problems]
        raise InputError("\n".join([*lines, error.remedy])) from None


def reasons(problems: Sequence[Problem]) -> pl.DataFrame:
    """One line per bad row, counted from 1, with all that is wrong with it."""
    empty = pl.DataFrame(schema={"row": pl.Int64, "reason": pl.String})
    lines = pl.concat([empty, *(problem.reasons() for problem in problems)])
    joined = pl.col("reason").unique(maintain_order=True).str.join("; ")
    return lines.group_by("row").agg(joined).sort("row")
