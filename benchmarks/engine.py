"""The native engine against glum and `bam(discrete = TRUE)`, on freMTPL2freq's 678,013 rows.

Each side runs in its own process, and is timed from a data frame in memory to a fitted Poisson
model. On one thread the time is the processor's, and on all it is the clock's.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

import fairprice_r as fp
from benchmarks.harness import Bound, Comparison
from fairprice_r.r.rscript import find_rscript

FACTORS = "ClaimNb ~ Area + VehBrand + VehGas + Region"
NUMBERS = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "log(Density)"]
GLM = f"{FACTORS} + {' + '.join(NUMBERS)} + log(DrivAge) + log(BonusMalus)"
GLMS = {"GLM of 45 columns": GLM, "GLM with a factor of 1,035 levels": f"{GLM} + Town"}
CUBIC = " + ".join([FACTORS, *(f"s({name}, bs='cr')" for name in NUMBERS)])
THIN_PLATE = (
    f"{FACTORS} + s(VehPower) + s(VehAge) + s(DrivAge) + s(BonusMalus) + s(log(Density)) + "
    "te(DrivAge, BonusMalus)"
)
# With how many times faster than bam each must be.
GAMS = {"Five cr smooths": (CUBIC, 4), "Five tp smooths and a te": (THIN_PLATE, 2)}
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS")


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    deviance: float


def write_books(folder: Path) -> None:
    """The data with a town, which is one of the commonest densities, and ten times the data.

    In each further copy the policies move to other places, so that few rows can be merged.
    """
    book = fp.load_dataset("freMTPL2freq").drop("IDpol")
    commonest = book["Density"].value_counts().sort("count", "Density").tail(1034)["Density"]
    town = pl.when(pl.col("Density").is_in(commonest.implode())).then("Density").otherwise(0)
    book = book.with_columns(
        pl.col("VehGas").cast(pl.Categorical), Town=town.cast(pl.String).cast(pl.Categorical)
    )
    book.write_parquet(folder / "book.parquet")
    book.drop("Town").write_csv(folder / "book.csv")
    places = pl.col("Area", "Density", "Region", "Town")
    copies = [book.with_columns(places.shuffle(seed)) for seed in range(9)]
    pl.concat([book, *copies]).write_parquet(folder / "tenfold.parquet")


def measure(command: list[str], threads: int, folder: Path) -> Run:
    settings = {"PYTHONPATH": str(Path(__file__).parents[1])}
    settings |= dict.fromkeys(THREAD_LIMITS, str(threads))
    output = subprocess.check_output(command, cwd=folder, env=os.environ | settings, text=True)
    processor, clock, gigabytes, deviance = map(float, output.split())
    return Run(processor if threads == 1 else clock, gigabytes, deviance)


def in_python(side: str, formula: str, file: str = "book.parquet", repeats: int = 3) -> list[str]:
    return [sys.executable, "-m", "benchmarks.engine_fit", side, file, formula, str(repeats)]


def in_r(formula: str, threads: int) -> list[str]:
    return [find_rscript(), str(Path(__file__).with_name("bam.R")), formula, str(threads)]


def check_same_model(ours: Run, theirs: Run, tolerance: float) -> None:
    if abs(ours.deviance / theirs.deviance - 1) > tolerance:
        raise RuntimeError(f"The two sides did not fit the same model: {ours}, {theirs}.")


def against_peers(threads: int, folder: Path) -> Iterator[Comparison | Bound]:
    where = "one thread" if threads == 1 else f"{threads} threads"
    for name, formula in GLMS.items():
        ours, theirs = (
            measure(in_python(side, formula), threads, folder) for side in ("GLM", "glum")
        )
        check_same_model(ours, theirs, 1e-7)
        job = f"{name}, {where}"
        yield Comparison(job, "glum", ours.seconds, theirs.seconds, at_most_slower=1)
        yield Bound(f"{job}, peak memory against glum's", ours.gigabytes, theirs.gigabytes, "GB")
    for name, (formula, target) in GAMS.items():
        theirs = measure(in_r(formula, threads), threads, folder)
        # With discrete = TRUE, bam has REML alone. It also rounds the densities.
        for method in ("GCV", "REML"):
            ours = measure(in_python(method, formula, repeats=2), threads, folder)
            check_same_model(ours, theirs, 2e-3)
            job = f"{name} by {method}, {where}"
            yield Comparison(job, "bam", ours.seconds, theirs.seconds, at_least_faster=target)


def tenfold(threads: int, folder: Path) -> Iterator[Comparison | Bound]:
    jobs = [(name, "GLM", formula) for name, formula in GLMS.items()]
    jobs += [(f"{name} by REML", "REML", formula) for name, (formula, _) in GAMS.items()]
    for name, side, formula in jobs:
        once = measure(in_python(side, formula, repeats=2), threads, folder)
        large = measure(in_python(side, formula, "tenfold.parquet", repeats=2), threads, folder)
        job = f"{name}, ten times the rows, threads: {threads}"
        yield Comparison(job, "a tenth of them", large.seconds, once.seconds, at_most_slower=11)
        yield Bound(f"{job}, peak memory", large.gigabytes, 3, "GB")


def run() -> Iterator[Comparison | Bound]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_books(folder)
        for threads in sorted({1, len(os.sched_getaffinity(0))}):
            yield from against_peers(threads, folder)
            yield from tenfold(threads, folder)
