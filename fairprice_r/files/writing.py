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
        target = path.resolve()
        if target.is_dir():
            problem = "it is a folder. Name a file in it"
        elif not target.parent.is_dir():
            problem = f"there is no folder {target.parent}. Create it, or choose another"
        elif target.exists() and any(Path(i).exists() and target.samefile(i) for i in inputs):
            problem = "it is also an input, which is never overwritten. Choose another name"
        elif target.exists() and not target.is_file():
            problem = "it is a device or a pipe. Name an ordinary file"
        elif not os.access(target.parent, os.W_OK | os.X_OK):
            problem = f"the folder {target.parent} is read-only. Choose another"
        elif target.exists() and not os.access(target, os.W_OK):
            problem = "the file is read-only. Change its permissions, or choose another name"
        else:
            return
    except (OSError, RuntimeError) as error:  # RuntimeError is a loop of links.
        raise _unwritable(path, error) from error
    raise InputError(f"Cannot write {path}: {problem}.")


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a temporary sibling to write, which becomes `path` if the block ends without error."""
    check_output(path)
    target = Path(path).expanduser().resolve()  # A link stays a link; what it points to changes.
    # Hidden and without the real extension, so that no pattern picks up what a kill leaves.
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.part")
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

    A dict of tables becomes the sheets of an .xlsx workbook. A named pandas index is kept.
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
    named = is_pandas(frame) and any(n is not None and n not in frame for n in frame.index.names)
    return to_polars(frame.reset_index() if named else frame)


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
            yield (draft := Path(folder, "output"))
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
