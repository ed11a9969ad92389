"""Whether rpy2 is linked to the R whose files it is about to read.

A compiled rpy2 loads the library of the R that it was built for, but takes R's own packages from
the R on the PATH. Two releases of R mixed in that way fail obscurely, or end the process.
"""

import ctypes
import os
import re
from pathlib import Path

from fairprice_r.r import pairing


class _SymbolInfo(ctypes.Structure):
    """POSIX's Dl_info."""

    _fields_ = [
        ("file", ctypes.c_char_p),
        ("file_address", ctypes.c_void_p),
        ("symbol", ctypes.c_char_p),
        ("symbol_address", ctypes.c_void_p),
    ]


def mismatch() -> str | None:
    """Describe the two Rs if they are different releases. Loads rpy2, but does not start R."""
    from rpy2.rinterface_lib import openrlib

    address = openrlib.ffi.addressof(openrlib.rlib, "R_NilValue")
    library = _file_holding(int(openrlib.ffi.cast("uintptr_t", address)))
    if library is None or openrlib.R_HOME is None:
        return None
    linked_home = library.resolve().parent.parent
    linked = _version_in(linked_home)
    in_use = _version_in(Path(openrlib.R_HOME))
    if linked is None or in_use is None:
        return None
    if pairing.numbers(linked)[:2] == pairing.numbers(in_use)[:2]:
        return None
    return (
        f"it was built for R {linked}, but the R in use is {in_use}, in {openrlib.R_HOME}.\n"
        f"To use R {linked} instead, set R_HOME to {linked_home}"
    )


def _file_holding(address: int) -> Path | None:
    """The shared library that this address lies in, or None where the system does not say."""
    dladdr = getattr(ctypes.CDLL(None), "dladdr", None) if os.name == "posix" else None
    info = _SymbolInfo()
    if dladdr is None or not dladdr(ctypes.c_void_p(address), ctypes.byref(info)):
        return None
    return Path(os.fsdecode(info.file))


def _version_in(home: Path) -> str | None:
    try:
        description = (home / "library" / "base" / "DESCRIPTION").read_text(encoding="latin-1")
    except OSError:
        return None
    match = re.search(r"^Version: *(\S+)", description, re.MULTILINE)
    return match[1] if match else None
