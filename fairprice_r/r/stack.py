"""Where the calling thread's C stack lies, which R must know to stop a runaway recursion."""

import ctypes
import sys
import threading
from typing import NamedTuple

_thread = threading.local()


class Bounds(NamedTuple):
    highest_address: int
    size: int


def bounds() -> Bounds | None:
    """Locate the stack, or give None where the system does not say."""
    if sys.platform != "linux":
        return None
    if not hasattr(_thread, "bounds"):
        _thread.bounds = _ask_pthread() or _main_stack()
    return _thread.bounds


def _ask_pthread() -> Bounds | None:
    libc = ctypes.CDLL(None)
    attributes = (ctypes.c_uint64 * 32)()  # more than any platform's pthread_attr_t
    lowest = ctypes.c_size_t()
    size = ctypes.c_size_t()
    if libc.pthread_getattr_np(ctypes.c_ulong(threading.get_ident()), attributes):
        return None
    failed = libc.pthread_attr_getstack(attributes, ctypes.byref(lowest), ctypes.byref(size))
    libc.pthread_attr_destroy(attributes)
    return None if failed else Bounds(lowest.value + size.value, size.value)


def _main_stack() -> Bounds | None:
    """For the main thread glibc reads /proc, which a sandbox may not have."""
    import resource

    size = resource.getrlimit(resource.RLIMIT_STACK)[0]
    if threading.current_thread() is not threading.main_thread() or size <= 0:
        return None
    try:
        return Bounds(ctypes.c_size_t.in_dll(ctypes.CDLL(None), "__libc_stack_end").value, size)
    except ValueError:
        return None
