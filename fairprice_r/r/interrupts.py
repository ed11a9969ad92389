"""Ctrl-C while R runs: R is told to stop, and Python raises once R is back in one piece."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from types import FrameType
from typing import Any

_STOP_WATCHING = b"\0"  # No signal has this number.


class Held:
    """Runs the user's SIGINT handler as usual, but holds what it raises until the block ends.

    Python runs a handler inside rpy2's callbacks, where an exception is printed and lost.
    """

    def __init__(self) -> None:
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._handler: Any = signal.getsignal(signal.SIGINT) if on_main_thread else None
        self._raised: BaseException | None = None
        self._stop: Callable[[], None] | None = None

    def __enter__(self) -> "Held":
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._on_signal)
        return self

    def __exit__(self, *exception: object) -> None:
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._handler)
        if self._raised:
            raise self._raised

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        try:
            self._handler(number, frame)
        except BaseException as error:
            # The traceback would keep alive the frames that hold rpy2's objects.
            self._raised = error.with_traceback(None)
            if self._stop:
                self._stop()

    @contextmanager
    def calling(self, stop: Callable[[], None]) -> Iterator[None]:
        """Within this block, also call `stop` as soon as there is something to raise."""
        will_raise = self._handler is signal.default_int_handler and os.name == "posix"
        self._stop = stop
        try:
            if self._raised:
                stop()
            with _watched(stop) if will_raise else nullcontext():
                yield
        finally:
            self._stop = None


@contextmanager
def _watched(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` from another thread the moment SIGINT arrives.

    A handler has to wait until R polls for events, which a large fit does seconds apart. R looks
    at its own interrupt flag far more often, at every garbage collection.
    """
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    previous_wakeup = signal.set_wakeup_fd(writer)

    def watch() -> None:
        while True:
            number = os.read(reader, 1)
            if number == _STOP_WATCHING:
                return
            if number[0] == signal.SIGINT:
                stop()
            if previous_wakeup != -1:
                with suppress(OSError):
                    os.write(previous_wakeup, number)  # asyncio learns of signals this way

    watcher = threading.Thread(target=watch, name="fairprice-ctrl-c", daemon=True)
    try:
        watcher.start()
        yield
    finally:
        signal.set_wakeup_fd(previous_wakeup)
        if watcher.is_alive():
            os.write(writer, _STOP_WATCHING)
            watcher.join()
        os.close(reader)
        os.close(writer)
