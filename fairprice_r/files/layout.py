"""Where the table lies in a grid of text: its header and its columns."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_high

import numpy as np
import polars as pl

from fairprice_r.data.names import is_pattern, made_distinct
from fairprice_r.data.numerals import MISSING_WORDS, pattern
from fairprice_r.errors import InputError, counted, listing, warn

Row = Sequence[str]

ROW_NAME = "row_name"
_BLANKS = " \t\r\n\xa0\u200b\u202f\u3000"

_NUMBER = re.compile(f"{pattern('.')}|{pattern(',')}")
_COMMENT = re.compile("#( |$)")


def is_number(cell: str) -> bool:
    return _NUMBER.match(cell) is not None


def filled(row: Row) -> list[str]:
    return [cell for cell in row if cell]


def find_header(rows: Sequence[Row]) -> int:
    """Give the header's position among a table's first rows, whose cells are trimmed.

    >>> find_header([["Motor book", ""], [], ["Age", "Claims"], ["31", "0"]])
    2
    """
    used = [i for i, row in enumerate(rows) if any(row)]
    if not used:
        raise InputError("It is empty. A table needs a header row with the columns' names.")
    sizes = {i: len(filled(rows[i])) for i in used}
    usual_size = median_high(sizes[i] for i in used[len(used) // 2 :])
    last_with_number = max((i for i in used if any(map(is_number, rows[i]))), default=-1)

    def heads_numbers(i: int) -> bool:
        """Whether a row is a full row of words, with numbers somewhere below it."""
        are_words = all(not is_number(c) and c.upper() not in MISSING_WORDS for c in rows[i])
        return are_words and i < last_with_number and sizes[i] >= usual_size

    def is_comment(here: int, below: int) -> bool:
        """A header may start with # too, as in "# Claims". It is as wide as the rows below."""
        first = filled(rows[here])[0]
        if not _COMMENT.match(first):
            return False
        if heads_numbers(below) or _COMMENT.match(filled(rows[below])[0]):
            return True
        return first != "#" and (sizes[here] < usual_size or len(rows[here]) > len(rows[below]))

    def is_title(here: int, below: int) -> bool:
        # A header with few names, the first of them missing, stands directly above the data.
        is_above_full_row = below == here + 1 and sizes[below] >= usual_size
        if is_above_full_row and not rows[here][0] and _data_numbers(rows[below]):
            return False
        if sizes[here] <= usual_size / 2 or is_comment(here, below):
            return True
        is_set_apart = sizes[here] < sizes[below] or below > here + 1
        return is_set_apart and heads_numbers(below)

    candidates = (here for here, below in pairwise(used) if not is_title(here, below))
    # A header with no rows below it may still have a title above.
    header = next(candidates, used[-1])
    return used[0] if _looks_like_data(rows[header]) else header


def _data_numbers(row: Row) -> int:
    """Count a row's numbers, unless they are a run of years or periods, which name columns."""
    numbers = [cell for cell in row if is_number(cell)]
    if all(cell.isdigit() and len(cell) <= 6 for cell in numbers):
        steps = {int(later) - int(earlier) for earlier, later in pairwise(numbers)}
        if steps in ({1}, {12}):
            return 0
    return len(numbers)


def _looks_like_data(row: Row) -> bool:
    return 2 * _data_numbers(row) >= len(filled(row))


def report_head(title: Sequence[Row], header: Row, source: str) -> None:
    """Say what was taken for a title, and whether the header may be a row of data."""
    if lines := [row for row in title if any(row)]:
        warn(f"{source}: left out {counted(len(lines))} above the header: {quoted(lines[0])}.")
    if _looks_like_data(header):
        warn(
            f"{source}: the first row gives the columns' names, but looks like data: "
            f"{quoted(header)}. If it is, add a header row."
        )


def trimmed(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.select(pl.all().str.strip_chars().str.strip_chars("\u200b"))


def usable_names(names: Sequence[str], source: str) -> list[str]:
    """Add its position to a name that repeats, or that polars would take for a pattern."""
    usable = [
        f"{name} (column {position})" if is_pattern(name) else name
        for position, name in enumerate(made_distinct(names), 1)
    ]
    if renamed := [new for old, new in zip(names, usable, strict=True) if new != old]:
        warn(f"{source}: renamed columns whose names repeat or are patterns: {listing(renamed)}.")
    return usable


def column_names(cells: pl.DataFrame, header: Row, source: str = "The table") -> dict[str, str]:
    """A name for each column, leaving out empty unnamed ones and a first one that counts rows."""
    names = [name[1:-1] if re.fullmatch("'.+'", name) else name for name in header]
    names = usable_names(names, source)
    kept: dict[str, str] = {}
    for position, (name, column) in enumerate(zip(names, cells, strict=True), 1):
        if not name:
            values = column.str.strip_chars().replace("", None).drop_nulls()
            if values.is_empty() or (position == 1 and _counts_rows(values)):
                continue
            name = unused(ROW_NAME if position == 1 else f"column_{position}", names)
        kept[column.name] = name
    return kept


def unused(name: str, taken: Sequence[str]) -> str:
    """Add underscores to a name until it is not taken."""
    while name in taken:
        name += "_"
    return name


def _counts_rows(values: pl.Series) -> bool:
    numbers = values.cast(pl.Int64, strict=False)
    return not numbers.has_nulls() and numbers[0] in (0, 1) and (numbers.diff() == 1).all()


def is_data(cells: pl.DataFrame, source: str) -> np.ndarray:
    """Which rows are neither empty nor, with a warning, repeats of the header."""
    kept = np.ones(cells.height, dtype=bool)
    if cells.width < 2:  # In a single column, an empty row is how a missing value looks.
        return kept
    first = cells.to_series().str.strip_chars(_BLANKS)
    suspects = ((first == "") | (first == first.name)).arg_true()
    if suspects.is_empty():
        return kept
    suspect_rows = trimmed(cells[suspects])
    empty = _rows_equal(suspect_rows, [""] * cells.width)
    repeats = _rows_equal(suspect_rows, cells.columns)
    if repeats.any():
        warn(f"{source}: left out {counted(int(repeats.sum()))} repeating the header.")
    kept[suspects.filter(empty | repeats).to_numpy()] = False
    return kept


def _rows_equal(cells: pl.DataFrame, row: Row) -> pl.Series:
    matches = [pl.nth(position).eq_missing(cell) for position, cell in enumerate(row)]
    return cells.select(pl.all_horizontal(matches)).to_series()


def quoted(row: Row) -> str:
    """The start of a row, for a message."""
    text = ", ".join(filled(row))
    return f'"{text[:60]}{"..." if len(text) > 60 else ""}"'
