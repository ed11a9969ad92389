"""The model in the coordinates in which it is solved: identifiable, scaled, penalties diagonal.

A diagonal penalty costs Cholesky's method no accuracy however large it grows. It also confines
rank deficiency to the columns that have no penalty, so that is settled once, before any fitting.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular

from fairprice_r.errors import InputError
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.likelihood import Likelihood
from fairprice_r.models.additive.native.matrix import Matrix
from fairprice_r.models.additive.native.smooths import Curve
from fairprice_r.record import Floats, Integers

# A column is aliased if less than this share of its length lies outside the earlier ones.
_ALIASED = 1e-11
# X'WX squares the condition number. Below this eigenvalue too few digits would be left.
_WELL_CONDITIONED = 1e-6


@dataclass(frozen=True)
class Problem:
    matrix: Matrix
    likelihood: Likelihood
    transform: Floats
    """From these coordinates to the scorer's coefficients."""
    kept: Integers
    """For each coordinate, the place of a coefficient of the term that it came from."""
    held: Floats
    """The diagonal of the penalty whose smoothing parameters are given."""
    free: Floats
    """The diagonal of each other penalty, for a smoothing parameter of 1."""
    start: Floats
    """The coordinates that come nearest to a flat rate."""

    def penalty(self, log_sp: Floats) -> Floats:
        return self.held + np.exp(log_sp) @ self.free


def pose(design: Design, curves: Sequence[Curve], likelihood: Likelihood) -> Problem:
    parametric = len(design.names)
    axes = block_diag(np.eye(parametric), *(curve.axes for curve in curves))
    if len(axes) > design.rows.size:
        raise design.too_wide(len(axes))
    roughness = block_diag(np.zeros((0, parametric)), *(curve.roughness for curve in curves))
    held = np.array([curve.sp or 0.0 for curve in curves]) @ roughness
    free = roughness[np.array([curve.sp is None for curve in curves], dtype=bool)]
    penalised = held + free.sum(axis=0) > 0

    terms = [*design.terms, *(curve.term for curve in curves)]
    rate = likelihood.flat_rate()
    weights = likelihood.information(rate * np.exp(likelihood.offset))
    with np.errstate(all="ignore"):
        matrix = Matrix.of(terms, design).transformed(axes)
        gram = matrix.gram(weights)
    if not np.isfinite(gram).all():
        raise InputError(f"The terms of {design.formula.text} overflow. Rescale large features.")
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scaling = np.diag(1 / lengths)

    plain = np.flatnonzero(~penalised)
    unit = (gram / np.outer(lengths, lengths))[np.ix_(plain, plain)]
    independent, mixing = _identify(matrix, weights, scaling[:, plain], unit)
    kept = np.concatenate([plain[independent], np.flatnonzero(penalised)])
    change = np.hstack([mixing, scaling[:, penalised]])
    matrix = matrix.transformed(change)

    start, first = np.zeros(len(kept)), slice(len(independent))
    target = np.log(rate) * matrix.totals(weights)
    start[first] = np.linalg.solve(matrix.gram(weights)[first, first], target[first])
    held, free = ((diagonal / lengths**2)[..., kept] for diagonal in (held, free))
    return Problem(matrix, likelihood, axes @ change, kept, held, free, start)


def _identify(
    matrix: Matrix, weights: Floats, columns: Floats, gram: Floats
) -> tuple[list[int], Floats]:
    """Which of the columns are independent, and well-conditioned mixtures that span them.

    Of aliased columns the last goes, as in R's `lm`.
    """
    kept = _independent_by_cholesky(gram)
    inner, root = gram[np.ix_(kept, kept)], np.sqrt(weights)
    if np.all(np.linalg.eigvalsh(inner) > _WELL_CONDITIONED):
        # X'WX cannot tell an aliased column from one that is nearly so. The rows can.
        lost = np.setdiff1d(np.arange(len(gram)), kept)
        nulls = columns[:, lost] - columns[:, kept] @ np.linalg.solve(inner, gram[kept][:, lost])
        if all(np.linalg.norm(root * matrix.times(null)) < _ALIASED for null in nulls.T):
            return kept, columns[:, kept]

    triangle = qr(root[:, None] * matrix.times(columns), mode="raw")[1]
    kept = _independent_by_projection(triangle)
    triangle = qr(triangle[:, kept], mode="raw")[1]
    return kept, solve_triangular(triangle, columns[:, kept].T, trans="T").T


def _independent_by_cholesky(gram: Floats) -> list[int]:
    factor, kept = np.zeros_like(gram), []
    for j in range(len(gram)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > _WELL_CONDITIONED:
            factor[j:, j] = rest / np.sqrt(rest[0])
            kept.append(j)
    return kept


def _independent_by_projection(columns: Floats) -> list[int]:
    basis, kept = np.zeros_like(columns), []
    for j, rest in enumerate(columns.T):
        # Once is not enough to leave a nearly dependent column orthogonal.
        for _ in range(2):
            rest = rest - basis[:j].T @ (basis[:j] @ rest)
        if (length := np.linalg.norm(rest)) > _ALIASED:
            basis[j] = rest / length
            kept.append(j)
    return kept
