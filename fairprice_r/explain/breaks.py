"""The numbers at which a price jumps or bends, which a rating table must list to be exact."""

import re

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.explain.axes import Axis
from fairprice_r.expression.evaluation import numbers
from fairprice_r.expression.variables import columns_of
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.tables import TableTerm

SLIVER = 1e-9
"""A jump is listed with a number this close on each side, relatively."""
_NUMBER = re.compile(r"(?<![\w.])\d*\.?\d+(?:e[+-]?\d+)?")
_JUMPS, _BENDS = re.compile(r"[<>]|[=!]=|%in%|\bcut\("), re.compile(r"\b(pmin|pmax|abs)\(")


def of_table(term: TableTerm, axis: Axis) -> Floats:
    """Where the feature enters another bin, also through a formula such as log(x)."""
    found = [np.empty(0)]
    for one in term.axes:
        if one.cuts is None:
            continue
        if one.variable.strip("`") == axis.name:
            found.append(one.cuts)
        elif set(columns_of(one.variable)) == {axis.name}:
            found.append(_crossings(one.variable, one.cuts, axis))
    return np.concatenate(found)


def _crossings(variable: str, cuts: Floats, axis: Axis) -> Floats:
    def value(points: Floats) -> Floats:
        return numbers(variable, Rows({axis.name: points}, len(points)))

    above = value(axis.points)[:, None] >= cuts
    gap, cut = np.nonzero(above[1:] != above[:-1])
    low, high = axis.points[gap], axis.points[gap + 1]
    for _ in range(64 * bool(len(gap))):
        middle = (low + high) / 2
        crossed = (value(middle) >= cuts[cut]) != above[gap, cut]
        low, high = np.where(crossed, low, middle), np.where(crossed, middle, high)
    return high


def of_formula(term: Term, axis: Axis) -> Floats:
    """The numbers written in a term such as I(x > 5) or pmin(x, 5)."""
    found: list[float] = []
    for variable in (v for basis in term.bases for v in basis.variables):
        jumps = _JUMPS.search(variable)
        if axis.name in columns_of(variable) and (jumps or _BENDS.search(variable)):
            sides = (0, -1, 1) if jumps else (0,)
            for number in (sign * float(n) for n in _NUMBER.findall(variable) for sign in (1, -1)):
                found += [number + side * SLIVER * (abs(number) or 1) for side in sides]
    return np.array([x for x in found if axis.points[0] < x < axis.points[-1]])
