"""The split and the measures that every part of Lin's study shares."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.r import bridge
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import Section

BEST = "best_estimate"
UNAWARE = "unaware"
FREE = "discrimination_free"
PREMIUMS = (BEST, UNAWARE, FREE)
PAIRS = {
    "best estimate, unaware": (BEST, UNAWARE),
    "best estimate, free": (BEST, FREE),
    "free, unaware": (FREE, UNAWARE),
}
"""The prices that R² compares, the reference first."""


class Claim(NamedTuple):
    """What the thesis says, whether that is so here, and our figures in words."""

    statement: str
    holds: bool
    ours: str


def split() -> Split:
    """80% and 20% of pg15training, drawn in R so that a script in R can draw the same."""
    data = fp.load_dataset("pg15training")
    chosen = bridge.run("lin_split.R", "training_rows", size=len(data))
    train = np.isin(np.arange(1, len(data) + 1), chosen)
    return Split(data.filter(train), data.filter(~train))


def years(data: pl.DataFrame) -> pl.Series:
    return data["Exppdays"] / 365


def accuracy(prices: pl.DataFrame, data: pl.DataFrame) -> pl.DataFrame:
    """Each premium's mean Poisson deviance per row, and its RMSE of counts."""
    return fp.metrics.accuracy(data["Numtppd"], prices * years(data))


def losses(tariff: fp.Tariff, data: pl.DataFrame) -> dict[str, dict[str, Any]]:
    """The same measures, by premium and then by measure."""
    table = accuracy(tariff.price(data, tariff.premiums), data)
    return table.rows_by_key("premium", named=True, unique=True)


def r_squared(prices: pl.DataFrame, reference: str, other: str) -> float:
    return fp.metrics.fidelity(prices[reference], prices[other])["r_squared"].item()


def judged(key: str, title: str, claims: Iterable[Claim], note: str = "") -> Section:
    """A table of the claims, with a verdict on each."""
    lines = [(statement, "holds" if holds else "fails", ours) for statement, holds, ours in claims]
    table = pl.DataFrame(lines, schema=["claim", "verdict", "ours"], orient="row")
    return Section(key, title, table, note)
