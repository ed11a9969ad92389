"""Writing a workbook whose cells are values, never formulas.

polars' write_excel is not enough: it rounds a double to 16 digits, turns a long integer into a
number that Excel then rounds, and keeps every cell in memory.
"""

import datetime as dt
import io
import math
import tempfile
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.data.storage import plain
from fairprice_r.errors import InputError
from fairprice_r.progress import step

MOST_ROWS = 1_048_575  # Below the header.
MOST_COLUMNS = 16_384
MOST_CHARACTERS = 32_767
_LONGEST_TITLE = 31
_NARROWEST = 10  # Widths of columns, in characters.
_WIDEST = 80
_DATETIME_WIDTH = 18
_PADDING = 2
_MOST_DIGITS = 15  # Excel shows zeros after these, and saves them.
_FIRST_DATE = dt.date(1900, 3, 1)  # Excel's calendar is wrong or absent before this day.
_FORMATS = {dt.date: "yyyy-mm-dd", dt.datetime: "yyyy-mm-dd hh:mm:ss"}


class _Exact(float):
    """xlsxwriter formats numbers to 16 digits, and a double needs up to 17."""

    def __format__(self, spec: str) -> str:
        return float.__repr__(self).upper()


def write_workbook(
    sheets: Mapping[str, pl.DataFrame], path: Path, formats: Mapping[str, str] | None = None
) -> None:
    """`formats` has the formats of some columns, by heading. Cells keep every digit."""
    from xlsxwriter.exceptions import DuplicateWorksheetName, FileCreateError, InvalidWorksheetName

    for title, frame in sheets.items():
        _require_room(frame)
        if _longest(pl.Series([title])) > _LONGEST_TITLE:
            raise InputError(
                f"A sheet's name has at most {_LONGEST_TITLE} characters, where an emoji counts as "
                f'two, and "{title}" has more. Rename the sheet.'
            )
    try:
        # xlsxwriter keeps the rows in files of its own, and leaves them behind after an error.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            path.write_bytes(_packed(sheets, formats or {}, scratch))
    except FileCreateError as error:
        raise error.args[0] from None  # The OSError that it wraps.
    except (InvalidWorksheetName, DuplicateWorksheetName) as error:
        raise InputError(f"{error} Rename the sheet.") from None


def gathered(chunks: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """One table, refused as soon as it has too many rows."""
    frames = []
    rows = 0
    for frame in chunks:
        frames.append(frame)
        rows += len(frame)
        if rows > MOST_ROWS:
            raise InputError(
                f"A workbook holds at most {MOST_ROWS:,} rows below its header, and this table has "
                f"{rows:,} or more. Write CSV or Parquet."
            )
    return pl.concat(frames)


def _packed(sheets: Mapping[str, pl.DataFrame], formats: Mapping[str, str], scratch: str) -> bytes:
    import xlsxwriter

    options = {"constant_memory": True, "use_zip64": True, "tmpdir": scratch}
    # Packed in memory: on a full disk xlsxwriter leaves its archive open, to fail again later.
    packed = io.BytesIO()
    with (
        xlsxwriter.Workbook(packed, options) as book,
        step("Writing the workbook", sum(map(len, sheets.values()))) as advance,
    ):
        styles = {kind: book.add_format({"num_format": code}) for kind, code in _FORMATS.items()}
        prose = book.add_format({"text_wrap": True})
        over_text = book.add_format({"bold": True})
        over_numbers = book.add_format({"bold": True, "align": "right"})
        shown = {name: book.add_format({"num_format": code}) for name, code in formats.items()}
        for title, frame in sheets.items():
            sheet = book.add_worksheet(title)
            sheet.freeze_panes(1, 0)
            sheet.fit_to_pages(1, 0)
            for column, values in enumerate(frame):
                longest = _DATETIME_WIDTH if values.dtype == pl.Datetime else _longest(values)
                width = min(max(longest, len(values.name), _NARROWEST) + _PADDING, _WIDEST)
                style = prose if longest > _WIDEST else shown.get(values.name)
                sheet.set_column(column, column, width, style)
                heading = over_numbers if values.dtype.is_numeric() else over_text
                _write_text(sheet, 0, column, values.name, heading)
            for row, cells in enumerate(_widened(frame).iter_rows(), 1):
                for column, value in enumerate(cells):
                    if value is not None:
                        _write_cell(sheet, row, column, value, styles)
                advance(1)
    return packed.getvalue()


def _widened(frame: pl.DataFrame) -> pl.DataFrame:
    """A cell holds a double, so a narrower float becomes the decimal that it shows."""
    return pl.DataFrame(
        {column.name: plain(column) if column.dtype.is_float() else column for column in frame}
    )


def _longest(column: pl.Series) -> int:
    """Measure the longest text as Excel does, in UTF-16 units: an emoji is two."""
    if column.dtype not in (pl.String, pl.Enum, pl.Categorical):
        return 0
    texts = column.alias("").cast(pl.String)
    length = (texts.str.len_chars() + texts.str.count_matches(r"[\x{10000}-\x{10FFFF}]")).max()
    return length if isinstance(length, int) else 0


def _require_room(frame: pl.DataFrame) -> None:
    for column in frame:
        length = max(_longest(column), _longest(pl.Series([column.name])))
        if length > MOST_CHARACTERS:
            raise InputError(
                f"A workbook holds at most {MOST_CHARACTERS:,} characters in a cell or a header, "
                f"where an emoji counts as two, and the column {column.name[:40]} has "
                f"{length:,}. Write CSV or Parquet."
            )
    for size, most, what in (
        (frame.height, MOST_ROWS, "rows below its header"),
        (frame.width, MOST_COLUMNS, "columns"),
    ):
        if size > most:
            raise InputError(
                f"A workbook holds at most {most:,} {what}, and this table has {size:,}. "
                "Write CSV or Parquet."
            )


def _write_cell(sheet: Any, row: int, column: int, value: Any, styles: dict[Any, Any]) -> None:
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif _is_number(value):
        sheet.write_number(row, column, _Exact(value))
    elif _is_date(value):
        sheet.write_datetime(row, column, value, styles[type(value)])
    else:
        _write_text(sheet, row, column, str(value))


def _is_number(value: object) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    if isinstance(value, Decimal):
        return len(value.normalize().as_tuple().digits) <= _MOST_DIGITS
    return isinstance(value, int) and abs(value) < 10**_MOST_DIGITS


def _is_date(value: object) -> bool:
    if isinstance(value, dt.datetime):
        return value.tzinfo is None and value.date() >= _FIRST_DATE
    return isinstance(value, dt.date) and value >= _FIRST_DATE


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):
        # xlsxwriter would take this for its own markup and copy it unescaped.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text, style)
