"""Tables that follow a premium as closely as a budget of cells allows.

They minimise the squared error of the log price, weighted by exposure, so that a miss of 3% counts
the same on a cheap policy as on a dear one.

1. One-way tables are fitted at their finest.
2. The pairs that explain most of what is left are found, one after another.
3. Each table's best bandings are listed, and the budget is shared among them.
4. The chosen tables are fitted again, together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fairprice_r.data.features import Category, Number
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.tables import Tables
from fairprice_r.tabulating import bandings, edges
from fairprice_r.tabulating.bandings import Banding
from fairprice_r.tabulating.dimensions import Dimension, LogTable, cells_of, scorer_of, shape_of
from fairprice_r.tabulating.target import Target

_MOST_ROWS = 200_000
# A level with fewer rows is also priced on so many other policies, which weigh next to nothing.
_FEW_ROWS = 10
_MADE_UP_WEIGHT = 1e-3
# Ridges, in rows. They leave a shared effect in the one-way tables, and an empty cell at 1.
_ONE_WAY_RIDGE = 1e-8
_PAIR_RIDGE = 1e-2
# No cell is spent on less than this fall in the mean squared error: 0.01% on every policy.
_LEAST_GAIN = 1e-8
# After the first look at every pair, only so many are looked at again.
_SHORTLIST = 20
_BEST_OF_MANY = 3

_Layout = tuple[Dimension, ...]


@dataclass(frozen=True)
class _Sample:
    rows: Rows
    logs: Floats
    weights: Floats
    """They sum to 1."""

    @classmethod
    def of(cls, target: Target, rows: Rows, years: Floats, seed: int) -> Self:
        """These policies, and made-up ones that give every rare or absent level its own price."""
        random = np.random.default_rng(seed)
        kept = np.sort(random.permutation(rows.size)[:_MOST_ROWS])
        rare = [
            (feature.name, level)
            for feature in target.features
            if isinstance(feature, Category)
            for level in _rare_levels(rows.factor(feature.name)[kept])
        ]
        donors = random.choice(kept, len(rare) * _FEW_ROWS)
        rows = rows.take(np.append(kept, donors))
        codes = {name: rows.factor(name).codes.copy() for name in dict(rare)}
        for i, (name, level) in enumerate(rare):
            start = len(kept) + i * _FEW_ROWS
            codes[name][start : start + _FEW_ROWS] = level
        for name, changed in codes.items():
            factor = rows.factor(name)
            rows = rows.replace({name: Factor(changed, factor.levels, factor.ordered)})

        weights = np.append(years[kept], np.full(len(donors), _MADE_UP_WEIGHT * years.mean()))
        logs = target.logs(rows)
        is_priced = ~np.isnan(logs)
        weights = weights[is_priced]
        return cls(rows.take(is_priced), logs[is_priced], weights / weights.sum())

    def totals(self, cells: Integers, values: Floats, layout: _Layout) -> tuple[Floats, Floats]:
        """The weighted sum of the values in each cell, and the weight."""
        shape = shape_of(layout)
        sums = np.bincount(cells, self.weights * values, math.prod(shape))
        weights = np.bincount(cells, self.weights, math.prod(shape))
        return sums.reshape(shape).astype(float), weights.reshape(shape).astype(float)

    def least_gain(self, residuals: Floats) -> float:
        """What a cell must gain to be worth having: as by Akaike's criterion, 2 sigma² / n."""
        return max(2 * float(residuals**2 @ self.weights) / self.rows.size, _LEAST_GAIN)

    def least_squares(self, layouts: Sequence[_Layout]) -> tuple[float, list[LogTable], Floats]:
        """The intercept, the tables and the residuals."""
        intercept = float(self.logs @ self.weights)
        centred = self.logs - intercept
        if not layouts:
            return intercept, [], centred
        sizes = [math.prod(shape_of(layout)) for layout in layouts]
        starts = np.cumsum([0, *sizes])
        columns = np.column_stack([cells_of(layout, self.rows) for layout in layouts]) + starts[:-1]
        row_starts = np.arange(0, columns.size + 1, len(layouts))
        design = sparse.csr_array(
            (np.ones(columns.size), columns.ravel(), row_starts), (self.rows.size, starts[-1])
        )
        weighted = design.multiply(self.weights[:, None]).tocsr().T
        ridges = [_ONE_WAY_RIDGE if len(layout) == 1 else _PAIR_RIDGE for layout in layouts]
        ridge = sparse.diags(np.repeat(ridges, sizes) / self.rows.size)
        scores = spsolve((weighted @ design + ridge).tocsc(), weighted @ centred)
        tables = [
            LogTable(layout, part.reshape(shape_of(layout)))
            for layout, part in zip(layouts, np.split(scores, starts[1:-1]), strict=True)
        ]
        return intercept, tables, centred - design @ scores


