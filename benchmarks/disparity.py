"""`disparity` on a million quotes with 50 control columns, against statsmodels' HC3 fit.

Each side runs in a process of its own, so that its peak memory, the data included, is its own.
statsmodels is handed its model matrix. Ours starts from the table, and also finds the controls'
shifts and the overlap.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Bound, Comparison

ROWS = 1_000_000
# How many numbers, and each category's number of levels. Either makes 50 columns.
CONTROLS = {"rating factors": (6, (22, 12, 7, 5, 3)), "numbers": (50, ())}


def quotes(kind: str) -> pl.DataFrame:
    random = np.random.default_rng(0)
    numbers, categories = CONTROLS[kind]
    group = random.random(ROWS) < 0.3
    log_price = 6 + 0.04 * group + random.normal(0, 0.1 + 0.1 * group)
    columns = {}
    for i in range(numbers):
        values = random.normal(0.1 * group)
        log_price += 0.02 * values
        columns[f"x{i}"] = pl.Series(values)
    for i, levels in enumerate(categories):
        codes = random.integers(levels, size=ROWS)
        log_price += 0.01 * codes
        columns[f"c{i}"] = pl.Series([f"level {code}" for code in range(levels)]).gather(codes)
    return pl.DataFrame({"price": np.exp(log_price), "group": group, **columns})


def ours(data: pl.DataFrame) -> tuple[float, float, float]:
    from fairprice_r import disparity

    start = time.perf_counter()
    report = disparity(data, price_column="price", protected="group", control=data.columns[2:])
    seconds = time.perf_counter() - start
    log_gap, standard_error = report.table("gaps").select("log_gap", "standard_error").row(0)
    return seconds, log_gap, standard_error


def theirs(data: pl.DataFrame) -> tuple[float, float, float]:
    from statsmodels.regression.linear_model import OLS

    columns = data.drop("price").to_dummies(pl.selectors.string(), drop_first=True)
    design = columns.with_columns(intercept=1).cast(pl.Float64).to_numpy()
    log_price = data["price"].log().to_numpy()
    start = time.perf_counter()
    fit = OLS(log_price, design).fit(cov_type="HC3")
    error = fit.bse[0]
    return time.perf_counter() - start, fit.params[0], error


def measured(side: str, kind: str) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.disparity", side, kind]
    return [float(word) for word in subprocess.check_output(command, text=True).split()]


def run() -> list[Comparison | Bound]:
    results: list[Comparison | Bound] = []
    for kind in CONTROLS:
        gigabytes, seconds, *figures = measured("ours", kind)
        _, their_seconds, *their_figures = measured("theirs", kind)
        job = f"Disparity, a million quotes, 50 columns of {kind}"
        difference = float(np.abs(np.divide(figures, their_figures) - 1).max())
        results += [
            Comparison(job, "statsmodels' HC3 fit", seconds, their_seconds, at_least_faster=1),
            Bound("Its peak memory", gigabytes, 1, "GB"),
            Bound("Its gap and error differ from statsmodels' by", difference, 1e-9, "of them"),
        ]
    return results


if __name__ == "__main__":
    found = {"ours": ours, "theirs": theirs}[sys.argv[1]](quotes(sys.argv[2]))
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(int(kilobytes) * 1024 / 1e9, *found)
