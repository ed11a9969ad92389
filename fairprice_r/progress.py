"""How long work says what it is doing. The library is silent until a caller installs a display."""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Advance = Callable[[int], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]


def silent(label: str, total: int | None) -> AbstractContextManager[Advance]:
    return nullcontext(lambda done: None)


_display: ContextVar[Display] = ContextVar("display", default=silent)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Within this block, have `display` show each step."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def step(label: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Mark a stretch of work. Call what it yields with each number of units done."""
    return _display.get()(label, total)


def track(items: Collection[T], label: str) -> Iterator[T]:
    """Go through items as one step, with a unit for each."""
    with step(label, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
