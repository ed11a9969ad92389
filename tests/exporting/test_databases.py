"""The databases that witness the SQL hold what they are given, and leave nothing behind."""

import subprocess
import sys
import time
from pathlib import Path

import polars as pl
import pytest

from tests.support import ROOT


def test_a_table_comes_back_as_it_was_loaded(database):
    frame = pl.DataFrame({'a "b"; é%': ["it's ", "\\N", None], "x": [0.1 + 0.2, 1e-300, None]})
    frame = frame.with_columns(n=pl.Series([1, None, 2**40]))
    assert database.run("SELECT * FROM policies", policies=frame).equals(frame)


@pytest.mark.postgres
def test_the_server_is_private_and_stops_when_the_tests_are_killed():
    code = """
from tests.databases import connect
with connect("postgres") as database:
    assert database.run("SHOW listen_addresses").item() == ""
    print(database.run("SHOW unix_socket_directories").item(), flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes) as tests:
        folder = Path(tests.stdout.readline().strip())
        assert (folder / "data" / "postmaster.pid").exists()
        tests.kill()
    # The folder is removed only once the server has ended.
    deadline = time.monotonic() + 30
    while folder.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not folder.exists()
