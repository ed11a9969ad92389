"""Reading a sheet of a workbook."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from fairprice_r.data.cells import is_among
from fairprice_r.data.numerals import Respeller
from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.files import layout, totals
from fairprice_r.files.choice import choose
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.excel_cells import Cells, marked_up, unmerged
from fairprice_r.files.excel_formats import is_padded
from fairprice_r.files.excel_header import Header, find_header
from fairprice_r.files.excel_markup import (
    Markup,
    Span,
    column_letters,
    read_markup,
    with_old_errors,
)

if TYPE_CHECKING:
    from fastexcel import ExcelSheet

_HEAD = 200  # The rows in which the header is sought.
_NO_WORKBOOK = (
    "It is not a workbook, or it is damaged or locked with a password. Save it again as .xlsx "
    "without one. If it is text, end its name in .csv."
)
_RECALCULATE = "Open the workbook in Excel, recalculate it and save it."


def read_workbook(
    data: bytes,
    source: str,
    *,
    sheet: str | int | None,
    decimal: str | None,
    needed: Collection[str] | None = None,
    texts: Collection[str] = (),
) -> Chunk:
    """The table with its text cells kept as text, and with the numbers among them read.

    `needed` names the columns whose values are used, if not all are. Those in `texts` are given as
    Excel shows them.
    """
    import fastexcel

    try:
        book = _Book(data)
        name = choose(book.names if sheet is not None else book.tables(source), sheet)
        xlsx_markup = read_markup(data, name)
        markup = xlsx_markup or Markup()
        columns = marked_up(book.columns(name, markup), markup)
    except fastexcel.FastExcelError as error:
        raise InputError(_NO_WORKBOOK) from error

    height = max((len(column.texts) for column in columns.values()), default=0)
    if markup.uncalculated.height and not _has_values(columns):
        raise InputError(f"It holds only formulas that were never calculated. {_RECALCULATE}")
    merged = _within(markup.merged, height, columns)
    header = _header(columns, merged, source)
    names, rows = _table(columns, header, markup, source)
    columns, copies = unmerged({place: columns[place] for place in names}, merged, rows)
    table = {names[place]: column.take(rows) for place, column in columns.items()}
    respelt = _respelt(table, decimal, needed)

    cells = pl.DataFrame({name: respelt.get(name, table[name]).plain for name in table})
    kept = pl.Series(totals.kept_rows(cells, source)).arg_true()
    rows = rows.gather(kept)
    _report_uncalculated(markup, header, rows, names, source)
    _report_copied_amounts(columns, copies, rows, names, source)
    _report_hidden(markup, rows, source)

    given = {}
    values = {}
    for name, column in table.items():
        column = column.take(kept)
        if name in respelt:
            values[name] = respelt[name].take(kept).typed()
        else:
            values[name] = column.plain.replace("", None)
        given[name] = _given(column, values[name], is_text=is_among(name, texts))
        if is_among(name, needed):
            _report_codes(column, name, source, is_passed_through=needed is not None)
        if xlsx_markup is None:
            _report_times_as_dates(values[name], name, source)
    return Chunk(pl.DataFrame(given), pl.DataFrame(values), rows + 1)


def read_sheets(data: bytes, source: str) -> dict[str, dict[int, Cells]]:
    """Every visible sheet as it stands, with no header sought: its columns by their places."""
    import fastexcel

    try:
        book = _Book(data)
    except fastexcel.FastExcelError as error:
        raise InputError(_NO_WORKBOOK) from error
    sheets = {}
    for name in book.names:
        if book.load(name, n_rows=1, dtypes="string").visible != "visible":
            warn(f"{source}: left out the hidden sheet {name}. Unhide it if it counts.")
            continue
        markup = read_markup(data, name) or Markup()
        if markup.uncalculated.height:
            raise InputError(f"Its sheet {name} has formulas with no result. {_RECALCULATE}")
        sheets[name] = marked_up(book.columns(name, markup), markup)
    return sheets


class _Book:
    def __init__(self, data: bytes) -> None:
        import fastexcel

        self.data = data
        self.reader = fastexcel.read_excel(data)
        self.names = self.reader.sheet_names

    def load(self, name: str, **options: Any) -> "ExcelSheet":
        import fastexcel

        try:
            return self.reader.load_sheet(name, header_row=None, **options)
        except fastexcel.FastExcelError:
            mended = with_old_errors(self.data)
            if mended is None:
                raise
            self.reader = fastexcel.read_excel(mended)
            return self.reader.load_sheet(name, header_row=None, **options)

    def tables(self, source: str) -> list[str]:
        """Name the sheets that may be meant: not hidden or empty ones, nor a column of notes."""
        import fastexcel

        if len(self.names) == 1:
            return self.names
        widths = {}
        for name in self.names:
            with suppress(fastexcel.FastExcelError):  # A sheet that is one chart.
                sheet = self.load(name, n_rows=1, dtypes="string")
                if sheet.visible == "visible" and sheet.width:
                    widths[name] = sheet.width
        wide = [name for name, width in widths.items() if width > 1]
        if len(wide) == 1 and len(widths) > 1:
            warn(f"{source}: read the sheet {wide[0]}. To read another, pass `sheet=NAME`.")
            return wide
        return list(widths) or self.names

    def columns(self, name: str, markup: Markup) -> dict[int, Cells]:
        """Give a sheet's columns by their places, each from the sheet's first row."""
        dtypes = ("string", "float", "boolean")
        sheets = [self.load(name, skip_rows=0, dtypes=dtype) for dtype in dtypes]
        if not sheets[0].width:
            return {}
        texts, values, logicals = (sheet.to_polars() for sheet in sheets)
        # fastexcel ends the sheet before last rows that hold only formulas with no result.
        marked = [*markup.uncalculated["row"].top_k(1), *markup.formatted["row"].top_k(1)]
        rows_cut_off = max(0, max(marked, default=0) + 1 - texts.height)
        grids = [
            grid.vstack(grid.clear(rows_cut_off))
            for grid in (layout.trimmed(texts), values, logicals)
        ]
        first = sheets[0].selected_columns[0].absolute_index
        readings = enumerate(zip(*grids, strict=True), first)
        return {place: Cells.read(*reading) for place, reading in readings}


def _has_values(columns: dict[int, Cells]) -> bool:
    return any((column.plain != "").any() for column in columns.values())


def _within(merged: list[Span], height: int, columns: Collection[int]) -> list[Span]:
    """Cut merged cells to the part of the sheet that has values."""
    last = max(columns, default=0)
    return [
        span._replace(bottom=min(span.bottom, height - 1), right=min(span.right, last))
        for span in merged
        if span.top < height and span.left in columns
    ]


def _header(columns: dict[int, Cells], merged: list[Span], source: str) -> Header:
    """Find the header among the first rows from the one in which the sheet's values start."""
    starts = [(column.plain != "").arg_true().first() for column in columns.values()]
    start = min((row for row in starts if isinstance(row, int)), default=0)
    first_cells = {
        str(place): column.plain.slice(start, _HEAD) for place, column in columns.items()
    }
    head = pl.DataFrame(first_cells).rows()
    left = min(columns, default=0)
    spans = [
        Span(
            top=span.top - start,
            left=span.left - left,
            bottom=span.bottom - start,
            right=span.right - left,
        )
        for span in merged
        if 0 <= span.top - start < _HEAD
    ]
    header = find_header(head, spans)
    layout.report_head(head[: header.top], header.names, source)
    return replace(header, top=header.top + start, bottom=header.bottom + start)


