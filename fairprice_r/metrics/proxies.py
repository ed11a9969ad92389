"""Proxy discrimination, after Lindholm, Richman, Tsanakas and Wüthrich."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.metrics import inputs
from fairprice_r.record import Floats
from fairprice_r.stats.bootstrap import Bootstrap


def _shares(triangle: Floats, target: Floats, bounded: bool) -> Floats:
    """The v >= 0 that minimises |triangle v - target|; if `bounded`, with a sum of at most 1."""
    from scipy.optimize import nnls

    limit = 50 * len(target)
    shares = nnls(triangle, target, maxiter=limit)[0]
    if not bounded or shares.sum() <= 1:
        return shares
    # The sum is then exactly 1: the point of a convex hull nearest to the target. Non-negative
    # least squares with a row of ones finds it up to a factor.
    corners = (triangle - target[:, None]) / np.linalg.norm(target)
    system = np.vstack([corners, np.ones(len(shares))])
    shares = nnls(system, np.eye(len(system))[-1], maxiter=limit)[0]
    return shares / shares.sum()


@dataclass(frozen=True)
class Projection:
    """Fits prices by c + the sum over d of v(d) mu(x, d), which has no proxy effect."""

    prices: dict[str, Floats]
    by_group: Floats
    weights: Floats
    bounded: bool

    @classmethod
    def read(cls, prices: Any, by_group: Any, weights: Any, bounded: bool) -> Self:
        rates = np.array(list(inputs.price_columns(by_group).values()))
        size = rates.shape[1]
        return cls(
            inputs.price_columns(prices, size),
            rates,
            inputs.weights_or_ones(weights, size),
            bounded,
        )

    def residuals(self, weights: Floats) -> list[Floats]:
        """What the best fit leaves of each price, in units of the price's standard deviation."""
        w = weights / weights.sum()
        centred = self.by_group - (self.by_group @ w)[:, None]
        spread, axes = np.linalg.eigh((centred * w) @ centred.T)
        real = spread > 1e-14 * max(spread[-1], 1e-300)
        root, axes = np.sqrt(spread[real]), axes[:, real]
        found = []
        for price in self.prices.values():
            if not np.ptp(price):
                found.append(np.zeros(len(price)))
                continue
            rest = price - price @ w
            deviation = np.sqrt(rest**2 @ w)
            if real.any() and deviation:
                target = axes.T @ (centred @ (rest * w)) / root
                rest = rest - _shares(root[:, None] * axes.T, target, self.bounded) @ centred
            found.append(rest / deviation)
        return found


@by_position
def proxy_discrimination(
    prices: Any,
    by_group: Any,
    *,
    bounded: bool = True,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """The share of a price's variance that no fixed mix of the groups' best estimates explains.

    It is the least E[(price - c - sum of v(d) mu(x, d))²] / Var(price), over c and over v(d) >= 0
    with a sum of at most 1. `by_group` has a column of mu(x, d) for each group, as
    `Tariff.by_group` gives. With `bounded=False` the sum is free, so a loading is not counted.

    It is 0 for a discrimination-free price. It is above 0 for a proxy effect, but also for any
    other way in which a price departs from the model. The interval takes the model as given.

    >>> by_group = {"F": [1, 2, 3], "M": [2, 4, 6]}
    >>> prices = {"mix": [1.5, 3, 4.5], "proxy": [1, 4, 3]}
    >>> table = proxy_discrimination(prices, by_group, resamples=0)
    >>> table["proxy_discrimination"].round(3).to_list()
    [0.0, 0.571]
    """
    fit = Projection.read(prices, by_group, weights, bounded)

    def measure(w: Floats) -> Floats:
        return np.array([residual**2 @ w / w.sum() for residual in fit.residuals(w)])

    columns = Bootstrap(resamples, level, seed).columns(
        "proxy_discrimination", measure, fit.weights
    )
    return pl.DataFrame({"premium": list(fit.prices)}).with_columns(columns)
