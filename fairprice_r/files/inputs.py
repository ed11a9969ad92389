"""The files that a name stands for: one file, a folder, a pattern or standard input."""

import glob
import gzip
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from fairprice_r.errors import InputError, listing, warn
from fairprice_r.files.formats import READABLE, STANDARD, extension

_SIGNATURES = {
    ".parquet": (b"PAR1",),
    ".arrow": (b"ARROW1", b"\xff\xff\xff\xff"),
    ".xlsx": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    ".rds": (b"RDX", b"X\n\0", b"BZh", b"\xfd7zXZ"),
}


@dataclass(frozen=True)
class File:
    path: Path
    name: str
    """For messages."""
    partition: dict[str, str | None] = field(default_factory=dict)
    """Columns that its folders give, as in Region=North/part.0.parquet."""


def is_pattern(source: str | Path) -> bool:
    return bool(re.search(r"[*?[]", str(source))) and not Path(source).expanduser().exists()


def files(source: str | Path) -> list[File]:
    """In the order of their names, with part.2 before part.10."""
    path = Path(source).expanduser()
    if path.is_dir():
        root, found = path, [p for p in path.rglob("*") if not _is_hidden(p.relative_to(path))]
    elif is_pattern(source):
        root, found = Path(path.anchor), list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        found = [one for one in found if not _is_hidden(Path(one.name))]
    else:
        return [File(path, str(source))]
    found = sorted((one for one in found if not one.is_dir()), key=_natural)
    if others := [one for one in found if extension(one) not in READABLE]:
        warn(f"Left out files that are no tables: {listing(others, 5)}.")
    if len(others) == len(found):
        raise InputError(f"There is no table in {source}. Check the name, or name a file.")
    return [
        File(one, str(one), _partition(one.relative_to(root))) for one in found if one not in others
    ]


def states(files: list[File]) -> list[tuple[int, int] | None]:
    """What changes when a file does."""
    stats = (file.path.stat() if file.path.exists() else None for file in files)
    return [stat and (stat.st_size, stat.st_mtime_ns) for stat in stats]


def would_hold(source: str | Path, path: Path) -> bool:
    """Whether a file, once written, would be one of a folder's or a pattern's."""
    given, target = Path(source).expanduser().absolute(), path.expanduser().absolute()
    if given.is_dir():
        inside = target.resolve().is_relative_to(given.resolve())
        return inside and not _is_hidden(target.resolve().relative_to(given.resolve()))
    return is_pattern(source) and target.match(str(given))


def _is_hidden(path: Path) -> bool:
    """Spark and Dask keep notes in such files, and Excel its locks."""
    return any(part.startswith((".", "_", "~$")) for part in path.parts)


def _natural(path: Path) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", str(path)))]


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (map(unquote, folder.split("=", 1)) for folder in path.parent.parts if "=" in folder)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


@contextmanager
def opened(source: str | Path) -> Iterator[list[File]]:
    """`files`, where standard input or a pipe is first copied to a temporary file."""
    piped = str(source) != STANDARD and (str(source) == "/dev/stdin" or Path(source).is_fifo())
    if str(source) != STANDARD and not piped:
        yield files(source)
        return
    if not piped and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("DATA is -, but nothing is piped in. Pipe a table in, or name a file.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input")
        try:
            with (
                copy.open("wb") as file,
                Path(source).open("rb") if piped else nullcontext(sys.stdin.buffer) as stream,
            ):
                shutil.copyfileobj(stream, file)
        except OSError as error:
            raise InputError(
                f"Cannot keep standard input in {folder}: {error.strerror}. Set TMPDIR to a "
                "folder with room, or name a file."
            ) from None
        yield [File(copy.rename(copy.with_suffix(_suffix(copy))), "standard input")]


def _suffix(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(8)
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as packed:
        head = packed.read(8)
    return next((suffix for suffix, marks in _SIGNATURES.items() if head.startswith(marks)), ".csv")
