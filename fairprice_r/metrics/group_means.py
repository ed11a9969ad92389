"""Measures that compare the groups' means."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.labels import label
from fairprice_r.metrics import inputs
from fairprice_r.metrics.arguments import measure
from fairprice_r.metrics.inputs import Grouped
from fairprice_r.record import Floats
from fairprice_r.stats.bootstrap import Bootstrap
from fairprice_r.stats.probable_groups import (
    BOUNDS_ASSUMPTION,
    LINEAR_ASSUMPTION,
    linear_shares,
    ratio_bounds,
)


@measure
def disparate_impact(
    prices: Any,
    groups: Any = None,
    *,
    probability: Any = None,
    numerator: object = None,
    denominator: object = None,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """One group's mean price over another's. Doumont calls this ratio of means the EPR.

    A value of 1 says nothing about proxies, nor about policies alike in all else.

    Args:
        prices: A frame or dict with a column for each premium, or one column.
        groups: Each policy's protected group, as a column or a frame of several.
        probability: In place of `groups`, a dict with each group's column of probabilities.
        numerator: The group to compare. By default there is a row for every other group.
        denominator: The group to compare with. By default the first that is not the numerator.
        weights: Usually the exposure. By default all policies weigh the same.
        resamples, level, seed: The bootstrap's number of draws (0 for no interval), the interval's
            confidence level, and the random seed.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium`, `numerator` and `denominator`. It has the `numerator_mean`, the
        `denominator_mean`, and their `ratio` with an interval from `low` to `high`.

        With probabilities, those are the weighted estimator's. `linear`, `linear_low` and
        `linear_high` give the linear estimator's ratio, `least` and `most` the bounds, and
        `assumption` what each needs.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If there is only one group. If the numerator or the denominator is no
            group, or they are the same. If `resamples` is neither 0 nor 20 or more, or `level` is
            not between 0 and 1.

    >>> table = disparate_impact([1, 3, 3] * 50, ["F", "F", "M"] * 50)
    >>> table.select("numerator", "denominator", "ratio").rows()
    [('M', 'F', 1.5)]
    """
    data = Grouped.read(prices, groups, weights, probability)
    levels = data.group.levels
    compared, base = _groups_to_compare(levels, numerator, denominator)

    def ratios_of_means(w: Floats) -> Floats:
        means = data.means(w)
        return (means[:, compared] / means[:, [base]]).ravel()

    rows = [
        {
            "premium": name,
            "numerator": levels[code],
            "denominator": levels[base],
            "numerator_mean": means[code],
            "denominator_mean": means[base],
        }
        for name, means in zip(data.prices, data.means(data.weights), strict=True)
        for code in compared
    ]
    bootstrap = Bootstrap(resamples, level, seed)
    table = pl.DataFrame(rows).with_columns(
        bootstrap.columns("ratio", ratios_of_means, data.weights)
    )
    if not isinstance(data.group, Probabilities):
        return table
    p = data.group.matrix
    columns = np.array(list(data.prices.values()))

    def linear_ratios(w: Floats) -> Floats:
        means = columns @ linear_shares(p, w)
        return (means[:, compared] / means[:, [base]]).ravel()

    bounds = [
        ratio_bounds(price, p, data.weights, code, base) for price in columns for code in compared
    ]
    least, most = np.array(bounds).T
    table = table.with_columns(
        *_linear_columns(linear_ratios, data.weights, bootstrap), least=least, most=most
    )
    return inputs.with_assumption(
        table.fill_nan(None), data.group, LINEAR_ASSUMPTION, BOUNDS_ASSUMPTION
    )


def _linear_columns(
    estimator: Callable[[Floats], Floats], weights: Floats, bootstrap: Bootstrap
) -> list[pl.Series]:
    values, low, high = bootstrap.columns("linear", estimator, weights)
    return [values, low.alias("linear_low"), high.alias("linear_high")]


def _groups_to_compare(
    levels: Sequence[str], numerator: object, denominator: object
) -> tuple[list[int], int]:
    """The positions among `levels` of the numerators, and of the denominator."""
    compared = _position(levels, numerator)
    base = _position(levels, denominator)
    if base is None:
        base = 1 if compared == 0 else 0
    if compared == base:
        raise InputError(
            f'A ratio needs two different groups, but both are "{levels[base]}". Change one.'
        )
    if compared is None:
        return [code for code in range(len(levels)) if code != base], base
    return [compared], base


def _position(levels: Sequence[str], group: object) -> int | None:
    if group is None:
        return None
    name = label(group)
    if name not in levels:
        raise InputError(f'There is no group "{name}". Choose from: {listing(levels)}.')
    return levels.index(name)


@measure
def demographic_unfairness(
    prices: Any,
    groups: Any = None,
    *,
    probability: Any = None,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """The share of a price's variance that the groups explain.

    It is Var(E[price | group]) / Var(price) (Lindholm, Richman, Tsanakas and Wüthrich). It is 0
    when all groups pay the same mean, which neither rules proxies out nor in.

    Args:
        prices: A frame or dict with a column for each premium, or one column.
        groups: Each policy's protected group, as a column or a frame of several.
        probability: In place of `groups`, a dict with each group's column of probabilities.
        weights: Usually the exposure. By default all policies weigh the same.
        resamples, level, seed: The bootstrap's number of draws (0 for no interval), the interval's
            confidence level, and the random seed.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        Each `premium` and its `demographic_unfairness`, with an interval from `low` to `high`.

        With probabilities, that is the weighted estimator's. `linear`, `linear_low` and
        `linear_high` give the linear estimator's, which can pass 1 where its `assumption` fails.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If there is only one group. If `resamples` is neither 0 nor 20 or more, or
            `level` is not between 0 and 1.

    >>> table = demographic_unfairness([0, 2, 2, 4] * 50, ["F", "F", "M", "M"] * 50)
    >>> table["demographic_unfairness"].item()
    0.5
    """
    data = Grouped.read(prices, groups, weights, probability)

    def explained_shares(w: Floats, estimates: Floats) -> Floats:
        group_weights = data.group.counts(w)
        # A group that a resample misses weighs nothing.
        group_means = np.where(group_weights > 0, estimates, 0)
        shares = []
        for price, means in zip(data.prices.values(), group_means, strict=True):
            if np.ptp(price) == 0:
                shares.append(0.0)
                continue
            overall_mean = means @ group_weights / group_weights.sum()
            between_groups = (means - overall_mean) ** 2 @ group_weights
            total = (price - overall_mean) ** 2 @ w
            shares.append(between_groups / total)
        return np.array(shares)

    bootstrap = Bootstrap(resamples, level, seed)
    columns = bootstrap.columns(
        "demographic_unfairness", lambda w: explained_shares(w, data.means(w)), data.weights
    )
    if isinstance(data.group, Probabilities):
        p = data.group.matrix
        by_premium = np.array(list(data.prices.values()))
        columns += _linear_columns(
            lambda w: explained_shares(w, by_premium @ linear_shares(p, w)), data.weights, bootstrap
        )
    table = pl.DataFrame({"premium": list(data.prices)}).with_columns(columns)
    return inputs.with_assumption(table, data.group, LINEAR_ASSUMPTION)


@measure
def calibration(
    actual: Any,
    prices: Any,
    groups: Any = None,
    *,
    probability: Any = None,
    bands: int = 1,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """Actual over expected claims, in each group and each band of price.

    Above 1, a group pays less than it costs. Where risks differ between groups, a price that does
    not read the group cannot be calibrated in all of them.

    Args:
        actual: What happened to each policy, in the unit of the prices, such as claims per year.
        prices: A frame or dict with a column for each premium, or one column.
        groups: Each policy's protected group, as a column or a frame of several.
        probability: In place of `groups`, a dict with each group's column of probabilities.
        bands: The number of bands of price, of about equal weight over all groups.
        weights: Usually the exposure. By default all policies weigh the same.
        resamples, level, seed: The bootstrap's number of draws (0 for no interval), the interval's
            confidence level, and the random seed.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium`, `group` and `band` that has policies. It has their `weight`, the
        mean `actual` and `expected`, and their `ratio` with an interval from `low` to `high`.

        With probabilities, those are the weighted estimator's. `linear`, `linear_low` and
        `linear_high` give the linear estimator's ratio. Each `assumption` must then hold of the
        claims too. A band in which the probabilities barely vary has no figures.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If there is only one group. If `bands` is not from 1 to 1,000. If
            `resamples` is neither 0 nor 20 or more, or `level` is not between 0 and 1.

    >>> calibration([1, 3] * 50, [2, 2] * 50, ["F", "M"] * 50).select("group", "ratio").rows()
    [('F', 0.5), ('M', 1.5)]
    """
    data = Grouped.read(prices, groups, weights, probability)
    y = inputs.numbers("actual", actual, len(data.weights))
    bootstrap = Bootstrap(resamples, level, seed)
    table = pl.concat(_calibration_of(name, data, y, bands, bootstrap) for name in data.prices)
    of_claims = "Here, what is assumed of the price must hold of the claims too."
    return inputs.with_assumption(table, data.group, LINEAR_ASSUMPTION, of_claims)


def _calibration_of(
    premium: str, data: Grouped, actual: Floats, bands: int, bootstrap: Bootstrap
) -> pl.DataFrame:
    price = data.prices[premium]
    band = inputs.bands(price, data.weights, bands)
    members = inputs.membership_of(data.group)
    cell = members.groups * bands + band[members.policies]
    occupied = np.flatnonzero(np.bincount(cell))

    def totals(values: Floats) -> Floats:
        shares = values[members.policies] * members.weights
        return np.bincount(cell, shares)[occupied].astype(float)

    def actual_over_expected(w: Floats) -> Floats:
        return totals(w * actual) / totals(w * price)

    cell_weights = totals(data.weights)
    table = pl.DataFrame(
        {
            "premium": premium,
            "group": [data.group.levels[code] for code in occupied // bands],
            "band": occupied % bands + 1,
            "weight": cell_weights,
            "actual": totals(data.weights * actual) / cell_weights,
            "expected": totals(data.weights * price) / cell_weights,
        }
    )
    table = table.with_columns(bootstrap.columns("ratio", actual_over_expected, data.weights))
    if not isinstance(data.group, Probabilities):
        return table
    p = data.group.matrix
    rows_by_band = [np.flatnonzero(band == code) for code in range(bands)]

    def linear_ratios(w: Floats) -> Floats:
        ratios = np.empty((p.shape[1], bands))
        for code, rows in enumerate(rows_by_band):
            shares = linear_shares(p[rows], w[rows])
            ratios[:, code] = (actual[rows] @ shares) / (price[rows] @ shares)
        return ratios.ravel()[occupied]

    is_identified = np.array([data.tells_apart(rows) for rows in rows_by_band])[occupied % bands]
    table = table.with_columns(_linear_columns(linear_ratios, data.weights, bootstrap))
    figures = pl.exclude("premium", "group", "band", "weight")
    return table.with_columns(pl.when(pl.Series(is_identified)).then(figures))
