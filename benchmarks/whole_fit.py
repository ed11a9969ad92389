"""The whole of `fairprice fit` on freMTPL2freq, against single fits of the same GLM.

The command reads the file, fits the model with and without VehGas, builds the premiums and saves
them. Its start-up is what the same command takes on a thousand rows. A single fit goes from a data
frame in memory to a fitted model. All times are the processor's, on one thread.
"""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import fairprice_r as fp
from benchmarks import engine
from benchmarks.harness import Bound
from fairprice_r.files.sources import dataset_path

MOST_FITS = 4
_OPTIONS = "--exposure Exposure --protected VehGas --model glm --out book.tariff"
_PARAMETERS = "--param engine=python --param family=poisson"


def command_seconds(file: Path, folder: Path, repeats: int = 3) -> float:
    """The least processor time that the command takes on this file."""
    command = [sys.executable, str(Path(__file__).parents[1] / "cli.py"), "fit", str(file)]
    command += ["--formula", engine.GLM, *_OPTIONS.split(), *_PARAMETERS.split()]
    environment = os.environ | dict.fromkeys(engine.THREAD_LIMITS, "1")
    times = []
    for _ in range(repeats):
        before = _seconds_of_children()
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        times.append(_seconds_of_children() - before)
    return min(times)


def _seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run() -> Iterator[Bound]:
    book = fp.load_dataset("freMTPL2freq")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = {
            "Parquet": folder / "book.parquet",
            "CSV": folder / "book.csv",
            "R's .rda": dataset_path("freMTPL2freq").absolute(),
        }
        book.write_parquet(files["Parquet"])
        book.write_csv(files["CSV"])
        book.sample(1000, seed=0).write_parquet(folder / "few.parquet")
        single = engine.measure(engine.in_python("GLM", engine.GLM), 1, folder).seconds
        start_up = command_seconds(folder / "few.parquet", folder)
        for kind, file in files.items():
            seconds = command_seconds(file, folder)
            job = f"fit from {kind}, {seconds:.2f} s less a start-up of {start_up:.2f} s"
            yield Bound(job, (seconds - start_up) / single, MOST_FITS, f"fits of {single:.2f} s")
