"""The spline bases of GAMs, each rewritten as piecewise polynomials."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.interpolate import BSpline, CubicHermiteSpline, CubicSpline, PPoly

from fairprice_r.record import Floats
from fairprice_r.scoring.bases import Spline, ThinPlate


def _straight_beyond(variable: str, pieces: PPoly, periodic: bool = False) -> Spline:
    ends = pieces.x[[0, -1]]
    lines = np.zeros((len(pieces.c), 2, pieces.c.shape[2]))
    lines[-1], lines[-2] = pieces(ends), pieces(ends, 1)
    polynomials = np.concatenate([lines[:, :1], pieces.c, lines[:, 1:]], axis=1)
    return Spline(variable=variable, knots=pieces.x, polynomials=polynomials, periodic=periodic)


def natural(variable: str, knots: Floats) -> Spline:
    """Natural cubic splines, each 1 at one knot and 0 at the others."""
    return _straight_beyond(variable, CubicSpline(knots, np.eye(len(knots)), bc_type="natural"))


def cyclic(variable: str, knots: Floats) -> Spline:
    """The same for periodic splines, whose last knot is their first."""
    values = np.eye(len(knots) - 1)
    pieces = CubicSpline(knots, np.vstack([values, values[:1]]), bc_type="periodic")
    return _straight_beyond(variable, pieces, periodic=True)


def b_splines(variable: str, knots: Floats, degree: int) -> Spline:
    splines = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    inner = knots[degree:-degree]
    taylor = [splines(inner[:-1], nu=n) / math.factorial(n) for n in range(degree, -1, -1)]
    return _straight_beyond(variable, PPoly(np.array(taylor), inner))


def thin_plate(
    variables: Sequence[str], shift: Floats, knots: Floats, order: int, mixing: Floats
) -> Spline | ThinPlate:
    """Wood's (2003) thin plate regression splines, whose penalty is on derivatives of `order`."""
    d, m, count = len(variables), order, len(knots)
    scale = 1 / (2 ** (2 * m) * math.pi ** (d / 2) * math.factorial(m - 1))
    if d % 2:
        scale *= math.gamma(d / 2 - m)
    else:
        scale *= 2 * (-1) ** (m + 1 + d // 2) / math.factorial(m - d // 2)
    mixing = np.vstack([mixing[:count] * scale, mixing[count:]])
    if (d, m) == (1, 2):
        # These are natural cubic splines, which score far faster in pieces.
        x = np.sort(knots[:, 0])
        gaps = x[:, None] - knots[:, 0]
        values = np.abs(gaps) ** 3 @ mixing[:count] + mixing[count] + np.outer(x, mixing[-1])
        slopes = (3 * gaps * np.abs(gaps)) @ mixing[:count] + mixing[-1]
        x, first = np.unique(x + shift[0], return_index=True)
        return _straight_beyond(variables[0], CubicHermiteSpline(x, values[first], slopes[first]))
    monomials = [powers[::-1] for powers in product(range(m), repeat=d) if sum(powers) < m]
    return ThinPlate(
        variables=tuple(variables),
        shift=shift,
        knots=knots,
        power=2 * m - d,
        monomials=np.array(monomials),
        mixing=mixing.T,
    )
