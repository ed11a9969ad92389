"""How much each feature matters."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame
from fairprice_r.errors import InputError
from fairprice_r.explain.probe import Probe, whole
from fairprice_r.metrics import inputs
from fairprice_r.stats.deviance import unit_deviance
from fairprice_r.tariff.tariff import Tariff


@guarded
def split_importance(
    tariff: Tariff, *, model: str = "best_estimate", part: str | None = None
) -> pl.DataFrame:
    """Each feature's `share` of the fall in training loss over all the splits of a tree model.

    It favours features with many values, which offer more splits.
    """
    summary = tariff.summary(model, part)
    if "importance" not in summary.tables:
        raise InputError(
            f"Only tree models have splits, and this one is by {summary.engine}. Use "
            "permutation_importance."
        )
    return summary.table("importance").sort("share", descending=True, maintain_order=True)


@by_position
def permutation_importance(
    tariff: Tariff,
    data: Frame,
    actual: Any,
    *,
    premium: str = "best_estimate",
    weights: Any = None,
    repeats: int = 3,
    rows: int = 100_000,
    seed: int = 0,
) -> pl.DataFrame:
    """The `rise` in the mean deviance when one feature is shuffled, and its `share` of all rises.

    `actual` is each policy's annual rate. Correlated features can hide each other.
    """
    probe, power = Probe(tariff, premium), tariff._contents.spec.deviance_power
    drawn, random = probe.draw(data, weights, rows, seed), np.random.default_rng(seed)
    observed = inputs.numbers("actual", actual, len(data))
    inputs.require("actual", "must not be negative", observed >= 0)
    y, policies = observed[drawn.positions], drawn.rows
    intact = unit_deviance(y, probe.price(policies), power)
    orders = [random.permutation(policies.size) for _ in range(whole("repeats", repeats))]

    def rise(name: str, order: np.ndarray) -> float:
        prices = probe.price(policies.replace({name: policies[name][order]}))
        priced = np.isfinite(prices)  # A shuffle can make a combination that has no price.
        rises = unit_deviance(y[priced], prices[priced], power) - intact[priced]
        return float(np.average(rises, weights=drawn.weights[priced]))

    rises = [np.mean([rise(name, order) for order in orders]) for name in probe.names]
    gain = pl.col("rise").clip(lower_bound=0)
    table = pl.DataFrame(
        {"feature": probe.names, "rise": rises}, {"feature": pl.String, "rise": pl.Float64}
    )
    table = table.with_columns(share=(gain / gain.sum()).fill_nan(0))
    return table.sort("rise", descending=True, maintain_order=True)
