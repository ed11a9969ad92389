"""A small file's cells as they stand, for a reader that must find several tables among them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from fairprice_r.data import numerals
from fairprice_r.errors import InputError
from fairprice_r.files import dialect, formats
from fairprice_r.files.decoding import to_utf8
from fairprice_r.files.excel_cells import Cells
from fairprice_r.files.excel_reader import read_sheets

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_SEPARATORS = ("\t", ";", "|", ",")
_MOST_BYTES = 50 << 20


@dataclass(frozen=True)
class Cell:
    text: str = ""
    """Trimmed. A number of a workbook is as Excel shows it."""
    number: float | None = None

    def __bool__(self) -> bool:
        return bool(self.text)


Grid = list[list[Cell]]
"""Rows of one length, from the file's first."""


def is_grid_file(path: Path) -> bool:
    suffix = formats.extension(path)
    return suffix in TEXT_SUFFIXES or formats.READABLE.get(suffix) == "excel"


def read_grids(path: Path) -> tuple[dict[str, Grid], str | None]:
    """Each sheet by its name, and a text file's separator. A text file is one sheet, named ""."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"It has over {_MOST_BYTES >> 20} MB, as data has. Check the path.")
    data = path.read_bytes()
    if formats.extension(path) in TEXT_SUFFIXES:
        separator, grid = _of_text(to_utf8(data).decode().removeprefix("\ufeff"))
        return {"": grid}, separator
    return {name: _of_sheet(sheet) for name, sheet in read_sheets(data, str(path)).items()}, None


def with_numbers(
    grids: dict[str, Grid], decimal: str | None, separator: str | None
) -> dict[str, Grid]:
    """Give each text that is a number its value. `decimal` settles a mark that is in doubt."""
    texts = {c.text for grid in grids.values() for row in grid for c in row if c.number is None}
    numbers = numbers_among(texts, decimal, separator)
    return {
        name: [
            [Cell(c.text, numbers.get(c.text)) if c.number is None else c for c in row]
            for row in grid
        ]
        for name, grid in grids.items()
    }


def _of_text(text: str) -> tuple[str, Grid]:
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)  # Excel's hint.
    text = text.removeprefix(declared[0] if declared else "")
    separator = declared[1] if declared else _separator(text)
    try:
        rows = [record.cells for record in dialect.records(text, separator, '"')]
    except csv.Error as error:
        raise InputError(f"Its rows cannot be told apart: {error}. Check its quotes.") from None
    width = max(map(len, rows), default=0)
    return separator, [[*map(Cell, row), *[Cell()] * (width - len(row))] for row in rows]


def _separator(text: str) -> str:
    """The first that most lines have. A comma comes last, since numbers and bands hold them."""
    lines = [line for line in re.sub(r'"[^"]*"', "x", text).splitlines() if line.strip()]
    for mark in _SEPARATORS:
        # One that is on every line, header and all, is not part of some label.
        if lines and all(line.count(mark) > 2 for line in lines):
            return mark
    counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
    return next(mark for mark in _SEPARATORS if 2 * counts[mark] >= max(counts.values()))


def _of_sheet(columns: dict[int, Cells]) -> Grid:
    height = max((len(column.texts) for column in columns.values()), default=0)
    grid = [[Cell()] * (max(columns, default=-1) + 1) for _ in range(height)]
    for place, column in columns.items():
        cells = zip(grid, column.texts, column.numbers, column.spelt(), strict=False)
        for row, text, number, shown in cells:
            row[place] = (
                Cell((text or "").strip()) if number is None else Cell(shown, float(number))
            )
    return grid


def numbers_among(texts: set[str], decimal: str | None, separator: str | None) -> dict[str, float]:
    """The texts that are numbers, all with one decimal mark."""
    column = pl.Series("a cell", sorted(texts), dtype=pl.String)
    patterns = [numerals.PLAIN, numerals.pattern("."), numerals.pattern(",")]
    column = column.filter(column.str.contains("|".join(patterns)))
    respelt = numerals.Respeller(decimal, separator)(column.to_frame()).to_series()
    pairs = zip(column, respelt.cast(pl.Float64, strict=False), strict=True)
    return {text: number for text, number in pairs if number is not None}
