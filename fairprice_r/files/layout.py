"""Where the table lies in a grid of text: its header, its columns and its last row."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_high

import numpy as np
import polars as pl

from fairprice_r.data.numerals import MISSING_WORDS, pattern
from fairprice_r.errors import InputError, counted, listing, warn

Row = Sequence[str]

ROW_NAME = "row_name"
_BLANKS = " \t\r\n\xa0\u200b\u202f\u3000"

_NUMBER = re.compile(f"{pattern('.')}|{pattern(',')}")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totaa?l|totale|totaux|sum|summe|somme|suma|gesamt\w*)"
    r"( (général|general|generale|geral))? ?:?",
    re.IGNORECASE,
)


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
    usual = median_high(sizes[i] for i in used[len(used) // 2 :])
    last_number = max((i for i in used if any(map(is_number, rows[i]))), default=-1)

    def names_numbers(i: int) -> bool:
        words = all(not is_number(c) and c.upper() not in MISSING_WORDS for c in rows[i])
        return words and i < last_number and sizes[i] >= usual

    for here, below in pairwise(used):
        short = sizes[here] <= usual / 2 or filled(rows[here])[0].startswith("# ")
        set_apart = sizes[here] < sizes[below] or below > here + 1
        if not short and not (set_apart and names_numbers(below)):
            break
        # A header with few names, the first of them missing, directly above the data.
        adjacent = below == here + 1 and sizes[below] >= usual
        if adjacent and not rows[here][0] and _data_numbers(rows[below]):
            break
    else:
        # A header with no rows below it may still have a title above.
        here = used[-1]
    return used[0] if _looks_like_data(rows[here]) else here


def _data_numbers(row: Row) -> int:
    """Count a row's numbers, unless they are a run of years or periods, which name columns."""
    numbers = [cell for cell in row if is_number(cell)]
    periods = all(cell.isdigit() and len(cell) <= 6 for cell in numbers)
    run = periods and {int(b) - int(a) for a, b in pairwise(numbers)} in ({1}, {12})
    return 0 if run else len(numbers)


def _looks_like_data(row: Row) -> bool:
    return 2 * _data_numbers(row) >= len(filled(row))


def report_head(title: Sequence[Row], header: Row, source: str) -> None:
    """Say what was taken for a title, and whether the header may be a row of data."""
    if lines := [row for row in title if any(row)]:
        warn(f"{source}: left out {counted(len(lines))} above the header: {_quote(lines[0])}.")
    if _looks_like_data(header):
        warn(
            f"{source}: the first row gives the columns' names, but looks like data: "
            f"{_quote(header)}. If it is, add a header row."
        )


def trimmed(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.select(pl.all().str.strip_chars().str.strip_chars("\u200b"))


def column_names(cells: pl.DataFrame, header: Row) -> dict[str, str]:
    """A name for each column, leaving out empty unnamed ones and a first one that counts rows."""
    names = [name[1:-1] if re.fullmatch("'.+'", name) else name for name in header]
    if twice := [name for name, count in Counter(filled(names)).items() if count > 1]:
        raise InputError(
            f"Column names must differ, but these repeat: {listing(twice)}. Rename them."
        )
    if odd := [name for name in names if re.fullmatch(r"\*|\^.*\$", name, re.DOTALL)]:
        raise InputError(f"polars takes the column name {odd[0]} for a pattern. Rename the column.")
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
    while name in taken:
        name += "_"
    return name


def _counts_rows(values: pl.Series) -> bool:
    numbers = values.cast(pl.Int64, strict=False)
    return not numbers.has_nulls() and numbers[0] in (0, 1) and (numbers.diff() == 1).all()


def is_footer(row: Row, width: int) -> bool:
    """Tell whether a last row is labelled as a total or is a note under the table."""
    return _is_note(row, width) or _is_labelled_total(row)


def is_data(cells: pl.DataFrame, source: str) -> np.ndarray:
    """Which rows are neither empty nor, with a warning, repeats of the header."""
    kept = np.ones(cells.height, dtype=bool)
    if cells.width < 2:  # In a single column, an empty row is how a missing value looks.
        return kept
    first = cells.to_series().str.strip_chars(_BLANKS)
    if (suspects := ((first == "") | (first == first.name)).arg_true()).is_empty():
        return kept
    some = trimmed(cells[suspects])
    empty, repeats = (
        some.select(
            pl.all_horizontal(pl.nth(i).eq_missing(n) for i, n in enumerate(names))
        ).to_series()
        for names in ([""] * cells.width, cells.columns)
    )
    if repeats.any():
        warn(f"{source}: left out {counted(int(repeats.sum()))} repeating the header.")
    kept[suspects.filter(empty | repeats).to_numpy()] = False
    return kept


def may_have_footer(cells: pl.DataFrame) -> bool:
    if cells.width < 2 or cells.height < 2:
        return False
    last = [cell or "" for cell in trimmed(cells.tail(1)).row(0)]
    return not last[0] or is_footer(last, cells.width)


def rows_above_footer(cells: pl.DataFrame, source: str, partial: bool = False) -> int:
    """Count the rows but for totals and closing notes, which draw a warning.

    `partial` says that earlier rows are gone, so that a total can only be known to be as large.
    """
    while may_have_footer(cells):
        last, above = [cell or "" for cell in cells.row(-1)], cells.head(-1)
        if _is_note(last, cells.width):
            warn(f"{source}: left out a note below the table: {_quote(last)}.")
        elif _is_total(last, above, partial):
            warn(f"{source}: left out a totals row: {_quote(last)}.")
        else:
            if _is_labelled_total(last):
                warn(f"{source}: kept the last row, {_quote(last)}. If it is a total, delete it.")
            break
        cells = above
    return cells.height


def _is_note(row: Row, width: int) -> bool:
    return width > 2 and filled(row) == [row[0]] and bool(re.search(r"[^\W\d]\W* ", row[0]))


def _is_labelled_total(row: Row) -> bool:
    words = [cell for cell in filled(row) if not is_number(cell) and cell not in MISSING_WORDS]
    return bool(words) and all(_TOTAL.fullmatch(word) for word in words)


def _is_total(row: Row, above: pl.DataFrame, partial: bool) -> bool:
    # A firm or a kind of loss may be called Total, so the label alone is not enough.
    labelled = _is_labelled_total(row)
    if not labelled and (row[0] or not all(map(is_number, filled(row)))):
        return False
    pairs = list(zip(row, above, strict=True))
    sums = [_is_sum(cell, column, partial) for cell, column in pairs if is_number(cell)]
    if not labelled:
        return bool(sums) and all(sums) and above.height > 2 and (above[:, 0] != "").all()
    label, column = next(pair for pair in pairs if _TOTAL.fullmatch(pair[0]))
    if (column == label).any():
        return False
    gaps = any(not cell and (values != "").all() for cell, values in pairs)
    return any(sums) or gaps or not column.cast(pl.Float64, strict=False).has_nulls()


def _is_sum(cell: str, column: pl.Series, partial: bool) -> bool:
    total = pl.Series([cell]).cast(pl.Float64, strict=False)[0]
    expected = column.cast(pl.Float64, strict=False).sum()
    if partial:
        return bool(total) and abs(total) >= abs(float(expected)) > 0
    return bool(total) and math.isclose(total, float(expected), rel_tol=1e-4, abs_tol=0.005)


def _quote(row: Row) -> str:
    text = ", ".join(filled(row))
    return f'"{text[:60]}{"..." if len(text) > 60 else ""}"'
