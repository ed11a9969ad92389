"""Reading files a chunk at a time, in bounded memory, as one table."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import polars as pl

from fairprice_r import progress
from fairprice_r.data.cells import is_among, pick
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.labels import fold
from fairprice_r.files import codes
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.common_types import cast, common, from_text, spellings_of
from fairprice_r.files.inputs import File, naming
from fairprice_r.files.places import Places
from fairprice_r.files.readers import Reader, refusing_damage

CHUNK_ROWS = 1 << 17  # Of a Parquet or an Arrow file.
BLOCK_BYTES = 1 << 23  # Of a text file.


@dataclass(frozen=True)
class Piece:
    """A chunk, and where it came from."""

    chunk: Chunk
    file: File | None
    start: int
    """The rows of its file that come before it."""
    size: int
    """The bytes of its file that it stands for."""
    places: Places | None = None
    """Where the user's program shows its rows, by their positions in the file."""
    untyped: Collection[str] = ()
    """The columns that came as text, from a text file or from the names of folders."""


class Stream:
    """Files with the same columns, in any order. The first file's names and order are kept."""

    def __init__(
        self,
        files: Sequence[File],
        options: dict[str, Any],
        rows: range | None = None,
        whole: bool = False,
    ) -> None:
        """`rows` limits a columnar file to those rows. With `whole`, each file is one piece."""
        self.files = files
        self.rows = rows
        self.whole = whole
        self.readers = [Reader(file, **options) for file in files]

    @property
    def size(self) -> int:
        return sum(file.content.stat().st_size for file in self.files)

    def split(self, most: int) -> list["Stream"]:
        """Columnar files as streams of at most so many rows, which another machine can open."""
        streams = []
        for file, reader in zip(self.files, self.readers, strict=True):
            if file.unpacked:
                raise InputError(f"A cluster cannot read the packed {file.name}. Unpack it.")
            with naming(file.name), refusing_damage(reader.kind):
                rows = range(reader.scan().select(pl.len()).collect().item())
            shared = [replace(file, path=file.path.absolute())]
            for start in range(0, max(len(rows), 1), most):  # An empty file is a stream too.
                streams.append(Stream(shared, {}, rows[start : start + most]))
        return streams

    def pieces(
        self, needed: Collection[str] | None, types: "pl.Schema | None" = None
    ) -> Iterator[Piece]:
        """With `types` from `common_types`, every piece has those. Else text stays text."""
        if types is None:
            yield from self._aligned(needed, [], clean_all=False)
            return
        for piece in self._aligned(needed, list(types), clean_all=True):
            columns = []
            for name, kind in types.items():
                is_text = kind == pl.String
                column = piece.chunk.given[name] if is_text else _typed(piece, name, needed)
                columns.append(cast(column, kind))
            yield replace(piece, chunk=replace(piece.chunk, given=pl.DataFrame(columns)))

    def common_types(
        self,
        needed: Collection[str] | None,
        texts: Collection[str] = (),
        categories: Collection[str] = (),
    ) -> pl.Schema:
        """A type for each column that loses nothing. Text has to be read once to find it.

        Args:
            needed: The columns that a model reads. None stands for all.
            texts: The columns that the user wants as text.
            categories: The columns that a model reads as codes.
        """
        chunk_types: dict[str, list[Any]] = {}
        spellings: dict[str, pl.Series] = {}
        has_text = any(reader.kind == "text" for reader in self.readers)
        step = progress.step if has_text and not self.whole else progress.silent
        with step("Finding the columns' types", self.size) as advance:
            for piece in self._aligned(needed, [], clean_all=True, schema_only=True):
                given = piece.chunk.given
                as_text = {column.name for column in pick(given, texts, "`text`").values()}
                for name in given.columns:
                    kind = pl.String if name in as_text else _typed(piece, name, needed).dtype
                    chunk_types.setdefault(name, []).append(kind)
                    if name in piece.untyped and kind.is_numeric():
                        seen = spellings_of(piece.chunk.values[name])
                        if name in spellings:
                            seen = pl.concat([spellings[name], seen])
                        spellings[name] = codes.sample(seen)
                advance(piece.size)
        types = {}
        for name, kinds in chunk_types.items():
            kind = reduce(common, kinds)
            # Only the whole column shows codes: 1.1 may be in one chunk, and 1.10 in another.
            has_codes = name in spellings and _are_codes(name, spellings[name], needed, categories)
            types[name] = pl.String() if has_codes or kind == pl.Null else kind
        return pl.Schema(types)

    def _aligned(
        self,
        needed: Collection[str] | None,
        names: list[str],
        clean_all: bool,
        schema_only: bool = False,
    ) -> Iterator[Piece]:
        """The files' pieces with the columns `names`, or if that is empty with the first file's."""
        for file, reader in zip(self.files, self.readers, strict=True):
            start = self.rows.start if self.rows else 0
            with naming(file.name):
                for chunk, size in self._chunks(reader, needed, clean_all, schema_only):
                    stored = chunk.given.columns
                    from_folders = {
                        name: value for name, value in file.partition.items() if name not in stored
                    }
                    own_names = [*stored, *from_folders]
                    names = names or own_names
                    renaming = _matched(own_names, names, self.files[0].name)
                    aligned = Chunk(
                        _arranged(chunk.given, from_folders, renaming),
                        _arranged(chunk.values, from_folders, renaming),
                        chunk.shown_rows,
                    )
                    own_untyped = own_names if reader.kind == "text" else list(from_folders)
                    untyped = {renaming[name] for name in own_untyped}
                    places = Places(reader.kind, chunk.shown_rows, start)
                    yield Piece(aligned, file, start, size, places, untyped)
                    start += len(chunk.given)

    def _chunks(
        self,
        reader: Reader,
        needed: Collection[str] | None,
        clean_all: bool,
        schema_only: bool,
    ) -> Iterable[tuple[Chunk, int]]:
        """A file's chunks, each with the number of bytes that it stands for."""
        if reader.kind == "text" and not self.whole:
            return _text_chunks(reader, needed, clean_all)
        if reader.kind in ("parquet", "arrow") and (schema_only or not self.whole):
            return _columnar_chunks(reader, self.rows, schema_only)
        chunk = reader.whole(needed)
        if reader.kind == "excel" or self.whole:
            read = [column for column in chunk.values if is_among(column.name, needed)]
            chunk = replace(chunk, given=chunk.given.with_columns(read))
        return [(chunk, reader.path.stat().st_size)]


