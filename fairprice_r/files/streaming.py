"""Reading files a chunk at a time, in bounded memory, as one table."""

from collections.abc import Collection, Iterator, Sequence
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
from fairprice_r.files.readers import Reader, damage

CHUNK_ROWS, BLOCK_BYTES = 1 << 17, 1 << 23


@dataclass(frozen=True)
class Piece:
    chunk: Chunk
    file: File | None
    start: int
    """The rows of its file that come before it."""
    size: int
    """The bytes of its file that it stands for."""
    places: Places | None = None
    """Where the user's program shows its rows, by their positions in the file."""


class Stream:
    """Files with the same columns, in any order. The first file's names and order are kept."""

    def __init__(
        self,
        files: Sequence[File],
        options: dict[str, Any],
        rows: range | None = None,
        whole: bool = False,
    ) -> None:
        """With `whole`, each file is one piece."""
        self.files, self.options, self.rows, self.whole = files, options, rows, whole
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
            with naming(file.name), damage(reader.kind):
                rows = range(reader.scan().select(pl.len()).collect().item())
            shared = [replace(file, path=file.path.absolute())]
            streams += [
                Stream(shared, {}, rows[i : i + most]) for i in range(0, len(rows) or 1, most)
            ]
        return streams

    def pieces(
        self, needed: Collection[str] | None, types: "pl.Schema | None" = None
    ) -> Iterator[Piece]:
        """With `types` from `common_types`, every piece has those. Else text stays text."""
        for piece, is_text in self._aligned(needed, list(types or ()), clean_all=types is not None):
            if types is None:
                yield piece
                continue
            given = piece.chunk.given
            columns = [
                cast(given[n] if kind == pl.String else _typed(piece, n, is_text, needed), kind)
                for n, kind in types.items()
            ]
            yield replace(piece, chunk=replace(piece.chunk, given=pl.DataFrame(columns)))

    def common_types(
        self,
        needed: Collection[str] | None,
        texts: Collection[str] = (),
        categories: Collection[str] = (),
    ) -> pl.Schema:
        """A type for each column that loses nothing. Text has to be read once to find it."""
        found: dict[str, list[Any]] = {}
        spellings: dict[str, pl.Series] = {}
        slow = any(reader.kind == "text" for reader in self.readers)
        step = progress.step if slow and not self.whole else progress.silent
        with step("Finding the columns' types", self.size) as advance:
            for piece, is_text in self._aligned(needed, [], clean_all=True, schema_only=True):
                kept = {column.name for column in pick(piece.chunk.given, texts, "--text").values()}
                for name in piece.chunk.given.columns:
                    kind = pl.String if name in kept else _typed(piece, name, is_text, needed).dtype
                    found.setdefault(name, []).append(kind)
                    if name in is_text and kind.is_numeric():
                        seen = spellings_of(piece.chunk.values[name])
                        spellings[name] = codes.sample(
                            pl.concat([spellings.get(name, seen[:0]), seen])
                        )
                advance(piece.size)
        types = {name: reduce(common, kinds) for name, kinds in found.items()}
        # Only the whole column shows codes: 1.1 may be in one chunk, and 1.10 in another.
        for name, seen in spellings.items():
            if is_among(name, categories):
                are_codes = codes.would_change_codes
            else:
                are_codes = (
                    codes.would_merge_codes if is_among(name, needed) else codes.look_like_codes
                )
            if are_codes(seen):
                types[name] = pl.String()
        return pl.Schema({n: pl.String() if kind == pl.Null else kind for n, kind in types.items()})

    def _aligned(
        self,
        needed: Collection[str] | None,
        names: list[str],
        clean_all: bool,
        schema_only: bool = False,
    ) -> Iterator[tuple[Piece, set[str]]]:
        for file, reader in zip(self.files, self.readers, strict=True):
            start = self.rows.start if self.rows else 0
            with naming(file.name):
                for chunk, size in self._chunks(reader, needed, clean_all, schema_only):
                    own = chunk.given.columns
                    extra = {
                        k: pl.lit(v, pl.String) for k, v in file.partition.items() if k not in own
                    }
                    names = names or [*own, *extra]
                    wanted = _matched([*own, *extra], names, self.files[0].name)
                    frames = (
                        f.with_columns(**extra).select(
                            pl.col(n).alias(wanted[n]) for n in wanted if n in f or n in extra
                        )
                        for f in (chunk.given, chunk.values)
                    )
                    is_text = {wanted[n] for n in (wanted if reader.kind == "text" else extra)}
                    given, values = frames
                    places = Places(reader.kind, chunk.shown_rows, start)
                    aligned = Chunk(given, values, chunk.shown_rows)
                    yield Piece(aligned, file, start, size, places), is_text
                    start += len(chunk.given)

    def _chunks(
        self,
        reader: Reader,
        needed: Collection[str] | None,
        clean_all: bool,
        schema_only: bool,
    ) -> Iterator[tuple[Chunk, int]]:
        size = reader.path.stat().st_size
        if reader.kind == "text" and not self.whole:
            with reader.path.open("rb") as file:
                done = 0
                for chunk in reader.text().chunks(file, BLOCK_BYTES, needed, clean_all):
                    yield chunk, file.tell() - done
                    done = file.tell()
            return
        is_columnar = reader.kind in ("parquet", "arrow")
        if not is_columnar or (self.whole and not schema_only):
            chunk = reader.whole(needed)
            if reader.kind == "excel" or self.whole:
                read = [column for column in chunk.values if is_among(column.name, needed)]
                chunk = replace(chunk, given=chunk.given.with_columns(read))
            yield chunk, size
            return
        with damage(reader.kind):
            table = reader.scan()
            table = table.slice(self.rows.start, len(self.rows)) if self.rows else table
            rows = 0 if schema_only else table.select(pl.len()).collect().item()
            frames = (
                table.collect_batches(chunk_size=CHUNK_ROWS) if rows else [table.head(0).collect()]
            )
            for frame in frames:
                yield Chunk(frame, frame), size * len(frame) // rows if rows else size


def _typed(piece: Piece, name: str, is_text: set[str], needed: Collection[str] | None) -> pl.Series:
    if name not in is_text or name not in piece.chunk.values:
        return piece.chunk.given[name]
    return from_text(piece.chunk.given[name], piece.chunk.values[name], is_among(name, needed))


def _matched(own: list[str], names: list[str], first: str) -> dict[str, str]:
    """From a file's names to those of the first file, in the first file's order."""
    folded = {fold(name): name for name in own}
    matched = {name if name in own else folded.get(fold(name), name): name for name in names}
    if odd := sorted(set(own) ^ set(matched)):
        raise InputError(
            f"Files that are read together need the same columns, but it differs from {first} in: "
            f"{listing(odd)}. Read them apart."
        )
    return matched
