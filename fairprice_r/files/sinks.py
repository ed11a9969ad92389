"""Writing a table in each format, a chunk at a time."""

import gzip
import io
import os
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain
from pathlib import Path
from queue import Empty, Full, Queue
from typing import Any

import polars as pl

from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.files.flattening import flattened, is_flat
from fairprice_r.files.formats import WRITABLE

# What a spreadsheet would run on opening a CSV. A band such as "-25" or "+65" is harmless.
_FORMULA = r"^\s*(?:=.|[-+@].*[(|!])"


def write_chunks(chunks: Iterable[pl.DataFrame], draft: Path, suffix: str, name: str) -> None:
    """There is at least one chunk. `name` is for messages."""
    rest, kind = iter(chunks), WRITABLE[suffix]
    first = next(rest)
    every = chain([first], rest)
    if kind == "text":
        _text(map(flattened, every), draft, suffix, name)
    elif kind == "excel":
        from fairprice_r.files.excel_writer import gathered, write_workbook

        write_workbook({"Sheet1": gathered(map(flattened, every))}, draft)
    else:
        _columnar(every, first.schema, draft, kind)


def require_flat(frame: pl.DataFrame, name: str | Path) -> None:
    unfit = [f"{column} ({dtype})" for column, dtype in frame.schema.items() if not is_flat(dtype)]
    if unfit:
        raise InputError(
            f"A cell of {name} holds a number, a date or text, which these columns do not: "
            f"{listing(unfit)}. Leave them out, or write Parquet."
        )


def _columnar(chunks: Iterator[pl.DataFrame], schema: pl.Schema, draft: Path, kind: str) -> None:
    from polars.io.plugins import register_io_source

    waiting: Queue[pl.DataFrame | None] = Queue(2)
    over, idle = threading.Event(), threading.Event()
    idle.set()

    def source(*_: Any) -> Iterator[pl.DataFrame]:
        idle.clear()
        try:
            while not over.is_set():
                with suppress(Empty):
                    if (frame := waiting.get(timeout=0.1)) is None:
                        return
                    yield frame
        finally:
            idle.set()

    table = register_io_source(source, schema=schema, validate_schema=True)
    # polars pulls its chunks. It does so in another thread, so that this one hears signals.
    with ThreadPoolExecutor(1) as pool:
        if kind == "parquet":
            sink = pool.submit(table.sink_parquet, draft)
        else:
            # R's arrow and older readers do not know polars' own string layout.
            sink = pool.submit(table.sink_ipc, draft, compat_level=pl.CompatLevel.oldest())
        try:
            for frame in chain(chunks, [None]):
                while not sink.done():
                    with suppress(Full):
                        waiting.put(frame, timeout=0.1)
                        break
                else:
                    break
            sink.result()
        except BaseException:
            # A thread of polars' that is still in Python when the process ends would abort it.
            over.set()
            idle.wait(2)
            time.sleep(0.1)
            raise


def _text(chunks: Iterator[pl.DataFrame], draft: Path, suffix: str, name: str) -> None:
    formulas, example = 0, ""
    with draft.open("wb") as plain:
        file: Any = plain
        if suffix.endswith(".gz"):
            file = gzip.GzipFile("", "wb", compresslevel=3, fileobj=plain, mtime=0)
        with file:
            for number, frame in enumerate(chunks):
                buffer = io.BytesIO()
                frame.write_csv(
                    buffer,
                    include_header=not number,
                    separator="," if suffix.startswith(".csv") else "\t",
                    # Alone on its line, a missing value would pass for a blank line.
                    null_value='""' if frame.width == 1 else "",
                )
                file.write(data := buffer.getvalue())
                if hasattr(os, "posix_fadvise"):  # Start on the disk now, not in the last flush.
                    os.posix_fadvise(plain.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                if any(mark in data for mark in (b"=", b"(", b"|", b"!")):
                    found = _formulas(frame, with_header=not number)
                    formulas, example = formulas + len(found), example or found.first() or ""
    if formulas:
        # CSV has no way to mark a cell as text, and escaping would change it for other readers.
        warn(
            f"{name} has {counted(formulas, 'cell')} of text that a spreadsheet would run as a "
            f'formula, such as "{str(example)[:40]}". Write .xlsx for use in a spreadsheet.'
        )


def _formulas(frame: pl.DataFrame, with_header: bool) -> Any:
    header = pl.Series(frame.columns * with_header, dtype=pl.String)
    kinds = (pl.String, pl.Enum, pl.Categorical)
    texts = [column.alias("").cast(pl.String) for column in frame if column.dtype in kinds]
    return pl.concat([text.filter(text.str.contains(_FORMULA)) for text in [header, *texts]])
