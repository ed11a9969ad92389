#!/usr/bin/env bash
# Rewrite constraints.txt with the newest versions that pyproject.toml allows.
#   PYTHON   Python 3.11, since later ones would get versions that it cannot run (default: python3)
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON:-python3}
if ! "$python" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))'; then
    echo "The lock is made with Python 3.11. Name it: make lock PYTHON=python3.11" >&2
    exit 1
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$python" -m venv "$work/env"
pip() { "$work/env/bin/python" -m pip --disable-pip-version-check "$@"; }
pip install --quiet --no-compile -e '.[r,dev]'
{
    echo "# The development environment. \`make lock\` rewrites this file."
    echo "# rpy2 is left out: the version of R decides it."
    # XGBoost has one name on Linux and another elsewhere.
    pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools \
        --exclude rpy2 --exclude rpy2-rinterface --exclude rpy2-robjects |
        awk -F == '/^xgboost/ { print "xgboost==" $2; print "xgboost-cpu==" $2; next } 1'
} >"$work/constraints.txt"
cp "$work/constraints.txt" constraints.txt