def _table(
    columns: dict[int, Cells], header: Header, markup: Markup, source: str
) -> tuple[dict[int, str], pl.Series]:
    """Name the table's columns, and give the places of its rows that are not empty."""
    start = header.bottom + 1
    cells = pl.DataFrame({str(place): column.plain[start:] for place, column in columns.items()})
    names = layout.column_names(cells, header.names, source)
    is_data = layout.is_data(cells[list(names)].rename(names), source)
    places = np.arange(cells.height) + start
    is_data |= np.isin(places, markup.uncalculated["row"].to_numpy())
    names_by_place = {int(place): name for place, name in names.items()}
    return names_by_place, pl.Series(places[is_data], dtype=pl.Int64)


def _respelt(
    table: dict[str, Cells], decimal: str | None, needed: Collection[str] | None
) -> dict[str, Cells]:
    """Respell numbers typed as text. A column that is unclear and not needed is left out."""
    texts = pl.DataFrame({name: column.texts for name, column in table.items()})
    plain = Respeller(decimal, None)(texts, [name for name in table if is_among(name, needed)])
    return {column.name: replace(table[column.name], texts=column) for column in plain}


def _given(column: Cells, values: pl.Series, *, is_text: bool) -> pl.Series:
    """Give a column as it passes through: as text wherever a number would lose what is shown."""
    if is_text or any(map(is_padded, column.codes)) or _two_spellings(column):
        spelt = column.spelt()
        if not spelt.equals(column.numbers):
            return replace(column, numbers=spelt).plain.replace("", None)
    has_text = (values.is_not_null() & column.numbers.is_null()).any()
    if has_text and values.dtype not in (pl.Boolean, pl.Date, pl.Datetime):
        return column.plain.replace("", None)
    return values


