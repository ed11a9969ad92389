"""What to run when a part of the R side is missing. Errors and the doctor say the same."""

import shutil

# From 3.6.7 rpy2 requires this R or a later one, and R 4.6 requires that rpy2.
NEW_R = (4, 5)

_IN_APT = {"data.table", "gbm", "lattice", "Matrix", "mgcv", "nlme", "survival"}


def install_r() -> str:
    if shutil.which("apt-get"):
        return "Install R: sudo apt-get install r-base-dev r-cran-mgcv libtirpc-dev"
    if shutil.which("dnf"):
        return "Install R: sudo dnf install R libtirpc-devel python3-devel"
    if shutil.which("brew"):
        return "Install R: brew install r"
    return "Install R 4.2 or later from https://www.r-project.org and put Rscript on the PATH."


def install_rpy2(r_version: tuple[int, ...] | None = None) -> str:
    old, new = 'pip install "rpy2>=3.5.17,<3.6"', 'pip install "rpy2>=3.6.7"'
    if r_version is None:
        return f"Install rpy2: {old} (the extra r), or for R 4.5 and later {new}"
    return f"Install the rpy2 that suits this R: {new if r_version >= NEW_R else old}"


def install_package(name: str) -> str:
    if name in _IN_APT and shutil.which("apt-get"):
        return f"Install it: sudo apt-get install r-cran-{name.lower()}"
    return f'Install it, in R: install.packages("{name}")'


def install_openblas() -> str:
    if shutil.which("apt-get"):
        return "Install OpenBLAS: sudo apt-get install libopenblas0-pthread"
    return "Link R to OpenBLAS, as the section on BLAS in R's installation manual describes."
