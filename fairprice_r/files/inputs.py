"""The files that a name stands for: one file, a folder, a pattern or standard input."""

import glob
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from fairprice_r.data.names import is_pattern
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.files import packing
from fairprice_r.files.formats import COMPRESSIONS, READABLE, STANDARD, extension

# Beside other tables, such a file is more likely a backup or a log than a part of the table.
_LAST_RESORTS = (".zip", ".dat", ".sas7bdat")


@dataclass(frozen=True)
class File:
    """One of the files that make up a table."""

    path: Path
    name: str
    """For messages."""
    partition: dict[str, str | None] = field(default_factory=dict)
    """Columns that its folders give, as in Region=North/part.0.parquet."""
    unpacked: Path | None = None
    """A temporary file with the table, if `path` is an archive."""
    options: dict[str, Any] = field(default_factory=dict)
    """Reading options that replace the user's, since the choice in an archive has used them."""

    @property
    def content(self) -> Path:
        return self.unpacked or self.path


def is_glob(source: str | Path) -> bool:
    """Whether a name has wildcards, and is not itself that of a file."""
    has_wildcards = glob.escape(str(source)) != str(source)
    return has_wildcards and not Path(source).expanduser().exists()


def files(source: str | Path) -> list[File]:
    """A folder's or a pattern's tables in the order of their names, with part.2 before part.10."""
    path = Path(source).expanduser()
    if path.is_dir():
        root = path
        found = [one for one in path.rglob("*") if not _is_hidden(one.relative_to(path))]
    elif is_glob(source):
        root = Path(path.anchor)
        matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        found = [one for one in matches if not _is_hidden(Path(one.name))]
    else:
        return [File(path, str(source))]
    found = sorted((one for one in found if not one.is_dir()), key=_natural_order)
    fallback = [one for one in found if extension(one) in _LAST_RESORTS]
    tables = [one for one in found if extension(one) in READABLE and one not in fallback]
    tables = tables or fallback
    if others := [one for one in found if one not in tables]:
        warn(f"Left out files that are no tables, or of another kind: {listing(others, 5)}.")
    if not tables:
        raise InputError(f"There is no table in {source}. Check the name, or name a file.")
    return [File(one, str(one), _partition(one.relative_to(root))) for one in tables]


def states(files: list[File]) -> list[tuple[int, int] | None]:
    """Each file's size and time of writing, which change when it does. None if it is gone."""
    return [_state(file.path) for file in files]


def _state(path: Path) -> tuple[int, int] | None:
    if not path.exists():
        return None
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def would_hold(source: str | Path, path: Path) -> bool:
    """Whether a file, once written, would be one of a folder's or a pattern's."""
    given = Path(source).expanduser().absolute()
    target = path.expanduser().absolute()
    if given.is_dir():
        inside = target.resolve().is_relative_to(given.resolve())
        return inside and not _is_hidden(target.resolve().relative_to(given.resolve()))
    return is_glob(source) and target.match(str(given))


def _is_hidden(path: Path) -> bool:
    """Spark and Dask keep notes in such files, and Excel its locks."""
    return any(part.startswith((".", "_", "~$")) for part in path.parts)


def _natural_order(path: Path) -> list[str | int]:
    parts = re.split("([0-9]+)", str(path))  # Text and digits, by turns.
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _partition(path: Path) -> dict[str, str | None]:
    """The columns that a path's folders give, as Hive and Spark write them."""
    columns: dict[str, str | None] = {}
    for folder in path.parent.parts:
        if "=" not in folder:
            continue
        name, value = map(unquote, folder.split("=", 1))
        if is_pattern(name):
            name += " (folder)"
            warn(f"Renamed a folder's column whose name is a pattern: {name}.")
        columns[name] = None if value == "__HIVE_DEFAULT_PARTITION__" else value
    return columns


@contextmanager
def opened(source: str | Path, sheet: str | int | None = None) -> Iterator[list[File]]:
    """`files`, with a temporary copy of standard input, of a pipe or of an archive's table."""
    with ExitStack() as stack:

        def scratch() -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory()))

        is_piped = str(source) in (STANDARD, "/dev/stdin") or Path(source).is_fifo()
        found = [_copied(source, scratch())] if is_piped else files(source)
        yield [_unpacked(file, scratch(), sheet) if _is_packed(file) else file for file in found]


def _copied(source: str | Path, folder: Path) -> File:
    is_standard = str(source) == STANDARD
    if is_standard and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("DATA is -, but nothing is piped in. Pipe a table in, or name a file.")
    copy = folder / "input"
    try:
        with (
            copy.open("wb") as file,
            nullcontext(sys.stdin.buffer) if is_standard else Path(source).open("rb") as stream,
        ):
            shutil.copyfileobj(stream, file)
    except OSError as error:
        raise InputError(
            f"Cannot keep standard input in {folder}: {error.strerror}. Set TMPDIR to a "
            "folder with room, or name a file."
        ) from None
    return File(_with_extension(copy), "standard input")


def _with_extension(path: Path) -> Path:
    return path.rename(path.with_suffix(packing.sniffed(path) or ".txt"))


def _is_packed(file: File) -> bool:
    """Whether it has to be unpacked first. Text is unpacked as it is read."""
    suffix = extension(file.path)
    if suffix in READABLE:
        return False
    return suffix.endswith((".zip", *COMPRESSIONS)) and file.path.exists()


def _unpacked(file: File, folder: Path, sheet: str | int | None) -> File:
    with naming(file.name):
        if extension(file.path) == ".zip" and packing.sniffed(file.path) != ".xlsx":
            table, member, sheet = packing.unzip(file.path, folder, sheet)
            file = replace(file, name=f"{file.name}/{member}", options={"sheet": sheet})
        else:
            table = folder / f"table{Path(file.path.stem).suffix}"
            packing.decompress(file.path, table)
    if extension(table) not in READABLE:
        table = _with_extension(table)
    return replace(file, unpacked=table)


@contextmanager
def naming(source: str | Path) -> Iterator[None]:
    """Put the file's name before whatever goes wrong in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {source}. {error}") from error.__cause__
    except OSError as error:
        raise InputError(
            f"Cannot read {source}. {error.strerror or error}. Check its name and its permissions."
        ) from error
