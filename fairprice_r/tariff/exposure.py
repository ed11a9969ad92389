"""The values at which each feature is tabulated, with the training exposure at each."""

from collections.abc import Sequence

import numpy as np

from fairprice_r.data.distinct import distinct
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor
from fairprice_r.record import Floats, Integers, Table, table

_WIDEST_WHOLE_RANGE = 300
_MOST_DISTINCT_VALUES = 100
_GRID_POINTS = 50


def by_level(features: Sequence[Feature], rows: Rows | None, years: Floats | None) -> Table:
    """Tabulate the exposure at each `level` of a category, and each `number` of a numeric feature.

    A number's exposure is that from it up to the next. With no rows, each value counts alike.
    """
    lines: list[tuple[str, str | None, float | None, float]] = []
    for feature in features:
        if isinstance(feature, Number):
            points, totals = _by_number(feature, rows, years)
            for point, total in zip(points, totals, strict=True):
                lines.append((feature.name, None, point, total))
        else:
            totals = _by_category(feature, rows, years)
            for level, total in zip(feature.levels, totals, strict=True):
                lines.append((feature.name, level, None, total))
    names = ("feature", "level", "number", "years")
    return table({name: [line[i] for line in lines] for i, name in enumerate(names)})


def _by_category(feature: Category, rows: Rows | None, years: Floats | None) -> Floats:
    if rows is None or years is None:
        return np.ones(len(feature.levels))
    codes = rows.factor(feature.name).codes_in(feature.levels)
    return Factor(codes, feature.levels).counts(years).astype(float)


def _by_number(feature: Number, rows: Rows | None, years: Floats | None) -> tuple[Floats, Floats]:
    if rows is None or years is None:
        are_ends_whole = feature.low % 1 == 0 and feature.high % 1 == 0
        values = np.linspace(feature.low, feature.high, 2 if are_ends_whole else _GRID_POINTS)
        values = np.log(values) if feature.steps.log else values
        points = _points(feature, values, np.ones(len(values), dtype=np.intp))
        return points, np.ones(len(points))
    values = rows.numbers(feature.name)
    is_known = ~np.isnan(values)
    if not is_known.all():
        values, years = values[is_known], years[is_known]
    found = distinct(values)
    points = _points(feature, found.values, found.counts)
    years_at_each = np.bincount(found.codes, years).astype(float)
    return points, _exposure_from_each(points, feature, found.values, years_at_each)


def _exposure_from_each(points: Floats, feature: Number, values: Floats, years: Floats) -> Floats:
    # The points are on the raw column's scale, and the values on the model's.
    starts = np.log(points) if feature.steps.log else points
    interval = np.maximum(starts.searchsorted(values, side="right") - 1, 0)
    return np.bincount(interval, weights=years, minlength=len(points)).astype(float)


def _points(feature: Number, values: Floats, counts: Integers) -> Floats:
    """Choose the numbers to tabulate, on the raw column's scale, with both ends of its range.

    They are every whole number of a short range, or else the distinct values if those are few, or
    else a grid. `values` rise, and `counts` has the number of rows at each.
    """
    low, high = feature.low, feature.high
    if low == high:
        return np.array([low], dtype=float)
    raw = np.exp(values) if feature.steps.log else values
    with_ends = np.append(raw, [low, high])
    are_whole = np.abs(with_ends - with_ends.round()).max() < 1e-9
    if are_whole and high - low <= _WIDEST_WHOLE_RANGE:
        return np.arange(round(low), round(high) + 1, dtype=float)

    points = np.unique(raw)
    if len(points) > _MOST_DISTINCT_VALUES:
        points = _grid(raw, counts, low, high)
    # Twelve digits drop the rounding error of exp(log(x)).
    points = np.array([float(f"{point:.12g}") for point in points])
    inner = points[(points > low) & (points < high)]
    return np.unique([low, *inner, high])


def _grid(raw: Floats, counts: Integers, low: float, high: float) -> Floats:
    """Join evenly spaced numbers and quantiles, rounded to four digits of the range's width."""
    evenly_spaced = np.linspace(low, high, _GRID_POINTS)
    # As np.quantile finds them: between the values of the two rows that are nearest in rank.
    rows_up_to = np.cumsum(counts)
    ranks = np.linspace(0, 1, _GRID_POINTS) * (rows_up_to[-1] - 1)
    below = raw[rows_up_to.searchsorted(np.floor(ranks), side="right")]
    above = raw[rows_up_to.searchsorted(np.ceil(ranks), side="right")]
    quantiles = below + (above - below) * (ranks % 1)
    decimals = 3 - int(np.floor(np.log10(high - low)))
    return np.append(evenly_spaced, quantiles).round(decimals)
