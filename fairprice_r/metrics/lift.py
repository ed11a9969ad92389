"""Where prices match claims and where they do not, along the order of a price or a feature."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.errors import InputError
from fairprice_r.metrics import inputs, pooling
from fairprice_r.record import Floats


def _read(actual: Any, prices: Any, weights: Any) -> tuple[Floats, dict[str, Floats], Floats]:
    y = inputs.numbers("actual", actual)
    return y, inputs.price_columns(prices, len(y)), inputs.weights_or_ones(weights, len(y))


@by_position
def concentration(
    actual: Any, prices: Any, *, weights: Any = None, points: int = 20
) -> pl.DataFrame:
    """For the cheapest `share` of the weight, its share of the `claims` and of the premium.

    These are the concentration curve and the `lorenz` curve. The lower the first, the better a
    price sorts risks; where the two part, it misjudges them. Tied prices are one straight step.

    >>> concentration([0, 1, 3, 0], [1, 2, 3, 2], points=2).drop("premium").rows()
    [(0.0, 0.0, 0.0), (0.5, 0.125, 0.375), (1.0, 1.0, 1.0)]
    """
    y, columns, w = _read(actual, prices, weights)
    inputs.band_count(points, "points")
    shares, tables = np.linspace(0, 1, points + 1), []
    for name, price in columns.items():
        step = np.unique(price, return_inverse=True)[1]
        sums = np.array([np.append(0, np.bincount(step, w * v).cumsum()) for v in (1, y, price)])
        with np.errstate(invalid="ignore"):
            weight, claims, premium = sums / sums[:, -1:]
        curves = {
            "claims": np.interp(shares, weight, claims),
            "lorenz": np.interp(shares, weight, premium),
        }
        tables.append(pl.DataFrame({"premium": name, "share": shares} | curves))
    return pl.concat(tables).fill_nan(None)


@by_position
def actual_expected(
    actual: Any, prices: Any, *, by: Any = None, bands: int = 10, weights: Any = None
) -> pl.DataFrame:
    """Mean `actual` against mean `expected`, in bands of each price or by the levels of `by`.

    `low` and `high` bound the actual mean at 95%. A number is cut into `bands`. Beyond 20 levels,
    and under ten policies, levels are joined as "(other)".

    >>> table = actual_expected([0, 2] * 20, [1, 1.5] * 20, by=["a", "b"] * 20)
    >>> table.select("level", "actual", "expected").rows()
    [('a', 0.0, 1.0), ('b', 2.0, 1.5)]
    """
    y, columns, w = _read(actual, prices, weights)
    shared, tables = None if by is None else pooling.of("by", by, w, bands), []
    for name, price in columns.items():
        cell = shared or pooling.banded(price, w, bands)
        keys = {"premium": name, "level": cell.levels, "weight": cell.counts(w)}
        table = pl.DataFrame(keys | pooling.with_interval(cell, y, w))
        tables.append(table.with_columns(expected=pooling.means(cell, price, w)))
    ratio = pl.col("actual") / pl.col("expected")
    return pl.concat(tables).with_columns(ratio=ratio).fill_nan(None)


@by_position
def double_lift(actual: Any, prices: Any, *, bands: int = 10, weights: Any = None) -> pl.DataFrame:
    """Two premiums against claims, in groups of equal weight by the first's ratio to the second.

    `prices` has exactly two columns. The better premium is the one whose `expected` follows
    `actual` in the outer groups, where the two disagree most.
    """
    y, columns, w = _read(actual, prices, weights)
    if len(columns) != 2:
        raise InputError(f"A double lift is of two premiums, not {len(columns)}. Select two.")
    for name, price in columns.items():
        inputs.require(name, "must be above 0", price > 0)
    first, second = columns.values()
    cell = pooling.banded((first / second).round(10), w, bands)  # A constant ratio stays constant.
    shared = {"level": cell.levels, "weight": cell.counts(w)} | pooling.with_interval(cell, y, w)
    return pl.concat(
        pl.DataFrame({"premium": name} | shared | {"expected": pooling.means(cell, price, w)})
        for name, price in columns.items()
    ).fill_nan(None)


@by_position
def grouped_fidelity(
    reference: Any, prices: Any, *, bands: int = 20, weights: Any = None
) -> pl.DataFrame:
    """`fidelity` in each band of the reference price, cheapest first.

    A band's `r_squared` is 1 less its mean squared gap over the reference's overall variance, so
    the bands average to the overall figure, and one can fall below 0.
    """
    y, columns, w = _read(reference, prices, weights)
    cell = pooling.banded(y, w, bands)
    variance = np.average((y - np.average(y, weights=w)) ** 2, weights=w) if np.ptp(y) else np.nan
    keys = {"band": np.arange(len(cell.levels)) + 1, "weight": cell.counts(w)}
    return pl.concat(
        pl.DataFrame({"premium": name} | keys).with_columns(
            reference=pooling.means(cell, y, w),
            r_squared=1 - pooling.means(cell, (price - y) ** 2, w) / variance,
        )
        for name, price in columns.items()
    ).fill_nan(None)
