"""Who pays what under each premium, and what a change of premium does."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics import inputs, pooling
from fairprice_r.metrics.arguments import measure
from fairprice_r.metrics.fit_quality import accuracy
from fairprice_r.metrics.group_means import disparate_impact
from fairprice_r.metrics.inputs import Grouped
from fairprice_r.record import Floats
from fairprice_r.stats.means import means_by_level

BAND = (0.8, 1.25)
"""The four-fifths rule's range for a ratio of means."""
EVERYONE = "(all)"
NOTICEABLE_CHANGE = 0.01
# A saving of exactly the margin must not pass it by rounding error.
_ROUNDING = 1e-12


@measure
def trade_off(
    actual: Any,
    prices: Any,
    groups: Any = None,
    *,
    probability: Any = None,
    numerator: object = None,
    denominator: object = None,
    weights: Any = None,
    power: float = 1,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """Each premium's `accuracy` beside its `disparate_impact`.

    The band from 0.8 to 1.25 is a rule of thumb from hiring practice. It is no legal test of
    prices, and a ratio of means inside it can hide a proxy.

    Args:
        actual: What happened to each policy, in the unit of the prices, such as claims per year.
        prices: A frame or dict with a column for each premium, or one column.
        groups: Each policy's protected group, as a column or a frame of several.
        probability: In place of `groups`, a dict with each group's column of probabilities.
        numerator, denominator: The groups to compare, as in `disparate_impact`.
        weights: Usually the exposure. By default all policies weigh the same.
        power: The deviance's Tweedie power, as in `accuracy`.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium`, `numerator` and `denominator`. It has the `ratio` of their mean
        prices, whether that is `within_band`, and the premium's `deviance`, `rmse` and `gini`.

        With probabilities, `ratio` is the weighted estimator's, and `linear`, `least`, `most` and
        `assumption` are as in `disparate_impact`. `within_band` is null where the two estimators
        disagree about it.

    Raises:
        InputError: For anything that `accuracy` or `disparate_impact` refuses.

    >>> prices = {"sharp": [1, 2] * 50, "flat": [1.5, 1.5] * 50}
    >>> table = trade_off([1, 2] * 50, prices, ["F", "M"] * 50)
    >>> table.select("premium", "ratio", "within_band", "rmse").rows()
    [('sharp', 2.0, False, 0.0), ('flat', 1.0, True, 0.5)]
    """
    impact = disparate_impact(
        prices,
        groups,
        probability=probability,
        numerator=numerator,
        denominator=denominator,
        weights=weights,
        resamples=0,
    )
    within_band = pl.col("ratio").is_between(*BAND)
    if "linear" in impact.columns:
        within_band = pl.when(within_band == pl.col("linear").is_between(*BAND)).then(within_band)
    impact = impact.select(
        *("premium", "numerator", "denominator", "ratio"),
        within_band.alias("within_band"),
        *(name for name in ("linear", "least", "most", "assumption") if name in impact.columns),
    )
    losses = accuracy(actual, prices, weights=weights, power=power)
    losses = losses.select("premium", "deviance", "rmse", "gini")
    return impact.join(losses, on="premium", maintain_order="left")


@measure
def premium_shifts(
    reference: Any,
    prices: Any,
    by: Any = None,
    *,
    probability: Any = None,
    bands: int = 10,
    weights: Any = None,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """What moving from a reference price to each premium does, by the levels of a column.

    Args:
        reference: The price before the move, for each policy.
        prices: A frame or dict with a column for each premium, or one column.
        by: A column, or a frame such as a feature and the group.
        probability: In place of `by`, a dict with each group's column of probabilities.
        bands: The number of bands of about equal weight that a number is cut into.
        weights: Usually the exposure. By default all policies weigh the same.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium` and `level`, with its `weight` and these columns.

        - `before`, `after`, `change`: the mean annual prices, and their difference
        - `relative`: the change over `before`
        - `total`: the change over all the weight
        - `pay_more`, `pay_less`: the shares of the weight whose price moves by over 1%

        With probabilities, this is the weighted estimator, and `assumption` says what it needs.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If a reference price is not above 0. If `bands` is not from 1 to 1,000.

    >>> table = premium_shifts([100, 200] * 10, [110, 190] * 10, ["F", "M"] * 10)
    >>> table.select("level", "change", "relative", "total").rows()
    [('F', 10.0, 0.1, 100.0), ('M', -10.0, -0.05, -100.0)]
    """
    before = inputs.numbers("reference", reference)
    inputs.require("reference", "must be above 0", before > 0)
    w = inputs.weights_or_ones(weights, len(before))
    cells = inputs.probable("by", by, probability, w)
    if not isinstance(cells, Probabilities):
        cells = pooling.of("by", cells, w, bands)
    table = shifts_in(cells, before, inputs.price_columns(prices, len(before)), w)
    return inputs.with_assumption(table, cells)


def shifts_in(
    cells: Factor | Probabilities, before: Floats, prices: dict[str, Floats], w: Floats
) -> pl.DataFrame:
    """The result of `premium_shifts`, for these very cells."""
    cell_weights = cells.counts(w)
    mean_before = means_by_level(cells, before, w)
    tables = []
    for name, after in prices.items():
        mean_after = means_by_level(cells, after, w)
        change = mean_after - mean_before
        table = {
            "premium": name,
            "level": cells.levels,
            "weight": cell_weights,
            "before": mean_before,
            "after": mean_after,
            "change": change,
            "relative": change / mean_before,
            "total": change * cell_weights,
            "pay_more": means_by_level(cells, after > (1 + NOTICEABLE_CHANGE) * before, w),
            "pay_less": means_by_level(cells, after < (1 - NOTICEABLE_CHANGE) * before, w),
        }
        tables.append(pl.DataFrame(table))
    return pl.concat(tables)


@measure
def price_distribution(
    prices: Any,
    groups: Any = None,
    *,
    probability: Any = None,
    weights: Any = None,
    points: int = 50,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """Each group's quantiles of each price.

    Args:
        prices: A frame or dict with a column for each premium, or one column.
        groups: Each policy's protected group, as a column or a frame of several.
        probability: In place of `groups`, a dict with each group's column of probabilities.
        weights: Usually the exposure. By default all policies weigh the same.
        points: The number of quantiles. They lie at the middles of equal shares of the weight.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        For each `premium` and `group`, the `price` that a `share` of its weight pays at most.

        With probabilities, this is the weighted estimator, and `assumption` says what it needs.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If there is only one group. If `points` is not from 1 to 1,000.

    >>> table = price_distribution([1, 2, 3, 5] * 20, ["F", "F", "M", "M"] * 20, points=2)
    >>> table.select("group", "share", "price").rows()
    [('F', 0.25, 1.0), ('F', 0.75, 2.0), ('M', 0.25, 3.0), ('M', 0.75, 5.0)]
    """
    data = Grouped.read(prices, groups, weights, probability)
    inputs.band_count(points, "points")
    shares = (np.arange(points) + 0.5) / points
    membership = inputs.membership_of(data.group)
    tables = []
    for name, price in data.prices.items():
        for code, label in enumerate(data.group.levels):
            w = data.weights * membership.column(code)
            members = w > 0
            quantiles = np.quantile(
                price[members], shares, weights=w[members], method="inverted_cdf"
            )
            table = {"premium": name, "group": label, "share": shares, "price": quantiles}
            tables.append(pl.DataFrame(table))
    return inputs.with_assumption(pl.concat(tables), data.group)


@measure
def adverse_selection(
    actual: Any,
    price: Any,
    competitors: Any,
    *,
    by: Any = None,
    margin: float = 0.05,
    weights: Any = None,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """Whom each competitor would take, if all leave who would save enough.

    Prices must be on one level: a competitor that is cheaper all round takes everyone.

    Args:
        actual: What happened to each policy, in the unit of the prices, such as claims per year.
        price: Your own price, for each policy.
        competitors: A frame or dict with a column of prices for each competitor, or one column.
        by: A column, or a frame of several, to break the figures down by.
        margin: Policyholders leave if they would save more than this share of their price.
        weights: Usually the exposure. By default all policies weigh the same.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `competitor` and `level`: first "(all)", and then those of `by`. `lost` is
        the share of the weight that leaves. The loss ratios are claims over your price: `before`,
        of those `taken`, and of those `left`. A loss ratio of under ten policies is null.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If your price is not above 0, or the margin is not from 0 to below 1.

    A flat price loses its good risks to a competitor who tells them apart.

    >>> table = adverse_selection([1, 3] * 20, [2, 2] * 20, {"rival": [1, 3] * 20})
    >>> table.select("lost", "before", "taken", "left").rows()
    [(0.5, 1.0, 0.5, 1.5)]
    """
    if not 0 <= margin < 1:
        raise InputError(f"margin is a share from 0 to below 1, such as 0.05, not {margin!r}.")
    y = inputs.numbers("actual", actual)
    own_price = inputs.numbers("price", price, len(y))
    w = inputs.weights_or_ones(weights, len(y))
    inputs.require("price", "must be above 0", own_price > 0)
    offers = inputs.price_columns(competitors, len(y))
    breakdowns = [Factor(np.zeros(len(y), dtype=np.intp), (EVERYONE,))]
    if by is not None:
        breakdowns.append(pooling.of("by", by, w, bands=10))

    def loss_ratios(cells: Factor, included: np.ndarray) -> Floats:
        claims = cells.counts(y * w * included)
        premium = cells.counts(own_price * w * included)
        is_large_enough = cells.counts(included) >= pooling.FEWEST_ROWS
        return claims / np.where(is_large_enough, premium, np.nan)

    everyone = np.ones(len(y), dtype=bool)
    tables = []
    for name, offer in offers.items():
        leaves = offer < own_price * (1 - margin - _ROUNDING)
        for cells in breakdowns:
            table = {
                "competitor": name,
                "level": cells.levels,
                "lost": means_by_level(cells, leaves, w),
                "before": loss_ratios(cells, everyone),
                "taken": loss_ratios(cells, leaves),
                "left": loss_ratios(cells, ~leaves),
            }
            tables.append(pl.DataFrame(table))
    return pl.concat(tables).fill_nan(None)
