"""Measures that ask a tariff about each single policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, like
from fairprice_r.data.problems import refuse
from fairprice_r.metrics import inputs
from fairprice_r.stats.bootstrap import Bootstrap
from fairprice_r.tariff.tariff import Tariff

# A smaller relative gap between two prices is rounding error.
LEAST_GAP = 1e-12


@by_position
def individual_fairness(
    tariff: Tariff,
    data: Frame,
    premiums: str | Sequence[str] | None = None,
    *,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """How far a policy's price moves when only its protected group is changed.

    A policy's gap is its highest price over its lowest, less 1. The table has each premium's
    `mean_gap` with its interval, its `largest_gap`, and the `share_affected`. All 0 means that
    there is no direct discrimination; proxies do not show here.
    """
    pricer = tariff._pricer(premiums or tariff.premiums)
    rows = pricer.ordinary_rows(data)
    w, groups, gaps = inputs.weights_or_ones(weights, rows.size), pricer.models.groups, []
    for premium in pricer.premiums:
        if premium.columns(pricer.models).isdisjoint(groups.columns):
            gaps.append(np.zeros(rows.size))  # Pricing never hands it the group.
            continue
        lowest, highest = np.full(rows.size, np.inf), np.zeros(rows.size)
        for variant in groups.variants(rows.size, groups.typical_points()):
            price = pricer.score(premium, rows.replace(variant))
            lowest, highest = np.minimum(lowest, price), np.maximum(highest, price)
        if (failed := np.flatnonzero(~(lowest > 0))).size:
            found = pricer.why(premium, rows.take(failed).replace(groups.variants(len(failed))[0]))
            refuse([problem.within(failed) for problem in found], "Leave these rows out.")
        gaps.append(highest / lowest - 1)
    table, bootstrap = np.array(gaps), Bootstrap(resamples, level, seed)
    return pl.DataFrame({"premium": [premium.name for premium in pricer.premiums]}).with_columns(
        *bootstrap.columns("mean_gap", lambda w: table @ w / w.sum(), w),
        largest_gap=table.max(axis=1),
        share_affected=(table > LEAST_GAP) @ w / w.sum(),
    )


@guarded
def proxy_vulnerability(tariff: Tariff, data: Frame) -> Any:
    """What each policy pays for resembling a group, after Côté, Côté and Charpentier.

    `vulnerability` is the unaware price less the discrimination-free one, and `relative` that over
    the latter. Both carry the two models' noise, and the discrimination-free price's bias.
    """
    prices = pl.DataFrame(tariff.price(data, ["unaware", "discrimination_free"]))
    gap = pl.col("unaware") - pl.col("discrimination_free")
    return like(
        data, prices.select(vulnerability=gap, relative=gap / pl.col("discrimination_free"))
    )
