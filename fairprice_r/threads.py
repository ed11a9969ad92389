"""Overlapping the stages of a stream on all cores, with only a few items in memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

# More threads would hold more items, and Python's lock leaves them little to gain.
_MOST_THREADS = 4

one_at_a_time = ContextVar("one_at_a_time", default=False)
"""Keeps all work on the caller's thread, where that is watched for a hang."""


def ahead(items: Iterable[T]) -> Iterator[T]:
    """Make the next item while the caller works on this one."""
    if one_at_a_time.get():
        yield from items
        return
    # Each item comes in a list, so that an empty list can mark the end. Popping the item leaves
    # no reference here while the caller works on it.
    boxed = ([item] for item in items)
    with ThreadPoolExecutor(1) as pool:
        upcoming: Future[list[T]] = pool.submit(next, boxed, [])
        while box := upcoming.result():
            upcoming = pool.submit(next, boxed, [])
            yield box.pop()


def mapped(work: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """Do the work on several threads, and give the results in the items' order."""
    if one_at_a_time.get():
        yield from map(work, items)
        return
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    pending: deque[Future[U]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
