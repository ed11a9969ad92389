"""Which rpy2 serves which R.

The build runs this file to fill in the extra `r`, so it imports only the standard library.
"""

import os
import re
import subprocess
from pathlib import Path

Version = tuple[int, ...]

# From 3.6.7 rpy2 requires this R or a later one, and R 4.6 requires that rpy2.
_NEW_R = (4, 5)


def numbers(version: str) -> Version:
    """Give a version in a form that can be compared.

    >>> numbers("1.8-41")
    (1, 8, 41)
    """
    return tuple(int(part) for part in re.findall(r"\d+", version))


def r_version() -> Version | None:
    """Ask the R in R_HOME, or else the one on the PATH. None if no R answers."""
    home = os.environ.get("R_HOME")
    rscript = str(Path(home, "bin", "Rscript")) if home else "Rscript"
    try:
        process = subprocess.run(
            [rscript, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    # Before 4.2, R wrote its version to standard error.
    match = re.search(r"\d+\.\d+\.\d+", process.stdout + process.stderr)
    return numbers(match[0]) if match else None


def is_new(version: Version) -> bool:
    """Say whether this R takes rpy2 3.6.7 or later, in place of 3.5.17."""
    return version >= _NEW_R


def rpy2_requirement(version: Version | None) -> str:
    """Give what pip must install for this R, or for an unknown one.

    >>> rpy2_requirement((4, 4, 3)), rpy2_requirement((4, 5, 0))
    ('rpy2>=3.5.17,<3.6', 'rpy2>=3.6.7')
    """
    if version is None:
        return "rpy2>=3.5.17"
    return "rpy2>=3.6.7" if is_new(version) else "rpy2>=3.5.17,<3.6"
