"""Overlapping the stages of a stream on all cores, with only a few items in memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

# More threads would hold more items, and Python's lock leaves them little to gain.
_MOST_THREADS = 4


def ahead(items: Iterable[T]) -> Iterator[T]:
    """Make the next item while the caller works on this one."""
    boxed = ([item] for item in items)
    with ThreadPoolExecutor(1) as pool:
        coming: Future[list[T]] = pool.submit(next, boxed, [])
        while box := coming.result():
            coming = pool.submit(next, boxed, [])
            yield box.pop()


def mapped(work: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """In the items' order."""
    count = min(os.cpu_count() or 1, _MOST_THREADS)
    pending: deque[Future[U]] = deque()
    with ThreadPoolExecutor(count) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
