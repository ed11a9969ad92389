"""Pricing Parquet files on a Dask cluster. Workers read and write shared storage, and need no R."""

import asyncio
import logging
import math
import os
import time
import warnings
from collections.abc import Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r import progress
from fairprice_r.batch import local
from fairprice_r.batch.order import Order
from fairprice_r.batch.tally import Tally
from fairprice_r.errors import FairpriceError, InputError, optional, warn
from fairprice_r.files.folders import beside, staged_folder
from fairprice_r.files.formats import extension, is_text
from fairprice_r.files.streaming import CHUNK_ROWS, Stream
from fairprice_r.files.writing import staged
from fairprice_r.version import __version__

TASK_ROWS = 1 << 21
_PATIENCE = 30  # In seconds, for the scheduler and, by default, for a worker.
_WAIT_VARIABLE = "FAIRPRICE_WORKER_WAIT"
_MARK = "_fairprice"


@dataclass(frozen=True)
class _Task:
    """Pricing some rows of one file into one part of the output, on a worker."""

    stream: Stream
    types: pl.Schema
    part: Path

    @property
    def rejects(self) -> Path:
        return self.part.with_name(f".rejects.{self.part.name}")

    def run(self, order: Order, version: str) -> Tally:
        """Running it again after a worker's death writes the same files again."""
        if version != __version__:
            raise InputError(
                f"A worker has fairprice-r {__version__}, but this machine has {version}. Install "
                "the same on all."
            )
        if not self.part.parent.is_dir():
            raise InputError(
                f"A worker cannot see {self.part.parent}. Put `out` on shared storage."
            )
        with ExitStack() as outputs:
            pieces = self.stream.pieces(order.columns, self.types)
            rejects = self.rejects if order.rejecting else None
            return local.write(order, pieces, self.part, rejects, outputs)


def price(
    order: Order, stream: Stream, address: str, out: Path, rejects: Path | None, outputs: ExitStack
) -> Tally:
    """Price a stream on the cluster whose scheduler is at `address`.

    `out` is a table, or without an extension a folder of Parquet files in the input's order.
    """
    are_parquet_files = all(
        reader.kind == "parquet" and reader.name != "standard input" for reader in stream.readers
    )
    if not stream.files or not are_parquet_files:
        raise InputError(
            "`scheduler` prices Parquet files on shared storage. Leave it out, or convert DATA."
        )
    optional("distributed", "dask", "`scheduler`")
    as_folder = not (extension(out) or is_text(out))
    if as_folder and any(f.path.resolve().is_relative_to(out.resolve()) for f in stream.files):
        raise InputError(
            f"{out} holds the input, which is never overwritten. Choose another `out`."
        )
    folder = outputs.enter_context(staged_folder(out, _MARK) if as_folder else beside(out))
    types = stream.common_types(order.columns, order.texts)
    spans = stream.split(TASK_ROWS)
    tasks = [_Task(span, types, folder / f"part.{i:06}.parquet") for i, span in enumerate(spans)]
    tally = Tally()
    for task_tally in _run(tasks, order, address):
        tally.add(task_tally)
    if rejects:
        outputs.enter_context(staged(_chunks([task.rejects for task in tasks]), rejects))
    if not as_folder:
        with progress.step("Joining the parts"):
            outputs.enter_context(staged(_chunks([task.part for task in tasks]), out))
    for leftover in folder.glob(".*"):  # With the drafts of workers that died.
        leftover.unlink(missing_ok=True)
    return tally


def _chunks(parts: list[Path]) -> Iterator[pl.DataFrame]:
    for part in parts:
        table = pl.scan_parquet(part, glob=False, hive_partitioning=False)
        yield table.head(0).collect()  # So that a table with no rows still has its columns.
        yield from table.collect_batches(chunk_size=CHUNK_ROWS)


def _run(tasks: list[_Task], order: Order, address: str) -> list[Tally]:
    patience = _seconds_to_wait_for_a_worker()
    with (
        _connected(address) as client,
        progress.step("Pricing on the cluster", len(tasks)) as advance,
    ):
        # A task, not scattered data, so that the tariff outlives the worker that holds it.
        shared = client.submit(replace, order, pure=False)
        results = [
            _fetched(client, client.submit(_Task.run, task, shared, __version__, pure=False))
            for task in tasks
        ]
        pending = set(results)
        while pending:
            done, pending = futures.wait(pending, timeout=1, return_when=futures.FIRST_COMPLETED)
            for result in done:
                result.result()
                advance(1)
            if not done and not client.nthreads():
                _wait_for_a_worker(client, address, patience)
        return [result.result() for result in results]


def _fetched(client: Any, submitted: Any) -> futures.Future[Tally]:
    """Fetch a task's result as soon as it is ready.

    Dask's own futures leave results on the workers, so that asking for one blocks once those have
    gone. Its executor does fetch them, but fails if a worker leaves just as its result arrives.
    """

    async def fetch() -> Any:
        return await client.gather(submitted, asynchronous=True)

    return asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)


def _seconds_to_wait_for_a_worker() -> float:
    text = os.environ.get(_WAIT_VARIABLE) or str(_PATIENCE)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(
            f"{_WAIT_VARIABLE} must be a number of seconds, 0 or more, but it is {text!r}. "
            f"Unset it to wait {_PATIENCE} seconds."
        )
    return seconds


def _wait_for_a_worker(client: Any, address: str, seconds: float) -> None:
    warn(f"The cluster at {address} has no worker. Waiting up to {seconds:g} seconds for one.")
    deadline = time.monotonic() + seconds
    while not client.nthreads():
        if time.monotonic() >= deadline:
            raise FairpriceError(
                f"The cluster at {address} has had no worker for {seconds:g} seconds, so no prices "
                f"were written. Start one with `dask worker {address}` and price again, or set "
                f"{_WAIT_VARIABLE} to the seconds that a new worker takes to arrive."
            )
        time.sleep(0.2)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    import distributed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            with distributed.Client(address, timeout=_PATIENCE, set_as_default=False) as client:
                yield client
    except FairpriceError:
        raise
    except Exception as error:
        # Dask reports a lost scheduler, dying workers and a missing package each in its own way.
        raise FairpriceError(
            f"The cluster at {address} did not finish: {type(error).__name__}: {str(error)[:300]}\n"
            "Check the address, that it has workers, and that each has fairprice-r and enough "
            "memory."
        ) from None
