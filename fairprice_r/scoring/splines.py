"""The spline bases of mgcv and of R's splines package, each rewritten as piecewise polynomials."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.interpolate import BSpline, CubicHermiteSpline, CubicSpline, PPoly
from scipy.linalg import block_diag

from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.bases import Spline, ThinPlate


def _straight_beyond(variable: str, pieces: PPoly, periodic: bool = False) -> Spline:
    """The pieces, continued beyond each end along the tangent there."""
    ends = pieces.x[[0, -1]]
    order, _, column_count = pieces.c.shape
    tangents = np.zeros((order, 2, column_count))
    tangents[-1] = pieces(ends)
    tangents[-2] = pieces(ends, nu=1)
    polynomials = np.concatenate([tangents[:, :1], pieces.c, tangents[:, 1:]], axis=1)
    return Spline(variable=variable, knots=pieces.x, polynomials=polynomials, periodic=periodic)


def natural(variable: str, knots: Floats) -> Spline:
    """Natural cubic splines, each 1 at one knot and 0 at the others."""
    return _straight_beyond(variable, CubicSpline(knots, np.eye(len(knots)), bc_type="natural"))


def cyclic(variable: str, knots: Floats) -> Spline:
    """The same for periodic splines, whose last knot is their first."""
    values = np.eye(len(knots) - 1)
    pieces = CubicSpline(knots, np.vstack([values, values[:1]]), bc_type="periodic")
    return _straight_beyond(variable, pieces, periodic=True)


def _taylor(splines: BSpline, points: Floats) -> Floats:
    """The splines' Taylor series at these points, by power (the highest first), point, column."""
    powers = range(splines.k, -1, -1)
    return np.array([splines(points, nu=power) / math.factorial(power) for power in powers])


def b_splines(variable: str, knots: Floats, degree: int) -> Spline:
    """B-splines on these knots. Each piece is their Taylor series at its start."""
    splines = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    inner = knots[degree:-degree]
    return _straight_beyond(variable, PPoly(_taylor(splines, inner[:-1]), inner))


def cyclic_b_splines(variable: str, knots: Floats, degree: int) -> Spline:
    """Periodic B-splines: those that run past the last knot come in again at the first."""
    size = len(knots) - 1
    period = knots[-1] - knots[0]
    extended = np.concatenate(
        [knots[-degree - 1 : -1] - period, knots, knots[1 : degree + 1] + period]
    )
    splines = BSpline(extended, np.eye(size)[np.arange(size + degree) % size], degree)
    return _straight_beyond(variable, PPoly(_taylor(splines, knots[:-1]), knots), periodic=True)


def _clamped(
    knots: Sequence[float], boundary: Sequence[float], intercept: bool, degree: int
) -> BSpline:
    """B-splines whose outer knots repeat. Without `intercept`, the first is left out."""
    every_knot = np.sort([*knots, *np.repeat(boundary, degree + 1)])
    columns = np.eye(len(every_knot) - degree - 1)
    return BSpline(every_knot, columns if intercept else columns[:, 1:], degree)


def r_bs(
    variable: str, knots: Sequence[float], boundary: Sequence[float], intercept: bool, degree: int
) -> Spline:
    """R's `bs`. Beyond each boundary knot, the nearest piece goes on as the polynomial it is."""
    splines = _clamped(knots, boundary, intercept, degree)
    breaks = np.unique(splines.t)
    polynomials = _taylor(splines, np.append(breaks[0], breaks))
    return Spline(variable=variable, knots=breaks, polynomials=polynomials)


def r_ns(
    variable: str, knots: Sequence[float], boundary: Sequence[float], intercept: bool
) -> Spline:
    """R's `ns`: the cubic B-splines' combinations with no curvature at either boundary knot.

    They are the last columns of Q in the QR decomposition of those curvatures.
    """
    splines = _clamped(knots, boundary, intercept, degree=3)
    # Adding 0 turns -0 into 0, whose sign would otherwise choose another Q than R's.
    orthogonal, _ = np.linalg.qr(splines(boundary, nu=2).T + 0.0, mode="complete")
    breaks = np.unique(splines.t)
    pieces = PPoly(_taylor(splines, breaks[:-1]) @ orthogonal[:, 2:], breaks)
    return _straight_beyond(variable, pieces)


def thin_plate(
    variables: Sequence[str], shift: Floats, knots: Floats, order: int, mixing: Floats
) -> Spline | ThinPlate:
    """Wood's (2003) thin plate regression splines, whose penalty is on derivatives of `order`.

    `mixing` has a row for each knot's radial function, then one for each monomial.
    """
    dimension = len(variables)
    radial = mixing[: len(knots)] * radial_constant(dimension, order)
    polynomial = mixing[len(knots) :]
    if dimension == 1 and order == 2:
        return _cubic_thin_plate(variables[0], shift[0], knots[:, 0], radial, polynomial)
    return ThinPlate(
        variables=tuple(variables),
        shift=shift,
        knots=knots,
        power=2 * order - dimension,
        monomials=thin_plate_monomials(dimension, order),
        mixing=np.vstack([radial, polynomial]).T,
    )


def thin_plate_monomials(dimension: int, order: int) -> Integers:
    """The exponents of the monomials that a penalty of this order leaves alone, in mgcv's order."""
    exponents = product(range(order), repeat=dimension)
    return np.array([powers[::-1] for powers in exponents if sum(powers) < order])


def duchon(
    variables: Sequence[str],
    shift: Floats,
    knots: Floats,
    power: int,
    monomials: Floats,
    radial: Floats,
) -> ThinPlate:
    """Duchon's (1977) splines: mixtures of radial functions by `radial`, and then the monomials."""
    sign = (-1) ** (power // 2 + 1)
    return ThinPlate(
        variables=tuple(variables),
        shift=shift,
        knots=knots,
        power=power,
        monomials=monomials.astype(int),
        mixing=block_diag(sign * radial.T, np.eye(len(monomials))),
    )


def radial_constant(d: int, m: int) -> float:
    """The constant before Wood's radial function, for d variables and a penalty of order m."""
    if d == 1:
        return (-1) ** m / (2 * math.factorial(2 * m - 1))  # The same, with one rounding.
    common = 1 / (2 ** (2 * m) * math.pi ** (d / 2) * math.factorial(m - 1))
    if d % 2 == 1:
        return common * math.gamma(d / 2 - m)
    sign = (-1) ** (m + 1 + d // 2)
    return common * (2 * sign / math.factorial(m - d // 2))


def _cubic_thin_plate(
    variable: str, shift: float, knots: Floats, radial: Floats, polynomial: Floats
) -> Spline:
    """The sum over knots of radial |x - knot|^3, plus a line.

    These are natural cubic splines, which score far faster in pieces.
    """
    intercept, slope = polynomial
    x = np.sort(knots)
    values = intercept + np.outer(x, slope)
    slopes = np.tile(slope, (len(x), 1))
    # In blocks that fit the processor's cache.
    for block in np.array_split(np.arange(len(x)), len(x) // 32 + 1):
        gaps = x[block, None] - knots
        signed_squares = gaps * np.abs(gaps)
        values[block] += (signed_squares * gaps) @ radial
        slopes[block] += 3 * (signed_squares @ radial)
    # Adding the shift can round two knots to one.
    distinct, first = np.unique(x + shift, return_index=True)
    return _straight_beyond(variable, CubicHermiteSpline(distinct, values[first], slopes[first]))
