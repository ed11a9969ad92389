"""Measures that compare the groups' means."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.labels import label
from fairprice_r.metrics import inputs
from fairprice_r.metrics.inputs import Grouped
from fairprice_r.record import Floats
from fairprice_r.stats.bootstrap import Bootstrap


@by_position
def disparate_impact(
    prices: Any,
    groups: Any,
    *,
    numerator: object = None,
    denominator: object = None,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """One group's mean price over another's, as `ratio`. Doumont calls it the EPR.

    Without a `denominator` it is the first group; without a `numerator` there is a row for every
    other group. A ratio of 1 says nothing about proxies, nor about policies alike in all else.

    >>> table = disparate_impact([1, 3, 3] * 50, ["F", "F", "M"] * 50)
    >>> table.select("numerator", "denominator", "ratio").rows()
    [('M', 'F', 1.5)]
    """
    data = Grouped.read(prices, groups, weights)
    levels = data.group.levels
    top, bottom = (None if name is None else label(name) for name in (numerator, denominator))
    for name in (top, bottom):
        if name is not None and name not in levels:
            raise InputError(f'There is no group "{name}". Choose from: {listing(levels)}.')
    if top is not None and top == bottom:
        raise InputError(f'A ratio needs two different groups, but both are "{top}". Change one.')
    bottom = bottom or next(name for name in levels if name != top)
    tops, base = (
        [i for i, n in enumerate(levels) if n == (top or n) != bottom],
        levels.index(bottom),
    )

    def ratios(w: Floats) -> Floats:
        means = data.means(w)
        return (means[:, tops] / means[:, [base]]).ravel()

    means = data.means(data.weights)
    lines = [
        (name, levels[i], bottom, own[i], own[base])
        for name, own in zip(data.prices, means, strict=True)
        for i in tops
    ]
    names = ["premium", "numerator", "denominator", "numerator_mean", "denominator_mean"]
    columns = Bootstrap(resamples, level, seed).columns("ratio", ratios, data.weights)
    return pl.DataFrame(lines, schema=names, orient="row").with_columns(columns)


@by_position
def demographic_unfairness(
    prices: Any,
    groups: Any,
    *,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """Var(E[price | group]) / Var(price): the share of a price's variance that the groups explain.

    It is 0 when all groups pay the same mean, which neither rules proxies out nor in.

    >>> table = demographic_unfairness([0, 2, 2, 4] * 50, ["F", "F", "M", "M"] * 50)
    >>> table["demographic_unfairness"].item()
    0.5
    """
    data = Grouped.read(prices, groups, weights)

    def shares(w: Floats) -> Floats:
        sizes, means = data.group.counts(w), np.nan_to_num(data.means(w))
        overall = means @ sizes / w.sum()
        between = (means - overall[:, None]) ** 2 @ sizes
        pairs = zip(data.prices.values(), overall, strict=True)
        total = np.array([(p - mean) ** 2 @ w if np.ptp(p) else np.inf for p, mean in pairs])
        return between / total

    columns = Bootstrap(resamples, level, seed).columns(
        "demographic_unfairness", shares, data.weights
    )
    return pl.DataFrame({"premium": list(data.prices)}).with_columns(columns)


@by_position
def calibration(
    actual: Any,
    prices: Any,
    groups: Any,
    *,
    bands: int = 1,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """Actual over expected claims, as `ratio`, in each group and each of `bands` bands of price.

    Above 1, a group pays less than it costs. Where risks differ between groups, a price that does
    not read the group cannot be calibrated in all of them.

    >>> calibration([1, 3] * 50, [2, 2] * 50, ["F", "M"] * 50).select("group", "ratio").rows()
    [('F', 0.5), ('M', 1.5)]
    """
    data = Grouped.read(prices, groups, weights)
    y, bootstrap = (
        inputs.numbers("actual", actual, len(data.weights)),
        Bootstrap(resamples, level, seed),
    )

    def table(name: str, price: Floats) -> pl.DataFrame:
        cell = inputs.bands(price, data.weights, bands) + data.group.codes * bands
        sizes = np.bincount(cell, data.weights)
        seen = np.flatnonzero(sizes)

        def totals(w: Floats) -> Floats:
            return np.array([np.bincount(cell, w * values)[seen] for values in (y, price)])

        observed, expected = totals(data.weights) / sizes[seen]
        keys = {
            "group": [data.group.levels[code] for code in seen // bands],
            "band": seen % bands + 1,
        }
        means = {"weight": sizes[seen], "actual": observed, "expected": expected}
        ratios = bootstrap.columns("ratio", lambda w: np.divide(*totals(w)), data.weights)
        return pl.DataFrame({"premium": name} | keys | means).with_columns(ratios)

    return pl.concat(table(name, price) for name, price in data.prices.items())
