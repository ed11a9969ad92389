"""Working, or else refusing, in a process that was forked from one with pools of threads.

A forked child inherits the pools but none of their threads, so work handed to a pool waits for
ever. Much needs no pool, such as pricing clean rows, and whether polars wants one depends on the
data. So a public call in such a child runs on a thread of its own, while the caller watches it.
The new thread also gets a new pool from OpenMP, which LightGBM and XGBoost use.

The package imports this module before any fork, so it imports no library at the top.
"""

import contextvars
import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from types import FrameType
from typing import Any, ParamSpec, TypeVar

from fairprice_r import threads
from fairprice_r.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_HAVE_POOLS = ("polars", "lightgbm", "xgboost", "sklearn")
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC.
_GLANCE_SECONDS = 0.1
# How many glances a call may stand still in polars: with the process idle, and in any case.
_IDLE_GLANCES, _BUSY_GLANCES = 5, 200
_ANSWER_GLANCES = 20


def _has_pools() -> bool:
    return any(library in sys.modules for library in _HAVE_POOLS)


def _was_forked() -> bool:
    """For a process that imports this package only after the fork."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return "multiprocessing" in sys.modules and bool(
            sys.modules["multiprocessing"].parent_process()
        )
    return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)


_at_risk = _has_pools() and _was_forked()
_trial: Future[Any] | None = None


def _after_fork() -> None:
    global _at_risk, _trial
    _at_risk = _has_pools()
    _trial = None
    threads.one_at_a_time.set(False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    """Have a public function refuse where it would hang after a fork."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _at_risk or threads.one_at_a_time.get():
            return function(*args, **kwargs)
        return _watch(functools.partial(function, *args, **kwargs))

    return call


def require_polars() -> None:
    """Refuse at once if polars has lost its threads: for work that must not be left half done."""
    global _trial
    if not _at_risk:
        return
    if _trial is None:
        _trial, _ = _start(_use_polars_pools)
        for _ in range(_ANSWER_GLANCES):
            wait([_trial], _GLANCE_SECONDS)
    if not _trial.done() and not _polars_has_threads():
        raise InputError(
            "This needs polars' threads, which a process loses when it is forked after polars has "
            'been used. Start workers with multiprocessing.get_context("spawn") or "forkserver", '
            "or use threads."
        )


def _use_polars_pools() -> None:
    import polars as pl

    pl.DataFrame({"x": [2, 1], "y": [1, None]}).fill_null(0).group_by("x").sum().sort("x", "y")


def _polars_has_threads() -> bool:
    """Linux names each thread, which tells a slow pool from a lost one."""
    try:
        names = [path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")]
    except OSError:  # A thread has just ended.
        return False
    return any(name.rstrip() == b"polars-0" for name in names)


def _start(work: Callable[[], T]) -> tuple[Future[T], threading.Thread]:
    """Unlike an executor's thread, this one does not keep the process from ending if it hangs."""
    outcome: Future[T] = Future()

    def run() -> None:
        threads.one_at_a_time.set(True)
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True)
    thread.start()
    return outcome, thread


def _watch(work: Callable[[], T]) -> T:
    outcome, thread = _start(work)
    place, glances, used = None, 0, time.process_time()
    while not wait([outcome], _GLANCE_SECONDS).done:
        frame = _frame_in_polars(thread)
        if frame is None or frame is not place:
            place, glances, used = frame, 0, time.process_time()
            continue
        glances += 1
        is_idle = time.process_time() - used < 0.05 * glances * _GLANCE_SECONDS
        if glances >= (_IDLE_GLANCES if is_idle else _BUSY_GLANCES):
            require_polars()
    return outcome.result()


def _frame_in_polars(thread: threading.Thread) -> FrameType | None:
    frame = sys._current_frames().get(thread.ident or 0)
    if frame and frame.f_globals.get("__name__", "").startswith("polars."):
        return frame
    return None
