"""How well prices match claims, and each other."""

from typing import Any

import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.errors import warn
from fairprice_r.metrics import inputs
from fairprice_r.stats.deviance import unit_deviance

_Y, _PRICE, _W = pl.col("actual"), pl.col("price"), pl.col("weight")


def _mean(values: pl.Expr) -> pl.Expr:
    return (values * _W).sum() / _W.sum()


@by_position
def accuracy(actual: Any, prices: Any, *, weights: Any = None, power: float = 1) -> pl.DataFrame:
    """Each premium's losses against what happened. Means are weighted by `weights`.

    Compare rates with `weights=exposure`, or counts with prices times exposure and no weights.

    - `deviance`: the mean Tweedie unit deviance; power 1 is Poisson, 2 Gamma and 0 normal
    - `deviance_total`: its weighted sum
    - `rmse`, `mae`: the root mean square and the mean absolute error
    - `gini`: the area between the diagonal and the claims' concentration curve by price, over
      that of a perfect ordering. Tied prices count as one step, so row order plays no part
    - `balance`: the prices' total over the actual total

    >>> accuracy([0, 2], {"flat": [1, 1], "sharp": [0.5, 1.5]}).select("rmse", "gini").rows()
    [(1.0, 0.0), (0.5, 1.0)]
    """
    y = inputs.numbers("actual", actual)
    w = inputs.weights_or_ones(weights, len(y))
    if power >= 2:
        inputs.require("actual", f"must be above 0 for the deviance of power {power}", y > 0)
    elif power:
        inputs.require("actual", "must not be negative", y >= 0)
    part_years = (w[y > 0] < 1) & (1 / w[y > 0] % 1 > 1e-9)
    if (y % 1 == 0).all() and y.max() < 50 and part_years.sum() >= 30:
        warn(
            "actual holds whole numbers, like claim counts, but the weights look like exposure. "
            "With those weights, actual must be a rate: claims over exposure."
        )
    frame = pl.DataFrame({"actual": y, "weight": w})
    perfect = _concentration(frame.with_columns(price=_Y))
    lines = []
    for name, price in inputs.price_columns(prices, len(y)).items():
        if power:
            inputs.require(name, "must be above 0 to have a deviance", price > 0)
        priced = frame.with_columns(price=price, loss=unit_deviance(y, price, power))
        line = priced.select(
            premium=pl.lit(name),
            deviance=_mean(pl.col("loss")),
            deviance_total=(pl.col("loss") * _W).sum(),
            rmse=_mean((_Y - _PRICE) ** 2).sqrt(),
            mae=_mean((_Y - _PRICE).abs()),
            gini=pl.lit(_concentration(priced) / perfect if perfect > 0 else None, pl.Float64),
            balance=pl.when(_mean(_Y) != 0).then(_mean(_PRICE) / _mean(_Y)),
        )
        lines.append(line)
    return pl.concat(lines)


def _concentration(frame: pl.DataFrame) -> float:
    steps = frame.group_by("price").agg(_W.sum(), (_Y * _W).sum()).sort("price")
    height = (_Y.cum_sum() - _Y / 2) / _Y.sum()
    return steps.select(0.5 - _mean(height)).item()


@by_position
def fidelity(reference: Any, prices: Any, *, weights: Any = None) -> pl.DataFrame:
    """How closely each premium follows a reference price, as `r_squared`.

    It is 1 - sum((price - reference)²) / sum((reference - its mean)²), so 1 means equal prices.
    It says nothing of accuracy, and it changes when the two swap places.

    >>> fidelity([1, 2, 3], {"same": [1, 2, 3], "flat": [2, 2, 2]}).rows()
    [('same', 1.0), ('flat', 0.0)]
    """
    y = inputs.numbers("reference", reference)
    frame = pl.DataFrame({"actual": y, "weight": inputs.weights_or_ones(weights, len(y))})
    r_squared = 1 - _mean((_PRICE - _Y) ** 2) / _mean((_Y - _mean(_Y)) ** 2)
    defined = pl.when(_Y.min() < _Y.max()).then(r_squared)
    return pl.concat(
        frame.with_columns(price=price).select(premium=pl.lit(name), r_squared=defined)
        for name, price in inputs.price_columns(prices, len(y)).items()
    )
