"""Writing a table in each format, a chunk at a time."""

import gzip
import io
import os
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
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
    """Write at least one chunk to `draft`, in the format of `suffix`. `name` is for messages."""
    kind = WRITABLE[suffix]
    later = iter(chunks)
    first = next(later)
    chunks = chain([first], later)
    if kind == "text":
        _write_text(map(flattened, chunks), draft, suffix, name)
    elif kind == "excel":
        from fairprice_r.files.excel_writer import gathered, write_workbook

        write_workbook({"Sheet1": gathered(map(flattened, chunks))}, draft)
    else:
        _write_columnar(chunks, first.schema, draft, kind)


def require_flat(frame: pl.DataFrame, name: str | Path) -> None:
    unfit = [f"{column} ({dtype})" for column, dtype in frame.schema.items() if not is_flat(dtype)]
    if unfit:
        raise InputError(
            f"A cell of {name} holds a number, a date or text, which these columns do not: "
            f"{listing(unfit)}. Leave them out, or write Parquet."
        )


def _write_columnar(
    chunks: Iterator[pl.DataFrame], schema: pl.Schema, draft: Path, kind: str
) -> None:
    """Write Parquet or Arrow with polars, which is quicker than pyarrow and takes every type."""
    from polars.io.plugins import register_io_source

    waiting: Queue[pl.DataFrame | None] = Queue(2)  # None marks the end.
    cancelled = threading.Event()
    idle = threading.Event()
    idle.set()

    def source(*_: Any) -> Iterator[pl.DataFrame]:
        idle.clear()
        try:
            while not cancelled.is_set():
                with suppress(Empty):
                    frame = waiting.get(timeout=0.1)
                    if frame is None:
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
                if not _hand_over(frame, waiting, sink):
                    break
            sink.result()
        except BaseException:
            # A thread of polars' that is still in Python when the process ends would abort it.
            cancelled.set()
            idle.wait(2)
            time.sleep(0.1)
            raise


def _hand_over(frame: pl.DataFrame | None, waiting: Queue[Any], sink: Future[Any]) -> bool:
    """Wait for room in the queue. False if the sink has stopped, and so never will make room."""
    while not sink.done():
        with suppress(Full):
            waiting.put(frame, timeout=0.1)
            return True
    return False


def _write_text(chunks: Iterator[pl.DataFrame], draft: Path, suffix: str, name: str) -> None:
    formulas = 0
    example = ""
    with draft.open("wb") as plain:
        file: Any = plain
        if suffix.endswith(".gz"):
            file = gzip.GzipFile("", "wb", compresslevel=3, fileobj=plain, mtime=0)
        with file:
            for number, frame in enumerate(chunks):
                buffer = io.BytesIO()
                frame.write_csv(
                    buffer,
                    include_header=number == 0,
                    separator="," if suffix.startswith(".csv") else "\t",
                    # Alone on its line, a missing value would pass for a blank line.
                    null_value='""' if frame.width == 1 else "",
                )
                data = buffer.getvalue()
                file.write(data)
                if hasattr(os, "posix_fadvise"):  # Start on the disk now, not in the last flush.
                    os.posix_fadvise(plain.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                if any(mark in data for mark in (b"=", b"(", b"|", b"!")):
                    found = _formulas(frame, with_header=number == 0)
                    formulas += len(found)
                    if not example and len(found):
                        example = found[0]
    if formulas:
        # CSV has no way to mark a cell as text, and escaping would change it for other readers.
        warn(
            f"{name} has {counted(formulas, 'cell')} of text that a spreadsheet would run as a "
            f'formula, such as "{example[:40]}". Write .xlsx for use in a spreadsheet.'
        )


def _formulas(frame: pl.DataFrame, with_header: bool) -> pl.Series:
    """The cells of text that a spreadsheet would run."""
    header = pl.Series(frame.columns if with_header else [], dtype=pl.String)
    kinds = (pl.String, pl.Enum, pl.Categorical)
    texts = [column.alias("").cast(pl.String) for column in frame if column.dtype in kinds]
    return pl.concat([text.filter(text.str.contains(_FORMULA)) for text in [header, *texts]])
