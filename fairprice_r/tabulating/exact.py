"""The tables of a premium that is a product of tables already.

They are read off one policy, as its features are changed one and two at a time. So they are exact
also for levels and combinations that the data lacks.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fairprice_r.data.features import Number
from fairprice_r.data.rows import Rows
from fairprice_r.explain import factoring
from fairprice_r.explain.axes import Axis
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.tables import Tables
from fairprice_r.tabulating import edges
from fairprice_r.tabulating.dimensions import Dimension, LogTable, scorer_of, shape_of
from fairprice_r.tabulating.target import Target
from fairprice_r.tariff.contents import Contents

ROUNDING = 1e-12
"""A change in the log price that is no larger comes from floating point alone."""
_MADE_UP_ROWS = 20_000
_LARGEST_PAIR = 100_000


class Exact(NamedTuple):
    scorer: Tables
    only_for: list[str]
    """The ranges of whole numbers in which the price slopes, so that it is exact at those alone."""


def read_off(target: Target, contents: Contents, rows: Rows, years: Floats) -> Exact | None:
    """The premium's own tables, if they give its price on these rows and on made-up ones."""
    found = _dimensions(target, contents, rows)
    if found is None:
        return None
    values, only_for = found
    dimensions = list(values)
    policy = _Policy(target, rows.take(np.array([0])), values)
    one_way = {one: policy.table([one]) - policy.log_price for one in dimensions}
    tables = [LogTable((one,), scores) for one, scores in one_way.items()]

    random = np.random.default_rng(0)
    for pair in _pairs(target, contents, dimensions):
        first, second = (one_way[one] for one in pair)
        if first.size * second.size > _LARGEST_PAIR:
            continue  # The check below notices if it mattered.
        scores = policy.table(pair) - policy.log_price - np.add.outer(first, second)
        tables.append(LogTable(pair, scores))

    # A cell that the premium cannot price, such as a level that a formula leaves out, has no table.
    if not all(np.isfinite(table.scores).all() for table in tables):
        return None
    needed = [_merged(table) for table in tables if np.abs(table.scores).max() > ROUNDING]
    scorer = scorer_of(policy.log_price, needed, target.offsets, rows, years)

    bins = [random.integers(one.size, size=_MADE_UP_ROWS) for one in dimensions]
    for checked in (rows, policy.changed(dimensions, bins) if dimensions else rows):
        if not np.allclose(scorer.rate(checked), target.price(checked), rtol=ROUNDING, atol=0):
            return None
    return Exact(scorer, only_for)


def _pairs(
    target: Target, contents: Contents, dimensions: Sequence[Dimension]
) -> list[tuple[Dimension, Dimension]]:
    """Those that share a table in `rating_tables`; or all, if the model's terms do not say."""
    pairs = list(combinations(dimensions, 2))
    tables = factoring.table_features(target.premium, contents)
    # An amount that is added to a product makes every pair interact.
    if tables is None or target.premium.shift:
        return pairs
    return [
        (first, second)
        for first, second in pairs
        if any({first.feature.name, second.feature.name} <= names for names in tables)
    ]


def _dimensions(
    target: Target, contents: Contents, rows: Rows
) -> tuple[dict[Dimension, Values], list[str]] | None:
    """Each feature's levels or bands with a value in each, and the limits of `Exact.only_for`.

    None if the price slopes in a number that is not whole, or if a row lacks a value.
    """
    dimensions: dict[Dimension, Values] = {}
    only_for = []
    for feature in target.features:
        if Dimension.of(feature).input.is_missing(rows).any():
            return None
        if not isinstance(feature, Number):
            codes = np.arange(len(feature.levels))
            dimensions[Dimension.of(feature)] = Factor(codes, feature.levels, feature.ordered)
            continue
        cuts, is_flat = edges.steps(target, feature, rows)
        if is_flat:
            points = np.append(np.nextafter(cuts[:1], -np.inf), cuts)
        else:
            axis = Axis.of(contents, feature)
            if axis.has_gaps:
                return None
            points = axis.points
            only_for.append(f"{feature.source} from {feature.describe()}")
        dimensions[Dimension.of(feature, points[1:])] = points
    return {one: values for one, values in dimensions.items() if one.size > 1}, only_for


def _merged(table: LogTable) -> LogTable:
    """Without the cuts at which this table does not change."""
    dimensions = list(table.dimensions)
    scores = table.scores
    for axis, dimension in enumerate(dimensions):
        if dimension.cuts is None:
            continue
        changes = np.moveaxis(np.abs(np.diff(scores, axis=axis)), axis, 0)
        starts = [i + 1 for i, change in enumerate(changes) if change.max() > ROUNDING / 100]
        dimensions[axis] = dimension.keeping(starts)
        scores = scores.take([0, *starts], axis=axis)
    return LogTable(tuple(dimensions), scores)


class _Policy:
    """One policy, to be priced with some of its features changed."""

    def __init__(self, target: Target, row: Rows, values: dict[Dimension, Values]) -> None:
        self.target = target
        self.row = row
        self.values = values
        self.log_price = float(target.logs(row)[0])

    def changed(self, dimensions: Sequence[Dimension], bins: Sequence[Integers]) -> Rows:
        copies = self.row.take(np.zeros(len(bins[0]), dtype=np.intp))
        pairs = zip(dimensions, bins, strict=True)
        return copies.replace({one.feature.name: self.values[one][at] for one, at in pairs})

    def table(self, dimensions: Sequence[Dimension]) -> Floats:
        """Its log price in each cell."""
        shape = shape_of(dimensions)
        bins = np.indices(shape).reshape(len(shape), -1)
        return self.target.logs(self.changed(dimensions, list(bins))).reshape(shape)
