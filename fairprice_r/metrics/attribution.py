"""Which features carry a price's proxy discrimination: Shapley values of a variance."""

import math
from collections.abc import Sequence
from itertools import permutations
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from fairprice_r.data import features as preparation
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import refuse
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics import inputs
from fairprice_r.metrics.arguments import measure
from fairprice_r.metrics.proxies import ProxyFreeFit
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.bootstrap import Bootstrap

_MOST_ROWS = 50_000
_ROWS_PER_CELL = 100
_BANDS = 12
_MOST_LEVELS = 24
# Up to four features have this many orders or fewer. For more, about this many are sampled.
_ORDERS = 24
_UNATTRIBUTED = "(unattributed)"


@measure
def proxy_attribution(
    prices: Any,
    by_group: Any,
    features: Any,
    *,
    bounded: bool = True,
    weights: Any = None,
    resamples: int = 50,
    level: float = 0.95,
    seed: int = 0,
    data: "Frame | None" = None,
) -> pl.DataFrame:
    """Split `proxy_discrimination` among the features, by Shapley values.

    A set of features is worth Var(E[r | them]) / Var(price), where r is the residual that no fixed
    mix of best estimates explains. A feature's contribution is what it adds to those before it, on
    average over the orders of the features. One that only scales a proxy's effect gets a share too.

    Args:
        prices: A frame or dict with a column for each premium, or one column.
        by_group: A column of best estimates for each group, as `Tariff.by_group` gives.
        features: A frame of the features that the price reads.
        bounded: As in `proxy_discrimination`.
        weights: Usually the exposure. By default all policies weigh the same.
        resamples, level, seed: The bootstrap's number of draws (0 for no interval), the interval's
            confidence level, and the random seed.
        data: The policies. With them, a price may be a function or a fitted estimator, and a
            column may be given by its name.

    Returns:
        A row for each `premium` and `feature`, with its `contribution` and an interval from `low`
        to `high`. The feature "(unattributed)" holds what banded features miss, so contributions
        add up to the whole. This samples, by `seed`: `rows_used` is at most 50,000, and beyond four
        features `orders_used` is a part of all orders.

    Raises:
        InputError: If columns are empty, differ in length or have a missing value, or a weight is
            not above 0. If there is no feature. If `resamples` is neither 0 nor 20 or more, or
            `level` is not between 0 and 1.

    The best estimates rise with age alone, but the price rises for sports cars too.

    >>> features = pl.DataFrame({"Age": [20, 20, 60, 60] * 99, "Car": ["City", "Sports"] * 198})
    >>> by_group = {"F": [1, 1, 2, 2] * 99, "M": [2, 2, 4, 4] * 99}
    >>> table = proxy_attribution([1, 2, 2, 3] * 99, by_group, features, resamples=0)
    >>> table.select("feature", pl.col("contribution").round(2)).head(2).rows()
    [('Age', 0.0), ('Car', 0.5)]
    """
    fit = ProxyFreeFit.read(prices, by_group, weights, bounded)
    size = len(fit.weights)
    table = inputs.frame("features", features, size)
    if not table.width:
        raise InputError("features has no column. Give the columns that the price reads.")

    random = np.random.default_rng(seed)
    sampled = np.sort(random.permutation(size)[:_MOST_ROWS])
    fit = fit.take(sampled)
    codes = _feature_codes(table, sampled, fit.weights)
    orders = _orders(len(codes), random)

    def contributions(w: Floats) -> Floats:
        return np.concatenate(
            [_shapley_values(residual, codes, orders, w) for residual in fit.residuals(w)]
        )

    names = [*table.columns, _UNATTRIBUTED]
    keys = pl.concat(pl.DataFrame({"premium": name, "feature": names}) for name in fit.prices)
    return keys.with_columns(
        *Bootstrap(resamples, level, seed).columns("contribution", contributions, fit.weights),
        rows_used=len(sampled),
        orders_used=len(orders),
    )


def _feature_codes(table: pl.DataFrame, sampled: Integers, weights: Floats) -> list[Integers]:
    """For each feature, the level or band of each sampled row."""
    sample = table[sampled]
    learnt = preparation.learn(sample, dict.fromkeys(sample.columns), {})
    rows, problems = preparation.prepare(learnt, sample, "")
    refuse([problem.within(sampled) for problem in problems], inputs.REMEDY)
    return [
        values.codes if isinstance(values, Factor) else inputs.bands(values, weights, _BANDS)
        for values in rows.columns.values()
    ]


def _orders(count: int, random: np.random.Generator) -> Sequence[Integers]:
    """Orders in which to add the features: all of them, or a balanced sample."""
    if math.factorial(count) <= _ORDERS:
        return [np.array(order) for order in permutations(range(count))]
    # Rotations put each feature in each place equally often, and reversals before and after each.
    shuffles = [random.permutation(count) for _ in range(math.ceil(_ORDERS / (2 * count)))]
    rotations = [np.roll(shuffle, shift) for shuffle in shuffles for shift in range(count)]
    return rotations + [order[::-1] for order in rotations]


class _Cells(NamedTuple):
    """A partition of the rows, with the mean residual and the weight of each cell."""

    codes: Integers
    means: Floats
    weights: Floats

    @classmethod
    def of(cls, codes: Integers, residual: Floats, weights: Floats) -> Self:
        cell_weights = np.bincount(codes, weights).astype(float)
        totals = np.bincount(codes, weights * residual)
        return cls(codes, totals / np.where(cell_weights > 0, cell_weights, 1), cell_weights)

    def joined_codes(self, most: int) -> Integers:
        """Each row's cell, once cells of similar mean are joined into `most` of equal weight."""
        if len(self.means) <= most:
            return self.codes
        order = np.argsort(self.means, kind="stable")
        midpoints = self.weights[order].cumsum() - self.weights[order] / 2
        band = np.empty(len(self.means), dtype=np.intp)
        band[order] = np.minimum(midpoints / self.weights.sum() * most, most - 1)
        return band[self.codes]


def _shapley_values(
    residual: Floats, features: Sequence[Integers], orders: Sequence[Integers], weights: Floats
) -> Floats:
    """Each feature's mean gain in Var(E[residual | the features so far]), then what is left.

    The conditional mean is that of cells, which each new feature splits further. Before the cells
    would get too thin to estimate, those of similar mean are joined.
    """
    w = weights / weights.sum()
    variance = residual**2 @ w
    effective_rows = 1 / (w @ w)
    most_cells = max(len(w) // _ROWS_PER_CELL, _MOST_LEVELS)
    features = [_Cells.of(codes, residual, w).joined_codes(_MOST_LEVELS) for codes in features]
    one_cell = _Cells(np.zeros(len(w), dtype=np.intp), means=np.zeros(1), weights=np.ones(1))

    gains = np.zeros(len(features))
    for order in orders:
        cells = one_cell
        explained_before = 0.0
        for feature in order:
            level_count = features[feature].max() + 1
            coarse = cells.joined_codes(max(most_cells // level_count, 2))
            cells = _Cells.of(coarse * level_count + features[feature], residual, w)

            # Cell means explain some variance by chance alone, as in an adjusted R squared.
            free_share = max(1 - np.count_nonzero(cells.weights) / effective_rows, 0.5)
            unexplained = (variance - cells.means**2 @ cells.weights) / free_share
            explained = max(variance - unexplained, explained_before)
            gains[feature] += explained - explained_before
            explained_before = explained
    gains /= len(orders)
    return np.append(gains, variance - gains.sum())
