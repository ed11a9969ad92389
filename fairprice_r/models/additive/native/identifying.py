"""Dropping the unpenalised columns that are aliased, and mending those that nearly are.

X'WX squares the condition number, so it cannot tell an aliased column from one that is nearly so,
as the powers of an age or a calendar year can be. The rows can. Such a column gives way to its
residual from the columns before it, which spans the same space and is well conditioned. Only those
residuals are stored row by row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from fairprice_r.models.additive.native.cholesky import Cholesky, NotConverged
from fairprice_r.models.additive.native.matrix import Matrix
from fairprice_r.record import Floats, Integers

# A column is aliased if less than this share of its length lies outside the earlier ones, as in R's
# `glm`, or if what lies outside is within the rounding of the sum that gave it.
_ALIASED = 1e-11
_ROUNDING = 10 * np.finfo(float).eps
# A column is weak if a combination of it and the earlier ones, with coefficients of length 1, has a
# squared length below this. X'WX would leave too few digits.
_WEAK = 1e-6
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True)
class Identified:
    matrix: Matrix
    """X T."""
    transform: csr_array
    """T. Its rows for the `kept` columns make a triangle."""
    kept: Integers
    gram: Floats
    """Of `matrix`."""


def identify(matrix: Matrix, weights: Floats, gram: Floats, unpenalised: int) -> Identified:
    """A stable basis for the first, `unpenalised` columns. Of aliased ones the last goes, as in R.

    `gram` is X'WX, and each column has length 1 or 0.
    """
    transform = eye_array(matrix.width, format="csr")
    kept = np.arange(matrix.width)
    while not _is_well_conditioned(gram[:unpenalised, :unpenalised]):
        sweep = _sweep(gram[:unpenalised, :unpenalised])
        if len(sweep.weak) == 0:
            break
        residuals = _Residuals(matrix, weights, sweep, transform, kept)
        mended: list[_Mended] = []
        if residuals.all_vanish(sweep.weak[gram.diagonal()[sweep.weak] > 0]):
            aliased = list(sweep.weak)
        else:
            aliased, mended = residuals.judge(sweep.weak)
        if mended:
            columns = np.array([one.column for one in mended])
            change = eye_array(matrix.width, format="lil")
            change[:unpenalised, columns] = np.column_stack([one.coefficients for one in mended])
            transform = transform @ change.tocsr()
            matrix = matrix.with_columns(columns, np.column_stack([one.values for one in mended]))
        others = np.setdiff1d(np.arange(matrix.width), aliased)
        matrix = matrix.select(others, np.ones(len(others)))
        transform = transform[:, others]
        kept = kept[others]
        unpenalised -= len(aliased)
        if not mended:
            return Identified(matrix, transform, kept, gram[np.ix_(others, others)])
        gram = matrix.gram(weights)
    return Identified(matrix, transform, kept, gram)


def _is_well_conditioned(gram: Floats) -> bool:
    """Whether no variance is inflated by as much as a weak column would inflate it."""
    try:
        inflation = Cholesky(gram, np.zeros(len(gram))).inverse_diagonal
    except NotConverged:
        return False
    return bool((inflation < 1 / _WEAK).all())


class _Sweep(NamedTuple):
    weak: Integers
    combinations: Floats
    """Column j combines the columns up to j into j's residual from the earlier strong ones.

    The residual has length 1 if j is strong. If it is weak, j's own coefficient is 1.
    """


def _sweep(gram: Floats) -> _Sweep:
    """Gram-Schmidt in the inner product that `gram` gives, passing over the weak columns."""
    combinations = np.eye(len(gram))
    is_strong = np.zeros(len(gram), dtype=bool)
    for start in range(0, len(gram), _COLUMNS_AT_ONCE):
        end = min(start + _COLUMNS_AT_ONCE, len(gram))
        earlier = combinations[:start, :start]
        projections = (earlier.T @ gram[:start, start:end]) * is_strong[:start, None]
        combinations[:start, start:end] = -earlier @ projections
        left = gram[start:end, start:end] - projections.T @ projections
        panel = combinations[:end, start:end]
        for j in range(end - start):
            pivot = left[j, j]
            if pivot > _WEAK * (panel[:, j] @ panel[:, j]):
                is_strong[start + j] = True
                slopes = left[j, j + 1 :] / pivot
                panel[:, j + 1 :] -= np.outer(panel[:, j], slopes)
                left[j + 1 :, j + 1 :] -= np.outer(left[j + 1 :, j], slopes)
                panel[:, j] /= np.sqrt(pivot)
    return _Sweep(np.flatnonzero(~is_strong), combinations)


class _Mended(NamedTuple):
    """A column's residual, of length 1: as a combination of the columns, and on the rows."""

    column: int
    coefficients: Floats
    values: Floats


class _Residuals:
    """The weak columns' residuals, worked out on the rows."""

    def __init__(
        self, matrix: Matrix, weights: Floats, sweep: _Sweep, transform: csr_array, kept: Integers
    ) -> None:
        self.matrix = matrix
        self.weights = weights
        self.combinations = sweep.combinations
        self.is_strong = ~np.isin(np.arange(len(sweep.combinations)), sweep.weak)
        self.transform = transform
        self.kept = kept

    def all_vanish(self, columns: Integers) -> bool:
        """One pass shows the usual case: a random sum of residuals is 0 only if each one is."""
        if len(columns) == 0:
            return True
        # The seed is fixed, because a fit must be repeatable.
        shares = np.random.default_rng(0).uniform(1, 2, len(columns))
        values = self.matrix.times(self._padded(self.combinations[:, columns] @ shares))
        return self._length(values) < _ALIASED

    def judge(self, weak: Integers) -> tuple[list[int], list[_Mended]]:
        """Which weak columns are aliased, and what replaces the others.

        It stops at the first strong column after a mended one, for that may be aliased with it.
        """
        aliased: list[int] = []
        mended: list[_Mended] = []
        for column in weak:
            if mended and self.is_strong[mended[0].column : column].any():
                break
            coefficients, values = self._refined(column)
            length = self._length(values)
            original = np.abs(self.transform @ self._padded(coefficients))
            if length > max(_ALIASED * original[self.kept[column]], _ROUNDING * original.sum()):
                mended.append(_Mended(column, coefficients / length, values / length))
            else:
                aliased.append(column)
        return aliased, mended

    def _refined(self, column: int) -> tuple[Floats, Floats]:
        """The regression from X'WX lacks some digits. A second, of its residual, finds them."""
        coefficients = self.combinations[:, column].copy()
        values = self.matrix.times(self._padded(coefficients))
        earlier = self.combinations[:column, :column]
        products = self.matrix.transpose_times(self.weights * values)[:column]
        coefficients[:column] -= earlier @ ((products @ earlier) * self.is_strong[:column])
        return coefficients, self.matrix.times(self._padded(coefficients))

    def _padded(self, coefficients: Floats) -> Floats:
        return np.pad(coefficients, (0, self.matrix.width - len(coefficients)))

    def _length(self, values: Floats) -> float:
        return float(np.sqrt(self.weights @ values**2))
