"""How often the interval of `disparity` covers, and how often a gap at the tolerance passes.

    python -m benchmarks.calibration.disparity [TRIALS]

It prints a table of docs/calibration.md. Each trial is one level of `by`.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import polars as pl

import fairprice_r as fp

TOLERANCE = 0.05


class Case(NamedTuple):
    rows: int = 1000
    share: float = 0.3
    """Of the rows, or of the areas, that are in the group."""
    areas: int = 0
    """If there are any, an area is all of one group, and its prices share an effect."""
    are_areas_equal: bool = True
    is_weighted: bool = False
    is_clustered: bool = False


CASES = {
    "1,000 quotes": Case(),
    "60 quotes": Case(rows=60),
    "A group of 10 in 1,000": Case(share=0.01),
    "Skewed weights": Case(is_weighted=True),
    "100 areas, clustered": Case(areas=100, is_clustered=True),
    "100 areas of skewed sizes, clustered": Case(
        areas=100, are_areas_equal=False, is_clustered=True
    ),
    "12 areas, clustered": Case(areas=12, is_clustered=True),
    "100 areas, wrongly not clustered": Case(areas=100),
}


def quotes(case: Case, random: np.random.Generator) -> pl.DataFrame:
    """The group pays exactly the tolerance more. Its prices spread wider, as do large risks'."""
    area = np.arange(case.rows)
    units = case.areas or case.rows
    if case.areas:
        sizes = np.ones(units) if case.are_areas_equal else random.lognormal(0, 1, units)
        area = random.choice(units, case.rows, p=sizes / sizes.sum())
    group = area < round(case.share * units)
    risk = random.normal(0.5 * group)
    spread = 0.02 * (1 + group) * (1 + np.abs(risk) / 2)
    noise = spread * random.standard_t(6, case.rows)
    if case.areas:
        noise += random.normal(0, 0.03, units)[area]
    log_price = 6 + np.log1p(TOLERANCE) * group + 0.3 * risk + noise
    weight = random.lognormal(0, 1, case.rows)
    return pl.DataFrame(
        {"price": np.exp(log_price), "group": group, "risk": risk, "area": area, "weight": weight}
    )


def rates(case: Case, trials: int, seed: int = 0) -> tuple[float, float, float]:
    """The shares of the trials in which the interval covers, the gap passes, and it fails."""
    random = np.random.default_rng(seed)
    data = pl.concat(quotes(case, random).with_columns(trial=trial) for trial in range(trials))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairpriceWarning)
        gaps = fp.disparity(
            data,
            price_column="price",
            protected="group",
            control="risk",
            by="trial",
            cluster="area" if case.is_clustered else None,
            weights="weight" if case.is_weighted else None,
            tolerance=TOLERANCE,
        ).table("gaps")
    return gaps.select(
        covers=((pl.col("low") <= TOLERANCE) & (pl.col("high") >= TOLERANCE)).mean(),
        passes=(pl.col("verdict") == "pass").mean(),
        fails=(pl.col("verdict") == "fail").mean(),
    ).row(0)


def main(trials: int = 2000) -> None:
    print("| Case | The 90% interval covers | Passes | Fails |\n|---|---|---|---|")
    for seed, (name, case) in enumerate(CASES.items()):
        shares = " | ".join(f"{share:.1%}" for share in rates(case, trials, seed))
        print(f"| {name} | {shares} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
