"""One request at a time to the embedded R.

rpy2's objects call into R when they are collected, from whichever thread that happens in. So none
outlives the lock: only numpy arrays and lists come in and go out.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

from fairprice_r.errors import RError
from fairprice_r.r import stack, startup
from fairprice_r.r.objects import Node, released
from fairprice_r.resources import resource

_SOURCES = ("bridge.R", "bridge_values.R", "bridge_state.R")
_LOAD = """function(files) {
  home <- new.env(parent = baseenv())
  for (file in files) eval(parse(file, keep.source = FALSE, encoding = "UTF-8"), home)
  home$serve
}"""

_starting = threading.Lock()
_forked = False
_serve: Any = None


def _after_fork() -> None:
    global _forked
    _forked = _forked or _starting.locked() or startup.is_running()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def start() -> None:
    """Make R ready for `exchange`, or raise RError with the remedy."""
    # Before any lock: a thread that held one at the fork is not here to release it.
    if _forked:
        raise RError(
            "R cannot be used in a process that was forked after R started. Start workers "
            'with multiprocessing.get_context("spawn"), or use threads.'
        )
    # R cannot be started twice, so Ctrl-C waits until it is up.
    with _starting, _interrupts_held(lambda: None):
        startup.start()


def exchange(script: Node, function: Node, arguments: Node) -> list[Any]:
    """Have `serve` in r_scripts/bridge.R carry out a request, and give its reply.

    Call `start` first.
    """
    from rpy2.rinterface_lib import openrlib

    rlib = openrlib.rlib

    def interrupt_r(pending: int = 1) -> None:
        if os.name == "nt":
            rlib.UserBreak = pending
        else:
            rlib.R_interrupts_pending = pending

    # rpy2's own lock, so that the user's rpy2 code can take turns with ours.
    with openrlib.rlock, _stack_checked(rlib), _console(silent=script is not None):
        try:
            with _interrupts_held(interrupt_r):
                reply = _request(script, function, arguments)
        finally:
            interrupt_r(0)
    if isinstance(reply, str):
        raise RError(f"R stopped: {reply}")
    return reply


def _request(script: Node, function: Node, arguments: Node) -> list[Any] | str:
    global _serve
    from rpy2 import rinterface

    keys = np.array([released.popleft() for _ in range(len(released))], np.int32)
    try:
        if _serve is None:
            files = [str(resource("r_scripts", name)) for name in _SOURCES]
            load = rinterface.baseenv["eval"](rinterface.parse(_LOAD), rinterface.baseenv)
            _serve = load(rinterface.StrSexpVector(files))
        return _take(_serve(*map(_give, (script, function, arguments, keys))))
    except rinterface.embedded.RRuntimeError as error:
        # Not raised from here, since its traceback would carry rpy2's objects past the lock.
        return str(error).strip()


def _give(part: Any) -> Any:
    from rpy2 import rinterface

    if part is None:
        return rinterface.NULL
    if isinstance(part, list):
        return rinterface.ListSexpVector([_give(item) for item in part])
    if isinstance(part, str):
        return rinterface.StrSexpVector([part])
    if isinstance(part, int):
        return rinterface.IntSexpVector([part])
    vector = {
        "f": rinterface.FloatSexpVector,
        "i": rinterface.IntSexpVector,
        "u": rinterface.ByteSexpVector,
    }[part.dtype.kind]
    return vector.from_memoryview(np.ascontiguousarray(part).data) if len(part) else vector([])


def _take(part: Any) -> Any:
    from rpy2 import rinterface
    from rpy2.rinterface_lib import openrlib

    types = rinterface.RTYPES
    if part.typeof == types.NILSXP:
        return None
    if part.typeof == types.VECSXP:
        return [_take(item) for item in part]
    if part.typeof == types.STRSXP:
        return part[0]
    # Not part.memoryview(), which raw vectors lack.
    dtype, address = {
        types.REALSXP: (np.float64, openrlib.REAL),
        types.INTSXP: (np.int32, openrlib.INTEGER),
        types.RAWSXP: (np.uint8, openrlib.RAW),
    }[part.typeof]
    array = np.empty(len(part), dtype)
    if array.size:
        openrlib.ffi.memmove(array.data, address(part.__sexp__._cdata), array.nbytes)
    return array


@contextmanager
def _interrupts_held(notify: Callable[[], None]) -> Iterator[None]:
    """On Ctrl-C, run the user's handler; if it raises, notify R and raise once R is back.

    Python runs a handler when R polls for events through rpy2's callback. An exception raised
    there would be printed and lost.
    """
    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return
    raised: list[BaseException] = []

    def handler(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException as error:
            # The traceback would keep alive the frames that hold rpy2's objects.
            raised.append(error.with_traceback(None))
            notify()

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if raised:
            raise raised[0]


@contextmanager
def _stack_checked(rlib: Any) -> Iterator[None]:
    """Point R's stack check at this thread. rpy2 turns it off, so deep recursion would crash."""
    before = rlib.R_CStackStart, rlib.R_CStackLimit
    if bounds := stack.bounds():
        rlib.R_CStackStart, rlib.R_CStackLimit = bounds[0], int(bounds[1] * 0.9)
    else:
        rlib.R_CStackLimit = 2 * sys.maxsize + 1
    try:
        yield
    finally:
        rlib.R_CStackStart, rlib.R_CStackLimit = before


@contextmanager
def _console(silent: bool) -> Iterator[None]:
    from rpy2.rinterface_lib import callbacks

    def writer(stream: Any) -> Callable[[str], object]:
        return (lambda text: None) if silent or stream is None else stream.write

    before = callbacks.consolewrite_print, callbacks.consolewrite_warnerror
    callbacks.consolewrite_print = writer(sys.stdout)
    callbacks.consolewrite_warnerror = writer(sys.stderr)
    try:
        yield
    finally:
        callbacks.consolewrite_print, callbacks.consolewrite_warnerror = before
