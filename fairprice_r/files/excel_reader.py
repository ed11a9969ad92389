"""Reading a sheet of a workbook."""

from contextlib import suppress
from typing import TYPE_CHECKING, Literal

import polars as pl

from fairprice_r.data.numerals import Respeller, without_missing
from fairprice_r.errors import InputError, warn
from fairprice_r.files import layout, totals
from fairprice_r.files.choice import choose
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.inference import EXACT_INTEGERS, typed

if TYPE_CHECKING:
    from fastexcel import ExcelReader

_MOMENT = r"^[0-9]{4}-[0-9]{2}-[0-9]{2} [0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?$"


def read_workbook(
    data: bytes, source: str, *, sheet: str | int | None, decimal: str | None
) -> Chunk:
    """The table with its text cells kept as text, and with the numbers among them read."""
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        name = choose(book.sheet_names if sheet is not None else _tables(book, source), sheet)
        texts, numbers = _cells(book, name)
    except fastexcel.FastExcelError as error:
        raise InputError(
            "It is not a workbook, or it is damaged or locked with a password. Save it again as "
            ".xlsx without one. If it is text, end its name in .csv."
        ) from error

    head = _merged(texts.head(200), numbers.head(200)).rows()
    at = layout.find_header(head)
    layout.report_head(head[:at], head[at], source)
    # A decimal mark concerns numbers typed as text only, so true numbers join afterwards.
    labels = [f"{cell} (column {i})".strip() for i, cell in enumerate(head[at], 1)]
    texts = texts[at + 1 :].rename(dict(zip(texts.columns, labels, strict=True)))
    cells = _merged(Respeller(decimal, None)(texts), numbers := numbers[at + 1 :])
    names = layout.column_names(cells, head[at], source)
    rows = layout.is_data(cells[list(names)].rename(names), source)
    cells, texts, numbers = (
        grid.rename(dict(zip(grid.columns, cells.columns, strict=True)))[list(names)]
        .rename(names)
        .filter(rows)
        for grid in (cells, texts, numbers)
    )
    kept = totals.kept_rows(cells, source)
    values = pl.DataFrame([_typed(column.replace("", None)) for column in cells.filter(kept)])
    codes = [
        column.replace("", None)
        for column in _merged(texts, numbers).filter(kept)
        if (values[column.name].is_not_null() & numbers[column.name].filter(kept).is_null()).any()
        and values[column.name].dtype in (pl.Int64, pl.Float64, pl.String)
    ]
    return Chunk(values.with_columns(codes), values)


def _tables(book: "ExcelReader", source: str) -> list[str]:
    """Name the sheets that may be meant: not hidden or empty ones, nor a column of notes."""
    import fastexcel

    if len(book.sheet_names) == 1:
        return book.sheet_names
    widths = {}
    for name in book.sheet_names:
        with suppress(fastexcel.FastExcelError):  # A sheet that is one chart.
            sheet = book.load_sheet(name, header_row=None, n_rows=1, dtypes="string")
            if sheet.visible == "visible" and sheet.width:
                widths[name] = sheet.width
    wide = [name for name, width in widths.items() if width > 1]
    if len(wide) == 1 < len(widths):
        warn(f"{source}: read the sheet {wide[0]}. To read another, pass --sheet NAME.")
        return wide
    return list(widths) or book.sheet_names


def _cells(book: "ExcelReader", name: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Give a sheet as two grids of text: its number cells, exactly, and all the others."""

    def load(dtype: Literal["string", "float", "boolean"]) -> pl.DataFrame:
        return book.load_sheet(name, header_row=None, dtypes=dtype).to_polars()

    # fastexcel shows no cell's type, rounds numbers read as text, and parses text read as
    # numbers. Only a true number is all three of text, a number and a logical.
    texts, numbers = [], []
    for text, value, logical in zip(
        layout.trimmed(load("string")), load("float"), load("boolean"), strict=True
    ):
        is_number = logical.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
        whole = (value == value.floor()) & (value.abs() < EXACT_INTEGERS)
        integer = value.cast(pl.Int64, strict=False).cast(pl.String)
        exact = integer.zip_with(whole.fill_null(False), value.cast(pl.String))
        numbers.append(exact.set(~is_number, None))
        texts.append(text.set(is_number, None))
    return pl.DataFrame(texts), pl.DataFrame(numbers)


def _merged(texts: pl.DataFrame, numbers: pl.DataFrame) -> pl.DataFrame:
    pairs = zip(texts, numbers, strict=True)
    return pl.DataFrame([n.zip_with(n.is_not_null(), t).fill_null("") for t, n in pairs])


def _typed(column: pl.Series) -> pl.Series:
    if column.str.contains(_MOMENT).any():
        values = without_missing(column)
        moments = values.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
        if moments.count() == values.count():
            # A workbook keeps a date as its midnight.
            return moments.dt.date() if (moments == moments.dt.truncate("1d")).all() else moments
        column = column.str.strip_suffix(" 00:00:00")
    return typed(column)
