"""Reading a whole table: from a file, a folder, a pattern or standard input."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.cells import is_among
from fairprice_r.data.forks import guarded
from fairprice_r.data.numerals import without_missing
from fairprice_r.data.problems import Locator
from fairprice_r.files import codes, inputs
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.common_types import from_text, spellings_of
from fairprice_r.files.inference import typed
from fairprice_r.files.places import locate
from fairprice_r.files.streaming import Piece, Stream
from fairprice_r.files.totals import kept_typed_rows


@guarded
def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pl.DataFrame:
    """Read a text table, Parquet, Arrow, a workbook, or a file of R or SAS, compressed or not.

    The options are needed only where a file is ambiguous, and the error then names the one to give.
    Titles and rows of totals are left out with a warning. Codes that a number type would change
    or merge, such as 007, or 1.1 beside 1.10, stay text.

    Args:
        path: The file, whose extension gives the format. A folder or a pattern gives its files
            as one table.
        encoding: Of a text file or of unmarked strings in an R or SAS file, such as "cp1252".
        separator: The character between the cells of a text file, "tab" or "space".
        decimal: "." or ",", for numbers written as text.
        sheet: A workbook's sheet, or a table of an R file or a zip archive: its name, or its
            position from 1.

    Returns:
        A polars frame. A column of a text file holds numbers, logicals or dates if all of its
        values are such, and otherwise text.

    Raises:
        InputError: The file is missing, damaged or ambiguous, or an option does not apply to it.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "policies.csv")
    ...     _ = path.write_text("Policy;Exposure\\n007;0,5\\n008;1\\n")
    ...     read_table(path).rows()
    [('007', 0.5), ('008', 1.0)]
    """
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    return read_whole(path, options).frame()


@dataclass(frozen=True)
class Table:
    """A whole table, before the columns that came as text get their types."""

    chunk: Chunk
    untyped: Collection[str] = ()
    """The columns that came as text and may hold another type."""
    locator: Locator | None = None

    def frame(self, texts: Collection[str] = ()) -> pl.DataFrame:
        """The table with types. The columns `texts` of a text file stay text."""
        columns = []
        for column in self.chunk.values:
            if column.name not in self.untyped:
                columns.append(column)
            elif not is_among(column.name, texts):
                columns.append(typed(column))
            else:
                is_numeric = typed(column).dtype.is_numeric()
                columns.append(without_missing(column) if is_numeric else column)
        return self.chunk.values.with_columns(columns)

    def changed_by_numbers(self, names: Collection[str]) -> list[str]:
        """Those of these columns of codes in which a number type would change a code."""
        found = [name for name in self.untyped if is_among(name, names)]
        values = self.chunk.values
        return [name for name in found if codes.would_change_codes(spellings_of(values[name]))]

    def as_given(self, as_text: bool) -> pl.DataFrame:
        """The columns for passing through to an output, of text or with types."""
        columns = []
        for name in self.untyped:
            given = self.chunk.given[name]
            plain = self.chunk.values[name]
            # 912 345 678 may be a telephone number, but 1 234,5 is an amount.
            has_fractions = plain.str.contains(".", literal=True).any()
            column = from_text(given, plain, is_read=bool(has_fractions))
            if column.dtype in (pl.String, pl.Null) or codes.look_like_codes(spellings_of(plain)):
                continue
            columns.append(without_missing(plain) if as_text else column)
        return self.chunk.given.with_columns(columns)


def read_whole(
    source: str | Path, options: dict[str, Any], needed: Collection[str] | None = None
) -> Table:
    """Read all of a source's files into memory, as one table.

    A column with an unclear decimal mark is refused if `needed`, or else has no values.
    """
    with inputs.opened(source, options.get("sheet")) as files:
        stream = Stream(files, options, whole=True)
        if all(reader.kind == "text" for reader in stream.readers):
            pieces = list(stream.pieces(needed))
            chunk = _joined(pieces)
            untyped = chunk.values.columns
        elif len(files) == 1:
            pieces = [_without_totals(piece) for piece in stream.pieces(needed)]
            chunk = pieces[0].chunk
            untyped = list(files[0].partition)
        else:
            pieces = list(stream.pieces(needed, stream.common_types(needed)))
            table = pl.concat(piece.chunk.given for piece in pieces)
            chunk = Chunk(table, table)
            untyped = []
    untyped = [name for name in untyped if chunk.values.schema[name] == pl.String]
    return Table(chunk, untyped, _locator(pieces, files))


def _locator(pieces: list[Piece], files: list[inputs.File]) -> Locator:
    """Says where a row of the joined pieces, one for each file, is shown."""
    parts = []
    start = 0
    for piece, file in zip(pieces, files, strict=False):
        if piece.places:
            name = file.name if len(files) > 1 else ""
            parts.append(replace(piece.places, start=start, file=name))
        start += len(piece.chunk.given)
    return partial(locate, parts)


def _joined(pieces: list[Piece]) -> Chunk:
    chunks = [piece.chunk for piece in pieces]
    clear = [name for name in chunks[0].values.columns if all(name in c.values for c in chunks)]
    return Chunk(
        pl.concat(chunk.given for chunk in chunks),
        pl.concat(chunk.values.select(clear) for chunk in chunks),
    )


def _without_totals(piece: Piece) -> Piece:
    """Leave out rows of totals. Text files and workbooks have lost theirs already."""
    if piece.file is None or piece.places is None or piece.places.kind == "excel":
        return piece
    kept = kept_typed_rows(piece.chunk.values, Path(piece.file.name).name)
    if kept.all():
        return piece
    shown = piece.places.shown_rows
    shown = pl.Series(np.flatnonzero(kept) + 1) if shown is None else shown.filter(kept)
    chunk = Chunk(piece.chunk.given.filter(kept), piece.chunk.values.filter(kept), shown)
    return replace(piece, chunk=chunk, places=replace(piece.places, shown_rows=shown))
