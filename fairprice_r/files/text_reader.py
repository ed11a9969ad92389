"""Reading a text table, whole or a block at a time."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import BinaryIO

import numpy as np
import polars as pl

from fairprice_r.data.cells import is_among
from fairprice_r.data.numerals import SPACERS, Respeller
from fairprice_r.errors import warn
from fairprice_r.files import layout, totals
from fairprice_r.files.blocks import whole_rows
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.decoding import pieces
from fairprice_r.files.delimited import split, unwrapped
from fairprice_r.files.dialect import HEAD_BYTES, Dialect, detect
from fairprice_r.files.spellings import recurring
from fairprice_r.record import Integers

_USUAL_SEPARATORS = {".csv": ",", ".tsv": "\t"}
# Without one of these, and without a comma, a cell can be read as it stands.
_MARKS = (*SPACERS, "=", "\u2212", "\u200b")
# Outer spaces, a wrapping, or a mark in a number other than one point.
_NOT_PLAIN = rf"^[\s\u200b'=\u2212]|[\s\u200b]$|[,{SPACERS}][0-9]|\.[0-9]+\."


class TextReader:
    """Turns a text file into chunks. An option that is None is found from the file."""

    def __init__(
        self,
        source: str,
        suffix: str,
        encoding: str | None,
        separator: str | None,
        decimal: str | None,
    ) -> None:
        self.source = source
        self.usual_separator = _USUAL_SEPARATORS.get(suffix[:4], " ")
        self.encoding = encoding
        self.separator = separator
        self.decimal = decimal

    def chunks(
        self, file: BinaryIO, size: int, needed: Collection[str] | None, clean_all: bool
    ) -> Iterator[Chunk]:
        """Blocks of about `size` bytes, or for -1 the whole file.

        An unclear decimal mark is refused in the `needed` columns; None stands for all. With
        `clean_all`, the numbers are made plain in the other columns too.
        """
        texts = pieces(file, self.encoding, size)
        head = next(texts, b"")
        dialect = detect(head[:HEAD_BYTES], self.separator, usual=self.usual_separator)
        layout.report_head(dialect.title, dialect.header, self.source)
        respell = Respeller(self.decimal, dialect.separator)
        respell_apart = partial(self._respelt, separator=dialect.separator)
        first_column = 1 if dialect.numbered else 0
        header = dialect.header[first_column:]
        names: dict[str, str] = {}
        blocks = whole_rows(head[dialect.offset :], texts, dialect)
        for number, (block, is_last) in enumerate(blocks):
            is_first = number == 0
            cells, lines = split(block, dialect)
            cells = cells[:, first_column:]
            names = names or layout.column_names(cells, header, self.source)
            self._report_strays(cells, names, dialect)
            cells = cells[list(names)].rename(names)

            cells, lines = _kept(cells, lines, layout.is_data(cells, self.source))
            # The first block is read in full, so that what it shows of the numbers binds the rest.
            in_full = clean_all or is_first
            spellings = [recurring(column) for column in cells] if in_full else []
            kept = totals.kept_rows(
                cells, self.source, respell_apart, first=is_first, last=is_last, spellings=spellings
            )
            cells, lines = _kept(cells, lines, kept)

            used = [name for name in cells.columns if is_among(name, needed)]
            if in_full:
                to_respell = _columns_with_marks(spellings, respell, is_first and is_last)
            else:
                to_respell = _columns_to_respell(cells, block, used, respell)
            yield _chunk(cells, lines, to_respell, used, respell)

            if not is_last:
                block_lines = block.count(b"\n") or block.count(b"\r")
                dialect = replace(dialect, lines=dialect.lines + block_lines)
            elif size > 0 and block and not block.endswith((b"\n", b"\r")):
                warn(f"{self.source} has no line ending after its last row. Was it cut short?")

    def _respelt(self, cells: pl.DataFrame, separator: str) -> pl.DataFrame:
        """Rows with their numbers made plain where that is clear. It binds no other rows."""
        cells = layout.trimmed(cells)
        return cells.with_columns(*Respeller(self.decimal, separator)(cells, ()))

    def _report_strays(self, cells: pl.DataFrame, names: dict[str, str], dialect: Dialect) -> None:
        """Warn of values in a column that the first block showed to be unnamed and empty."""
        for column in cells[:, 1:]:
            if column.name in names:
                continue
            strays = column.filter(column.str.strip_chars() != "")
            if len(strays):
                warn(
                    f"{self.source}: left out column {int(column.name) + 1}, which has no name but "
                    f"holds {strays[0]!r} after line {dialect.lines:,}. Check that this row's "
                    "cells are in their right columns. To keep the column, name it in the header."
                )


def _kept(cells: pl.DataFrame, lines: Integers, kept: np.ndarray) -> tuple[pl.DataFrame, Integers]:
    return (cells, lines) if kept.all() else (cells.filter(kept), lines[kept])


def _chunk(
    cells: pl.DataFrame, lines: Integers, to_respell: list[str], used: list[str], respell: Respeller
) -> Chunk:
    """Make the numbers plain in the columns `to_respell`. Those that are `used` must be clear."""
    trimmed = layout.trimmed(pl.DataFrame([cells[name] for name in to_respell]))
    plain = respell(pl.DataFrame(map(unwrapped, trimmed)), used)
    unclear = [name for name in to_respell if name not in plain]
    with_decimal_comma = [name for name in used if name in plain and respell.marks.get(name) == ","]
    given = _with_gaps(cells)
    values = given.with_columns(*_with_gaps(plain)).drop(unclear)
    given = given.with_columns(values[name] for name in with_decimal_comma)
    return Chunk(given, values, pl.Series(lines))


def _columns_with_marks(
    spellings: list[pl.Series], respell: Respeller, is_whole_file: bool
) -> list[str]:
    """The columns that may change, and those whose points say how to read other cells."""
    changing = [texts.name for texts in spellings if texts.str.contains(_NOT_PLAIN).any()]
    if is_whole_file and respell.trusts_points and not changing:
        return []
    return [
        texts.name
        for texts in spellings
        if texts.name in changing or texts.str.contains(".", literal=True).any()
    ]


def _columns_to_respell(
    cells: pl.DataFrame, block: bytes, used: list[str], respell: Respeller
) -> list[str]:
    """The columns that may need respelling. Most files have none, and this spares them the work."""
    if not respell.trusts_points or _has_comma_in_a_cell(cells, block, respell.separator):
        return cells.columns
    marks = [mark for mark in _MARKS if mark.encode()[:1] in block]
    if not marks:
        return []
    return [name for name in used if cells[name].str.contains_any(marks).any()]


def _has_comma_in_a_cell(cells: pl.DataFrame, block: bytes, separator: str | None) -> bool:
    if b"," not in block:
        return False
    if separator == "," and b'"' not in block and b"'" not in block:
        return False
    return any(column.str.contains(",", literal=True).any() for column in cells)


def _with_gaps(cells: pl.DataFrame) -> pl.DataFrame:
    """Null in place of empty text."""
    return cells.with_columns(c.replace("", None) for c in cells if (c == "").any())
