"""What to run when a part of the R side is missing. Errors and the doctor say the same."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from fairprice_r.r import pairing

_IN_APT = {"data.table", "gbm", "lattice", "Matrix", "mgcv", "nlme", "rpart", "survival"}
_WITH_CONDA = "Or, with no root, in the checkout: conda env create -f environment.yml"


def install_r() -> str:
    if shutil.which("apt-get"):
        usual = "Install R: sudo apt-get install r-base-dev r-cran-mgcv libtirpc-dev"
    elif shutil.which("dnf"):
        usual = "Install R: sudo dnf install R libtirpc-devel python3-devel"
    elif shutil.which("brew"):
        usual = "Install R: brew install r"
    else:
        usual = "Install R 4.2 or later from https://www.r-project.org and put Rscript on the PATH."
    return f"{usual}\n{_WITH_CONDA}"


def install_rpy2() -> str:
    r_version = pairing.r_version()
    if r_version is None:
        return 'Once R is there, install rpy2, in the checkout: pip install ".[r]"'
    return f"Install the rpy2 that suits this R: {_pip()} {_pip_arguments(r_version)}"


def rebuild_rpy2() -> str:
    # First removed, because rpy2 3.5 and the three parts of 3.6 overwrite each other's files.
    remove = "uninstall -y rpy2 rpy2-rinterface rpy2-robjects"
    install = _pip_arguments(pairing.r_version())
    return f"To rebuild rpy2 for the R in use, run: {_pip()} {remove} && {_pip()} {install}"


def _pip_arguments(r_version: pairing.Version | None) -> str:
    # pip's cache may hold an rpy2 that it built for another R.
    return f'install --no-cache-dir "{pairing.rpy2_requirement(r_version)}"'


def _pip() -> str:
    """This Python's pip. An environment that brings another R often brings another pip."""
    return f"{shlex.quote(sys.executable)} -m pip"


def install_package(name: str) -> str:
    # Each installer's packages reach only its own R.
    location = Path(os.environ.get("R_HOME") or shutil.which("Rscript") or "/").resolve()
    for folder in list(location.parents)[:2]:
        if (folder / "conda-meta").is_dir():
            prefix = shlex.quote(str(folder))
            return f"Install it: conda install -p {prefix} -c conda-forge r-{name.lower()}"
    is_debians_r = location in (Path("/usr/bin/Rscript"), Path("/usr/lib/R"))
    if is_debians_r and name in _IN_APT and shutil.which("apt-get"):
        return f"Install it: sudo apt-get install r-cran-{name.lower()}"
    return f'Install it, in R: install.packages("{name}")'


def install_openblas() -> str:
    if shutil.which("apt-get"):
        return "Install OpenBLAS: sudo apt-get install libopenblas0-pthread"
    return "Link R to OpenBLAS, as the section on BLAS in R's installation manual describes."
