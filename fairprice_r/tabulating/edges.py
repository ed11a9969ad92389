"""The numbers at which a band may start: the model's own steps, and round numbers."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from fairprice_r.data.features import Number
from fairprice_r.data.rows import Rows
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import columns_of, written_breaks
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.tables import Tables
from fairprice_r.tabulating.target import Target

# With no more distinct values than this, each may have a band of its own.
_FEW_VALUES = 120
_QUANTILES = 40
# A formula with more steps than this is taken for a curve.
_MOST_STEPS = 2000
_BISECTIONS = 80


def roundest(low: float, high: float) -> float:
    """The roundest number above `low` and at most `high`: a multiple of 100, 50, 10, 5 and so on.

    >>> roundest(23, 27), roundest(96, 130), roundest(0.121, 0.139), roundest(-3, 2)
    (25.0, 100.0, 0.13, 0.0)
    """
    top = math.ceil(math.log10(max(abs(low), abs(high))))
    for power in range(top, max(top - 16, -300), -1):
        for digit in (5, 1):
            multiple = math.floor(round(high / (digit * 10.0**power), 9)) * digit
            edge = float(f"{multiple}e{power}")
            if low < edge <= high:
                return edge
    return high


def candidates(target: Target, feature: Number, rows: Rows) -> Floats:
    """The cuts among which the bands are chosen, on the model's scale. No band is empty."""
    values = rows.numbers(feature.name)
    values = np.sort(values[~np.isnan(values)])
    raw = np.exp(values) if feature.steps.log else values
    marks = np.unique(raw)
    round_cuts = _round_grid(raw) if len(marks) > _FEW_VALUES else _round_between(marks)
    if feature.steps.log:
        round_cuts = np.log(round_cuts)
    jumps, is_flat = steps(target, feature, rows)
    own_cuts = np.array([cut for cut in jumps if _is_short(cut, feature)])
    if is_flat and len(own_cuts) == len(jumps) and not target.reads_beyond_model:
        round_cuts = np.empty(0)  # No other edge could gain anything.

    # Of cuts that divide the rows alike the first is kept, so the model's own come first.
    cuts = np.concatenate([own_cuts, round_cuts])
    rows_below, first = np.unique(values.searchsorted(cuts), return_index=True)
    return cuts[first[(rows_below > 0) & (rows_below < len(values))]]


def _round_grid(raw: Floats) -> Floats:
    """The multiples of one round step, and finer ones wherever a step holds many of the rows."""
    least_step = (raw[-1] - raw[0]) / _FEW_VALUES
    power = math.floor(math.log10(least_step))
    digit = next(digit for digit in (1, 2, 5, 10) if digit * 10.0**power >= least_step)
    first, last = (math.floor(end / (digit * 10.0**power)) for end in (raw[0], raw[-1]))
    grid = np.array([float(f"{k * digit}e{power}") for k in range(first + 1, last + 1)])

    quantiles = np.quantile(raw, np.linspace(0, 1, _QUANTILES + 1), method="nearest")
    finer = _round_between(quantiles)
    shares = np.bincount(grid.searchsorted(raw, side="right"), minlength=len(grid) + 1) / len(raw)
    is_crowded = shares[grid.searchsorted(finer, side="right")] > 2 / _QUANTILES
    return np.append(grid, finer[is_crowded])


def _round_between(marks: Floats) -> Floats:
    # Twelve digits drop the rounding error of exp(log(x)).
    tidy = sorted({float(f"{mark:.12g}") for mark in marks})
    return np.array([roundest(low, high) for low, high in pairwise(tidy)])


def _is_short(cut: float, feature: Number) -> bool:
    """Whether a person could have written it, unlike the cuts that a learner finds."""
    raw = math.exp(cut) if feature.steps.log else cut
    return math.isclose(raw, float(f"{raw:.3g}"), rel_tol=1e-12)


def steps(target: Target, feature: Number, rows: Rows) -> tuple[Floats, bool]:
    """Where the model's formulas and tables step in a number, and whether they are flat between."""
    values = rows.numbers(feature.name)
    grid = np.unique(values[~np.isnan(values)])
    grid = grid[:: len(grid) // (2 * _MOST_STEPS) + 1]
    ends = np.asarray(feature.steps.apply(np.array([feature.low, feature.high])))

    found = [np.empty(0)]
    is_flat = True
    for variable, cuts in _readings(target, feature.name):
        if variable is None or columns_of(variable) != [feature.name]:
            is_flat = False
            continue
        kind, numbers = written_breaks(variable)
        if kind != "jump" and cuts is None:
            is_flat = False
            continue
        written = np.array([*numbers, *np.negative(numbers), *(() if cuts is None else cuts)])
        beside = [np.nextafter(written, side) for side in (-np.inf, np.inf)]
        points = np.unique(np.concatenate([grid, ends, written, *beside]))
        jumps = _jumps(_reader(variable, feature.name, cuts), points[np.isfinite(points)])
        if jumps is None:
            is_flat = False
        else:
            found.append(jumps)
    return np.unique(np.concatenate(found)), is_flat


def _readings(target: Target, name: str) -> Iterator[tuple[str | None, Floats | None]]:
    """Each variable that reads a feature, with any cuts in it; None for one in trees."""
    for part in target.parts:
        variables = [offset for offset in part.offsets if offset not in target.offsets]
        if isinstance(part, Additive):
            variables += [v for term in part.terms for one in term.bases for v in one.variables]
        elif isinstance(part, Tables):
            axes = [axis for term in part.terms for axis in term.axes]
            yield from ((a.variable, a.cuts) for a in axes if name in columns_of(a.variable))
        elif any(name in columns_of(one.variable) for one in part.inputs):
            yield None, None
        yield from ((v, None) for v in dict.fromkeys(variables) if name in columns_of(v))


def _reader(variable: str, name: str, cuts: Floats | None) -> Callable[[Floats], Floats]:
    def read(points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = evaluate(variable, Rows({name: points}, len(points)))
        if isinstance(values, Factor):
            return np.where(values.codes < 0, np.nan, values.codes)
        if cuts is None:
            return values
        return np.where(np.isnan(values), np.nan, cuts.searchsorted(values, side="right"))

    return read


def _jumps(read: Callable[[Floats], Floats], points: Floats) -> Floats | None:
    """The least number of each new value of a step function, by bisection. None for a curve."""
    for _ in range(_BISECTIONS):
        changes = np.flatnonzero(np.abs(np.diff(read(points))) > 0)
        if len(changes) > _MOST_STEPS:
            return None
        low, high = points[changes], points[changes + 1]
        middle = (low + high) / 2
        is_open = (low < middle) & (middle < high)
        if not is_open.any():
            return high
        points = np.union1d(points, middle[is_open])
    return None
