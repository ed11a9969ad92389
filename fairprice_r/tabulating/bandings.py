"""The best ways to band one table, from coarse to fine, and the choice among them in a budget.

A table is given as `sums` and `weights`: for each of its finest cells, the weighted sum of what it
is to explain, and the weight. Merged cells take their mean, so the squared error falls by the sum
of sum² / weight over them. That is a banding's gain.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairprice_r.record import Floats

_MOST_CUTS_IN_A_PAIR = 24


class Banding(NamedTuple):
    starts: tuple[tuple[int, ...], ...]
    """For each axis, the finest bands at which a new band starts, but for the first."""
    cells: int
    gain: float


def _gains(sums: Floats, weights: Floats) -> Floats:
    return np.divide(sums**2, weights, out=np.zeros(sums.shape), where=weights > 1e-14)


def of_levels(sums: Floats, weights: Floats) -> list[Banding]:
    """A category has a line for each level, or no table."""
    return [Banding((tuple(range(1, len(sums))),), len(sums), float(_gains(sums, weights).sum()))]


def of_number(sums: Floats, weights: Floats) -> list[Banding]:
    """The best banding into 2, 3 and more bands, by dynamic programming (Fisher 1958).

    >>> best = of_number(np.array([-1.0, -1.0, -1.0, 3.0]), np.ones(4))[0]
    >>> best.starts, best.gain
    (((3,),), 12.0)
    """
    size = len(sums)
    sums_below, weights_below = (np.append(0, np.cumsum(x)) for x in (sums, weights))
    # band[i, j] is the gain of one band from i up to j.
    band = _gains(sums_below - sums_below[:, None], weights_below - weights_below[:, None])
    band[np.tril_indices(size + 1)] = -np.inf

    best = band[0]
    last_starts = []
    bandings = []
    for count in range(2, size + 1):
        with_one_more = best[:, None] + band
        last_starts.append(with_one_more.argmax(axis=0))
        best = with_one_more.max(axis=0)
        starts = [size]
        for last_start in reversed(last_starts):
            starts.append(int(last_start[starts[-1]]))
        bandings.append(Banding((tuple(starts[:0:-1]),), count, float(best[size])))
    return bandings


def of_pair(sums: Floats, weights: Floats, are_numbers: Sequence[bool]) -> list[Banding]:
    """Ever finer grids, each with the one cut more that gains most for the cells that it adds."""
    starts = [
        [] if is_number else list(range(1, size))
        for is_number, size in zip(are_numbers, sums.shape, strict=True)
    ]
    if all(are_numbers):
        if min(sums.shape) < 2:
            return []
        starts = _best_quadrants(sums, weights)

    bandings = []
    for _ in range(_MOST_CUTS_IN_A_PAIR):
        merged = [_merge(_merge(x, starts[0], 0), starts[1], 1) for x in (sums, weights)]
        if all(starts):
            gain = float(_gains(*merged).sum())
            bandings.append(Banding(tuple(map(tuple, starts)), merged[0].size, gain))
        cuts = [
            (*_best_cut(sums, weights, starts, axis), axis) for axis in (0, 1) if are_numbers[axis]
        ]
        gain_per_cell, start, axis = max(cuts, default=(0, 0, 0))
        if gain_per_cell <= 0:
            break
        starts[axis] = sorted([*starts[axis], start])
    return bandings


def _merge(values: Floats, starts: Sequence[int], axis: int) -> Floats:
    return np.add.reduceat(values, [0, *starts], axis=axis)


def _best_quadrants(sums: Floats, weights: Floats) -> list[list[int]]:
    """The first cut in each of two numbers. Neither alone would show an interaction."""

    def quadrants(values: Floats) -> Floats:
        below = values.cumsum(axis=0).cumsum(axis=1)
        both, first, second = below[:-1, :-1], below[:-1, -1:], below[-1:, :-1]
        return np.array([both, first - both, second - both, below[-1, -1] - first - second + both])

    gains = _gains(quadrants(sums), quadrants(weights)).sum(axis=0)
    return [[int(last) + 1] for last in np.unravel_index(gains.argmax(), gains.shape)]


def _best_cut(
    sums: Floats, weights: Floats, starts: Sequence[Sequence[int]], axis: int
) -> tuple[float, int]:
    """The gain for each added cell, and the place, of the best new cut along one axis."""
    other = 1 - axis
    places = np.setdiff1d(np.arange(1, sums.shape[axis]), starts[axis])
    if not places.size:
        return 0.0, 0
    bounds = np.array([0, *starts[axis], sums.shape[axis]])
    next_bound = bounds.searchsorted(places)
    low, high = bounds[next_bound - 1], bounds[next_bound]

    def below(values: Floats) -> Floats:
        lines = np.moveaxis(_merge(values, starts[other], other), axis, 0)
        return np.vstack([np.zeros(lines.shape[1]), lines.cumsum(axis=0)])

    s, w = below(sums), below(weights)

    def gain(start: np.ndarray, end: np.ndarray) -> Floats:
        return _gains(s[end] - s[start], w[end] - w[start]).sum(axis=1)

    added = gain(low, places) + gain(places, high) - gain(low, high)
    return float(added.max()) / s.shape[1], int(places[added.argmax()])


def within_budget(
    menus: Sequence[Sequence[Banding]], budget: int, least_gain: float
) -> list[Banding | None]:
    """One banding or none from each menu, with the most gain: a multiple-choice knapsack.

    A cell is spent only if it gains `least_gain`.

    >>> age = [Banding((), 2, 5.0), Banding((), 3, 6.0)]
    >>> area = [Banding((), 4, 3.0)]
    >>> [[one and one.cells for one in within_budget([age, area], n, 0)] for n in (5, 6)]
    [[3, None], [2, 4]]
    """
    budget = min(budget, sum(max((one.cells for one in menu), default=0) for menu in menus))
    best = np.zeros(budget + 1)
    picks = []
    for menu in menus:
        totals = np.full((len(menu) + 1, budget + 1), -math.inf)
        totals[0] = best
        for line, banding in zip(totals[1:], menu, strict=True):
            if banding.cells <= budget:
                worth = banding.gain - least_gain * banding.cells
                line[banding.cells :] = best[: budget + 1 - banding.cells] + worth
        picks.append(totals.argmax(axis=0))
        best = totals.max(axis=0)

    chosen: list[Banding | None] = []
    for menu, pick in zip(reversed(menus), reversed(picks), strict=True):
        one = menu[pick[budget] - 1] if pick[budget] else None
        budget -= one.cells if one else 0
        chosen.append(one)
    return chosen[::-1]
