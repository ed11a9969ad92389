"""Measures that compare the groups' whole distributions of price."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.arguments import by_position
from fairprice_r.errors import listing, warn
from fairprice_r.metrics import inputs
from fairprice_r.metrics.inputs import FEW_ROWS, Grouped
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.bootstrap import Bootstrap


def _largest_gap(price: Floats, group: Integers, rows: Integers) -> Callable[[Floats], float]:
    """The MASP of some rows, as a function of all rows' weights."""
    distinct, step = np.unique(price[rows], return_inverse=True)
    members = [(rows[own], step[own]) for own in (group[rows] == g for g in np.unique(group[rows]))]

    def gap(weights: Floats) -> float:
        highest, lowest, present = np.zeros(len(distinct)), np.ones(len(distinct)), 0
        for own, steps in members:
            curve = np.bincount(steps, weights[own], len(distinct)).cumsum()
            if curve[-1]:
                curve /= curve[-1]
                highest, lowest = np.maximum(highest, curve), np.minimum(lowest, curve)
                present += 1
        return float((highest - lowest).max()) if present > 1 else np.nan

    return gap


def _table(data: Grouped, cells: Sequence[Integers], bootstrap: Bootstrap) -> list[pl.Series]:
    gaps = [_largest_gap(p, data.group.codes, rows) for p in data.prices.values() for rows in cells]
    return bootstrap.columns("masp", lambda w: np.array([gap(w) for gap in gaps]), data.weights)


@by_position
def masp(
    prices: Any,
    groups: Any,
    *,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """Maximum absolute statistical parity: the largest gap between groups' distribution functions.

    It runs from 0, for equal distributions of price, to 1. Sampling noise alone keeps it above 0,
    so its interval never reaches 0 and is no test of parity.

    >>> masp([1, 2, 2, 3] * 50, ["F", "F", "M", "M"] * 50)["masp"].item()
    0.5
    """
    data = Grouped.read(prices, groups, weights)
    columns = _table(data, [np.arange(len(data.weights))], Bootstrap(resamples, level, seed))
    return pl.DataFrame({"premium": list(data.prices)}).with_columns(columns)


@by_position
def conditional_masp(
    prices: Any,
    groups: Any,
    given: Any,
    *,
    weights: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pl.DataFrame:
    """The MASP among policies that share their values of `given`, a column or a frame.

    There is a row for each combination that occurs; a number with over 100 values is cut into ten
    bands. `fewest` is the size of the smallest group there. With one group there is no MASP.
    """
    data = Grouped.read(prices, groups, weights)
    cell = inputs.categories("given", given, len(data.weights))
    cells = np.split(np.argsort(cell.codes, kind="stable"), cell.counts().cumsum()[:-1])
    fewest = [int(data.group[rows].counts().min()) for rows in cells]
    if thin := [name for name, n in zip(cell.levels, fewest, strict=True) if n < FEW_ROWS]:
        warn(f"A group has under {FEW_ROWS} rows, too few to judge, given: {listing(thin, 5)}.")
    keys = pl.DataFrame({"given": cell.levels, "rows": cell.counts(), "fewest": fewest})
    table = pl.concat(keys.select(pl.lit(name).alias("premium"), pl.all()) for name in data.prices)
    return table.with_columns(_table(data, cells, Bootstrap(resamples, level, seed)))
