import os
import subprocess
import sys
import textwrap

import pytest

from fairprice_r import r
from fairprice_r.r import bridge


@pytest.fixture
def python(tmp_path):
    """Run Python code in a fresh process, with warnings as errors, and give what it printed."""

    def run(code, **variables):
        done = subprocess.run(
            [sys.executable, "-W", "error", "-c", textwrap.dedent(code)],
            env={**os.environ, **variables},
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=120,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run


@pytest.fixture
def script(tmp_path):
    """Run R code as the body of a function in a script, the way the package runs its own."""
    paths = (tmp_path / f"script{i}.R" for i in range(100))

    def run(body, **arguments):
        path = next(paths)
        path.write_text(f"main <- function({', '.join(arguments)}) {{\n{body}\n}}", "utf-8")
        return bridge.run(str(path), "main", **arguments)

    return run


@pytest.fixture
def evaluate():
    """Evaluate R code through the public door."""
    return lambda code, **values: r.call("eval", r.call("str2expression", code), values)
