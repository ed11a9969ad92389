"""The split and the measures that every part of Lin's study shares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

import fairprice_r as fp
from fairprice_r.r import bridge

BEST, UNAWARE, FREE = PREMIUMS = "best_estimate", "unaware", "discrimination_free"


@dataclass(frozen=True)
class Split:
    train: pl.DataFrame
    test: pl.DataFrame


def split() -> Split:
    data = fp.load_dataset("pg15training")
    chosen = bridge.run("lin_split.R", "training_rows", size=len(data))
    train = np.isin(np.arange(1, len(data) + 1), chosen)
    return Split(data.filter(train), data.filter(~train))


def losses(tariff: fp.Tariff, data: pl.DataFrame) -> dict[str, dict[str, Any]]:
    """Each premium's mean Poisson deviance per row, and its RMSE of counts."""
    counts = tariff.price(data, tariff.premiums) * (data["Exppdays"] / 365)
    return fp.metrics.accuracy(data["Numtppd"], counts).rows_by_key(
        "premium", named=True, unique=True
    )


def r_squared(prices: pl.DataFrame, reference: str, other: str) -> float:
    return fp.metrics.fidelity(prices[reference], prices[other])["r_squared"].item()
