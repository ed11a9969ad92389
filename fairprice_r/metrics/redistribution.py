"""Who pays what under each premium, and what a change of premium does."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics import inputs, pooling
from fairprice_r.metrics.fit_quality import accuracy
from fairprice_r.metrics.group_means import disparate_impact
from fairprice_r.metrics.inputs import Grouped

BAND = (0.8, 1.25)
EVERYONE = "(all)"


@by_position
def trade_off(
    actual: Any,
    prices: Any,
    groups: Any,
    *,
    numerator: object = None,
    denominator: object = None,
    weights: Any = None,
    power: float = 1,
) -> pl.DataFrame:
    """Each premium's `accuracy` beside its `disparate_impact` ratio.

    `within_band` is whether the ratio lies from 0.8 to 1.25. That band is a rule of thumb from
    hiring practice: it is no legal test of prices, and a ratio inside it can hide a proxy.
    """
    ratios = disparate_impact(
        prices, groups, numerator=numerator, denominator=denominator, weights=weights, resamples=0
    ).select("premium", "numerator", "denominator", "ratio")
    losses = accuracy(actual, prices, weights=weights, power=power)
    table = ratios.with_columns(within_band=pl.col("ratio").is_between(*BAND))
    losses = losses.select("premium", "deviance", "rmse", "gini")
    return table.join(losses, on="premium", maintain_order="left")


@by_position
def premium_shifts(
    reference: Any, prices: Any, by: Any, *, bands: int = 10, weights: Any = None
) -> pl.DataFrame:
    """What moving from the `reference` price to each premium does, by the levels of `by`.

    `by` is a column, or a frame such as a feature and the group. `change` is in the mean annual
    price, `relative` is that over `before`, and `total` is over all the weight. `pay_more` and
    `pay_less` are the shares of the weight whose price moves by over 1%.

    >>> table = premium_shifts([100, 200] * 10, [110, 190] * 10, ["F", "M"] * 10)
    >>> table.select("level", "change", "relative", "total").rows()
    [('F', 10.0, 0.1, 100.0), ('M', -10.0, -0.05, -100.0)]
    """
    before = inputs.numbers("reference", reference)
    inputs.require("reference", "must be above 0", before > 0)
    w = inputs.weights_or_ones(weights, len(before))
    cell = pooling.of("by", by, w, bands)
    keys = {
        "level": cell.levels,
        "weight": cell.counts(w),
        "before": pooling.means(cell, before, w),
    }
    change = pl.col("after") - pl.col("before")
    return pl.concat(
        pl.DataFrame(
            {"premium": name} | keys | {"after": pooling.means(cell, after, w)}
        ).with_columns(
            change=change,
            relative=change / pl.col("before"),
            total=change * pl.col("weight"),
            pay_more=pooling.means(cell, after > 1.01 * before, w),
            pay_less=pooling.means(cell, after < 0.99 * before, w),
        )
        for name, after in inputs.price_columns(prices, len(before)).items()
    )


@by_position
def price_distribution(
    prices: Any, groups: Any, *, weights: Any = None, points: int = 50
) -> pl.DataFrame:
    """Each group's quantiles: the `price` that a `share` of its weight pays at most."""
    data = Grouped.read(prices, groups, weights)
    inputs.band_count(points, "points")
    shares, tables = (np.arange(points) + 0.5) / points, []
    for name, price in data.prices.items():
        for code, label in enumerate(data.group.levels):
            own = data.group.codes == code
            found = np.quantile(
                price[own], shares, weights=data.weights[own], method="inverted_cdf"
            )
            keys = {"premium": name, "group": label}
            tables.append(pl.DataFrame(keys | {"share": shares, "price": found}))
    return pl.concat(tables)


@by_position
def adverse_selection(
    actual: Any,
    price: Any,
    competitors: Any,
    *,
    by: Any = None,
    margin: float = 0.05,
    weights: Any = None,
) -> pl.DataFrame:
    """Whom each competitor would take, if all leave who save more than `margin` of their price.

    `lost` is their share of the weight. The loss ratios are claims over your `price`: `before`,
    of those `taken`, and of those `left`. The first `level` is "(all)", then come those of `by`.
    Prices must be on one level: a competitor that is cheaper all round takes everyone. A loss
    ratio of under ten policies is left empty.
    """
    if not 0 <= margin < 1:
        raise InputError(f"margin is a share from 0 to below 1, such as 0.05, not {margin!r}.")
    y = inputs.numbers("actual", actual)
    own, w = inputs.numbers("price", price, len(y)), inputs.weights_or_ones(weights, len(y))
    inputs.require("price", "must be above 0", own > 0)
    everyone = Factor(np.zeros(len(y), dtype=np.intp), (EVERYONE,))
    tables = []
    for name, offer in inputs.price_columns(competitors, len(y)).items():
        leaves = offer < own * (1 - margin - 1e-12)
        for cell in [everyone] if by is None else [everyone, pooling.of("by", by, w, 10)]:
            table = {
                "competitor": name,
                "level": cell.levels,
                "lost": pooling.means(cell, leaves, w),
            }
            for column, part in (("before", leaves | True), ("taken", leaves), ("left", ~leaves)):
                enough = cell.counts(part) >= pooling.FEWEST_ROWS
                premium = np.where(enough, cell.counts(own * w * part), np.nan)
                table[column] = cell.counts(y * w * part) / premium
            tables.append(pl.DataFrame(table))
    return pl.concat(tables).fill_nan(None)
