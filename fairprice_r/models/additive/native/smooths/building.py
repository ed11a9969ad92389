"""Cubic regression splines: their knots, constraints, penalties and smoothing parameters.

These are mgcv's `bs="cr"` (Wood 2017, chapter 5): natural cubic splines whose coefficients are
their values at the knots.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.evaluation import numbers
from fairprice_r.formula.terms import FOR_CATEGORIES, Smooth
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.smooths.curve import Curve, Penalty
from fairprice_r.record import Floats
from fairprice_r.scoring import splines
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Dummies

_FEWEST_KNOTS = 3


def check(smooth: Smooth) -> None:
    """Refuse a smooth that this engine lacks."""

    def lacks(feature: str, remedy: str) -> InputError:
        return InputError(
            f"In {smooth.text}, engine=python lacks {feature}. {remedy}, or use engine=r."
        )

    _, basis, k = smooth.margins()[0]
    if smooth.function != "s":
        raise lacks(f"{smooth.function}()", 'Use s(x, bs="cr") of each variable')
    if basis in FOR_CATEGORIES:
        raise lacks(f'the basis "{basis}"', "Use a plain term")
    if len(smooth.arguments) > 1:
        raise lacks("smooths of several variables", 'Use s(x, bs="cr") of each variable')
    if basis != "cr":
        default = "" if smooth.option("bs") else ", the default"
        raise lacks(f'the basis "{basis}"{default}', 'Write bs="cr"')
    for name in ("m", "id", "pc"):
        if smooth.option(name):
            raise lacks(f"the option {name}", "Remove it")
    if len(smooth.option("sp")) > 1 or len(smooth.option("fx")) > 1:
        raise InputError(f"In {smooth.text}, sp and fx take one value each. Give one.")
    if k < _FEWEST_KNOTS:
        raise InputError(
            f"In {smooth.text}, k must be {_FEWEST_KNOTS} or more. Raise it, or use a plain term."
        )


def curves(
    design: Design,
    knots: Mapping[str, Sequence[float]],
    sp: Mapping[str, float] | Sequence[float],
    select: bool = False,
) -> list[Curve]:
    """The curves of all the formula's smooths, with the user's knots and smoothing parameters."""
    if select or not isinstance(sp, Mapping):
        raise InputError("engine=python lacks select and sp as a list. Use engine=r.")
    built: list[Curve] = []
    for smooth in design.formula.smooths:
        built += _curves_of(smooth, design, knots)
    names = [curve.term.label for curve in built if curve.has_penalty]
    unknown = [name for name in sp if name not in names]
    if unknown:
        raise InputError(
            f"sp names {unknown[0]}, but the penalties are: {listing(names) or 'none'}. "
            "Correct the name."
        )
    if sp and any(curve.has_penalty and curve.sp is not None for curve in built):
        raise InputError("Give sp either in the formula's smooths or as a parameter, not both.")
    return [
        replace(
            curve, penalties=tuple(replace(p, sp=sp.get(p.name, p.sp)) for p in curve.penalties)
        )
        for curve in built
    ]


def _curves_of(
    smooth: Smooth, design: Design, given_knots: Mapping[str, Sequence[float]]
) -> list[Curve]:
    (variable,) = smooth.arguments
    distinct, counts = np.unique(numbers(variable, design.rows), return_counts=True)
    knots = _knots(smooth, distinct, given_knots.get((smooth.written or smooth).arguments[0]))
    spline = splines.natural(variable, knots)
    columns = spline.replace(variable="x").matrix(Rows({"x": distinct}, len(distinct)))

    # The scale that makes sp mean what it means in mgcv. It is set before `by` and the constraint.
    root = _penalty_root(knots)
    root *= np.linalg.norm(columns, np.inf) / np.sqrt(np.linalg.norm(root.T @ root, 1))

    by = design.plain_basis(smooth.by) if smooth.by else None
    if _needs_centring(by, design):
        transform = _sum_to_zero(column_sums=counts @ columns)
    else:
        transform = np.eye(len(knots))

    # The root has fewer rows than columns, so the null space gets eigenvalues of exactly 0.
    _, singular_values, right_vectors = np.linalg.svd(root @ transform)
    null_dimension = len(right_vectors) - len(singular_values)
    eigenvalues = np.append(singular_values**2, np.zeros(null_dimension))
    multipliers = list(_multipliers(by).items())
    if smooth.by and design.is_ordered(smooth.by):
        del multipliers[0]  # As in mgcv, the other levels' curves are differences from the first.
    return [
        Curve(
            smooth=smooth,
            term=Term(label=smooth.label + level, bases=(spline, *bases), transform=transform),
            rotation=right_vectors.T,
            penalties=()
            if any(smooth.option("fx"))
            else (Penalty(smooth.label + level, eigenvalues, _sp_in_formula(smooth)),),
        )
        for level, bases in multipliers
    ]


def _needs_centring(by: Basis | None, design: Design) -> bool:
    """A curve is confounded with the intercept, unless it is multiplied by a number that varies."""
    if by is None or isinstance(by, Dummies):
        return True
    return bool(np.ptp(numbers(by.variables[0], design.rows)) == 0)


def _sum_to_zero(column_sums: Floats) -> Floats:
    """The identifiability constraint 1'X beta = 0, as a Z such that every beta = Z b meets it.

    Z is all but the first column of Q in the QR decomposition of X'1. As in mgcv, the sum is over
    all the rows, even for the curve of one level.
    """
    orthogonal, _ = np.linalg.qr(column_sums[:, None], mode="complete")
    return orthogonal[:, 1:]


def _multipliers(by: Basis | None) -> dict[str, tuple[Basis, ...]]:
    """What multiplies the spline in each curve, by the level that ends the curve's label."""
    if by is None:
        return {"": ()}
    if isinstance(by, Dummies):
        return {level: (by.replace(kept=(i,)),) for i, level in enumerate(by.levels)}
    return {"": (by,)}


def _sp_in_formula(smooth: Smooth) -> float | None:
    """0 for fx=TRUE, and None for an sp that is absent or, as in mgcv, negative."""
    if any(smooth.option("fx")):
        return 0.0
    return next((value for value in smooth.option("sp") if value >= 0), None)


def _knots(smooth: Smooth, distinct: Floats, given: Sequence[float] | None) -> Floats:
    """The user's knots, or else evenly spaced quantiles of the distinct values."""
    _, _, k = smooth.margins()[0]
    if given is None:
        return np.quantile(distinct, np.linspace(0, 1, k))
    if len(given) != k or np.any(np.diff(given) <= 0):
        raise InputError(
            f"{smooth.text} needs {k} knots in increasing order, not {list(given)}. "
            "Correct knots, or set k."
        )
    return np.array(given, dtype=float)


def _penalty_root(knots: Floats) -> Floats:
    """R such that |R beta|² integrates the squared second derivative of the spline through beta.

    In Wood's notation the penalty is S = D' B⁻¹ D. For gaps h between knots, D beta is the change
    in slope at each inner knot, and B is tridiagonal, with (h_i + h_(i+1)) / 3 on its diagonal and
    h_(i+1) / 6 beside it. So R = L⁻¹ D, where B = L L'.
    """
    gaps = np.diff(knots)
    slopes = np.diff(np.eye(len(knots)), axis=0) / gaps[:, None]
    d = np.diff(slopes, axis=0)
    above_diagonal = np.diag(gaps[1:-1] / 6, 1)
    b = np.diag((gaps[:-1] + gaps[1:]) / 3) + above_diagonal + above_diagonal.T
    return np.linalg.solve(np.linalg.cholesky(b), d)
