"""Measures that compare the groups' whole distributions of price."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame
from fairprice_r.data.membership import Membership
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.metrics import inputs
from fairprice_r.metrics.arguments import measure
from fairprice_r.metrics.inputs import FEW_ROWS, Grouped
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.bootstrap import Bootstrap


@measure
def masp(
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
    """Maximum absolute statistical parity: the largest gap between groups' distribution functions.

    It is the largest |F(p | a) - F(p | b)| over all prices p and groups a and b, which for two
    groups is the Kolmogorov-Smirnov statistic. It runs from 0, for equal distributions of price,
    to 1. Sampling noise alone keeps it above 0, so its interval never reaches 0 and is no test of
    demographic parity.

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
        Each `premium` and its `masp`, with an interval from `low` to `high`.

        With probabilities, this is the weighted estimator, and `assumption` says what it needs.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If there is only one group. If `resamples` is neither 0 nor 20 or more, or
            `level` is not between 0 and 1.

    >>> masp([1, 2, 2, 3] * 50, ["F", "F", "M", "M"] * 50)["masp"].item()
    0.5
    """
    data = Grouped.read(prices, groups, weights, probability)
    all_rows = np.arange(len(data.weights))
    columns = _masp_columns(data, [all_rows], Bootstrap(resamples, level, seed))
    table = pl.DataFrame({"premium": list(data.prices)}).with_columns(columns)
    return inputs.with_assumption(table, data.group)


@measure
def conditional_masp(
    prices: Any,
    groups: Any = None,
    given: Any = None,
    *,
    probability: Any = None,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """The `masp` among policies that share their values of some features.

    Args:
        prices: A frame or dict with a column for each premium, or one column.
        groups: Each policy's protected group, as a column or a frame of several.
        probability: In place of `groups`, a dict with each group's column of probabilities.
        given: The features, as a column or a frame. A number with over 100 values is cut into ten
            bands.
        weights: Usually the exposure. By default all policies weigh the same.
        resamples, level, seed: The bootstrap's number of draws (0 for no interval), the interval's
            confidence level, and the random seed.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium` and each combination of `given` that occurs. It has the number of
        `rows`, the size of the smallest group there as `fewest`, and the `masp` with an interval
        from `low` to `high`. Where only one group is present, the MASP is null.

        With probabilities, this is the weighted estimator, and `assumption` says what it needs.
        Where they barely vary, the MASP is null.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If there is only one group. If `resamples` is neither 0 nor 20 or more, or
            `level` is not between 0 and 1.

    >>> vehicle = ["City", "City", "Van", "Van"] * 50
    >>> table = conditional_masp([1, 1, 2, 3] * 50, ["F", "M"] * 100, given=vehicle)
    >>> table.select("given", "masp").rows()
    [('City', 0.0), ('Van', 1.0)]
    """
    data = Grouped.read(prices, groups, weights, probability)
    if given is None:
        raise InputError("conditional_masp needs `given`: the features to hold equal. Or use masp.")
    cells = inputs.categories("given", given, len(data.weights))
    rows_by_cell = np.split(np.argsort(cells.codes, kind="stable"), cells.counts().cumsum()[:-1])
    fewest = [int(data.group[rows].counts().min()) for rows in rows_by_cell]
    thin = [name for name, count in zip(cells.levels, fewest, strict=True) if count < FEW_ROWS]
    if thin:
        warn(f"A group has under {FEW_ROWS} rows, too few to judge, given: {listing(thin, 5)}.")

    keys = {"given": cells.levels, "rows": cells.counts(), "fewest": fewest}
    table = pl.concat(pl.DataFrame({"premium": name, **keys}) for name in data.prices)
    table = table.with_columns(_masp_columns(data, rows_by_cell, Bootstrap(resamples, level, seed)))
    return inputs.with_assumption(table, data.group)


def _masp_columns(
    data: Grouped, rows_by_cell: Sequence[Integers], bootstrap: Bootstrap
) -> list[pl.Series]:
    """The MASP and its interval, for each premium and within that for each cell."""
    measures = [
        _masp_of_rows(price, data, rows) for price in data.prices.values() for rows in rows_by_cell
    ]

    def all_measures(weights: Floats) -> Floats:
        return np.array([measure(weights) for measure in measures])

    return bootstrap.columns("masp", all_measures, data.weights)


def _masp_of_rows(price: Floats, data: Grouped, rows: Integers) -> Callable[[Floats], float]:
    """The MASP of some rows, as a function of all rows' weights."""
    if not data.tells_apart(rows):
        return lambda weights: np.nan
    measure = masp_by_weights(price[rows], inputs.membership_of(data.group[rows]))
    return lambda weights: measure(weights[rows])


def masp_by_weights(price: Floats, membership: Membership) -> Callable[[Floats], float]:
    """The MASP as a function of the rows' weights. The prices are sorted once."""
    distinct_prices, ranks = np.unique(price, return_inverse=True)
    size = len(distinct_prices)
    by_group = []
    for code in np.unique(membership.groups):
        entries = membership.groups == code
        members = membership.policies[entries]
        by_group.append((members, ranks[members], membership.weights[entries]))

    def largest_gap(weights: Floats) -> float:
        highest = np.zeros(size)
        lowest = np.ones(size)
        groups_present = 0
        for members, member_ranks, shares in by_group:
            member_weights = weights[members] * shares
            distribution = np.bincount(member_ranks, member_weights, minlength=size).cumsum()
            if distribution[-1] == 0:  # The resample missed this group.
                continue
            distribution /= distribution[-1]
            highest = np.maximum(highest, distribution)
            lowest = np.minimum(lowest, distribution)
            groups_present += 1
        return float((highest - lowest).max()) if groups_present > 1 else np.nan

    return largest_gap
