"""One request at a time to the embedded R.

rpy2's objects call into R when they are collected, from whichever thread that happens in. So none
outlives the lock: only numpy arrays and lists come in and go out.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fairprice_r.errors import RError
from fairprice_r.r import interrupts, stack, startup
from fairprice_r.r.objects import Node, released
from fairprice_r.resources import resource

_SOURCES = ("bridge.R", "bridge_values.R", "bridge_state.R")
_LOAD = """function(files) {
  home <- new.env(parent = baseenv())
  for (file in files) eval(parse(file, keep.source = FALSE, encoding = "UTF-8"), home)
  home
}"""
_USABLE_STACK = 0.9  # R needs the rest to report that it has run out.
_NO_STACK_LIMIT = 2 * sys.maxsize + 1  # R's (uintptr_t) -1.

_starting = threading.Lock()
_forked = False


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
    with _starting, interrupts.Held():
        startup.start()


def exchange(script: Node, function: Node, arguments: Node) -> list[Any]:
    """Have `serve` in r_scripts/bridge.R carry out a request, and give its reply.

    Call `start` first.
    """
    from rpy2.rinterface_lib import openrlib

    # rpy2's own lock, so that the user's rpy2 code can take turns with ours.
    with (
        openrlib.rlock,
        interrupts.Held() as ctrl_c,
        _stack_checked(openrlib.rlib),
        _console(silent=script is not None),
        _interrupts_suspended(),
        ctrl_c.calling(lambda: _set_interrupt(1)),
    ):
        reply = _request(script, function, arguments)
    if isinstance(reply, str):
        raise RError(f"R stopped: {reply}")
    return reply


def serialise(value: object) -> bytes:
    """Give what R's `serialize` makes of one of rpy2's objects."""
    from rpy2 import rinterface
    from rpy2.rinterface_lib import openrlib

    start()
    with openrlib.rlock, interrupts.Held():
        # In a list, since R would evaluate a call that was passed as it is.
        return _from_rpy2(
            _bridge()["serialise_first"](rinterface.ListSexpVector([value]))
        ).tobytes()


@functools.cache
def _bridge() -> Any:
    from rpy2 import rinterface

    load = rinterface.baseenv["eval"](rinterface.parse(_LOAD), rinterface.baseenv)
    return load(rinterface.StrSexpVector([str(resource("r_scripts", name)) for name in _SOURCES]))


def _request(script: Node, function: Node, arguments: Node) -> list[Any] | str:
    from rpy2.rinterface_lib.embedded import RRuntimeError

    released_keys = np.array([released.popleft() for _ in range(len(released))], np.int32)
    try:
        serve = _bridge()["serve"]
        return _from_rpy2(serve(*map(_to_rpy2, (script, function, arguments, released_keys))))
    except RRuntimeError as error:
        # Not raised from here, since its traceback would carry rpy2's objects past the lock.
        return str(error).strip()


def _to_rpy2(part: Any) -> Any:
    """Copy a node, or a part of one, into R's memory."""
    from rpy2 import rinterface

    if part is None:
        return rinterface.NULL
    if isinstance(part, list):
        return rinterface.ListSexpVector([_to_rpy2(item) for item in part])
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


def _from_rpy2(part: Any) -> Any:
    """Copy a node, or a part of one, out of R's memory."""
    from rpy2 import rinterface
    from rpy2.rinterface_lib import openrlib

    types = rinterface.RTYPES
    if part.typeof == types.NILSXP:
        return None
    if part.typeof == types.VECSXP:
        return [_from_rpy2(item) for item in part]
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


def _set_interrupt(pending: int) -> None:
    from rpy2.rinterface_lib import openrlib

    setattr(openrlib.rlib, "UserBreak" if os.name == "nt" else "R_interrupts_pending", pending)


@contextmanager
def _interrupts_suspended() -> Iterator[None]:
    """Let R act on an interrupt only where `serve` allows it.

    Otherwise one that came while we allocate a vector would make R jump to a prompt that does not
    exist, and crash. Nor may it cut short the putting back of the user's state.
    """
    suspend = _bridge()["suspend_interrupts"]
    before = bool(suspend(True)[0])
    try:
        yield
    finally:
        _set_interrupt(0)
        suspend(before)


@contextmanager
def _stack_checked(rlib: Any) -> Iterator[None]:
    """Point R's stack check at this thread. rpy2 turns it off, so deep recursion would crash."""
    old_start = rlib.R_CStackStart
    old_limit = rlib.R_CStackLimit
    bounds = stack.bounds()
    if bounds:
        rlib.R_CStackStart = bounds.highest_address
        rlib.R_CStackLimit = int(bounds.size * _USABLE_STACK)
    else:
        rlib.R_CStackLimit = _NO_STACK_LIMIT
    try:
        yield
    finally:
        rlib.R_CStackStart = old_start
        rlib.R_CStackLimit = old_limit


@contextmanager
def _console(silent: bool) -> Iterator[None]:
    """Send what R prints to Python's own streams, or nowhere."""
    from rpy2.rinterface_lib import callbacks

    def writer(stream: Any) -> Callable[[str], object]:
        if silent or stream is None:
            return lambda text: None
        return stream.write

    old_print = callbacks.consolewrite_print
    old_warn = callbacks.consolewrite_warnerror
    callbacks.consolewrite_print = writer(sys.stdout)
    callbacks.consolewrite_warnerror = writer(sys.stderr)
    try:
        yield
    finally:
        callbacks.consolewrite_print = old_print
        callbacks.consolewrite_warnerror = old_warn
