"""`fairprice price` on resampled pg15training, as whole processes, against polars' copy and R.

It needs about 6 GB of temporary space.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

import fairprice_r as fp
from benchmarks.harness import Bound, Comparison
from fairprice_r.r.rscript import run_rscript
from fairprice_r.studies.lin import data as lin_data
from fairprice_r.studies.lin import gam as lin_gam
from fairprice_r.studies.tariffs import fit_tariff

MILLION = 1_000_000
HERE = Path(__file__).parent
# A small go-between, because a child's peak memory starts at that of its parent.
_MEASURE = """import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak / 2**20)"""


class _Cost(NamedTuple):
    seconds: float
    gigabytes: float


def measure(folder: Path, *words: object, repeats: int = 2) -> _Cost:
    """Run Python with these arguments: the least time, and the highest peak of memory."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, words)]
    runs = [subprocess.check_output(command, cwd=folder).split() for _ in range(repeats)]
    return _Cost(
        seconds=min(float(seconds) for seconds, _ in runs),
        gigabytes=max(float(gigabytes) for _, gigabytes in runs),
    )


def _price(folder: Path, name: str, repeats: int = 2) -> _Cost:
    words = ("price", "lin.tariff", name, "--out", f"out{Path(name).suffix}")
    return measure(folder, HERE.parent / "cli.py", *words, repeats=repeats)


def lin_tariff() -> tuple[pl.DataFrame, fp.Tariff]:
    """Lin's training rows, and the GAM that is fitted on them."""
    train = lin_data.split().train.cast({pl.Enum: pl.String})
    return train, fit_tariff(train, lin_gam.SPEC | {"params": {"engine": "python"}})


def run() -> Iterator[Comparison | Bound]:
    train, tariff = lin_tariff()
    million = train.sample(MILLION, with_replacement=True, seed=0).lazy()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tariff.save(folder / "lin.tariff")
        # The two sizes of each kind of file, in millions of rows.
        sizes = {"parquet": (10, 100), "csv": (1, 10)}
        costs = {}
        for kind, (small, large) in sizes.items():
            for size in (small, large):
                getattr(pl.concat([million] * size), f"sink_{kind}")(folder / f"{size}.{kind}")
            copy = f"import polars; polars.scan_{kind}('10.{kind}').sink_{kind}('out.{kind}')"
            copying = measure(folder, "-c", copy)
            for size in (small, large):
                repeats = 2 if size < 100 else 1
                costs[kind, size] = _price(folder, f"{size}.{kind}", repeats)

            job = f"10 million rows, {kind} to {kind}"
            ours = costs[kind, 10]
            yield Comparison(job, "polars' copy", ours.seconds, copying.seconds, at_most_slower=3)
            yield Bound(f"{job}, peak memory", ours.gigabytes, 1, "GB")

            span = f"From {small} to {large} million rows of {kind}"
            few = costs[kind, small]
            many = costs[kind, large]
            yield Bound(f"{span}, time", many.seconds / few.seconds, 12, "times")
            yield Bound(f"{span}, memory", many.gigabytes / few.gigabytes, 1.25, "times")
        train.head(5000).write_csv(folder / "train.csv")
        in_r = float(run_rscript(HERE / "pricing.R", str(HERE / "lin.R"), "1.csv", cwd=folder))
        peer = "fread, predict.gam, fwrite"
        yield Comparison("A million rows of CSV", peer, costs["csv", 1].seconds, in_r)
