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
from fairprice_r.files.decoding import count, pieces
from fairprice_r.files.delimited import split, unwrapped
from fairprice_r.files.dialect import HEAD_BYTES, Dialect, detect
from fairprice_r.record import Integers

_USUAL = {".csv": ",", ".tsv": "\t"}
# Without one of these, and without a comma, a cell can be read as it stands.
_MARKS = (*SPACERS, "=", "\u2212", "\u200b")


class TextReader:
    def __init__(
        self,
        source: str,
        suffix: str,
        encoding: str | None,
        separator: str | None,
        decimal: str | None,
    ) -> None:
        self.source, self.usual = source, _USUAL.get(suffix[:4], " ")
        self.encoding, self.separator, self.decimal = encoding, separator, decimal

    def chunks(
        self, file: BinaryIO, size: int, needed: Collection[str] | None, clean_all: bool
    ) -> Iterator[Chunk]:
        """Blocks of about `size` bytes, or for -1 the whole file.

        An unclear decimal mark is refused in the `needed` columns; None stands for all.
        """
        texts = pieces(file, self.encoding, size)
        head = next(texts, b"")
        dialect = detect(head[:HEAD_BYTES], self.separator, usual=self.usual)
        layout.report_head(dialect.title, dialect.header, self.source)
        respell, skip = Respeller(self.decimal, dialect.separator), int(dialect.numbered)
        names: dict[str, str] = {}
        for number, (block, last) in enumerate(whole_rows(head[dialect.offset :], texts, dialect)):
            cells, lines = split(block, dialect)
            cells = cells[:, skip:]
            names = names or layout.column_names(cells, dialect.header[skip:], self.source)
            self._report_strays(cells, names, dialect)
            cells = cells[list(names)].rename(names)
            cells, lines = _kept(cells, lines, layout.is_data(cells, self.source))
            trial = partial(self._respelt, separator=dialect.separator)
            data = totals.kept_rows(cells, self.source, trial, first=not number, last=last)
            cells, lines = _kept(cells, lines, data)
            strict = [name for name in cells.columns if is_among(name, needed)]
            # The first block is read in full, so that what it shows of the numbers binds the rest.
            unplain = (
                cells.columns
                if clean_all or not number
                else _unplain(cells, block, strict, respell)
            )
            plain = respell(
                pl.DataFrame(
                    map(unwrapped, layout.trimmed(pl.DataFrame([cells[n] for n in unplain])))
                ),
                strict,
            )
            commas = [plain[n] for n in strict if n in plain and respell.marks.get(n) == ","]
            unclear = [name for name in unplain if name not in plain]
            given = _with_gaps(cells)
            values = given.with_columns(*_with_gaps(plain)).drop(unclear)
            given = given.with_columns(values[column.name] for column in commas)
            yield Chunk(given, values, pl.Series(lines))
            if size > 0 and last and block and not block.endswith((b"\n", b"\r")):
                warn(f"{self.source} has no line ending after its last row. Was it cut short?")
            if not last:
                passed = count(block, b"\n") or count(block, b"\r")
                dialect = replace(dialect, lines=dialect.lines + passed)

    def _respelt(self, cells: pl.DataFrame, separator: str) -> pl.DataFrame:
        """Rows with their numbers made plain where that is clear. It binds no other rows."""
        cells = layout.trimmed(cells)
        return cells.with_columns(*Respeller(self.decimal, separator)(cells, ()))

    def _report_strays(self, cells: pl.DataFrame, names: dict[str, str], dialect: Dialect) -> None:
        """Warn of values in a column that the first block showed to be unnamed and empty."""
        for column in cells[:, 1:]:
            if column.name in names:
                continue
            if len(found := column.filter(column.str.strip_chars() != "")):
                warn(
                    f"{self.source}: left out column {int(column.name) + 1}, which has no name but "
                    f"holds {found[0]!r} after line {dialect.lines:,}. Check that this row's "
                    "cells are in their right columns. To keep the column, name it in the header."
                )


def _kept(cells: pl.DataFrame, lines: Integers, kept: np.ndarray) -> tuple[pl.DataFrame, Integers]:
    return (cells, lines) if kept.all() else (cells.filter(kept), lines[kept])


def _unplain(cells: pl.DataFrame, block: bytes, needed: list[str], respell: Respeller) -> list[str]:
    """The columns that may need respelling. Most files have none, and this spares them the work."""
    commas = b"," in block and (respell.separator != "," or b'"' in block or b"'" in block)
    if not respell.trusts_points or (
        commas and any(c.str.contains(",", literal=True).any() for c in cells)
    ):
        return cells.columns
    marks = [mark for mark in _MARKS if mark.encode()[:1] in block]
    return [name for name in needed if marks and cells[name].str.contains_any(marks).any()]


def _with_gaps(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.with_columns(c.replace("", None) for c in cells if (c == "").any())
