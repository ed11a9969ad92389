"""One side of `benchmarks.engine`, in a process of its own so that its peak memory is its own.

`python -m benchmarks.engine_fit SIDE FILE FORMULA REPEATS` prints what bam.R does. The side is
glum, GLM, or a GAM's method. Each starts from the kind of data frame that it prefers.
"""

import re
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.special import xlogy


def ours(side: str, file: str, formula: str) -> tuple[Callable[[], object], Callable[[], float]]:
    import polars as pl

    import fairprice_r as fp

    book = pl.read_parquet(file)
    model: fp.GLM | fp.GAM
    if side == "GLM":
        model = fp.GLM(formula, family="poisson", engine="python")
    else:
        model = fp.GAM(formula, family="poisson", engine="python", method=side)  # type: ignore[arg-type]
    return (
        lambda: model.fit(book, book["ClaimNb"] / book["Exposure"], book["Exposure"]),
        lambda: float(model.summary_.statistics["deviance"] or 0),
    )


def glum(file: str, formula: str) -> tuple[Callable[[], object], Callable[[], float]]:
    """Its columns are made beforehand, and it computes no standard errors. Ours does both."""
    import pandas as pd
    from glum import GeneralizedLinearRegressor

    book = pd.read_parquet(file)
    columns = {}
    for term in formula.split(" ~ ")[1].split(" + "):
        logged = re.fullmatch(r"log\((\w+)\)", term)
        columns[term] = np.log(book[logged[1]]) if logged else book[term]
    features = pd.DataFrame(columns)
    claims, offset = book["ClaimNb"].to_numpy(), np.log(book["Exposure"].to_numpy())
    # At its default tolerance, glum's prices are not glm's to 1e-8.
    model = GeneralizedLinearRegressor(
        family="poisson", alpha=0, drop_first=True, gradient_tol=1e-8
    )

    def deviance() -> float:
        mean = model.predict(features, offset=offset)
        return 2 * float(np.sum(xlogy(claims, claims / mean) - claims + mean))

    return lambda: model.fit(features, claims, offset=offset), deviance


def main(side: str, file: str, formula: str, repeats: str) -> None:
    fit, deviance = glum(file, formula) if side == "glum" else ours(side, file, formula)
    times = []
    for _ in range(int(repeats)):
        processor, clock = time.process_time(), time.perf_counter()
        fit()
        times.append((time.process_time() - processor, time.perf_counter() - clock))
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(*np.min(times, axis=0), int(kilobytes) / 2**20, deviance())


if __name__ == "__main__":
    main(*sys.argv[1:])