def _rare_levels(factor: Factor) -> Integers:
    counts = np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.levels))
    return np.flatnonzero(counts < _FEW_ROWS)


def fit_tables(
    target: Target,
    rows: Rows,
    years: Floats,
    is_fitted: np.ndarray,
    cells: int,
    pairs: int,
    seed: int,
) -> Tables:
    """Tables of at most `cells` cells and `pairs` pairs, fitted on the rows that a mask keeps."""
    sample = _Sample.of(target, rows.take(is_fitted), years[is_fitted], seed)
    dimensions: list[Dimension] = []
    for feature in target.features:
        cuts = None
        if isinstance(feature, Number):
            cuts = edges.candidates(target, feature, sample.rows)
        dimensions += Dimension.of(feature, cuts).with_gaps(rows)
    dimensions = [one for one in dimensions if one.size > 1]
    bins = {one: one.bins(sample.rows) for one in dimensions}

    pair_menus, finest, residuals = _with_pairs(sample, bins, cells, pairs)
    menus: dict[_Layout, list[Banding]] = {}
    for (one,), scores in finest[: len(dimensions)]:
        own = residuals + scores[bins[one]]
        totals = sample.totals(bins[one], own - own @ sample.weights, (one,))
        menus[(one,)] = (bandings.of_levels if one.cuts is None else bandings.of_number)(*totals)
    menus |= pair_menus

    least_gain = sample.least_gain(residuals)
    chosen = bandings.within_budget(list(menus.values()), cells, least_gain)
    layouts = [
        _banded(layout, banding) for layout, banding in zip(menus, chosen, strict=True) if banding
    ]
    intercept, tables, _ = sample.least_squares(layouts)
    return scorer_of(intercept, tables, target.offsets, rows, years)


def _banded(layout: _Layout, banding: Banding) -> _Layout:
    return tuple(one.keeping(starts) for one, starts in zip(layout, banding.starts, strict=True))


def _with_pairs(
    sample: _Sample,
    bins: dict[Dimension, Integers],
    cells: int,
    count: int,
) -> tuple[dict[_Layout, list[Banding]], list[LogTable], Floats]:
    """Fit the finest one-way tables, and add the pairs that explain most, one after another.

    It gives the pairs' bandings, all the tables with the one-way ones first, and the residuals.
    """
    layouts: list[_Layout] = [(one,) for one in bins]
    _, tables, residuals = sample.least_squares(layouts)

    def menu(pair: _Layout, residuals: Floats) -> list[Banding]:
        first, second = pair
        if math.prod(one.size if one.cuts is None else 2 for one in pair) > cells:
            return []
        totals = sample.totals(bins[first] * second.size + bins[second], residuals, pair)
        found = bandings.of_pair(*totals, [one.cuts is not None for one in pair])
        return [banding for banding in found if banding.cells <= cells]

    # Pairs are ranked net of their cells, which are dearer in a small budget.
    cost = max(sample.least_gain(residuals), float(residuals**2 @ sample.weights) / cells / 4)

    def worth(banding: Banding) -> float:
        return float(banding.gain - cost * banding.cells)

    menus: dict[_Layout, list[Banding]] = {}
    shortlist: list[_Layout] = list(combinations(bins, 2))
    while len(menus) < count:
        found = {pair: menu(pair, residuals) for pair in shortlist}
        best = {pair: max(listed, key=worth) for pair, listed in found.items() if listed}
        ranked = sorted(best, key=lambda pair: -worth(best[pair]))
        # The best of many pairs gains something by chance, so it must gain more than one table.
        least_gain = _BEST_OF_MANY * sample.least_gain(residuals)
        if not ranked or best[ranked[0]].gain <= least_gain * best[ranked[0]].cells:
            break
        pair, *shortlist = ranked[:_SHORTLIST]
        menus[pair] = found[pair]

        layouts.append(_banded(pair, best[pair]))
        _, tables, residuals = sample.least_squares(layouts)
    return menus, tables, residuals
