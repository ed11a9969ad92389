#!/usr/bin/env bash
# Run the tests on the lowest versions that pyproject.toml allows. Arguments go to pytest.
#   PYTHON   Python 3.11, since the oldest releases have no wheels for later ones (default: python3)
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON:-python3}
if ! "$python" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))'; then
    echo "The lowest versions need Python 3.11. Name it: make lowest PYTHON=python3.11" >&2
    exit 1
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$python" -m venv "$work/env"
export VIRTUAL_ENV=$work/env PATH=$work/env/bin:$PATH
pip install --quiet --disable-pip-version-check uv

# In two steps, so that the test tools, which have no bounds, are recent ones.
uv pip compile --quiet pyproject.toml --resolution lowest-direct --output-file "$work/lowest.txt" \
    --extra dask --extra ebm --extra xgboost --extra r
uv pip install --quiet -c "$work/lowest.txt" -e ".[r,dev]"
. scripts/test_environment.sh
pytest -n 2 --ignore tests/studies --ignore tests/test_docs.py "$@"
