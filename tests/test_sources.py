import dataclasses
import hashlib
import os
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import polars as pl
import pytest
import rdata

from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.casdatasets.catalogue import catalogue
from fairprice_r.files.sources import list_datasets, load_dataset, read_source
from fairprice_r.r import rscript

REAL_DATA = os.environ.get("FAIRPRICE_DATA")
PACKAGE_FOLDER = rscript.package_folder


@pytest.fixture
def rda(tmp_path):
    def rda(value):
        rdata.write_rda(tmp_path / "made", {"x": value})
        return (tmp_path / "made").read_bytes()

    return rda


def table(number):
    return pd.DataFrame({"n": [float(number)]})


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Every test downloads from here, with no local copies and an empty cache."""
    state = SimpleNamespace(body=None, missing_bytes=0, requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            body = state.body or b""
            self.send_response(200 if state.body else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) - state.missing_bytes])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        thread = threading.Thread(target=http.serve_forever, args=(0.01,))
        thread.start()
        monkeypatch.setenv("FAIRPRICE_DATA_URL", f"http://127.0.0.1:{http.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("FAIRPRICE_CACHE", str(tmp_path / "cache"))
        monkeypatch.delenv("FAIRPRICE_DATA", raising=False)
        monkeypatch.setattr(rscript, "package_folder", lambda name: None)
        yield state
        http.shutdown()
        thread.join()


@pytest.fixture
def pinned(monkeypatch, rda):
    """Make a one-row file the pinned edition of freMTPL2freq."""
    data = rda(table(1))
    entry = catalogue()["freMTPL2freq"]
    entry = dataclasses.replace(entry, sha256=hashlib.sha256(data).hexdigest())
    monkeypatch.setitem(catalogue(), "freMTPL2freq", entry)
    return data


@pytest.fixture
def folder(monkeypatch, tmp_path):
    (tmp_path / "local").mkdir()
    monkeypatch.setenv("FAIRPRICE_DATA", str(tmp_path / "local"))
    return tmp_path / "local"


def source_of(name):
    return list_datasets().filter(pl.col("name") == name)["source"].item()


def test_a_download_comes_from_the_pinned_commit_and_is_cached(server, pinned):
    server.body = pinned
    assert source_of("freMTPL2freq") == "download"
    assert [load_dataset("freMTPL2freq").item() for _ in range(2)] == [1, 1]
    assert source_of("freMTPL2freq") == "cache"
    assert server.requests == [
        "/9aa07b9d7f07c6d877674decc95503bf1f0fd8c5/pkg/data/freMTPL2freq.rda"
    ]


def test_a_damaged_cache_is_downloaded_again(server, pinned, tmp_path):
    server.body = pinned
    load_dataset("freMTPL2freq")
    next((tmp_path / "cache").rglob("*.rda")).write_bytes(b"damaged")
    assert load_dataset("freMTPL2freq").item() == 1
    assert len(server.requests) == 2


@pytest.mark.parametrize(
    ("name", "body", "missing_bytes", "said"),
    [
        ("freMTPL2freq", b"other", 0, "SHA-256"),
        ("freMTPL2freq", b"cut short", 3, "connection broke|SHA-256"),
        ("credit", b"<html>Sign in</html>", 0, "not a whole R data file"),
        ("credit", None, 0, "answered 404"),
    ],
)
def test_a_failed_download_leaves_nothing(server, tmp_path, name, body, missing_bytes, said):
    server.body, server.missing_bytes = body, missing_bytes
    with pytest.raises(InputError, match=f"({said}).*FAIRPRICE_DATA"):
        load_dataset(name)
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_a_typo_gets_a_suggestion_without_the_network(server):
    with pytest.raises(InputError, match="Did you mean pg15training"):
        load_dataset("PG15traning")
    assert not server.requests


def test_a_name_is_never_a_path(server, folder, rda):
    (folder.parent / "outside.rda").write_bytes(rda(table(1)))
    for name in ("../outside", str(folder.parent / "outside"), ""):
        with pytest.raises(InputError, match="has no data set"):
            load_dataset(name)
    assert not server.requests


def test_another_edition_is_used_with_a_warning(folder, pinned, rda):
    (folder / "freMTPL2freq.rda").write_bytes(rda(table(2)))
    with pytest.warns(FairpriceWarning, match="not the edition"):
        assert load_dataset("freMTPL2freq").item() == 2


def test_a_data_set_of_several_tables_takes_a_dotted_name(folder, rda):
    (folder / "ustri1fire.rda").write_bytes(rda({"inc": table(1), "paid": table(2)}))
    with pytest.raises(InputError, match=r"inc, paid\. Choose one with the name ustri1fire\.TABLE"):
        load_dataset("ustri1fire")
    assert load_dataset("ustri1fire.paid").item() == 2
    assert read_source("cas:ustri1fire", sheet="inc", decimal=None).frame().item() == 1


def test_a_source_is_a_file_or_a_data_set(folder):
    (folder / "x.csv").write_text("a;b\n1,234;2\n")
    assert read_source(str(folder / "x.csv"), decimal=",").frame().row(0) == (1.234, 2)
    with pytest.raises(InputError, match="`decimal` applies to files"):
        read_source("cas:credit", decimal=",")


def test_a_mistyped_folder_starts_no_download(server, folder):
    folder.rmdir()
    with pytest.raises(InputError, match="FAIRPRICE_DATA must name a folder"):
        load_dataset("credit")
    assert not server.requests


@pytest.mark.r
def test_the_folder_comes_before_the_r_package_and_that_before_a_download(
    server, folder, rda, tmp_path, monkeypatch
):
    package, library = tmp_path / "CASdatasets", tmp_path / "library"
    (package / "data").mkdir(parents=True)
    library.mkdir()
    (package / "NAMESPACE").touch()
    (package / "DESCRIPTION").write_text("Package: CASdatasets\nVersion: 0.1\nLazyData: no\n")
    (package / "data" / "credit.rda").write_bytes(rda(table(1)))
    subprocess.run(["R", "CMD", "INSTALL", "--no-test-load", "-l", library, package], check=True)
    monkeypatch.setenv("R_LIBS", str(library))
    monkeypatch.setattr(rscript, "package_folder", PACKAGE_FOLDER)

    assert (load_dataset("credit").item(), source_of("credit")) == (1, "R package")
    (folder / "credit.rda").write_bytes(rda(table(2)))
    assert (load_dataset("credit").item(), source_of("credit")) == (2, "FAIRPRICE_DATA")
    assert not server.requests


@pytest.mark.real_data
def test_the_checksums_are_those_of_the_real_files(server):
    pinned = {name: entry.sha256 for name, entry in catalogue().items() if entry.sha256}
    files = {name: Path(REAL_DATA, f"{name}.rda").read_bytes() for name in pinned}
    assert len(pinned) == 5
    assert pinned == {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    server.body = files["pg15training"]
    assert load_dataset("pg15training").shape == (100_021, 20)
