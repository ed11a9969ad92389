"""Plant each fault of tests/planted/*.toml in a copy of the code, and see that a test catches it.

    python scripts/plant_faults.py [TEXT...]

With TEXT, only the faults whose name, or whose list's name, holds it. Exits 1 if any fault
survives, if its tests fail without it, or if its `old` text is no longer in its file
exactly once.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
FOLDERS = ("fairprice_r", "r_scripts", "data", "docs", "tests")
FILES = ("conftest.py", "pyproject.toml", "renv.lock")
TESTS_FAILED = 1  # pytest's other codes mean that the tests passed, or could not run.


def faults(wanted: list[str]) -> list[dict[str, Any]]:
    found = []
    for path in sorted((ROOT / "tests" / "planted").glob("*.toml")):
        for fault in tomllib.loads(path.read_text(encoding="utf-8"))["fault"]:
            fault["name"] = f"{path.stem}: {fault['name']}"
            if not wanted or any(text in fault["name"] for text in wanted):
                found.append(fault)
    return found


@cache
def exit_code_without_a_fault(tests: tuple[str, ...], copy: Path) -> int:
    return exit_code(tests, copy)


def exit_code(tests: tuple[str, ...], copy: Path) -> int:
    # Cached bytecode could outlive a fault that leaves a file's size and second unchanged.
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-x", "-q", *tests]
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode


def outcome(fault: dict[str, Any], copy: Path) -> str:
    path = copy / fault["file"]
    source = path.read_text(encoding="utf-8")
    if source.count(fault["old"]) != 1:
        return "STALE"
    tests = tuple(fault["tests"])
    if exit_code_without_a_fault(tests, copy) != 0:
        return "BROKEN"
    path.write_text(source.replace(fault["old"], fault["new"]), encoding="utf-8")
    code = exit_code(tests, copy)
    path.write_text(source, encoding="utf-8")
    if code == TESTS_FAILED:
        return "caught"
    return "SURVIVED" if code == 0 else "NOT RUN"


def main() -> int:
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in FOLDERS:
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        for name in FILES:
            shutil.copy(ROOT / name, copy)
        for fault in faults(sys.argv[1:]):
            outcomes.append(outcome(fault, copy))
            print(f"{outcomes[-1]:<9}{fault['name']}", flush=True)
    print(f"{outcomes.count('caught')} of {len(outcomes)} faults caught")
    return 0 if outcomes and set(outcomes) == {"caught"} else 1


if __name__ == "__main__":
    sys.exit(main())
