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


def find_rscript() -> str:
    """Locate the Rscript of the R that rpy2 would embed: R_HOME's, or else the PATH's."""
    if home := os.environ.get("R_HOME"):
        if found := shutil.which("Rscript", path=Path(home, "bin")):
            return found
        raise RError(
            f"R was not found: R_HOME must name R's folder, but {home} has no bin/Rscript. "
            "Unset R_HOME, or set it to what `R RHOME` prints."
        )
    if found := shutil.which("Rscript"):
        return found
    raise RError(
        f"R was not found: this needs R, and no Rscript is on the PATH.\n{remedies.install_r()}"
    )


def run_rscript(script: Path, *args: str, cwd: Path | None = None) -> str:
    """Run an R file with no profile and no saved workspace, and give its standard output."""
    command = [find_rscript(), *CLEAN_START, str(Path(script).absolute()), *args]
    try:
        done = subprocess.run(
            command,
            cwd=cwd,
            env={**os.environ, "LANGUAGE": "en"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        raise RError(f"Rscript could not be run: {error}.") from None
    if done.returncode:
        said = done.stderr.strip().removesuffix("Execution halted").strip() or done.stdout.strip()
        reason = said[-2000:] or f"it ended with status {done.returncode}."
        raise RError(f"R stopped in {Path(script).name}: {reason}")
    return done.stdout


def package_folder(name: str) -> Path | None:
    """Give the folder of an installed R package, or None if it or R is absent."""
    try:
        folder = run_rscript(resource("r_scripts", "bridge_packages.R"), "--folder", name)
    except RError:
        return None
    return Path(folder) if folder else None
