"""Gaps between probable groups against a known truth: the table of docs/probabilities.md.

python -m benchmarks.calibration.probable [--samples N]
"""

import argparse
import warnings
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

import fairprice_r as fp
from benchmarks.calibration.tables import markdown

QUOTES = 2_000
# A sample this large stands for an endless one.
_ENDLESS = 1_000_000
_EDGE = np.log(1.05)
SCENARIOS = {
    "The price reads the group": {"direct": 0.3},
    "The price follows the probability": {"indirect": 0.6},
    "Both": {"direct": 0.15, "indirect": 0.3},
    "It reads the group, at the tolerance": {"direct": _EDGE},
    "It reads the group, and the control predicts it beyond p": {"direct": 0.3, "beyond": 1.5},
}


def sample(
    random: np.random.Generator,
    size: int,
    direct: float = 0,
    indirect: float = 0,
    beyond: float = 0,
) -> pl.DataFrame:
    """The control x is correlated with p. `beyond` is its effect on the log odds, given p."""
    x = random.normal(size=size)
    log_odds = -0.5 + 0.6 * x + 1.5 * random.normal(size=size)
    p = expit(log_odds)
    group = random.random(size) < expit(log_odds + beyond * x)
    noise = (0.1 + 0.1 * p) * random.normal(size=size)
    price = 500 * np.exp(direct * group + indirect * p + 0.2 * x + noise)
    return pl.DataFrame({"x": x, "p": p, "group": group, "price": price})


def gaps(data: pl.DataFrame, **groups: Any) -> pl.DataFrame:
    return fp.disparity(data, price_column="price", control="x", **groups).table("gaps")


def study(scenario: dict[str, float], samples: int) -> list[str]:
    """The truth is the gap that the true groups show in an endless sample."""
    random = np.random.default_rng(0)
    truth = gaps(sample(random, _ENDLESS, **scenario), protected="group").row(0, named=True)
    number = np.repeat(np.arange(samples), QUOTES)
    data = sample(random, samples * QUOTES, **scenario).with_columns(number=number)
    found = gaps(data, probability={"B": "p"}, by="number")
    gap = pl.lit(truth["gap"])
    means = found.select(
        pl.col("log_gap"),
        gap.is_between("low", "high").alias("linear_holds"),
        pl.col("weighted_log_gap"),
        gap.is_between("weighted_low", "weighted_high").alias("weighted_holds"),
        pl.lit(truth["raw_gap"]).is_between("lower_bound", "upper_bound").alias("bounds_hold"),
        pl.col("verdict") == "pass",
    ).mean()
    forms = (".3f", ".1%", ".3f", ".1%", ".1%", ".1%")
    return [f"{truth['log_gap']:.3f}", *map(format, means.row(0), forms)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1500)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", fp.FairpriceWarning)
    header = ["Scenario", "True log gap", "Linear", "Holds it", "Weighted", "Holds it"]
    lines = [[name, *study(scenario, samples)] for name, scenario in SCENARIOS.items()]
    print(markdown([*header, "Bounds hold", "Passes"], lines))


if __name__ == "__main__":
    main()
