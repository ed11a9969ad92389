"""Where prices match claims and where they do not, along the order of a price or a feature."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics import inputs, pooling
from fairprice_r.metrics.arguments import measure
from fairprice_r.metrics.fit_quality import totals_by_price, variance_to_explain
from fairprice_r.record import Floats
from fairprice_r.stats.intervals import Z_95
from fairprice_r.stats.means import means_by_level, standard_errors_by_level


@measure
def concentration(
    actual: Any, prices: Any, *, weights: Any = None, points: int = 20, data: "Frame | None" = None
) -> pl.DataFrame:
    """The concentration curve of the claims, and the Lorenz curve of the premium.

    The lower the first, the better a price sorts risks; where the two part, it misjudges them.
    Tied prices are one straight step.

    Args:
        actual: What happened to each policy, in the unit of the prices, such as claims per year.
        prices: A frame or dict with a column for each premium, or one column.
        weights: Usually the exposure. By default all policies weigh the same.
        points: The number of equal steps from a share of 0 to one of 1.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        For each `premium` and the cheapest `share` of the weight, its share of the `claims`, and
        its share of the premium as `lorenz`.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If `points` is not from 1 to 1,000.

    >>> concentration([0, 1, 3, 0], [1, 2, 3, 2], points=2).drop("premium").rows()
    [(0.0, 0.0, 0.0), (0.5, 0.125, 0.375), (1.0, 1.0, 1.0)]
    """
    y, columns, w = _read(actual, prices, weights)
    inputs.band_count(points, "points")
    shares = np.linspace(0, 1, points + 1)
    tables = []
    for name, price in columns.items():
        totals = totals_by_price(price, w, w * y, w * price)
        weight, claims, premium = map(_cumulative_shares, totals)
        curves = {
            "premium": name,
            "share": shares,
            "claims": np.interp(shares, weight, claims),
            "lorenz": np.interp(shares, weight, premium),
        }
        tables.append(pl.DataFrame(curves))
    return pl.concat(tables).fill_nan(None)


def _cumulative_shares(totals: Floats) -> Floats:
    """From 0 to 1; or NaN, if the totals sum to 0."""
    cumulative = np.append(0, totals.cumsum())
    with np.errstate(invalid="ignore"):
        return cumulative / cumulative[-1]


@measure
def actual_expected(
    actual: Any,
    prices: Any,
    *,
    by: Any = None,
    bands: int = 10,
    weights: Any = None,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """Mean claims against the mean price, in bands of each price or by the levels of a feature.

    Beyond 20 levels, and under ten policies, levels are joined as "(other)".

    Args:
        actual: What happened to each policy, in the unit of the prices, such as claims per year.
        prices: A frame or dict with a column for each premium, or one column.
        by: A column, or a frame of several. By default, each price itself.
        bands: The number of bands of about equal weight that a number is cut into.
        weights: Usually the exposure. By default all policies weigh the same.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium` and `level`. It has the `weight`, the mean `actual` with a 95%
        interval from `low` to `high`, the mean price as `expected`, and the `ratio` of the means.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If `bands` is not from 1 to 1,000.

    >>> table = actual_expected([0, 2] * 20, [1, 1.5] * 20, by=["a", "b"] * 20)
    >>> table.select("level", "actual", "expected").rows()
    [('a', 0.0, 1.0), ('b', 2.0, 1.5)]
    """
    y, columns, w = _read(actual, prices, weights)
    by_cells = None if by is None else pooling.of("by", by, w, bands)
    tables = []
    for name, price in columns.items():
        cells = pooling.banded(price, w, bands) if by_cells is None else by_cells
        tables.append(_actual_and_expected(name, cells, y, price, w))
    actual_over_expected = pl.col("actual") / pl.col("expected")
    return pl.concat(tables).with_columns(ratio=actual_over_expected).fill_nan(None)


@measure
def double_lift(
    actual: Any, prices: Any, *, bands: int = 10, weights: Any = None, data: "Frame | None" = None
) -> pl.DataFrame:
    """Two premiums against the claims, in bands of the first premium over the second.

    The better premium is the one whose `expected` follows `actual` in the outer bands, where the
    two disagree most.

    Args:
        actual: What happened to each policy, in the unit of the prices, such as claims per year.
        prices: A frame or dict with exactly two premiums.
        bands: The number of bands, of about equal weight.
        weights: Usually the exposure. By default all policies weigh the same.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium` and band, whose range is `level`. It has the `weight`, the mean
        `actual` with a 95% interval from `low` to `high`, and the mean price as `expected`.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If there are not two premiums, or a price is not above 0. If `bands` is not
            from 1 to 1,000.

    >>> prices = {"sharp": [1, 3] * 20, "flat": [2, 2] * 20}
    >>> double_lift([1, 3] * 20, prices, bands=2).select("premium", "actual", "expected").rows()
    [('sharp', 1.0, 1.0), ('sharp', 3.0, 3.0), ('flat', 1.0, 2.0), ('flat', 3.0, 2.0)]
    """
    y, columns, w = _read(actual, prices, weights)
    if len(columns) != 2:
        raise InputError(f"A double lift is of two premiums, not {len(columns)}. Select two.")
    for name, price in columns.items():
        inputs.require(name, "must be above 0", price > 0)
    first, second = columns.values()
    price_ratio = (first / second).round(10)  # Rounding error must not split a constant into bands.
    cells = pooling.banded(price_ratio, w, bands)
    tables = [_actual_and_expected(name, cells, y, price, w) for name, price in columns.items()]
    return pl.concat(tables).fill_nan(None)


def _actual_and_expected(
    premium: str, cells: Factor, actual: Floats, price: Floats, weights: Floats
) -> pl.DataFrame:
    """Each cell's means. A cell whose claims do not vary, as when it has none, has no interval."""
    means = means_by_level(cells, actual, weights)
    standard_errors = standard_errors_by_level(cells, actual, weights)
    margins = np.where(standard_errors > 0, Z_95 * standard_errors, np.nan)
    return pl.DataFrame(
        {
            "premium": premium,
            "level": cells.levels,
            "weight": cells.counts(weights),
            "actual": means,
            "low": np.maximum(means - margins, 0),
            "high": means + margins,
            "expected": means_by_level(cells, price, weights),
        }
    )


