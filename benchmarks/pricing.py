"""`fairprice price` on resampled pg15training, as whole processes, against polars' copy and R.

It needs about 6 GB of temporary space.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

import fairprice_r as fp
from benchmarks.harness import Bound, Comparison
from fairprice_r.r.rscript import run_rscript
from fairprice_r.studies.lin import data as lin_data
from fairprice_r.studies.lin import gam as lin_gam

MILLION, HERE = 1_000_000, Path(__file__).parent
# A small go-between, because a child's peak memory starts at that of its parent.
_MEASURE = """import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak / 2**20)"""


def _measure(folder: Path, *words: object, repeats: int = 2) -> tuple[float, float]:
    """The least seconds, and the most gigabytes."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, words)]
    runs = [subprocess.check_output(command, cwd=folder).split() for _ in range(repeats)]
    return min(float(run[0]) for run in runs), max(float(run[1]) for run in runs)


def _price(folder: Path, name: str, repeats: int = 2) -> tuple[float, float]:
    words = ("price", "lin.tariff", name, "--out", f"out{Path(name).suffix}")
    return _measure(folder, HERE.parent / "cli.py", *words, repeats=repeats)


def run() -> Iterator[Comparison | Bound]:
    train = lin_data.split().train.cast({pl.Enum: pl.String})
    tariff = fp.fit_spec(train, lin_gam.SPEC | {"params": {"engine": "python"}})
    million = train.sample(MILLION, with_replacement=True, seed=0).lazy()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tariff.save(folder / "lin.tariff")
        for kind, sizes in (("parquet", (10, 100)), ("csv", (1, 10))):
            for size in sizes:
                getattr(pl.concat([million] * size), f"sink_{kind}")(folder / f"{size}.{kind}")
            copy = f"import polars; polars.scan_{kind}('10.{kind}').sink_{kind}('out.{kind}')"
            theirs, job = _measure(folder, "-c", copy)[0], f"10 million rows, {kind} to {kind}"
            ours = {size: _price(folder, f"{size}.{kind}", 1 + (size < 100)) for size in sizes}
            yield Comparison(job, "polars' copy", ours[10][0], theirs, at_most_slower=3)
            yield Bound(f"{job}, peak memory", ours[10][1], 1, "GB")
            (few, many), span = (
                ours.values(),
                f"From {sizes[0]} to {sizes[1]} million rows of {kind}",
            )
            yield Bound(f"{span}, time", many[0] / few[0], 12, "times")
            yield Bound(f"{span}, memory", many[1] / few[1], 1.25, "times")
        train.head(5000).write_csv(folder / "train.csv")
        in_r = float(run_rscript(HERE / "pricing.R", str(HERE / "lin.R"), "1.csv", cwd=folder))
        yield Comparison("A million rows of CSV", "fread, predict.gam, fwrite", ours[1][0], in_r)