def _text_chunks(
    reader: Reader, needed: Collection[str] | None, clean_all: bool
) -> Iterator[tuple[Chunk, int]]:
    with reader.path.open("rb") as file:
        done = 0
        for chunk in reader.text().chunks(file, BLOCK_BYTES, needed, clean_all):
            yield chunk, file.tell() - done
            done = file.tell()


def _columnar_chunks(
    reader: Reader, rows: range | None, schema_only: bool
) -> Iterator[tuple[Chunk, int]]:
    size = reader.path.stat().st_size
    with refusing_damage(reader.kind):
        table = reader.scan()
        if rows:
            table = table.slice(rows.start, len(rows))
        height = 0 if schema_only else table.select(pl.len()).collect().item()
        if height == 0:
            empty = table.head(0).collect()
            yield Chunk(empty, empty), size
            return
        for frame in table.collect_batches(chunk_size=CHUNK_ROWS):
            yield Chunk(frame, frame), size * len(frame) // height


def _arranged(
    frame: pl.DataFrame, from_folders: dict[str, str | None], renaming: dict[str, str]
) -> pl.DataFrame:
    """Add the columns that folders give, and take the names and the order of `renaming`."""
    constants = [pl.lit(value, pl.String).alias(name) for name, value in from_folders.items()]
    frame = frame.with_columns(constants)
    return frame.select(pl.col(own).alias(name) for own, name in renaming.items() if own in frame)


def _typed(piece: Piece, name: str, needed: Collection[str] | None) -> pl.Series:
    """A column with the type that this piece alone calls for."""
    if name not in piece.untyped or name not in piece.chunk.values:
        return piece.chunk.given[name]
    return from_text(piece.chunk.given[name], piece.chunk.values[name], is_among(name, needed))


def _are_codes(
    name: str, spellings: pl.Series, needed: Collection[str] | None, categories: Collection[str]
) -> bool:
    """Whether a column that looks like numbers has to stay text, given what reads it."""
    if is_among(name, categories):
        return codes.would_change_codes(spellings)
    if is_among(name, needed):
        return codes.would_merge_codes(spellings)
    return codes.look_like_codes(spellings)


def _matched(own: list[str], names: list[str], first: str) -> dict[str, str]:
    """From a file's names to those of the first file, in the first file's order."""
    by_folded_name = {fold(name): name for name in own}
    matched = {}
    for name in names:
        own_name = name if name in own else by_folded_name.get(fold(name), name)
        matched[own_name] = name
    unmatched = sorted(set(own) ^ set(matched))
    if unmatched:
        raise InputError(
            f"Files that are read together need the same columns, but it differs from {first} in: "
            f"{listing(unmatched)}. Read them apart."
        )
    return matched
