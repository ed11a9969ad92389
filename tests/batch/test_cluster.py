"""On separate local processes, which cannot import rpy2 and have no R on their path."""

import os
import sys
import threading
from pathlib import Path

import dask.dataframe as dd
import distributed
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.batch import cluster
from tests.support import ROOT, fairprice_without_r, policies

PATH = ROOT / "tests/tariff/formats/v1-gam.tariff"
DATA = policies(1500)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workers")
    (folder / "no_r.py").write_text("import sys\nsys.modules['rpy2'] = None\n")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(folder),
            preload=[str(folder / "no_r.py")],
            env={"PATH": ""},
        ) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        assert set(client.run(lambda: (sys.modules["rpy2"], os.environ["PATH"])).values()) == {
            (None, "")
        }
        yield client


@pytest.fixture
def book(run, monkeypatch):
    monkeypatch.setattr(cluster, "TASK_ROWS", 200)
    Path("book").mkdir()
    for i, part in enumerate(
        DATA.with_columns(DATA["Type"].clone().scatter(1234, "Z")).iter_slices(500)
    ):
        part.write_parquet(f"book/{i}.parquet")
    alone = run("price", PATH, "book", "--out", "alone.parquet", "--rejects", "alone.csv")
    assert alone.exit_code == 0
    return pl.read_parquet("alone.parquet")


def test_prices_are_one_machines_though_a_worker_is_killed(run, book, client, tmp_path):
    class KillOnce(distributed.WorkerPlugin):
        """Dies as its third part starts, with the results of its first two."""

        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing" and str(key).startswith("run")
            if self.started == 3 and finish == "executing":
                try:
                    (tmp_path / "killed").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), 9)

    client.register_plugin(KillOnce(), name="kill")
    flags = ["--scheduler", client.scheduler.address, "--rejects", "r.csv"]
    for out in ("prices", "prices", "prices.parquet"):
        done = run("price", PATH, "book", "--out", out, *flags)
        assert done.exit_code == 0, done.output
        assert "Priced 1,499 of 1,500" in done.stdout
        assert pl.read_parquet(out if "." in out else f"{out}/*.parquet").equals(book)
        assert Path("r.csv").read_text() == Path("alone.csv").read_text()
    client.unregister_worker_plugin("kill")
    assert (tmp_path / "killed").exists()
    assert not list(Path().glob("**/.*"))


def test_the_command_in_a_process_of_its_own(book, client):
    flags = ["--scheduler", client.scheduler.address, "--rejects", Path("r.csv").absolute()]
    done = fairprice_without_r("price", PATH, "book", "--out", "prices", *flags)
    assert done.returncode == 0, done.stderr
    assert pl.read_parquet("prices/*.parquet").equals(book)


def test_refusals_leave_nothing(run, book, client):
    address, before = client.scheduler.address, set(Path().rglob("*"))
    for words, said in [
        (["book", "--out", "prices"], '"Z" (row 235)'),
        (["alone.csv", "--out", "prices"], "prices Parquet files"),
        (["book/0.parquet", "--out", "book"], "holds the input"),
    ]:
        done = run("price", PATH, *words, "--scheduler", address)
        assert (done.exit_code, said in done.stderr) == (2, True), done.output
    done = run("price", PATH, "book", "--out", "prices", "--scheduler", "nonsense://")
    assert (done.exit_code, "Check the address" in done.stderr) == (2, True)
    assert set(Path().rglob("*")) == before


@pytest.fixture
def deserted(tmp_path_factory):
    """A cluster whose only worker leaves as its third part starts. The event is set as it does."""
    leaving = threading.Event()

    class Leave(distributed.WorkerPlugin):
        started = 0

        def setup(self, worker):
            self.worker = worker

        def transition(self, key, start, finish, **_):
            if finish == "executing" and str(key).startswith("run"):
                self.started += 1
                if self.started == 3:
                    self.worker.loop.add_callback(self.worker.close)
                    leaving.set()

    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path_factory.mktemp("worker")),
    ) as workers:
        workers.sync(workers.workers[0].plugin_add, plugin=Leave(), name="leave")
        yield workers, leaving


def test_a_cluster_whose_last_worker_leaves_is_given_up(run, book, deserted, monkeypatch):
    workers, leaving = deserted
    monkeypatch.setenv("FAIRPRICE_WORKER_WAIT", "0.5")
    before = set(Path().rglob("*"))
    # The second time there is no worker from the start.
    for out in ("prices", "prices.parquet"):
        flags = ["--scheduler", workers.scheduler_address, "--rejects", "r.csv"]
        done = run("price", PATH, "book", "--out", out, *flags)
        assert leaving.is_set()
        assert done.exit_code == 2
        assert "has no worker. Waiting up to 0.5 seconds" in done.stderr
        assert "no prices were written" in done.stderr
        assert set(Path().rglob("*")) == before


def test_a_worker_that_comes_in_time_finishes_the_job(run, book, deserted, monkeypatch):
    workers, _ = deserted
    warn = cluster.warn

    def warn_and_add_a_worker(message):
        warn(message)
        workers.scale(2)

    monkeypatch.setattr(cluster, "warn", warn_and_add_a_worker)
    flags = ["--scheduler", workers.scheduler_address, "--rejects", "r.csv"]
    done = run("price", PATH, "book", "--out", "prices.parquet", *flags)
    assert done.exit_code == 0, done.output
    assert "has no worker" in done.stderr
    assert pl.read_parquet("prices.parquet").equals(book)


@pytest.mark.parametrize("wait", ["soon", "-1", "nan"])
def test_the_wait_is_a_number_of_seconds(run, book, client, monkeypatch, wait):
    monkeypatch.setenv("FAIRPRICE_WORKER_WAIT", wait)
    done = run("price", PATH, "book", "--out", "prices", "--scheduler", client.scheduler.address)
    assert done.exit_code == 2
    assert f"a number of seconds, 0 or more, but it is '{wait}'" in done.stderr


def test_a_dask_frame(client):
    tariff, frame = fp.Tariff.load(PATH), DATA.to_pandas()
    priced = fp.price_dask(tariff, dd.from_pandas(frame, npartitions=4), for_exposure=True)
    expected = tariff.price(frame, for_exposure=True)
    assert list(priced.columns) == [*frame, *expected]
    assert priced.compute(scheduler=client)[list(expected)].equals(expected)
    with pytest.raises(fp.InputError, match="named like a premium"):
        fp.price_dask(tariff, priced)
    with pytest.raises(fp.InputError, match="needs: Age"):
        fp.price_dask(tariff, dd.from_pandas(frame.drop(columns="Age")))
