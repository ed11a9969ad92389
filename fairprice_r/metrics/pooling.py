"""Policies gathered into cells that are few enough to read and large enough to publish."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.bands import Bands
from fairprice_r.expression.factor import Factor, crossed
from fairprice_r.metrics import inputs
from fairprice_r.record import Floats

FEWEST_ROWS = 10
MOST_LEVELS = 20
OTHER = "(other)"
MISSING = "(missing)"
# Values are rounded, for short names of bands, if that leaves each band enough distinct ones.
_SIGNIFICANT_FIGURES = 4
_LEAST_VALUES_PER_BAND = 5


def of(name: str, values: Any, weights: Floats, bands: int) -> Factor:
    """The cells of a column, or of the combinations of a frame's columns."""
    if isinstance(values, Factor):
        return pooled(values, weights)
    factors = []
    for column in inputs.columns(name, values, len(weights)):
        if column.dtype.is_numeric():
            count = MOST_LEVELS if column.n_unique() <= MOST_LEVELS else bands
            factors.append(banded(inputs.numbers(column.name, column), weights, count))
        else:
            factors.append(inputs.category(column))
    return pooled(crossed(factors), weights, max(MOST_LEVELS, bands))


def with_missing(cells: Factor, is_known: np.ndarray) -> Factor:
    """The cells of the rows that have a value, and one more for the rest, if there are any."""
    codes = np.full(len(is_known), len(cells.levels))
    codes[is_known] = cells.codes
    return Factor(codes, (*cells.levels, MISSING)).observed()


def pooled(cells: Factor, weights: Floats, most: int = MOST_LEVELS) -> Factor:
    """At most `most` levels of ten policies or more. The smallest are joined as "(other)"."""
    cells = cells.observed()
    sizes = cells.counts()
    if len(sizes) <= most and (sizes >= FEWEST_ROWS).all():
        return cells

    heaviest_first = np.argsort(-cells.counts(weights), kind="stable")
    large = [
        code
        for code in heaviest_first
        if sizes[code] >= FEWEST_ROWS and cells.levels[code] != OTHER
    ]
    kept = large[: most - 1]
    joined_rows = sizes.sum() - sizes[kept].sum()
    if joined_rows < FEWEST_ROWS:
        kept = kept[:-1]  # The joined level must be large enough too.
    kept.sort()

    new_codes = np.full(len(sizes), len(kept))
    new_codes[kept] = np.arange(len(kept))
    kept_levels = [cells.levels[code] for code in kept]
    return Factor(new_codes[cells.codes], (*kept_levels, OTHER))


def banded(values: Floats, weights: Floats, count: int) -> Factor:
    """At most `count` bands of about equal weight and ten policies or more, named by range."""
    most_bands = max(len(values) // FEWEST_ROWS, 1)
    count = min(inputs.band_count(count), most_bands)
    rounded = pl.Series(values).round_sig_figs(_SIGNIFICANT_FIGURES).to_numpy()
    if len(np.unique(rounded)) >= _LEAST_VALUES_PER_BAND * count:
        values = rounded
    while True:
        cells = Bands.learn(values, weights, count).factor(values)
        if count == 1 or cells.counts().min() >= FEWEST_ROWS:
            return cells
        count = min(count, len(cells.levels)) - 1