@measure
def grouped_fidelity(
    reference: Any,
    prices: Any,
    *,
    bands: int = 20,
    weights: Any = None,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """`fidelity` in each band of the reference price.

    A band's R² is 1 less its mean squared gap over the reference's overall variance, so the bands
    average to the overall figure, and one can fall below 0.

    Args:
        reference: The price to follow, for each policy.
        prices: A frame or dict with a column for each premium, or one column.
        bands: The number of bands, of about equal weight.
        weights: Usually the exposure. By default all policies weigh the same.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium` and `band`, cheapest first, with its `weight`, its mean `reference`
        and its `r_squared`.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If `bands` is not from 1 to 1,000.

    >>> grouped_fidelity([1, 3] * 20, [1, 2] * 20, bands=2).select("band", "r_squared").rows()
    [(1, 1.0), (2, 0.0)]
    """
    target, columns, w = _read(reference, prices, weights)
    cells = pooling.banded(target, w, bands)
    variance = variance_to_explain(target, w)
    tables = []
    for name, price in columns.items():
        table = {
            "premium": name,
            "band": np.arange(len(cells.levels)) + 1,
            "weight": cells.counts(w),
            "reference": means_by_level(cells, target, w),
            "r_squared": 1 - means_by_level(cells, (price - target) ** 2, w) / variance,
        }
        tables.append(pl.DataFrame(table))
    return pl.concat(tables).fill_nan(None)


def _read(actual: Any, prices: Any, weights: Any) -> tuple[Floats, dict[str, Floats], Floats]:
    y = inputs.numbers("actual", actual)
    return y, inputs.price_columns(prices, len(y)), inputs.weights_or_ones(weights, len(y))
