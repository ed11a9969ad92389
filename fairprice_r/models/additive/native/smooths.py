"""Cubic regression splines: their knots, constraints, penalties and smoothing parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.evaluation import numbers
from fairprice_r.formula.terms import Smooth
from fairprice_r.models.additive.design import Design
from fairprice_r.record import Floats
from fairprice_r.scoring import splines
from fairprice_r.scoring.additive import Term
from fairprice_r.scoring.bases import Basis, Dummies


@dataclass(frozen=True)
class Curve:
    """A smooth, or one level's share of a smooth by a factor."""

    smooth: Smooth
    term: Term
    axes: Floats
    """Orthogonal directions of the term's coefficients, along which the penalty is diagonal."""
    roughness: Floats
    """The penalty along each axis: exactly 0 for a straight line."""
    sp: float | None
    """None where it is to be estimated."""

    @property
    def has_penalty(self) -> bool:
        return not any(self.smooth.option("fx"))


def check(smooth: Smooth) -> None:
    """Refuse a smooth that this engine lacks."""
    (_, basis, k), *_ = smooth.margins()
    if smooth.function != "s":
        lacks, remedy = f"{smooth.function}()", 'Use s(x, bs="cr") of each variable'
    elif basis == "re":
        lacks, remedy = 'the basis "re"', "Use a plain term"
    elif len(smooth.arguments) > 1:
        lacks, remedy = "smooths of several variables", 'Use s(x, bs="cr") of each variable'
    elif basis != "cr":
        default = "" if smooth.option("bs") else ", the default"
        lacks, remedy = f'the basis "{basis}"{default}', 'Write bs="cr"'
    elif smooth.option("m"):
        lacks, remedy = "the option m", "Remove it"
    elif len(smooth.option("sp")) > 1 or len(smooth.option("fx")) > 1:
        raise InputError(f"In {smooth.text}, sp and fx take one value each. Give one.")
    elif k < 3:
        raise InputError(f"In {smooth.text}, k must be 3 or more. Raise it, or use a plain term.")
    else:
        return
    raise InputError(f"In {smooth.text}, engine=python lacks {lacks}. {remedy}, or use engine=r.")


def curves(
    design: Design, knots: Mapping[str, Sequence[float]], sp: Mapping[str, float]
) -> list[Curve]:
    built = [curve for smooth in design.formula.smooths for curve in _build(smooth, design, knots)]
    names = [curve.term.label for curve in built if curve.has_penalty]
    if unknown := [name for name in sp if name not in names]:
        raise InputError(
            f"sp names {unknown[0]}, but the penalties are: {listing(names) or 'none'}. "
            "Correct the name."
        )
    if sp and any(curve.has_penalty and curve.sp is not None for curve in built):
        raise InputError("Give sp either in the formula's smooths or as a parameter, not both.")
    return [replace(curve, sp=sp.get(curve.term.label, curve.sp)) for curve in built]


def _build(smooth: Smooth, design: Design, given: Mapping[str, Sequence[float]]) -> list[Curve]:
    (variable,) = smooth.arguments
    x, counts = np.unique(numbers(variable, design.rows), return_counts=True)
    knots = _knots(smooth, x, given.get(variable))
    spline = splines.natural(variable, knots)
    columns = spline.replace(variable="x").matrix(Rows({"x": x}, len(x)))

    # The scale that makes sp mean what it means in mgcv. It is set before `by` and the constraint.
    root = _penalty_root(knots)
    root *= np.linalg.norm(columns, np.inf) / np.sqrt(np.linalg.norm(root.T @ root, 1))

    by = design.plain_basis(smooth.by) if smooth.by else None
    transform = np.eye(len(knots))
    # A curve sums to zero over all the rows, even if it is one level's. A varying numeric `by`
    # is not confounded with the intercept, and its curve goes free.
    if by is None or isinstance(by, Dummies) or np.ptp(numbers(by.variables[0], design.rows)) == 0:
        transform = np.linalg.qr((counts @ columns)[:, None], mode="complete")[0][:, 1:]

    _, singular, axes = np.linalg.svd(root @ transform)
    roughness = np.append(singular**2, np.zeros(len(axes) - len(singular)))
    sp = next((value for value in smooth.option("sp") if value >= 0), None)
    shares: dict[str, tuple[Basis, ...]] = {"": (by,) if by else ()}
    if isinstance(by, Dummies):
        shares = {level: (by.replace(kept=(i,)),) for i, level in enumerate(by.levels)}
    return [
        Curve(
            smooth,
            Term(label=smooth.label + level, bases=(spline, *bases), transform=transform),
            axes.T,
            roughness,
            0.0 if any(smooth.option("fx")) else sp,
        )
        for level, bases in shares.items()
    ]


def _knots(smooth: Smooth, distinct: Floats, given: Sequence[float] | None) -> Floats:
    (_, _, k), *_ = smooth.margins()
    if given is None:
        return np.quantile(distinct, np.linspace(0, 1, k))
    if len(given) != k or np.any(np.diff(given) <= 0):
        raise InputError(
            f"{smooth.text} needs {k} knots in increasing order, not {list(given)}. "
            "Correct knots, or set k."
        )
    return np.array(given, dtype=float)


def _penalty_root(knots: Floats) -> Floats:
    """R such that |R b|² integrates the squared second derivative of the spline through b."""
    gaps = np.diff(knots)
    slope_changes = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    beside = np.diag(gaps[1:-1] / 6, 1)
    overlaps = np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T
    return np.linalg.solve(np.linalg.cholesky(overlaps), slope_changes)
