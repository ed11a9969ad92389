#!/usr/bin/env bash
# Install the wheel, the source archive and the last commit's git URL, with R and without, each in
# a new environment outside the checkout, and run the demo there.
#   quick   only the wheel, without R, and with the locked versions, which pip has in its cache
set -euo pipefail
cd "$(dirname "$0")/.."

root=$PWD
python=$root/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH

fail() { printf '%s\n' "$@" >&2; exit 1; }
pip() { "$python" -m pip --quiet --disable-pip-version-check "$@"; }

wanted_files() {
    find fairprice_r -name '*.py' -o -name '*.pyi' -o -name '*.html' -o -name py.typed
    find r_scripts data renv.lock -name '*.R' -o -name '*.toml' -o -name renv.lock \
        -o -path 'data/demo/*.parquet' | sed 's|^|fairprice_r/_bundled/|'
}

check_contents() {
    "$python" -c 'import sys, zipfile; print(*zipfile.ZipFile(sys.argv[1]).namelist(), sep="\n")' \
        "$1" | grep -v '^fairprice_r-[^/]*\.dist-info/' | sort >"$work/held"
    wanted_files | sort | diff - "$work/held" >&2 ||
        fail "The wheel lacks the files marked <, and should not have those marked >."
}

# check_demo LABEL plain|r URL [PIP_OPTION...]
check_demo() (
    label="$1, $2" kind=$2 requirement="fairprice-r @ $3"
    shift 3
    mkdir "$work/trial" && cd "$work/trial"
    if [ "$kind" = r ]; then
        requirement=${requirement/ @/[r] @}
        run=(env) expected=mgcv::gam
    else
        run=(env -u R_HOME "PATH=$PWD/env/bin") expected=python
    fi
    "$python" -m venv --without-pip env
    pip --python env/bin/python install --no-compile "$requirement" "$@"
    "${run[@]}" env/bin/fairprice demo --out demo >log 2>&1 || fail "$(cat log)" "FAILED: $label"
    for file in motor.tariff prices.csv audit.html; do
        [ -s "demo/$file" ] || fail "FAILED: $label: the demo did not write $file"
    done
    # The demo succeeds without R too, so success alone would hide a broken bridge.
    engine=$("${run[@]}" env/bin/python -c \
        'import fairprice_r as fp; print(fp.Tariff.load("demo/motor.tariff").summary().engine)')
    [ "$engine" = $expected ] || fail "$(cat log)" "FAILED: $label: the demo's engine was $engine"
    echo "ok: $label"
    rm -rf "$work/trial"
)

case ${1:-} in '' | quick) ;; *) fail "Usage: $0 [quick]" ;; esac

pip wheel --no-deps --wheel-dir "$work" "$root"
wheel=$(echo "$work"/*.whl)
check_contents "$wheel"
if [ "${1:-}" = quick ]; then
    check_demo wheel plain "file://$wheel" -c "$root/constraints.txt"
    exit
fi

pip install --target "$work/tools" build
PYTHONPATH=$work/tools "$python" -m build --sdist --outdir "$work" "$root" >/dev/null
repository=$("$python" -c 'import pathlib; print(pathlib.Path.cwd().as_uri())')
for kind in plain r; do
    check_demo wheel $kind "file://$wheel"
    check_demo "source archive" $kind "file://$(echo "$work"/*.tar.gz)"
    # pip 23 wants a host in a named URL.
    check_demo "git URL" $kind "git+${repository/file:\/\//file://localhost}"
done
