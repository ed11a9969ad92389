"""Policies gathered into cells that are few enough to read and large enough to publish."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import features
from fairprice_r.data.bands import Bands
from fairprice_r.data.problems import refuse
from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor, crossed
from fairprice_r.metrics import inputs
from fairprice_r.record import Floats

FEWEST_ROWS, MOST_LEVELS, OTHER = 10, 20, "(other)"


def pooled(cell: Factor, weights: Floats, most: int = MOST_LEVELS) -> Factor:
    """Small levels joined into one, so that no cell is of fewer than ten policies."""
    cell = cell.observed()
    order = np.argsort(-cell.counts(weights), kind="stable")
    rows = cell.counts()
    kept = [code for code in order if rows[code] >= FEWEST_ROWS]
    if len(kept) == len(rows) <= most:
        return cell
    kept = [code for code in kept if cell.levels[code] != OTHER][: most - 1]
    if rows.sum() - rows[kept].sum() < FEWEST_ROWS:
        kept = kept[:-1]
    kept.sort()
    codes = np.full(len(rows), len(kept))
    codes[kept] = np.arange(len(kept))
    return Factor(codes[cell.codes], (*(cell.levels[code] for code in kept), OTHER))


def banded(values: Floats, weights: Floats, count: int) -> Factor:
    """Bands of about equal weight, named by their ranges."""
    count = min(inputs.band_count(count), max(len(values) // FEWEST_ROWS, 1))
    rounded = pl.Series(values).round_sig_figs(4).to_numpy()
    if len(np.unique(rounded)) >= 5 * count:
        values = rounded
    while True:
        cell = Bands.learn(values, weights, count).factor(values)
        if count == 1 or cell.counts().min() >= FEWEST_ROWS:
            return cell
        count = min(count, len(cell.levels)) - 1


def of(name: str, values: Any, weights: Floats, bands: int) -> Factor:
    """The cells of a column, or of the combinations of a frame's columns."""
    if isinstance(values, Factor):
        return pooled(values, weights)
    table, parts = inputs.frame(name, values, len(weights)), []
    if not table.width:
        raise InputError(f"{name} has no column. Give one or more.")
    for column in table:
        if column.dtype.is_numeric():
            count = MOST_LEVELS if column.n_unique() <= MOST_LEVELS else bands
            parts.append(banded(inputs.numbers(column.name, column), weights, count))
            continue
        learnt = features.learn(table, {column.name: "category"}, {})
        rows, problems = features.prepare(learnt, table, "")
        refuse(problems, "Correct or leave out these rows.")
        parts.append(rows.factor(column.name))
    return pooled(crossed(parts), weights, max(MOST_LEVELS, bands))


def means(cell: Factor, values: np.ndarray, weights: Floats) -> Floats:
    return cell.counts(values * weights) / cell.counts(weights)


def with_interval(cell: Factor, actual: Floats, weights: Floats) -> dict[str, Floats]:
    """The mean `actual` in each cell, and a 95% interval by the normal approximation."""
    mean = means(cell, actual, weights)
    squares = cell.counts((weights * (actual - mean[cell.codes])) ** 2)
    margin = np.where(squares > 0, 1.96 * np.sqrt(squares) / cell.counts(weights), np.nan)
    return {"actual": mean, "low": np.maximum(mean - margin, 0), "high": mean + margin}
