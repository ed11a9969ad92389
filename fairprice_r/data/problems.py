"""Rows that break a rule, told as one error or as a table of reasons."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fairprice_r.data.frames import label
from fairprice_r.errors import InputError, counted, listing
from fairprice_r.record import Integers


@dataclass(frozen=True)
class Problem:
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

    def describe(self) -> str:
        shown = ""
        if self.values is not None:
            distinct = self.values.unique(maintain_order=True)
            shown = ": " + listing(map(_quote, distinct.head(5))) + (", ..." * (len(distinct) > 5))
        first = f"row {self.positions[0] + 1:,}"
        many = len(self.positions) > 1
        where = f"{counted(len(self.positions))}, the first is {first}" if many else first
        return f"{self.column} {self.fault}{shown} ({where})." + (self.hint and f"\n{self.hint}")

    def reasons(self) -> pl.DataFrame:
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
    return [Problem(column, fault, positions, None if source is None else source[positions], hint)]


class BadRowsError(InputError):
    problems: Sequence[Problem] = ()
    remedy = ""


def refuse(problems: Sequence[Problem], remedy: str) -> None:
    if problems:
        error = BadRowsError("\n".join([*(problem.describe() for problem in problems), remedy]))
        error.problems, error.remedy = problems, remedy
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
