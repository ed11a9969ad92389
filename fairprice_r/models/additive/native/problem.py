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
    fixed_penalty: Floats
    """The diagonal of the sum of lambda_j S_j, over the smoothing parameters that are given."""
    free_penalties: Floats
    """A row for each smoothing parameter to estimate: the diagonal of its S_j."""
    start: Floats
    """The coordinates that come nearest to one rate for all."""

    def penalty(self, log_sp: Floats) -> Floats:
        """The diagonal of the whole penalty S."""
        return self.fixed_penalty + np.exp(log_sp) @ self.free_penalties


def reparameterise(design: Design, curves: Sequence[Curve], likelihood: Likelihood) -> Problem:
    """Change the model's coordinates, in three steps.

    1. Rotate each smooth to the eigenvectors of its penalty.
    2. Scale every column to length 1, under the weights of the null model.
    3. Drop the aliased ones among the unpenalised columns, and if need be orthogonalise the rest.
    """
    parametric = len(design.names)
    rotation = block_diag(np.eye(parametric), *(curve.eigenvectors for curve in curves))
    if len(rotation) > design.rows.size:
        raise design.too_wide(len(rotation))
    fixed_penalty, free_penalties = _penalties(curves, parametric)
    is_penalised = fixed_penalty + free_penalties.sum(axis=0) > 0

    terms = [*design.terms, *(curve.term for curve in curves)]
    null_rate = likelihood.null_rate()
    weights = likelihood.fisher_weights(null_rate * np.exp(likelihood.offset))
    with np.errstate(all="ignore"):
        matrix = Matrix.of(terms, design).transformed(rotation)
        gram = matrix.gram(weights)
    if not np.isfinite(gram).all():
        raise InputError(f"The terms of {design.formula.text} overflow. Rescale large features.")
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scaling = np.diag(1 / lengths)
    scaled_gram = gram / np.outer(lengths, lengths)

    unpenalised = np.flatnonzero(~is_penalised)
    independent, unpenalised_transform = _identify(
        matrix, weights, scaling[:, unpenalised], scaled_gram[np.ix_(unpenalised, unpenalised)]
    )
    kept = np.concatenate([unpenalised[independent], np.flatnonzero(is_penalised)])
    transform = np.hstack([unpenalised_transform, scaling[:, is_penalised]])
    matrix = matrix.transformed(transform)
    return Problem(
        matrix=matrix,
        likelihood=likelihood,
        transform=rotation @ transform,
        kept=kept,
        fixed_penalty=(fixed_penalty / lengths**2)[kept],
        free_penalties=(free_penalties / lengths**2)[:, kept],
        start=_null_start(matrix, weights, null_rate, unpenalised=len(independent)),
    )


def _penalties(curves: Sequence[Curve], parametric: int) -> tuple[Floats, Floats]:
    """The fixed penalty and the free ones, over the `parametric` columns and then the curves'."""
    # A row for each curve, with its eigenvalues in its own columns.
    penalties = block_diag(np.zeros((0, parametric)), *(curve.eigenvalues for curve in curves))
    is_free = np.array([curve.sp is None for curve in curves], dtype=bool)
    given_sp = np.array([0.0 if curve.sp is None else curve.sp for curve in curves])
    return given_sp @ penalties, penalties[is_free]


def _null_start(matrix: Matrix, weights: Floats, null_rate: float, unpenalised: int) -> Floats:
    """The weighted regression of a constant log rate on the first, `unpenalised` columns."""
    first = slice(unpenalised)
    right_side = np.log(null_rate) * matrix.transpose_times(weights)
    start = np.zeros(matrix.width)
    start[first] = np.linalg.solve(matrix.gram(weights)[first, first], right_side[first])
    return start


def _identify(
    matrix: Matrix, weights: Floats, selection: Floats, gram: Floats
) -> tuple[list[int], Floats]:
    """Which columns of X C are independent, and a T such that X T is a stable basis for them.

    C is the `selection`, and `gram` is C'X'WXC. Of aliased columns the last goes, as in R's `lm`.
    The quick way, from `gram`, serves unless columns are nearly aliased. Then it takes a QR
    decomposition of the rows.
    """
    root_weights = np.sqrt(weights)
    kept = _independent_by_cholesky(gram)
    kept_gram = gram[np.ix_(kept, kept)]
    if np.all(np.linalg.eigvalsh(kept_gram) > _WELL_CONDITIONED):
        # X'WX cannot tell an aliased column from one that is nearly so. The rows can.
        dropped = np.setdiff1d(np.arange(len(gram)), kept)
        regression = np.linalg.solve(kept_gram, gram[kept][:, dropped])
        null_vectors = selection[:, dropped] - selection[:, kept] @ regression
        residuals = (root_weights * matrix.times(vector) for vector in null_vectors.T)
        if all(np.linalg.norm(residual) < _ALIASED for residual in residuals):
            return kept, selection[:, kept]

    _, triangle = qr(root_weights[:, None] * matrix.times(selection), mode="raw")
    kept = _independent_by_gram_schmidt(triangle)
    _, triangle = qr(triangle[:, kept], mode="raw")
    return kept, solve_triangular(triangle, selection[:, kept].T, trans="T").T


def _independent_by_cholesky(gram: Floats) -> list[int]:
    """The columns whose pivots are large enough, in a factorisation that skips the others."""
    factor = np.zeros_like(gram)
    kept = []
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivot = column[0]
        if pivot > _WELL_CONDITIONED:
            factor[j:, j] = column / np.sqrt(pivot)
            kept.append(j)
    return kept


def _independent_by_gram_schmidt(columns: Floats) -> list[int]:
    basis = np.zeros_like(columns)
    kept = []
    for j, column in enumerate(columns.T):
        residual = column
        # Once is not enough to leave a nearly dependent column orthogonal.
        for _ in range(2):
            residual = residual - basis[:j].T @ (basis[:j] @ residual)
        length = np.linalg.norm(residual)
        if length > _ALIASED:
            basis[j] = residual / length
            kept.append(j)
    return kept
