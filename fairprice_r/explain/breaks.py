"""The numbers at which a price jumps or bends, which a rating table must list to be exact."""

from typing import TypeGuard

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.explain.axes import Axis
from fairprice_r.expression.evaluation import numbers
from fairprice_r.expression.syntax import Name
from fairprice_r.expression.variables import columns_of, tree, written_breaks
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Spline
from fairprice_r.scoring.tables import TableTerm

SLIVER = 1e-9
"""A jump is listed with a number this close on each side, relatively."""
_BISECTIONS = 64


def of_table(term: TableTerm, axis: Axis) -> Floats:
    """Where the feature enters another bin, also through a formula such as log(x)."""
    found = [np.empty(0)]
    for side in term.axes:
        if side.cuts is None:
            continue
        if tree(side.variable) == Name(axis.name):
            found.append(side.cuts)
        elif set(columns_of(side.variable)) == {axis.name}:
            found.append(_crossings(side.variable, side.cuts, axis))
    return np.concatenate(found)


def _crossings(variable: str, cuts: Floats, axis: Axis) -> Floats:
    """The feature's values at which a formula of it crosses each cut, found by bisection."""

    def evaluate(points: Floats) -> Floats:
        return numbers(variable, Rows({axis.name: points}, len(points)))

    is_above = evaluate(axis.points)[:, None] >= cuts
    interval, cut = np.nonzero(is_above[1:] != is_above[:-1])
    if not len(interval):
        return np.empty(0)
    starts_above = is_above[interval, cut]
    low = axis.points[interval]
    high = axis.points[interval + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_middle_above = evaluate(middle) >= cuts[cut]
        has_crossed = is_middle_above != starts_above
        low = np.where(has_crossed, low, middle)
        high = np.where(has_crossed, middle, high)
    return high


def of_formula(term: Term, axis: Axis) -> Floats:
    """The numbers written in a term such as I(x > 5) or pmin(x, 5), within the axis's range."""
    found: list[float] = []
    for basis in term.bases:
        if _is_broken_line(basis) and tree(basis.variables[0]) == Name(axis.name):
            found += basis.knots.tolist()
        for variable in basis.variables:
            if axis.name in columns_of(variable):
                found += _candidates(variable)
    return np.array([x for x in found if axis.points[0] < x < axis.points[-1]])


def _is_broken_line(basis: Basis) -> TypeGuard[Spline]:
    return isinstance(basis, Spline) and len(basis.polynomials) == 2


def _candidates(variable: str) -> list[float]:
    """Each number is taken with both signs, since a minus may be its own or a subtraction."""
    kind, written = written_breaks(variable)
    signed = written + [-number for number in written]
    sides = (0, -1, 1) if kind == "jump" else (0,)
    return [number + side * SLIVER * (abs(number) or 1) for number in signed for side in sides]
