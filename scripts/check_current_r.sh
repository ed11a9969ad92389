#!/usr/bin/env bash
# Build environment.yml in .conda, and run there every test that touches R. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

prefix=$PWD/.conda
# These would lead to the packages of another R or another Python.
unset R_HOME R_LIBS R_LIBS_SITE R_LIBS_USER PYTHONPATH
export PYTHONNOUSERSITE=1

# unless_done STEP FILE...: run the function STEP, unless it has run here on these very files.
unless_done() {
    local step=$1 stamp=$prefix/.fairprice-$1 fingerprint
    shift
    fingerprint=$({ pwd && cat "$@"; } | cksum)
    if [ "$(cat "$stamp" 2>/dev/null)" != "$fingerprint" ]; then
        "$step"
        echo "$fingerprint" >"$stamp"
    fi
}

create() {
    local tool
    if ! tool=$(command -v micromamba || command -v mamba || command -v conda); then
        echo "A current R comes from conda-forge. Install micromamba, mamba or conda first." >&2
        exit 1
    fi
    echo "Building environment.yml in .conda" >&2
    rm -rf "$prefix"
    "$tool" env create --yes --quiet --prefix "$prefix" --file environment.yml
}

install() {
    echo "Installing .[r,dev] into .conda" >&2
    python -m pip install --quiet --disable-pip-version-check --no-compile \
        -c constraints.txt -e ".[r,dev]"
}

unless_done create environment.yml
export PATH=$prefix/bin:$PATH
unless_done install pyproject.toml constraints.txt

# The tests skip what needs an absent R package, so here an absent one stops the run.
python -c '
from fairprice_r.r import bridge
print("Testing on", bridge.versions("mgcv", "gbm", "rpart", "data.table", "fairmodels"))'
. scripts/test_environment.sh
python -m pytest -n 2 -m r "$@"
