"""R in a process of its own. Works without rpy2."""

import os
import shutil
import subprocess
from pathlib import Path

from fairprice_r.errors import RError
from fairprice_r.r import remedies
from fairprice_r.resources import resource

# --vanilla less --no-environ: .Renviron is where users say where their library is.
CLEAN_START = ("--no-save", "--no-restore", "--no-site-file", "--no-init-file")
_LONGEST_REASON = 2000  # Characters, from the end of what R printed.


def find_rscript() -> str:
    """Locate the Rscript of the R that rpy2 would embed: R_HOME's, or else the PATH's."""
    home = os.environ.get("R_HOME")
    rscript = shutil.which("Rscript", path=Path(home, "bin") if home else None)
    if rscript:
        return rscript
    if home:
        raise RError(
            f"R was not found: R_HOME must name R's folder, but {home} has no bin/Rscript. "
            "Unset R_HOME, or set it to what `R RHOME` prints."
        )
    raise RError(
        f"R was not found: this needs R, and no Rscript is on the PATH.\n{remedies.install_r()}"
    )


def run_rscript(script: Path, *args: str, cwd: Path | None = None, one_thread: bool = False) -> str:
    """Run an R file with no profile and no saved workspace, and give its standard output."""
    command = [find_rscript(), *CLEAN_START, str(Path(script).absolute()), *args]
    threads = {"OPENBLAS_NUM_THREADS": "1"} if one_thread else {}
    try:
        process = subprocess.run(
            command,
            cwd=cwd,
            env={**os.environ, "LANGUAGE": "en", **threads},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        raise RError(f"Rscript could not be run: {error}.") from None
    if process.returncode:
        error_output = process.stderr.strip().removesuffix("Execution halted").strip()
        output = error_output or process.stdout.strip()
        reason = output[-_LONGEST_REASON:] or f"it ended with status {process.returncode}."
        raise RError(f"R stopped in {Path(script).name}: {reason}")
    return process.stdout


def package_folder(name: str) -> Path | None:
    """Give the folder of an installed R package, or None if it or R is absent."""
    try:
        folder = run_rscript(resource("r_scripts", "bridge_packages.R"), "--folder", name)
    except RError:
        return None
    return Path(folder) if folder else None
