"""Parsing CSV and its relatives, once the dialect is known."""

import csv
import re
from typing import NoReturn

import numpy as np
import polars as pl

from fairprice_r.data.numerals import without_missing
from fairprice_r.errors import InputError, counted
from fairprice_r.files.dialect import Dialect, Record, line_breaks, records
from fairprice_r.files.quoting import standard
from fairprice_r.files.totals import is_footer
from fairprice_r.record import Integers


def split(body: bytes, dialect: Dialect) -> tuple[pl.DataFrame, Integers]:
    """Split whole rows into cells of text, and give the line of the file on which each starts.

    An empty cell is "", and R's bare NA is null.
    """
    body = standard(body, dialect.separator)
    cells = _split_plain(body, dialect)
    if cells is not None:
        return cells, np.arange(len(cells)) + dialect.lines + 1
    if dialect.padded:
        body = _without_padding(body, dialect)
    cells = _split_even(body, dialect)
    # An unclosed quote swallows the rows after it, and pyarrow does not object.
    if cells is None or (dialect.quote.encode() in body and _spans_lines(body, cells)):
        evened, lines = _evened(body.decode(), dialect)
        cells = _split_even(evened.encode(), dialect)
    else:
        lines = _lines_of_rows(body, cells)
    if cells is None:
        raise InputError("Its rows cannot be split into columns. Check the quotes and `separator`.")
    return cells, lines[: len(cells)] + dialect.lines


def _without_padding(body: bytes, dialect: Dialect) -> bytes:
    """Remove the spaces around quoted cells."""
    quote = dialect.quote
    cell_start = f"(?<![^{re.escape(dialect.separator)}\\r\\n])"
    quoted_cell = f"{quote}(?:[^{quote}]|{quote}{quote})*+{quote}"
    return re.sub(f"{cell_start} *({quoted_cell}) *".encode(), rb"\1", body)


def _lines_of_rows(body: bytes, cells: pl.DataFrame) -> Integers:
    """Each row's line, from 1, where no row spans lines. Only in one column is a blank a row."""
    if cells.width == 1 or _line_count(body) == len(cells):
        return np.arange(len(cells)) + 1
    return np.flatnonzero([bool(line) for line in body.splitlines()]) + 1


def _line_count(body: bytes) -> int:
    return body.count(b"\n") + (not body.endswith(b"\n"))


def _has_lone_returns(body: bytes) -> bool:
    return b"\r" in body and body.count(b"\r") != body.count(b"\r\n")


def _split_plain(body: bytes, dialect: Dialect) -> pl.DataFrame | None:
    """The quick way, for rows that have no quotes and all of their cells."""
    width = len(dialect.header)
    separator = dialect.separator
    if width < 2 or dialect.bare_na or dialect.quote.encode() in body or not body.endswith(b"\n"):
        return None
    if _has_lone_returns(body):
        return None
    schema = dict.fromkeys(map(str, range(width)), pl.String)
    try:
        cells = pl.read_csv(
            body, has_header=False, separator=separator, quote_char=None, schema=schema
        )
    except (pl.exceptions.PolarsError, OSError):  # It takes text that starts with x^ for zlib.
        return None
    # polars refuses a long row but pads a short one, which shows in the number of separators.
    if body.count(separator.encode()) != len(cells) * (width - 1):
        return None
    return cells.fill_null("")


def _split_even(body: bytes, dialect: Dialect) -> pl.DataFrame | None:
    """None unless all rows have the header's width. Only pyarrow tells "NA" from NA."""
    import pyarrow as pa
    import pyarrow.csv

    names = [str(i) for i in range(len(dialect.header))]
    if not body or body.isspace():
        return pl.DataFrame(schema=dict.fromkeys(names, pl.String))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body if len(names) > 1 else body.rstrip() + b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.separator,
                quote_char=dialect.quote,
                newlines_in_values=True,
                ignore_empty_lines=len(names) > 1,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["NA"],
                strings_can_be_null=dialect.bare_na,
                quoted_strings_can_be_null=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return pl.DataFrame(table)


def _spans_lines(body: bytes, cells: pl.DataFrame) -> bool:
    # With a line for each row, a cell can hold no line break but the very last.
    if not _has_lone_returns(body) and _line_count(body) == len(cells):
        cells = cells.tail(1)
    return any(column.str.contains_any(["\n", "\r"]).any() for column in cells)


def _evened(text: str, dialect: Dialect) -> tuple[str, Integers]:
    """Give each row the header's width where that loses nothing, or name the line at fault.

    The rows' lines come with them.
    """
    width = len(dialect.header)
    separator = dialect.separator
    rows: list[str] = []
    lines: list[int] = []
    footer: Record | None = None
    next_line = 1
    try:
        for row in records(text, separator, dialect.quote, strict=True):
            next_line = row.line + line_breaks(row.text)
            if width > 1 and not any(row.cells):
                continue
            size = max(len(row.cells), 1)
            if size < width and is_footer(row.cells, width):
                footer = footer or row
                rows.append(row.text.rstrip("\r\n") + separator * (width - size))
            elif footer:  # Rows follow it, so it was no footer.
                _refuse_ragged(footer.line, len(footer.cells), dialect)
            else:
                rows.append(_at_header_width(row, dialect))
            lines.append(row.line)
    except csv.Error:
        raise InputError(
            "A quoted value must end with a quote, but the one on line "
            f"{dialect.lines + next_line:,} does not, or has text after it. Close it, and double "
            "any quote inside it."
        ) from None
    return "\n".join(rows) + "\n", np.array(lines, dtype=np.intp)


def _at_header_width(row: Record, dialect: Dialect) -> str:
    """A row's text without its line ending, and without empty cells beyond the header's."""
    width = len(dialect.header)
    size = max(len(row.cells), 1)
    text = row.text.rstrip("\r\n")
    has_line_ending = text != row.text
    if size < width and not has_line_ending:
        raise InputError(
            f"It ends inside line {dialect.lines + row.line:,}, which has {size:,} of the "
            f"header's {counted(width, 'cell')}. It looks cut short: copy it again."
        )
    if size < width or any(row.cells[width:]):
        _refuse_ragged(row.line, size, dialect)
    if dialect.separator == " ":  # Columns lined up with runs of spaces.
        quote = dialect.quote
        cells = re.findall(f"(?:{quote}[^{quote}]*{quote})+|[^ ]+", text)
        if len(cells) < width and text.endswith(" "):
            _refuse_ragged(row.line, len(cells), dialect)
        return " ".join(cells[:width])
    return text.rsplit(dialect.separator, size - width)[0]


def _refuse_ragged(line: int, size: int, dialect: Dialect) -> NoReturn:
    raise InputError(
        f"Each row needs the header's {counted(len(dialect.header), 'cell')}, but line "
        f"{dialect.lines + line:,} has {size:,}. Correct the line, and put quotes around any value "
        f"that holds {dialect.separator!r}. If that is not the separator, pass `separator`."
    )


def unwrapped(column: pl.Series) -> pl.Series:
    """Take off the 'quotes' of ARFF exports, or Excel's ="007", if the whole column has them."""
    for start, end in (("'", "'"), ('="', '"')):
        wrapped = column.str.starts_with(start) & column.str.ends_with(end)
        if not wrapped.any():
            continue
        bare_values = without_missing(column.filter(~wrapped & (column != "")))
        if not bare_values.count():
            inside = column.str.strip_prefix(start).str.strip_suffix(end).str.strip_chars()
            return inside.zip_with(wrapped.fill_null(False), column)
    return column
