"""Sharing a fit's passes over the rows among the processor's cores.

Work is cut up in the same way on any number of threads, and the pieces are put together in one
order. So the results are the same to the last bit.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from fairprice_r.record import Floats
from fairprice_r.threads import one_at_a_time

T = TypeVar("T")
U = TypeVar("U")

# A few arrays of this many numbers stay in a core's own cache.
_ROWS_AT_ONCE = 32_768
# On fewer rows, handing work to a thread takes as long as doing it.
_FEWEST_SHARED_ROWS = 100_000

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def threads_for(rows: int) -> Iterator[None]:
    """Take over the threads that BLAS may use, for a fit of so many rows.

    The matrices are small, so BLAS's threads would spend longer waiting for each other than
    working. Their number obeys OMP_NUM_THREADS, threadpoolctl, joblib and the process's affinity,
    and so ours does. No thread outlives the fit, which keeps forking safe.
    """
    count = min((library["num_threads"] for library in _blas().info()), default=os.cpu_count() or 1)
    is_shared = count > 1 and rows >= _FEWEST_SHARED_ROWS and not one_at_a_time.get()
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        token = _pool.set(pool if is_shared else None)
        try:
            yield
        finally:
            _pool.reset(token)


def each(work: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """The work's result for each item, on the fit's threads if it has any."""
    pool = _pool.get()
    if pool is None or len(items) < 2:
        return [work(item) for item in items]

    def alone(item: T) -> U:
        # A thread that waited for others of its own pool could wait for ever.
        _pool.set(None)
        return work(item)

    # The context carries numpy's `errstate`.
    futures = [pool.submit(copy_context().run, alone, item) for item in items]
    return [future.result() for future in futures]


def by_rows(function: np.ufunc, values: Floats) -> Floats:
    """A costly function of each value, such as `np.exp`."""
    result = np.empty(len(values))
    each(lambda rows: function(values[rows], out=result[rows]), stretches(len(values)))
    return result


def stretches(rows: int, width: int = 1) -> list[slice]:
    """The rows in stretches that fit the cache, even with so many columns."""
    step = max(_ROWS_AT_ONCE // max(width // 4, 1), 1)
    return [slice(start, start + step) for start in range(0, rows, step)]
