"""The split and the measures that every part of Lin's study shares."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.r import bridge
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import Section

BEST, UNAWARE, FREE = PREMIUMS = "best_estimate", "unaware", "discrimination_free"
PAIRS = {
    "best estimate, unaware": (BEST, UNAWARE),
    "best estimate, free": (BEST, FREE),
    "free, unaware": (FREE, UNAWARE),
}
"""The prices that R² compares, the reference first."""
Claim = tuple[str, bool, str]
"""What the thesis says, whether that is so here, and our figures."""


def split() -> Split:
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
    table = accuracy(tariff.price(data, tariff.premiums), data)
    return table.rows_by_key("premium", named=True, unique=True)


def r_squared(prices: pl.DataFrame, reference: str, other: str) -> float:
    return fp.metrics.fidelity(prices[reference], prices[other])["r_squared"].item()


def judged(key: str, title: str, claims: Iterable[Claim], note: str = "") -> Section:
    lines = [(claim, "holds" if true else "fails", ours) for claim, true, ours in claims]
    table = pl.DataFrame(lines, schema=["claim", "verdict", "ours"], orient="row")
    return Section(key, title, table, note)
