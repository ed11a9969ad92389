"""Starting the embedded R, or joining the one that the user started, with Python left as it was."""

import importlib.util
import locale
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fairprice_r.errors import RError
from fairprice_r.r import linkage, remedies
from fairprice_r.r.rscript import CLEAN_START, find_rscript

# A mismatched rpy2 can fail when R is already half up. That R must never be called.
_failure: str | None = None


def is_running() -> bool:
    embedded = sys.modules.get("rpy2.rinterface_lib.embedded")
    # Another thread may be half way through importing it.
    if embedded is None or not hasattr(embedded, "isinitialized"):
        return False
    return embedded.isinitialized()


def start() -> None:
    """Make sure that R is running in this process, or raise RError with the remedy."""
    global _failure
    if _failure:
        raise RError(_failure)
    if is_running():
        return
    # An R that cannot find its own files ends the whole process, so look first.
    find_rscript()
    if importlib.util.find_spec("rpy2") is None:
        raise RError(f"rpy2 was not found: this needs it to call R.\n{remedies.install_rpy2()}")
    try:
        with _python_kept():
            _start_rpy2()
    except Exception as error:
        _failure = f"rpy2 could not start R: {error}\n{remedies.rebuild_rpy2()}"
        raise RError(_failure) from None


def _start_rpy2() -> None:
    mismatch = linkage.mismatch()
    if mismatch:
        raise RError(mismatch)

    from rpy2 import rinterface
    from rpy2.rinterface_lib import embedded

    embedded.set_initoptions(("fairprice", "--quiet", *CLEAN_START))
    # What importing rpy2.robjects does, in rpy2 3.5 and in 3.6.
    getattr(rinterface, "initr_simple", rinterface.initr)()


@contextmanager
def _python_kept() -> Iterator[None]:
    """Undo what rpy2 and R do to the process as they start, and keep them quiet."""
    variables = {name: os.environ.get(name) for name in ("R_PROFILE_USER", "LD_LIBRARY_PATH")}
    locales = locale.setlocale(locale.LC_ALL)
    handler = signal.getsignal(signal.SIGINT)
    logger = logging.getLogger("rpy2")
    level = logger.level

    # On import rpy2 asks an Rscript for its settings, and that one would run the user's profile.
    os.environ["R_PROFILE_USER"] = os.devnull
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        # R has noted its encoding by now, and would not see it change.
        encoding = locale.setlocale(locale.LC_CTYPE)
        locale.setlocale(locale.LC_ALL, locales)
        locale.setlocale(locale.LC_CTYPE, encoding)
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