def _two_spellings(column: Cells) -> list[str]:
    """Give two ways in which formats show one number, such as 1.1 and 1.10, if there are any."""
    if len(column.codes) < 2:
        return []
    # Amounts are often formatted unevenly, so 12 and 12.00 are no sign of codes.
    spelt = column.spelt().str.replace(r"\.0+$", "")
    pairs = pl.DataFrame({"number": column.numbers, "spelt": spelt}).drop_nulls().unique()
    twice = pairs.filter(pl.col("number").is_duplicated()).sort("number", "spelt")
    return twice["spelt"].head(2).to_list()


def _report_codes(column: Cells, name: str, source: str, *, is_passed_through: bool) -> None:
    """Warn of numbers whose formats suggest codes, where only the numbers are kept."""
    remedy = "If they are codes, store them as text."
    if spellings := _two_spellings(column):
        warn(f"{source}: {name} shows {' and '.join(spellings)}, which are one number. {remedy}")
    elif not is_passed_through and any(map(is_padded, column.codes)):
        spelt = column.spelt()
        for shown in spelt.filter(spelt != column.numbers).head(1):
            warn(f"{source}: {name} holds numbers that a format shows as in {shown}. {remedy}")


def _report_uncalculated(
    markup: Markup, header: Header, rows: pl.Series, names: dict[int, str], source: str
) -> None:
    in_header = pl.col("row").is_between(header.top, header.bottom)
    cells = markup.uncalculated.filter(in_header | pl.col("row").is_in(rows.implode()))
    if cells.is_empty():
        return
    places = cells["column"].unique().sort()
    labels = [names.get(place, f"column {column_letters(place)}") for place in places]
    warn(
        f"{source}: formulas in {listing(labels)} were never calculated, so "
        f"{counted(cells.height, 'cell')} will be read as missing. {_RECALCULATE}"
    )


def _report_copied_amounts(
    columns: dict[int, Cells],
    copies: pl.DataFrame,
    rows: pl.Series,
    names: dict[int, str],
    source: str,
) -> None:
    """Warn of merged numbers, unless they are keys that group the rows as a pivot table's do."""
    copies = copies.filter(pl.col("row").is_in(rows.implode()))
    if copies.is_empty():
        return
    keys = _grouping_keys(columns, copies, rows)
    for place, column in columns.items():
        copied = copies.filter(pl.col("column") == place)["row"]
        is_amount = column.numbers.is_not_null() | column.seconds.is_not_null()
        if place not in keys and is_amount.gather(copied).any():
            warn(
                f"{source}: {names[place]} has numbers in merged cells, as in row "
                f"{min(copied) + 1}. Each is read in every cell that it covers, so an amount "
                "counts several times. If that is wrong, unmerge the cells and share it out."
            )


def _grouping_keys(columns: dict[int, Cells], copies: pl.DataFrame, rows: pl.Series) -> set[int]:
    """Find the keys among the merged columns that a table starts with.

    A key holds no fractions, splits the groups of the columns before it, and has no two blocks
    that are alike.
    """
    keys = set()
    leading = {}
    blocks_before = 0
    for place, column in columns.items():
        copied_cells = copies.filter(pl.col("column") == place).height
        if not copied_cells:
            break
        leading[str(place)] = column.plain.gather(rows)
        blocks = len(rows) - copied_cells
        is_whole = not column.numbers.str.contains(".", literal=True).any()
        are_distinct = blocks == pl.DataFrame(leading).n_unique()
        if is_whole and are_distinct and blocks > blocks_before:
            keys.add(place)
        blocks_before = blocks
    return keys


def _report_hidden(markup: Markup, rows: pl.Series, source: str) -> None:
    hidden = rows.filter(rows.is_in(markup.hidden_rows))
    if len(hidden):
        warn(
            f"{source}: read {counted(len(hidden), 'hidden or filtered row')} too, the first being "
            f"row {hidden[0] + 1}. To leave such rows out, delete them."
        )


def _report_times_as_dates(values: pl.Series, name: str, source: str) -> None:
    """With no formats to tell, a time comes as a date just after Excel's first day."""
    if values.dtype == pl.Datetime and values.dt.year().is_in([1899, 1900, 1903, 1904]).all():
        warn(f"{source}: {name} seems to hold times, but is read as dates. Save the file as .xlsx.")
