"""How far prices move with the parts of a basis that mgcv leaves to chance.

    OPENBLAS_NUM_THREADS=2 python -m benchmarks.smooths

The first table changes the seed from which `tp` draws its knots. The second compares the two
engines on bases that rounding decides. With OPENBLAS_NUM_THREADS=1 they round alike.
"""

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.record import Floats

AGREEMENT = 1e-8
# Each range of ages is a new throw of the dice.
OLDEST_AGES = range(61, 81)


def gaps(one: Floats, other: Floats) -> Floats:
    return np.abs(one / other - 1)


def sampled_knots(name: str, claims: str, years: pl.Expr, variables: str) -> None:
    policies = fp.load_dataset(name)
    exposure = policies.select(years).to_series()
    prices = []
    for seed in (1, 2):
        model = fp.GAM(f"~ s({variables}, xt=list(seed={seed}))", engine="python")
        prices.append(model.fit(policies, policies[claims] / exposure, exposure).predict(policies))
    moved = gaps(*prices)
    print(
        f"{name}, s({variables}): median {np.median(moved):.1e}, "
        f"99th percentile {np.quantile(moved, 0.99):.1e}, largest {moved.max():.1e}"
    )


def rounded_choices(smooth: str) -> None:
    demo = fp.read_table("data/demo/portfolio.parquet").head(2000)
    largest = []
    for oldest in OLDEST_AGES:
        policies = demo.filter(pl.col("Age") <= oldest)
        rows = (policies, policies["Claims"] / policies["Exposure"], policies["Exposure"])
        theirs = fp.GAM(f"~ {smooth}", engine="r", tolerance=1e-12).fit(*rows)
        sp = dict(theirs.summary_.table("smoothing").rows())
        ours = fp.GAM(f"~ {smooth}", engine="python", sp=sp).fit(*rows)
        largest.append(gaps(ours.predict(policies), theirs.predict(policies)).max())
    differing = sum(gap > AGREEMENT for gap in largest)
    print(
        f"{smooth}: {differing} of {len(largest)} portfolios differ, by {max(largest):.1e} at most"
    )


if __name__ == "__main__":
    sampled_knots("pg15training", "Numtppd", pl.col("Exppdays") / 365, "Value")
    sampled_knots("freMTPL2freq", "ClaimNb", pl.col("Exposure"), "DrivAge, BonusMalus")
    for term in ("s(Age)", "s(Age, bs='cs')", "s(Mileage, bs='cs')"):
        rounded_choices(term)
