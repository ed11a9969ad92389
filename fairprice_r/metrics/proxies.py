"""Proxy discrimination, after Lindholm, Richman, Tsanakas and Wüthrich."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from fairprice_r.data.frames import Frame
from fairprice_r.metrics import inputs
from fairprice_r.metrics.arguments import measure
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.bootstrap import Bootstrap
from fairprice_r.stats.projection import NonNegativeProjection, Total


@dataclass(frozen=True)
class ProxyFreeFit:
    """Fits prices by c + the sum over d of v(d) mu(x, d), which has no proxy effect."""

    prices: dict[str, Floats]
    by_group: Floats
    """mu(x, d), with a row for each group."""
    weights: Floats
    total: Total
    """What the shares v(d) must sum to."""

    @classmethod
    def read(cls, prices: Any, by_group: Any, weights: Any, bounded: bool) -> Self:
        best_estimates = np.array(list(inputs.price_columns(by_group).values()))
        size = best_estimates.shape[1]
        return cls(
            prices=inputs.price_columns(prices, size),
            by_group=best_estimates,
            weights=inputs.weights_or_ones(weights, size),
            total="at most 1" if bounded else "free",
        )

    def take(self, positions: Integers) -> Self:
        return replace(
            self,
            prices={name: price[positions] for name, price in self.prices.items()},
            by_group=self.by_group[:, positions],
            weights=self.weights[positions],
        )

    def residuals(self, weights: Floats) -> list[Floats]:
        """Each price less its best fit, in units of the price's standard deviation."""
        w = weights / weights.sum()
        # Taking the means out of both sides fits the constant c.
        projection = NonNegativeProjection(self.by_group - (self.by_group @ w)[:, None], w)
        residuals = []
        for price in self.prices.values():
            if np.ptp(price) == 0:
                residuals.append(np.zeros(len(price)))
                continue
            centred = price - price @ w
            standard_deviation = np.sqrt(centred**2 @ w)
            residuals.append(projection.residual(centred, self.total) / standard_deviation)
        return residuals


@measure
def proxy_discrimination(
    prices: Any,
    by_group: Any,
    *,
    bounded: bool = True,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """The share of a price's variance that no fixed mix of the groups' best estimates explains.

    It is the least E[(price - c - sum of v(d) mu(x, d))²] / Var(price), over c and over v(d) >= 0
    with a sum of at most 1 (Lindholm, Richman, Tsanakas and Wüthrich).

    It is 0 for a discrimination-free price. It is above 0 for a proxy effect, but also for any
    other way in which a price departs from the model. The interval takes the model as given.

    Args:
        prices: A frame or dict with a column for each premium, or one column.
        by_group: A column of best estimates mu(x, d) for each group, as `Tariff.by_group` gives.
        bounded: If False, the sum of the v(d) is free, so a loading is not counted.
        weights: Usually the exposure. By default all policies weigh the same.
        resamples, level, seed: The bootstrap's number of draws (0 for no interval), the interval's
            confidence level, and the random seed.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        Each `premium` and its `proxy_discrimination`, with an interval from `low` to `high`.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If `resamples` is neither 0 nor 20 or more, or `level` is not between 0 and
            1.

    >>> by_group = {"F": [1, 2, 3], "M": [2, 4, 6]}
    >>> prices = {"mix": [1.5, 3, 4.5], "proxy": [1, 4, 3]}
    >>> table = proxy_discrimination(prices, by_group, resamples=0)
    >>> table["proxy_discrimination"].round(3).to_list()
    [0.0, 0.571]
    """
    fit = ProxyFreeFit.read(prices, by_group, weights, bounded)

    def mean_squares(w: Floats) -> Floats:
        return np.array([residual**2 @ w / w.sum() for residual in fit.residuals(w)])

    bootstrap = Bootstrap(resamples, level, seed)
    columns = bootstrap.columns("proxy_discrimination", mean_squares, fit.weights)
    return pl.DataFrame({"premium": list(fit.prices)}).with_columns(columns)
