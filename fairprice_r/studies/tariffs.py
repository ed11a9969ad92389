"""The one way in which the studies fit a tariff."""

from collections.abc import Mapping
from typing import Any

import polars as pl

import fairprice_r as fp


def fit_tariff(train: pl.DataFrame, spec: Mapping[str, Any]) -> fp.Tariff:
    """Fit a paper's model. A setting that every study needs belongs here."""
    return fp.fit_spec(train, spec)
