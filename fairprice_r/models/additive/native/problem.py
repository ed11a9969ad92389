"""The model in the coordinates in which it is solved: identifiable, scaled, penalties diagonal.

A diagonal penalty costs Cholesky's method no accuracy however large it grows. It also confines
rank deficiency to the columns that have no penalty, so that is settled once, before any fitting.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array

from fairprice_r.errors import InputError
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.cholesky import Cholesky
from fairprice_r.models.additive.native.identifying import identify
from fairprice_r.models.additive.native.likelihood import Likelihood
from fairprice_r.models.additive.native.matrix import Matrix
from fairprice_r.models.additive.native.merging import merge
from fairprice_r.models.additive.native.smooths import Curve
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.additive import Term

# Merging rows repays its time if it leaves no more than this share of them.
_MOST_LEFT_FOR_ONE_FIT = 0.7
_MOST_LEFT_FOR_SEARCH = 0.9


@dataclass(frozen=True)
class Problem:
    matrix: Matrix
    likelihood: Likelihood
    places: Integers | None
    """If identical rows were merged, where each of the design's went."""
    sparse_transform: csr_array
    """From these coordinates to the scorer's coefficients."""
    kept: Integers
    """For each coordinate, the place of a coefficient of the term that it came from."""
    log_determinant: float
    """Of the change from the unpenalised coordinates to those of the curves' rotations."""
    fixed_penalty: Floats
    """The diagonal of the sum of lambda_j S_j, over the smoothing parameters that are given."""
    free_penalties: Floats
    """A row for each smoothing parameter to estimate: the diagonal of its S_j."""
    start: Floats
    """The coordinates that come nearest to one rate for all."""

    def penalty(self, log_sp: Floats) -> Floats:
        """The diagonal of the whole penalty S."""
        return self.fixed_penalty + np.exp(log_sp) @ self.free_penalties

    @cached_property
    def transform(self) -> Floats:
        return self.sparse_transform.toarray()

    def predictors(self, beta: Floats) -> Floats:
        """X beta, on the design's rows."""
        predictors = self.matrix.times(beta)
        return predictors if self.places is None else predictors.take(self.places)

    def coefficients(self, beta: Floats) -> Floats:
        """The scorer's coefficients. An aliased column's is 0."""
        return self.sparse_transform @ beta

    def covariance(self, of_beta: Floats) -> Floats:
        """The covariance of the scorer's coefficients."""
        covariance = self.sparse_transform @ (self.sparse_transform @ of_beta).T
        return (covariance + covariance.T) / 2


def reparameterise(
    design: Design, curves: Sequence[Curve], likelihood: Likelihood, *, merging: bool = False
) -> Problem:
    """Change the model's coordinates, in three steps.

    1. Rotate each smooth to the coordinates in which its penalties are diagonal.
    2. Scale every column to length 1, under the weights of the null model.
    3. Put the unpenalised columns first, drop the aliased ones, and mend those that nearly are.

    With `merging`, identical rows may first be merged. The family's shape must then stay as it is.
    """
    parametric = len(design.names)
    width = parametric + sum(curve.term.size for curve in curves)
    if curves and width > design.rows.size:
        raise design.too_wide(width)
    fixed_penalty, free_penalties = _penalties(curves, parametric, width)
    is_penalised = fixed_penalty + free_penalties.sum(axis=0) > 0

    places = None
    with np.errstate(all="ignore"):
        matrix = Matrix.of([*design.terms, *map(_rotated, curves)], design)
        if merging:
            most_left = _MOST_LEFT_FOR_SEARCH if len(free_penalties) else _MOST_LEFT_FOR_ONE_FIT
            matrix, likelihood, places = merge(matrix, likelihood, most_left)
        weights = likelihood.null_weights()
        gram = matrix.gram(weights)
    if not np.isfinite(gram).all():
        raise InputError(f"The terms of {design.formula.text} overflow. Rescale large features.")
    scales = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram *= scales
    gram *= scales[:, None]

    order = np.argsort(is_penalised, kind="stable")
    if is_penalised.any():
        gram = gram[np.ix_(order, order)]
    scaling = csr_array((scales[order], (order, np.arange(width))), shape=(width, width))
    identified = identify(matrix.select(order, scales[order]), weights, gram, sum(~is_penalised))
    kept = order[identified.kept]
    change = scaling @ identified.transform
    rotation = block_diag([eye_array(parametric), *(csr_array(curve.rotation) for curve in curves)])

    first = slice(np.sum(~is_penalised[kept]))
    # The coordinates that come nearest to a column of ones.
    ones = np.zeros(len(kept))
    if design.formula.intercept:
        ones[0] = 1 / scales[0]
    else:
        right_side = identified.matrix.transpose_times(weights)[first]
        ones[first] = Cholesky(identified.gram[first, first], ones[first]).solve(right_side)
    return Problem(
        matrix=identified.matrix,
        likelihood=likelihood,
        places=places,
        sparse_transform=csr_array(rotation @ change),
        kept=kept,
        log_determinant=float(np.log(change[kept].diagonal()[first]).sum()),
        fixed_penalty=(fixed_penalty * scales**2)[kept],
        free_penalties=(free_penalties * scales**2)[:, kept],
        start=likelihood.null_predictor() * ones,
    )


def _rotated(curve: Curve) -> Term:
    """The curve's term, in the coordinates in which its penalties are diagonal."""
    term = curve.term
    if term.transform is not None:
        return term.replace(transform=term.transform @ curve.rotation)
    # A random effect needs no rotation, and without one its columns stay sparse.
    is_identity = np.array_equal(curve.rotation, np.eye(term.size))
    return term if is_identity else term.replace(transform=curve.rotation)


def _penalties(curves: Sequence[Curve], parametric: int, width: int) -> tuple[Floats, Floats]:
    """The fixed penalty and the free ones, over the `parametric` columns and then the curves'."""
    fixed = np.zeros(width)
    free = []
    start = parametric
    for curve in curves:
        end = start + curve.term.size
        for penalty in curve.penalties:
            diagonal = np.pad(penalty.diagonal, (start, width - end))
            if penalty.sp is None:
                free.append(diagonal)
            else:
                fixed += penalty.sp * diagonal
        start = end
    return fixed, np.reshape(free, (len(free), width))
