"""The one way in which the studies fit a tariff."""

from collections.abc import Mapping
from typing import Any

import polars as pl

import fairprice_r as fp


def fit_tariff(train: pl.DataFrame, spec: Mapping[str, Any]) -> fp.Tariff:
    """Fit a paper's model. The papers leave the groups' effect to the learner, so we do too."""
    return fp.fit_spec(train, {"group_effect": "plain", **spec})
