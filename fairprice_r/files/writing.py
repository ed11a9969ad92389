"""Output that appears whole or not at all."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.data.forks import guarded, require_polars
from fairprice_r.data.frames import Frame, is_pandas, to_polars
from fairprice_r.errors import InputError, listing
from fairprice_r.files.formats import STANDARD, WRITABLE, extension, output_suffix
from fairprice_r.files.sinks import require_flat, write_chunks


def check_output(path: str | Path, *, inputs: Iterable[Path] = (), table: bool = False) -> None:
    """Refuse an output that cannot or must not be written, before long work starts."""
    path = Path(path).expanduser()
    if str(path) == STANDARD:
        if table:
            return
        raise InputError("Only a table can go to standard output. Name a file.")
    if table and extension(path) not in WRITABLE:
        raise InputError(
            f"The extension gives a table's format, and {path.name or path} has none that can be "
            f"written. End the name in one of {listing(WRITABLE)}."
        )
    try:
        obstacle = _obstacle(path.resolve(), inputs)
    except (OSError, RuntimeError) as error:  # RuntimeError is a loop of links.
        raise _unwritable(path, error) from error
    if obstacle:
        raise InputError(f"Cannot write {path}: {obstacle}.")


def _obstacle(target: Path, inputs: Iterable[Path]) -> str | None:
    """Why a file cannot be written, with the remedy."""
    if target.is_dir():
        return "it is a folder. Name a file in it"
    if not target.parent.is_dir():
        return f"there is no folder {target.parent}. Create it, or choose another"
    if target.exists() and any(Path(one).exists() and target.samefile(one) for one in inputs):
        return "it is also an input, which is never overwritten. Choose another name"
    if target.exists() and not target.is_file():
        return "it is a device or a pipe. Name an ordinary file"
    if not os.access(target.parent, os.W_OK | os.X_OK):
        return f"the folder {target.parent} is read-only. Choose another"
    if target.exists() and not os.access(target, os.W_OK):
        return "the file is read-only. Change its permissions, or choose another name"
    return None


def draft_name(target: Path) -> Path:
    """A hidden sibling without the real extension, so that no pattern finds what a kill leaves."""
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a temporary sibling to write, which becomes `path` if the block ends without error."""
    check_output(path)
    target = Path(path).expanduser().resolve()  # A link stays a link; what it points to changes.
    draft = draft_name(target)
    try:
        # Not tempfile: its files are private, and an output should follow the user's umask.
        draft.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, draft)
        yield draft
        _flush(draft, os.O_RDWR)
        draft.replace(target)
        with suppress(OSError):  # Windows and some network drives cannot flush a folder.
            _flush(target.parent, os.O_RDONLY)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with suppress(OSError):
            draft.unlink()


@guarded
def write_table(frame: "Frame | Mapping[str, Frame]", path: str | Path) -> None:
    """Write a table in the format that the extension names, whole or not at all.

    Args:
        frame: A polars or pandas frame; a named pandas index is kept. A dict of frames becomes the
            sheets of an .xlsx workbook.
        path: Ends in .csv, .tsv or .txt, each perhaps with .gz, or in .parquet, .pq, .arrow,
            .feather, .ipc or .xlsx. "-" writes CSV to standard output.

    Raises:
        InputError: The extension is none of these, the file cannot be written, or the format
            cannot hold the table, as CSV cannot hold a column of lists.

    >>> prices = pl.DataFrame({"Policy": ["007"], "unaware": [0.125]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_table(prices, Path(folder, "prices.csv"))
    ...     Path(folder, "prices.csv").read_text().splitlines()
    ['Policy,unaware', '007,0.125']
    """
    require_polars()
    if not isinstance(frame, Mapping):
        table = _with_index(frame)
        if WRITABLE.get(output_suffix(Path(path))) in ("text", "excel"):
            require_flat(table, path)
        with staged([table], path):
            return
    from fairprice_r.files.excel_writer import write_workbook

    check_workbook(path)
    sheets = {name: _with_index(sheet) for name, sheet in frame.items()}
    for sheet in sheets.values():
        require_flat(sheet, path)
    with atomic(path) as draft:
        write_workbook(sheets, draft)


def _with_index(frame: Any) -> pl.DataFrame:
    """As a polars frame, with a pandas index as columns if it has a name that no column has."""
    if is_pandas(frame):
        index_names = [name for name in frame.index.names if name is not None]
        if any(name not in frame for name in index_names):
            frame = frame.reset_index()
    return to_polars(frame)


def check_workbook(path: str | Path) -> None:
    if extension(Path(path)) != ".xlsx":
        raise InputError(f"Several tables need a workbook, unlike {path}. End the name in .xlsx.")


@contextmanager
def staged(chunks: Iterable[pl.DataFrame], path: str | Path) -> Iterator[None]:
    """Write a table now, but put it in its place only if the block ends without error.

    In a text file or a workbook, a column such as one of lists is written as text.
    """
    check_output(path, table=True)
    with _standard_output() if str(path) == STANDARD else atomic(path) as draft:
        try:
            write_chunks(chunks, draft, output_suffix(Path(path)), str(path))
        except pl.exceptions.PolarsError as error:  # How polars reports a full disk, at times.
            raise _unwritable(path, error) from error
        _flush(draft, os.O_RDWR)  # A full disk must show before any output takes its place.
        yield


@contextmanager
def _standard_output() -> Iterator[Path]:
    """The next program in a pipe, too, gets the whole table or nothing."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "output")
            yield draft
            with draft.open("rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
            sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise  # The reader has had enough, as head does, and click ends quietly.
    except OSError as error:
        raise _unwritable("standard output", error) from error


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _unwritable(path: str | Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
    return InputError(
        f"Cannot write {path}: {reason}. Check that the disk has room and that no other program "
        "holds the file, or choose another place."
    )
