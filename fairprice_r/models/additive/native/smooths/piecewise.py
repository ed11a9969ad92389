"""Splines of one variable on knots: cr, cs, cc and ps (Wood 2017, section 5.3)."""

import numpy as np
from scipy.linalg import eigh, lapack

from fairprice_r.errors import InputError
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.smooths.checks import too_few_columns
from fairprice_r.models.additive.native.smooths.marginal import Marginal, Request
from fairprice_r.record import Floats
from fairprice_r.scoring import splines

# In cs and ts, what had no penalty gets this share of the next smallest eigenvalue.
SHRINKAGE = 0.1
# The share of a variable's range by which a P-spline's knots reach beyond each end.
_OVERHANG = 0.001


def cubic(request: Request, design: Design) -> Marginal:
    """cr and cs: natural cubic splines, whose coefficients are their values at the knots."""
    (variable,) = request.variables
    values = design.distinct(variable)
    if variable in request.knots:
        knots = _given(request, count=request.k)
    else:
        knots = _quantiles(values.values, request.k)
    root = _shrinking_root(knots) if request.basis == "cs" else cubic_root(knots)
    return Marginal.of_spline(splines.natural(variable, knots), root, values)


def cyclic(request: Request, design: Design) -> Marginal:
    """cc: periodic cubic splines. Two given knots are the ends of the period."""
    (variable,) = request.variables
    values = design.distinct(variable)
    given = request.knots.get(variable, np.empty(0))
    if len(given) in (0, 2):
        knots = _quantiles(np.union1d(given, values.values), request.k)
    else:
        knots = _given(request, count=request.k, or_the_ends=True)
    return Marginal.of_spline(splines.cyclic(variable, knots), cyclic_root(knots), values)


def p_spline(request: Request, design: Design) -> Marginal:
    """ps: B-splines on even knots, with a penalty on their coefficients' differences.

    The degree is m[1] + 1 and the order of the differences m[2] (Eilers and Marx 1996).
    """
    (variable,) = request.variables
    values = design.distinct(variable)
    m = request.m or (2,)
    degree = m[0] + 1
    differences = m[1] if len(m) > 1 else m[0]
    k = request.k
    least = max(degree, differences) + 1
    if k < least:
        raise too_few_columns(request.smooth, least)

    given = request.knots.get(variable, values.values[[0, -1]])
    if len(given) == 2:
        low, high = np.sort(given)
        overhang = _OVERHANG * (high - low)
        gap = (high - low + 2 * overhang) / (k - degree)
        knots = low - overhang + gap * np.arange(-degree, k + 1)
    else:
        knots = _given(request, count=k + degree + 1, or_the_ends=True)
        low, high = knots[degree], knots[k]
    if values.values[0] < low or values.values[-1] > high:
        raise InputError(
            f"The knots of {request.smooth.text} cover {low:g} to {high:g}, but {variable} runs "
            f"from {values.values[0]:g} to {values.values[-1]:g}. Widen knots."
        )
    root = np.diff(np.eye(k), n=differences, axis=0)
    return Marginal.of_spline(splines.b_splines(variable, knots, degree), root, values)


def _given(request: Request, count: int, or_the_ends: bool = False) -> Floats:
    knots = request.knots[request.variables[0]]
    if len(knots) != count or np.any(np.diff(knots) <= 0):
        ends = ", or only the two ends" if or_the_ends else ""
        raise InputError(
            f"{request.smooth.text} needs {count} knots in increasing order{ends}, not "
            f"{knots.tolist()}. Correct knots, or set k."
        )
    return knots


def _quantiles(rising: Floats, count: int) -> Floats:
    """Evenly spaced quantiles, by the arithmetic of R's `quantile`, as `_shrinking_root` needs."""
    places = 1 + (len(rising) - 1) * np.linspace(0, 1, count)
    below = rising[np.floor(places).astype(int) - 1]
    above = rising[np.ceil(places).astype(int) - 1]
    share = places % 1
    return (1 - share) * below + share * above


def _changes_of_slope(gaps: Floats) -> Floats:
    """Wood's D: from a spline's values at the knots to the change of slope at each inner one."""
    slopes = np.diff(np.eye(len(gaps) + 1), axis=0) / gaps[:, None]
    return np.diff(slopes, axis=0)


def cubic_root(knots: Floats) -> Floats:
    """R such that |R beta|² integrates the squared second derivative of the spline through beta.

    In Wood's notation the penalty is S = D' B⁻¹ D. For gaps h between knots, B is tridiagonal, with
    (h_i + h_(i+1)) / 3 on its diagonal and h_(i+1) / 6 beside it. So R = L⁻¹ D, where B = L L'.
    """
    gaps = np.diff(knots)
    above_diagonal = np.diag(gaps[1:-1] / 6, 1)
    b = np.diag((gaps[:-1] + gaps[1:]) / 3) + above_diagonal + above_diagonal.T
    return np.linalg.solve(np.linalg.cholesky(b), _changes_of_slope(gaps))


def cyclic_root(knots: Floats) -> Floats:
    """The same for a periodic spline, where B and D wrap round."""
    after = np.diff(knots)
    before = np.roll(after, 1)
    identity = np.eye(len(after))
    following = np.roll(identity, 1, axis=1)
    slopes = (following - identity) / after[:, None]
    d = slopes - np.roll(slopes, 1, axis=0)
    beside_diagonal = following * after[:, None] / 6
    b = np.diag((before + after) / 3) + beside_diagonal + beside_diagonal.T
    _, sizes, directions = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(b), d))
    # The last direction is the constant, which has no penalty.
    return (sizes[:, None] * directions)[:-1]


def _shrinking_root(knots: Floats) -> Floats:
    """The cubic spline's penalty with its two zero eigenvalues raised (Marra and Wood 2011).

    They become a tenth and a hundredth of the next. Which of two straight lines gets which is
    decided, in mgcv too, by the rounding errors in the zeros. The choice comes out as mgcv's if S
    is summed in this order and goes to the LAPACK routine that R's `eigen` calls.
    """
    gaps = np.diff(knots)
    d = _changes_of_slope(gaps)
    diagonal = (gaps[:-1] + gaps[1:]) / 3
    if len(diagonal) == 1:
        curvatures = d * (1 / diagonal)
    else:
        _, _, curvatures, _ = lapack.dptsv(diagonal, gaps[1:-1] / 6, d)
    penalty = np.zeros((len(knots), len(knots)))
    for change, curvature in zip(d, curvatures, strict=True):
        penalty += np.outer(change, curvature)
    eigenvalues, eigenvectors = eigh((penalty + penalty.T) / 2, driver="evr")
    eigenvalues[1] = SHRINKAGE * eigenvalues[2]
    eigenvalues[0] = SHRINKAGE * eigenvalues[1]
    return np.sqrt(np.abs(eigenvalues))[:, None] * eigenvectors.T
