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
_POLL_SECONDS = 0.1
# For how many polls a call may stand still in polars: with the process idle, and in any case.
_IDLE_POLLS = 5
_BUSY_POLLS = 200
# For how many polls a trial of polars' pools is awaited.
_TRIAL_POLLS = 20


def _has_pools() -> bool:
    return any(library in sys.modules for library in _HAVE_POOLS)


def _was_forked() -> bool:
    """For a process that imports this package only after the fork."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        multiprocessing = sys.modules.get("multiprocessing")
        return multiprocessing is not None and multiprocessing.parent_process() is not None
    flags = int(fields[6])
    return bool(flags & _FORKED_WITHOUT_EXEC)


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
        for _ in range(_TRIAL_POLLS):
            wait([_trial], _POLL_SECONDS)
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
    """Do the work on a new thread, and try polars' pools whenever it stands still in polars."""
    outcome, thread = _start(work)
    last_frame = None
    still_polls = 0
    cpu_at_last_move = time.process_time()
    while not wait([outcome], _POLL_SECONDS).done:
        frame = _frame_in_polars(thread)
        if frame is None or frame is not last_frame:
            last_frame = frame
            still_polls = 0
            cpu_at_last_move = time.process_time()
            continue
        still_polls += 1
        cpu_seconds = time.process_time() - cpu_at_last_move
        is_idle = cpu_seconds < 0.05 * still_polls * _POLL_SECONDS
        if still_polls >= (_IDLE_POLLS if is_idle else _BUSY_POLLS):
            require_polars()
    return outcome.result()


def _frame_in_polars(thread: threading.Thread) -> FrameType | None:
    frame = sys._current_frames().get(thread.ident or 0)
    if frame and frame.f_globals.get("__name__", "").startswith("polars."):
        return frame
    return None
