"""What every test shares. A test that lacks R or data fails in CI, and elsewhere skips."""

import gc
import importlib.util
import os
import shutil
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from fairprice_r.cli import main
from tests import databases, r_marker

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def _lacking(item):
    if item.get_closest_marker("r") and not (
        shutil.which("Rscript") and importlib.util.find_spec("rpy2")
    ):
        return "R and rpy2 are not installed: run `make setup`"
    if item.get_closest_marker("browser") and not shutil.which("chromium"):
        return "chromium is not on the path"
    if item.get_closest_marker("postgres") and not databases.postgres_programs():
        return "PostgreSQL's server is not installed: run `make test-tools`"
    folder = os.environ.get("FAIRPRICE_DATA")
    if item.get_closest_marker("real_data") and not (
        folder and (Path(folder) / "pg15training.rda").exists()
    ):
        return "FAIRPRICE_DATA does not name a folder with the CASdatasets portfolios"
    return None


def pytest_configure(config):
    r_marker.install(config)


def pytest_make_parametrize_id(val):
    """Packed bytes hold the time, and workers must agree on the tests' names."""
    return "bytes" if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    """The slowest files first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not {"studies", "test_docs.py"} & set(item.path.parts))


def pytest_collection_finish():
    """The modules and the tests live to the end, so no collection of garbage need walk them."""
    gc.freeze()


def pytest_runtest_setup(item):
    if reason := _lacking(item):
        if os.environ.get("FAIRPRICE_NO_SKIP"):
            pytest.fail(reason)
        pytest.skip(reason)


@pytest.fixture(scope="session")
def _connections():
    """Each worker opens each database once, when a test first asks for it."""
    with ExitStack() as stack:
        yield cache(lambda dialect: stack.enter_context(databases.connect(dialect)))


@pytest.fixture(params=["duckdb", "sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def database(request, _connections):
    """Each real database in turn: see tests/databases.py."""
    return _connections(request.param)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in an empty folder. An exception other than an exit fails the test."""
    monkeypatch.chdir(tmp_path)
    return lambda *words, **more: CliRunner().invoke(
        main, list(map(str, words)), catch_exceptions=False, **more
    )
