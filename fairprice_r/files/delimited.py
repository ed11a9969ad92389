"""Parsing CSV and its relatives, once the dialect is known."""

import csv
import re
from typing import NoReturn

import numpy as np
import polars as pl

from fairprice_r.data.numerals import without_missing
from fairprice_r.errors import InputError, counted
from fairprice_r.files.decoding import count
from fairprice_r.files.dialect import Dialect, records
from fairprice_r.files.quoting import standard
from fairprice_r.files.totals import is_footer
from fairprice_r.record import Integers


def split(body: bytes, dialect: Dialect) -> tuple[pl.DataFrame, Integers]:
    """Split whole rows into cells of text, and give the line of the file on which each starts.

    An empty cell is "", and R's bare NA is null.
    """
    body = standard(body, dialect.separator)
    if (cells := _split_plain(body, dialect)) is not None:
        return cells, np.arange(len(cells)) + dialect.lines + 1
    if dialect.padded:
        q, edge = dialect.quote, re.escape(dialect.separator)
        field = f"(?<![^{edge}\\r\\n]) *({q}(?:[^{q}]|{q}{q})*+{q}) *"
        body = re.sub(field.encode(), rb"\1", body)
    cells = _split_even(body, dialect)
    # An unclosed quote swallows the rows after it, and pyarrow does not object.
    if cells is None or (dialect.quote.encode() in body and _spans_lines(cells)):
        evened, lines = _evened(body.decode(), dialect)
        cells = _split_even(evened.encode(), dialect)
    elif cells.width == 1 or count(body, b"\n") + (not body.endswith(b"\n")) == len(cells):
        lines = np.arange(len(cells)) + 1
    else:
        lines = np.flatnonzero([bool(line) for line in body.splitlines()]) + 1
    if cells is None:
        raise InputError("Its rows cannot be split into columns. Check the quotes and --separator.")
    return cells, lines[: len(cells)] + dialect.lines


def _split_plain(body: bytes, dialect: Dialect) -> pl.DataFrame | None:
    """The quick way, for rows that have no quotes and all of their cells."""
    width, separator = len(dialect.header), dialect.separator
    if width < 2 or dialect.bare_na or dialect.quote.encode() in body or not body.endswith(b"\n"):
        return None
    if b"\r" in body and count(body, b"\r") != body.count(b"\r\n"):
        return None
    schema = dict.fromkeys(map(str, range(width)), pl.String)
    try:
        cells = pl.read_csv(
            body, has_header=False, separator=separator, quote_char=None, schema=schema
        )
    except (pl.exceptions.PolarsError, OSError):  # It takes text that starts with x^ for zlib.
        return None
    # polars refuses a long row but pads a short one, which shows in the number of separators.
    if count(body, separator.encode()) != len(cells) * (width - 1):
        return None
    return cells.with_columns(column.fill_null("") for column in cells if column.has_nulls())


def _split_even(body: bytes, dialect: Dialect) -> pl.DataFrame | None:
    # polars' reader cannot tell NA from "NA".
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


def _spans_lines(cells: pl.DataFrame) -> bool:
    return any(column.str.contains_any(["\n", "\r"]).any() for column in cells)


def _evened(text: str, dialect: Dialect) -> tuple[str, Integers]:
    """Give each row the header's width where that loses nothing, or name the line at fault.

    The rows' lines come with them.
    """
    width, separator = len(dialect.header), dialect.separator
    rows: list[str] = []
    lines: list[int] = []
    spaced_cell = re.compile(f"(?:{dialect.quote}[^{dialect.quote}]*{dialect.quote})+|[^ ]+")
    short: tuple[int, int] | None = None
    line = 1
    try:
        for row in records(text, separator, dialect.quote, strict=True):
            line = row.line + len(re.findall(r"\r\n|\r|\n", row.text))
            if width > 1 and not any(row.cells):
                continue
            size, raw = max(len(row.cells), 1), row.text.rstrip("\r\n")
            if size < width and is_footer(row.cells, width):
                short = short or (row.line, size)
                raw += separator * (width - size)
            elif short:  # Rows follow it, so it was no footer.
                _ragged(*short, dialect)
            elif size < width and row.text == raw:
                raise InputError(
                    f"It ends inside line {dialect.lines + row.line:,}, which has {size:,} of the "
                    f"header's {counted(width, 'cell')}. It looks cut short: copy it again."
                )
            elif size < width or any(row.cells[width:]):
                _ragged(row.line, size, dialect)
            elif separator == " ":  # Columns lined up with runs of spaces.
                if len(found := spaced_cell.findall(raw)) < width and raw.endswith(" "):
                    _ragged(row.line, len(found), dialect)
                raw = " ".join(found[:width])
            elif size > width:
                raw = raw.rsplit(separator, size - width)[0]
            rows.append(raw)
            lines.append(row.line)
    except csv.Error:
        raise InputError(
            f"A quoted value must end with a quote, but the one on line {dialect.lines + line:,} "
            "does not, or has text after it. Close it, and double any quote inside it."
        ) from None
    return "\n".join(rows) + "\n", np.array(lines, dtype=np.intp)


def _ragged(line: int, size: int, dialect: Dialect) -> NoReturn:
    raise InputError(
        f"Each row needs the header's {counted(len(dialect.header), 'cell')}, but line "
        f"{dialect.lines + line:,} has {size:,}. Correct the line, and put quotes around any value "
        f"that holds {dialect.separator!r}. If that is not the separator, pass --separator."
    )


def unwrapped(column: pl.Series) -> pl.Series:
    """Take off the 'quotes' of ARFF exports, or Excel's ="007", if the whole column has them."""
    for start, end in (("'", "'"), ('="', '"')):
        wrapped = column.str.starts_with(start) & column.str.ends_with(end)
        if wrapped.any() and not without_missing(column.filter(~wrapped & (column != ""))).count():
            inside = column.str.strip_prefix(start).str.strip_suffix(end).str.strip_chars()
            return inside.zip_with(wrapped.fill_null(False), column)
    return column
