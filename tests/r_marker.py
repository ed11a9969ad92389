"""A pytest plugin that fails any test which touches R and lacks the marker `r`.

`make test-current-r` selects by that marker, so it must be complete. A test can reach R in three
ways: in this process, from a child process, or through a fixture that an earlier test set up.
"""

import os
import sys
import tempfile
from pathlib import Path

import pytest

from fairprice_r.r import session

PROGRAMS = ("R", "Rscript")
UNMARKED = "This test touches R. Mark it with @pytest.mark.r, so that it runs on every R."


class Guard:
    def __init__(self, folder):
        self.uses = 0
        self.forbidden = False
        self.fixtures_using_r = set()
        # A home for R whose programs only leave a trace, for the children of unmarked tests.
        self.home = Path(folder)
        self.trace = self.home / "called"
        (self.home / "bin").mkdir()
        for name in PROGRAMS:
            program = self.home / "bin" / name
            program.write_text(f"#!/bin/sh\n: >'{self.trace}'\necho '{UNMARKED}' >&2\nexit 1\n")
            program.chmod(0o755)

    def watch_this_process(self):
        start = session.start

        def noted_start():
            self.note_use()
            start()

        def note_program(event, arguments):
            if event == "subprocess.Popen" and Path(os.fsdecode(arguments[0])).name in PROGRAMS:
                self.note_use()

        session.start = noted_start
        sys.addaudithook(note_program)

    def note_use(self):
        self.uses += 1
        if self.forbidden:
            pytest.fail(UNMARKED)

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef):
        before = self.uses
        value = yield
        if self.uses > before and fixturedef.scope != "function":
            self.fixtures_using_r.add((fixturedef.baseid, fixturedef.argname))
        return value

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.forbidden = item.get_closest_marker("r") is None
        self.trace.unlink(missing_ok=True)
        with pytest.MonkeyPatch.context() as patch:
            if self.forbidden:
                patch.setenv("R_HOME", str(self.home))
                patch.setenv("PATH", str(self.home / "bin"), prepend=os.pathsep)
            return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        for place, name in self.fixtures_using_r:
            if self.forbidden and item.nodeid.startswith(place) and name in item.fixturenames:
                pytest.fail(f"{UNMARKED} It uses the fixture {name}.")
        result = yield
        if self.forbidden and self.trace.exists():
            pytest.fail(UNMARKED)
        return result


def install(config):
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    guard = Guard(folder.name)
    guard.watch_this_process()
    config.pluginmanager.register(guard)
