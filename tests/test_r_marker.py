"""Each way of reaching R without the marker `r` fails a test."""

import re
import subprocess
import sys

import pytest

from tests.support import ROOT

TESTS = """
import subprocess, sys
import pytest
from fairprice_r.r import bridge

@pytest.fixture(scope="module")
def witness():
    return subprocess.check_output(["Rscript", "--version"])

@pytest.mark.r
def test_marked(witness): pass
def test_shared_fixture(witness): pass
def test_bridge(): bridge.available()
def test_rscript(): subprocess.run(["Rscript", "--version"])
def test_child(): subprocess.run("Rscript --version", shell=True)
def test_without_r(): subprocess.run([sys.executable, "--version"])
@pytest.mark.r
def test_marked_again(): subprocess.run("Rscript --version", shell=True, check=True)
"""


@pytest.mark.r
def test_only_unmarked_uses_of_r_fail(tmp_path):
    (tmp_path / "test_cases.py").write_text(TESTS)
    (tmp_path / "conftest.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r})\n"
        "from tests.r_marker import install as pytest_configure\n"
    )
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-v"], cwd=tmp_path, capture_output=True, text=True
    )
    assert dict(re.findall(r"::test_(\w+) (PASSED|FAILED)", done.stdout)) == {
        "marked": "PASSED",
        "shared_fixture": "FAILED",
        "bridge": "FAILED",
        "rscript": "FAILED",
        "child": "FAILED",
        "without_r": "PASSED",
        "marked_again": "PASSED",
    }
