"""Thin plate regression splines: tp and ts (Wood 2003; Wood 2017, section 5.5.1).

A thin plate spline is f(x) = sum_i delta_i eta(|x - x_i|) + a polynomial, with T' delta = 0 for
the monomials T at the knots x_i, and its penalty is delta' E delta for E_ij = eta(|x_i - x_j|).
The regression spline confines delta to the k eigenvectors of E with the largest eigenvalues.
"""

import math

import numpy as np
from scipy.linalg import block_diag

from fairprice_r.errors import InputError
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.smooths.checks import too_few_columns
from fairprice_r.models.additive.native.smooths.lanczos import largest_eigenpairs, sum_in_order
from fairprice_r.models.additive.native.smooths.marginal import (
    Marginal,
    Request,
    at_points,
    null_space_of,
    points_of,
)
from fairprice_r.models.additive.native.smooths.piecewise import SHRINKAGE
from fairprice_r.models.additive.native.smooths.sampling import drawn_knots
from fairprice_r.record import Floats
from fairprice_r.scoring import splines
from fairprice_r.scoring.bases import monomials_at, radial_functions

# mgcv's defaults for `xt`.
_MOST_KNOTS = 2000
_SEED = 1
# By default s() has this many penalised columns, for one variable, for two, and for more.
_PENALISED_BY_DEFAULT = (8, 27, 100)
# Entries of E get squared, which must neither overflow nor vanish.
_LARGEST_ENTRY = 1e140


def thin_plate(request: Request, design: Design) -> Marginal:
    dimension = len(request.variables)
    order = _order(request)
    exponents = splines.thin_plate_monomials(dimension, order)
    k = _size(request, unpenalised=len(exponents))
    cells = design.cells(request.variables)
    points = points_of(design, request.variables, cells)
    # In extended precision, as R takes a mean.
    shift = (cells.counts @ points.astype(np.longdouble) / design.rows.size).astype(float)
    knots = _knots(request, points - shift, shift, k)

    with np.errstate(all="ignore"):
        constant = splines.radial_constant(dimension, order)
        radial = radial_functions(knots, knots, 2 * order - dimension, constant)
        monomials = monomials_at(knots, exponents)
    _check_knots(request, radial, monomials)
    weights, penalty = _truncated(radial, monomials, k)
    mixing = block_diag(weights, np.eye(len(exponents)))
    basis = splines.thin_plate(request.variables, shift, knots, order, mixing)

    # Each column gets a mean square of 1.
    columns = at_points(basis, points)
    scaling = 1 / np.sqrt(cells.counts @ columns**2 / design.rows.size)
    penalised = scaling[: len(penalty)]
    eigenvalues, eigenvectors = np.linalg.eigh(penalty * np.outer(penalised, penalised))
    roots = np.sqrt(np.abs(eigenvalues))
    for_polynomials = np.eye(len(exponents)) * math.sqrt(SHRINKAGE) * roots.min()
    root = block_diag(roots[:, None] * eigenvectors.T, for_polynomials)
    if request.basis == "tp":
        root = root[: len(penalty)]
    return Marginal((basis,), np.diag(scaling), root, cells, columns * scaling)


def _order(request: Request) -> int:
    """The m of the derivatives in the penalty. It needs 2m > d, and by default 2m > d + 1."""
    dimension = len(request.variables)
    if request.m and 2 * request.m[0] > dimension:
        return request.m[0]
    return (dimension + 3) // 2


def _size(request: Request, unpenalised: int) -> int:
    smooth = request.smooth
    if smooth.function == "s" and max(smooth.option("k"), default=0) < 1:
        return unpenalised + _PENALISED_BY_DEFAULT[min(len(request.variables), 3) - 1]
    if request.k <= unpenalised:
        raise too_few_columns(smooth, unpenalised + 1)
    return request.k


def _knots(request: Request, points: Floats, shift: Floats, k: int) -> Floats:
    """The user's knots, or else the distinct points or a sample of them, in rising order."""
    text = request.smooth.text
    if request.knots:
        lengths = {len(request.knots.get(variable, ())) for variable in request.variables}
        if len(lengths) > 1:
            raise InputError(
                f"The knots of {text} are points, so each of its variables needs as many as the "
                "others. Correct knots."
            )
        knots = np.column_stack([request.knots[variable] for variable in request.variables]) - shift
        remedy = "Add to knots, or lower k."
    else:
        extras = dict(request.smooth.extras)
        most = max(int(extras.get("max.knots", _MOST_KNOTS)), 0)
        knots = drawn_knots(points, most, int(extras.get("seed", _SEED)))
        remedy = "Raise max.knots, or lower k." if most < k else f"Set k={len(knots)} or less."
    knots = np.unique(knots, axis=0)
    if len(knots) < k:
        raise InputError(f"{text} needs {k} distinct knots, but it has {len(knots)}. {remedy}")
    return knots


def _check_knots(request: Request, radial: Floats, monomials: Floats) -> None:
    text = request.smooth.text
    if not 1 / _LARGEST_ENTRY < np.abs(radial[0]).max() < _LARGEST_ENTRY:
        raise InputError(f"The values in {text} are too large or too small for it. Rescale them.")
    sizes = np.abs(monomials).max(axis=0)
    if not sizes.all() or np.linalg.matrix_rank(monomials / sizes) < len(sizes):
        raise InputError(
            f"In {text}, the variables determine each other, or one has too few distinct values. "
            "Smooth them one at a time, or lower m."
        )


def _truncated(radial: Floats, monomials: Floats, k: int) -> tuple[Floats, Floats]:
    """U Z, which gives delta from the penalised coefficients, and their penalty Z' U' E U Z.

    U holds the eigenvectors, and Z spans the null space of T'U.
    """
    if len(radial) == k:
        eigenvectors, reduced = np.eye(k), radial
    else:
        eigenvalues, eigenvectors = largest_eigenpairs(radial, k)
        reduced = np.diag(eigenvalues)
    constraints = np.array([sum_in_order(column[:, None] * eigenvectors) for column in monomials.T])
    # mgcv's reflections work from the last coefficient backwards.
    null_space = null_space_of(constraints[:, ::-1])[::-1, ::-1]
    return eigenvectors @ null_space, null_space.T @ reduced @ null_space
