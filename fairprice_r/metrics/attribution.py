"""Which features carry a price's proxy discrimination: Shapley values of a variance."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import features as preparation
from fairprice_r.data.arguments import by_position
from fairprice_r.data.problems import refuse
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics import inputs
from fairprice_r.metrics.proxies import Projection
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.bootstrap import Bootstrap

_MOST_ROWS, _ROWS_PER_CELL, _BANDS, _ORDERS = 50_000, 100, 12, 24
_REST = "(unattributed)"


def _merged(cell: Integers, means: Floats, sizes: Floats, count: int) -> Integers:
    """Cells of similar mean, joined into at most `count`."""
    if len(means) <= count:
        return cell
    order = np.argsort(means, kind="stable")
    band = np.empty(len(means), dtype=np.intp)
    band[order] = np.minimum(
        (sizes[order].cumsum() - sizes[order] / 2) / sizes.sum() * count, count - 1
    )
    return band[cell]


def _cell_means(cell: Integers, values: Floats, w: Floats) -> tuple[Floats, Floats]:
    sizes = np.bincount(cell, w).astype(float)
    return np.bincount(cell, w * values) / np.where(sizes > 0, sizes, 1), sizes


def _shapley(
    residual: Floats, features: Sequence[Integers], orders: Sequence[Any], w: Floats
) -> Floats:
    """Each feature's mean gain in Var(E[residual | the features so far]), then what is left.

    The conditional mean is that of cells, which each new feature splits further. Before the cells
    would get too thin to estimate, those of similar mean are joined.
    """
    w = w / w.sum()
    total, rows, gains = residual**2 @ w, 1 / (w @ w), np.zeros(len(features))
    most = max(len(w) // _ROWS_PER_CELL, 2 * _BANDS)
    codes = [_merged(f, *_cell_means(f, residual, w), 2 * _BANDS) for f in features]
    for order in orders:
        cell, means, sizes, before = np.zeros(len(w), dtype=np.intp), np.zeros(1), np.ones(1), 0.0
        for i in order:
            levels = codes[i].max() + 1
            cell = _merged(cell, means, sizes, max(most // levels, 2)) * levels + codes[i]
            means, sizes = _cell_means(cell, residual, w)
            # Cell means explain some variance by chance alone, as in an adjusted R squared.
            spare = max(1 - np.count_nonzero(sizes) / rows, 0.5)
            explained = max(total - (total - means**2 @ sizes) / spare, before)
            gains[i] += explained - before
            before = explained
    gains /= len(orders)
    return np.append(gains, total - gains.sum())


def _orders(count: int, random: np.random.Generator) -> list[Any]:
    if math.factorial(count) <= _ORDERS:
        return list(permutations(range(count)))
    # Rotations put each feature in each place equally often, and reversals before and after each.
    bases = [random.permutation(count) for _ in range(math.ceil(_ORDERS / 2 / count))]
    rotated = [np.roll(base, shift) for base in bases for shift in range(count)]
    return rotated + [order[::-1] for order in rotated]


@by_position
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
) -> pl.DataFrame:
    """Split `proxy_discrimination` among the columns of the frame `features`, by Shapley values.

    A set of features is worth Var(E[r | them]) / Var(price), r being what no fixed mix explains.
    The row "(unattributed)" holds what banded features miss, so `contribution` adds up to the
    whole. This samples: `rows_used` is at most 50,000, and beyond four features `orders_used` is
    a part of all orders. A feature that only scales a proxy's effect gets a share too.
    """
    fit = Projection.read(prices, by_group, weights, bounded)
    size, random = len(fit.weights), np.random.default_rng(seed)
    table = inputs.frame("features", features, size)
    if not table.width:
        raise InputError("features has no column. Give the columns that the price reads.")
    some = np.sort(random.permutation(size)[:_MOST_ROWS])
    table, sampled = table[some], {name: price[some] for name, price in fit.prices.items()}
    fit = replace(fit, prices=sampled, by_group=fit.by_group[:, some], weights=fit.weights[some])
    rows, problems = preparation.prepare(
        preparation.learn(table, dict.fromkeys(table.columns), {}), table, ""
    )
    refuse([problem.within(some) for problem in problems], "Correct or leave out these rows.")
    codes = [
        values.codes if isinstance(values, Factor) else inputs.bands(values, fit.weights, _BANDS)
        for values in rows.columns.values()
    ]
    orders = _orders(len(codes), random)

    def measure(w: Floats) -> Floats:
        return np.concatenate(
            [_shapley(residual, codes, orders, w) for residual in fit.residuals(w)]
        )

    keys = [(premium, feature) for premium in fit.prices for feature in (*table.columns, _REST)]
    return pl.DataFrame(keys, schema=["premium", "feature"], orient="row").with_columns(
        *Bootstrap(resamples, level, seed).columns("contribution", measure, fit.weights),
        rows_used=len(some),
        orders_used=len(orders),
    )
