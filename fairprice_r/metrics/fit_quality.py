"""How well prices match claims, and each other."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame
from fairprice_r.errors import warn
from fairprice_r.metrics import inputs
from fairprice_r.metrics.arguments import measure
from fairprice_r.record import Floats
from fairprice_r.stats.deviance import unit_deviance
from fairprice_r.stats.means import weighted_variance

# Whole numbers below this could be counts of claims.
_LARGEST_COUNT = 50
_FEWEST_SUSPECT_ROWS = 30


@measure
def accuracy(
    actual: Any, prices: Any, *, weights: Any = None, power: float = 1, data: "Frame | None" = None
) -> pl.DataFrame:
    """Each premium's losses against what happened.

    Compare rates with `weights=exposure`, or counts with prices times exposure and no weights.

    Args:
        actual: What happened to each policy, in the unit of the prices, such as claims per year.
        prices: A frame or dict with a column for each premium, or one column.
        weights: Usually the exposure. By default all policies weigh the same.
        power: The deviance's Tweedie power: 0 is normal, 1 Poisson and 2 Gamma.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium`, with these columns. Means are weighted.

        - `deviance`: the mean Tweedie unit deviance
        - `deviance_total`: its weighted sum
        - `rmse`, `mae`: the root mean square and the mean absolute error
        - `gini`: the area between the diagonal and the claims' concentration curve by price, over
          that of a perfect ordering. Tied prices count as one step, so row order plays no part
        - `balance`: the prices' total over the actual total

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If the power is neither 0 nor from 1 to 3. Unless it is 0, if a price is
            not above 0 or an actual value is negative, or is 0 with a power of 2 or more.

    >>> accuracy([0, 2], {"flat": [1, 1], "sharp": [0.5, 1.5]}).select("rmse", "gini").rows()
    [(1.0, 0.0), (0.5, 1.0)]
    """
    y = inputs.numbers("actual", actual)
    w = inputs.weights_or_ones(weights, len(y))
    if power >= 2:
        inputs.require("actual", f"must be above 0 for the deviance of power {power}", y > 0)
    elif power != 0:
        inputs.require("actual", "must not be negative", y >= 0)
    if _are_counts_with_exposure(y, w):
        warn(
            "actual holds whole numbers, like claim counts, but the weights look like exposure. "
            "With those weights, actual must be a rate: claims over exposure."
        )

    actual_total = np.sum(w * y)
    perfect_area = _area_above_concentration_curve(y, y, w)
    rows = []
    for name, price in inputs.price_columns(prices, len(y)).items():
        if power != 0:
            inputs.require(name, "must be above 0 to have a deviance", price > 0)
        deviance_total = np.sum(w * unit_deviance(y, price, power))
        area = _area_above_concentration_curve(y, price, w)
        rows.append(
            {
                "premium": name,
                "deviance": deviance_total / w.sum(),
                "deviance_total": deviance_total,
                "rmse": np.sqrt(np.average((y - price) ** 2, weights=w)),
                "mae": np.average(np.abs(y - price), weights=w),
                "gini": area / perfect_area if perfect_area > 0 else None,
                "balance": np.sum(w * price) / actual_total if actual_total != 0 else None,
            }
        )
    return pl.DataFrame(rows, schema_overrides={"gini": pl.Float64, "balance": pl.Float64})


def _are_counts_with_exposure(actual: Floats, weights: Floats) -> bool:
    """Whether `actual` seems to be claim counts, where such weights call for rates.

    One claim in half a year is a whole number as a rate too. One in 0.3 years is not.
    """
    if (actual % 1 != 0).any() or actual.max() >= _LARGEST_COUNT:
        return False
    years = weights[actual > 0]
    has_fractional_rate = (years < 1) & ((1 / years) % 1 > 1e-9)
    return bool(has_fractional_rate.sum() >= _FEWEST_SUSPECT_ROWS)


def totals_by_price(price: Floats, *columns: Floats) -> list[Floats]:
    """Each column's total at each distinct price, from the lowest price to the highest.

    A parallel group-by would add in an order that changes between runs, and so would the last bits.
    """
    step = np.unique(price, return_inverse=True)[1]
    return [np.bincount(step, column).astype(float, copy=False) for column in columns]


def _area_above_concentration_curve(actual: Floats, price: Floats, weights: Floats) -> float:
    """The area up to the diagonal, by the trapezoid rule. It is NaN if there are no claims."""
    step_weights, step_claims = totals_by_price(price, weights, weights * actual)
    total_claims = step_claims.sum()
    if total_claims == 0:
        return np.nan
    mid_heights = (step_claims.cumsum() - step_claims / 2) / total_claims
    return 0.5 - float(np.average(mid_heights, weights=step_weights))


@measure
def fidelity(
    reference: Any, prices: Any, *, weights: Any = None, data: "Frame | None" = None
) -> pl.DataFrame:
    """How closely each premium follows a reference price.

    It is 1 - sum((price - reference)²) / sum((reference - its mean)²), so 1 means equal prices.
    It says nothing of accuracy, and it changes when the two swap places.

    Args:
        reference: The price to follow, for each policy.
        prices: A frame or dict with a column for each premium, or one column.
        weights: Usually the exposure. By default all policies weigh the same.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        Each `premium` and its `r_squared`, which is null if the reference is flat.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0.

    >>> fidelity([1, 2, 3], {"same": [1, 2, 3], "flat": [2, 2, 2]}).rows()
    [('same', 1.0), ('flat', 0.0)]
    """
    target = inputs.numbers("reference", reference)
    w = inputs.weights_or_ones(weights, len(target))
    columns = inputs.price_columns(prices, len(target))
    squared_gaps = [np.average((price - target) ** 2, weights=w) for price in columns.values()]
    r_squared = 1 - np.array(squared_gaps) / variance_to_explain(target, w)
    return pl.DataFrame({"premium": list(columns), "r_squared": r_squared}).fill_nan(None)


def variance_to_explain(reference: Floats, weights: Floats) -> float:
    """The denominator of an R². It is NaN for a flat reference, whose variance is only rounding."""
    if np.ptp(reference) == 0:
        return np.nan
    return weighted_variance(reference, weights)
