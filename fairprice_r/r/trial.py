"""A small fit with mgcv, as `fairprice fit` would make it, in a process that may crash or hang."""

import os
import subprocess
import sys
from dataclasses import dataclass

SECONDS = 120
_LONGEST_REASON = 1000  # Characters, from the end of what a crash printed.

_STARTED = "R has started"
_FIT = f"""
import sys
import numpy as np
import polars as pl
import fairprice_r as fp
try:
    fp.r.call("sum", 1)
    print({_STARTED!r}, flush=True)
    random = np.random.default_rng(0)
    age = random.integers(18, 80, 400)
    data = pl.DataFrame({{
        "Claims": random.poisson(20 / age),
        "Age": age,
        "Group": random.choice(["A", "B"], 400),
        "Years": 1.0,
    }})
    portfolio = fp.Portfolio(data, exposure="Years", protected="Group")
    fp.fit(portfolio, fp.GAM("Claims ~ Group + s(Age, k=5)"))
except fp.FairpriceError as error:
    sys.exit(str(error))
"""


@dataclass(frozen=True)
class Trial:
    r_started: bool
    failure: str
    """What went wrong, or "" if the model was fitted."""


def try_fit() -> Trial:
    """Say whether R starts in a fresh Python, and whether it can fit a GAM there."""
    try:
        process = subprocess.run(
            [sys.executable, "-P", "-W", "ignore", "-c", _FIT],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONUTF8": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=SECONDS,
        )
    except subprocess.TimeoutExpired as expired:
        started = _STARTED.encode() in (expired.stdout or b"")
        return Trial(started, f"A small fit did not finish in {SECONDS} seconds.")
    started = _STARTED.encode() in process.stdout
    if process.returncode == 0:
        return Trial(started, "")
    error_output = process.stderr.decode(errors="replace").strip()
    if "Traceback (most recent call last)" in error_output:
        error_output = error_output.splitlines()[-1]
    # Status 1 is Python's own, after an error that explains itself.
    if process.returncode == 1 and error_output:
        return Trial(started, error_output)
    crash = f"A small fit crashed, with status {process.returncode}."
    return Trial(started, f"{crash}\n{error_output[-_LONGEST_REASON:]}".strip())
