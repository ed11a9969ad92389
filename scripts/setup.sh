#!/usr/bin/env bash
# Install R, its packages and .venv. Does nothing when nothing has changed since the last run.
#   PYTHON           the interpreter that .venv is made from (default: python3)
#   FAIRPRICE_CRAN   a CRAN mirror, or "none" to leave CRAN alone
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON:-python3}
stamp=.venv/.fairprice-setup
rscript=${R_HOME:+$R_HOME/bin/}Rscript

say() { printf '%s\n' "$@" >&2; }
has() { command -v "$1" >/dev/null; }
pip() { .venv/bin/python -m pip --quiet --disable-pip-version-check "$@"; }
run_r() { "$rscript" --no-site-file --no-init-file "$@"; }

# A .venv is tied to its folder, and rpy2 to the R that it was built against.
fingerprint() {
    {
        pwd
        cat pyproject.toml constraints.txt renv.lock scripts/setup.sh fairprice_r/r/pairing.py
        "$rscript" --version 2>&1 || true
    } | cksum
}

install_from_apt() {
    local wanted=(r-base-dev libtirpc-dev libopenblas0-pthread r-cran-mgcv r-cran-gbm r-cran-data.table
        r-cran-mass r-cran-rpart r-cran-statmod)
    local home=/usr/lib/R
    if has "$rscript"; then home=$(run_r -e 'cat(R.home())'); fi
    if [ -d "$home/../../conda-meta" ]; then
        # It needs nothing from the system, and its user may have no root.
        wanted=()
    elif [ "$home" != /usr/lib/R ]; then
        # An R from rig or source has a library of its own, which apt's packages do not reach.
        wanted=(libtirpc-dev)
    fi
    # Debian's own Python comes without venv and without headers.
    if ! has "$python" || [ "$("$python" -c 'import sys; print(sys.base_prefix)')" = /usr ]; then
        wanted+=(python3-venv python3-dev)
    fi
    apt_install "${wanted[@]}"
}

apt_install() {
    local missing=() package
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0

    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    [ "$(id -u)" = 0 ] || apt=(sudo "${apt[@]}")
    say "Installing ${missing[*]}"
    if has "${apt[0]}"; then
        # One unreachable source fails the update, though the others may have all that is needed.
        "${apt[@]}" update || true
        # A release may lack a package (Debian 13 has no gbm). CRAN is tried for those.
        local offered=()
        for package in "${missing[@]}"; do
            case $(LC_ALL=C apt-cache policy "$package") in
            *"Candidate: "[0-9]*) offered+=("$package") ;;
            *) say "apt does not offer $package" ;;
            esac
        done
        "${apt[@]}" install -y --no-install-recommends "${offered[@]}" >/dev/null && return
    fi
    say "These could not be installed. As root, run:" "    apt-get install ${missing[*]}"
}

require_r() {
    has "$rscript" && return
    say "R 4.2 or later is needed, and $rscript was not found. Install it, then run make again:" \
        "    Debian, Ubuntu:  sudo apt-get install r-base-dev r-cran-mgcv libtirpc-dev" \
        "    Fedora:          sudo dnf install R libtirpc-devel python3-devel" \
        "    Arch:            sudo pacman -S r gcc-fortran blas-openblas" \
        "    macOS, no root:  conda env create -f environment.yml && conda activate fairprice" \
        "To price with a saved tariff you need no R: pip install ."
    exit 1
}

install_venv() {
    if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            say "Python 3.11 or later is needed, and $python is not that." \
                "Name another: make setup PYTHON=python3.12"
            exit 1
        fi
        "$python" -m venv --clear .venv
    fi
    say "Installing .[r,dev] into .venv"
    pip install --no-compile -c constraints.txt -e ".[r,dev]"
    # The rpy2 that was in .venv, or in pip's cache, may have been built for another R.
    if ! .venv/bin/python -c 'from fairprice_r import r; r.call("sum", 1)' 2>/dev/null; then
        say "Rebuilding rpy2 for this R"
        pip uninstall --yes rpy2 rpy2-rinterface rpy2-robjects
        pip install --no-cache-dir -c constraints.txt -e ".[r,dev]"
    fi
    # pip compiles on one core, and the packages' own tests too, which are much of their source.
    # Like pip, go on past a file that does not compile.
    .venv/bin/python -W ignore -m compileall -qq -j 0 -x /tests/ .venv/lib || true
}

# Only the tests need a browser and a database server.
if [ "${1:-}" = test-tools ]; then
    if ! has initdb && ! compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null && has apt-get; then
        apt_install postgresql
    fi
    if ! has chromium && has apt-get; then apt_install chromium fonts-dejavu-core; fi
    exit 0
fi
if [ -x .venv/bin/fairprice ] && [ "$(cat "$stamp" 2>/dev/null)" = "$(fingerprint)" ]; then
    exit 0
fi
if has apt-get; then install_from_apt; fi
require_r
run_r r_scripts/install_packages.R
install_venv
fingerprint >"$stamp"
say "Set-up is done. .venv/bin/fairprice doctor reports on it."
