"""The values at which each feature is tabulated, with the training exposure at each."""

from collections.abc import Sequence

import numpy as np

from fairprice_r.data.features import Feature, Number
from fairprice_r.data.rows import Rows
from fairprice_r.record import Floats, Table, table

_MOST_WHOLE, _POINTS = 300, 50


def by_level(features: Sequence[Feature], rows: Rows, years: Floats) -> Table:
    """A number's exposure is that from its `number` up to the next."""
    lines: list[tuple[str, str | None, float | None, float]] = []
    for feature in features:
        if isinstance(feature, Number):
            values = rows.numbers(feature.name)
            points = _points(feature, values)
            starts = np.log(points) if feature.steps.log else points
            place = np.maximum(starts.searchsorted(values, side="right") - 1, 0)
            sums = np.bincount(place, years, len(points))
            lines += [(feature.name, None, *pair) for pair in zip(points, sums, strict=True)]
        else:
            sums = rows.factor(feature.name).counts(years)
            pairs = zip(feature.levels, sums, strict=True)
            lines += [(feature.name, level, None, total) for level, total in pairs]
    names = ("feature", "level", "number", "years")
    return table(dict(zip(names, zip(*lines, strict=True), strict=True)))


def _points(feature: Number, values: Floats) -> Floats:
    """Every whole number of a short range; else round numbers, even both by size and by rank."""
    low, high = feature.low, feature.high
    raw = np.exp(values) if feature.steps.log else values
    if high - low <= _MOST_WHOLE and np.abs(raw - raw.round()).max() < 1e-9:
        return np.arange(round(low), round(high) + 1, dtype=float)
    if len(points := np.unique(raw)) > 2 * _POINTS:
        points = np.append(
            np.linspace(low, high, _POINTS), np.quantile(raw, np.linspace(0, 1, _POINTS))
        )
        points = points.round(3 - int(np.floor(np.log10(high - low))))
    points = np.array([float(f"{point:.12g}") for point in points])
    return np.unique([low, *points[(points > low) & (points < high)], high])
