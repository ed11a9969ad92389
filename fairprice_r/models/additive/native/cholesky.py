"""Solving with the penalised Hessian H = X'WX + S.

No row has two levels of one factor, so a factor's columns make a diagonal block D of H. They are
eliminated first, by division, which leaves Cholesky's method only their Schur complement:

    H = [D  B']    C = B D⁻¹    R'R = A - C B'
        [B  A ]

So a factor of a thousand levels costs about as much as the other terms do without it.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from fairprice_r.record import Floats, Integers

# A level with no claims sends its weights to zero. This keeps X'WX invertible; being left out of
# the gradient, it moves no solution. Columns have length 1.
_RIDGE = 1e-13
# For where rounding outweighs that ridge, or a penalty that is all but zero.
_RELATIVE_RIDGE = 1e3 * _RIDGE
# A smaller diagonal block takes longer to find than it saves.
_SMALLEST_BLOCK = 200


class NotConverged(Exception):
    """An iteration failed. The search may still succeed from another start."""


def diagonal_block(gram: Floats) -> Integers:
    """Many columns that are orthogonal to each other, in rising order, or else none."""
    chosen = []
    if len(gram) >= _SMALLEST_BLOCK:
        overlaps = gram != 0
        counts = overlaps.sum(axis=1)
        candidates = np.flatnonzero(counts <= len(gram) - _SMALLEST_BLOCK + 1)
        is_excluded = np.zeros(len(gram), dtype=bool)
        for column in candidates[np.argsort(counts[candidates], kind="stable")]:
            if not is_excluded[column]:
                chosen.append(column)
                is_excluded |= overlaps[column]
    return np.array(sorted(chosen) if len(chosen) >= _SMALLEST_BLOCK else [], dtype=np.intp)


class Cholesky:
    """The factorisation of `gram` + diag(`penalty`).

    Raises:
        NotConverged: That matrix is not positive definite.
    """

    def __init__(self, gram: Floats, penalty: Floats) -> None:
        self._block = diagonal_block(gram)
        self._rest = np.delete(np.arange(len(gram)), self._block)
        if self._factorise(gram, np.where(penalty == 0, _RIDGE, penalty)):
            return
        if not self._factorise(gram, penalty + _RELATIVE_RIDGE * gram.diagonal()):
            raise NotConverged

    def _factorise(self, gram: Floats, penalty: Floats) -> bool:
        block, rest = self._block, self._rest
        self._diagonal = gram[block, block] + penalty[block]
        if not (self._diagonal > 0).all():
            return False
        if len(block):
            cross = gram[np.ix_(rest, block)]
            self._multipliers = cross / self._diagonal
            gram = gram[np.ix_(rest, rest)] - self._multipliers @ cross.T
        self._triangle, failed = lapack.dpotrf(gram + np.diag(penalty[rest]))
        return not failed

    def solve(self, right_side: Floats) -> Floats:
        """H⁻¹ v, for a vector or a matrix v."""
        if len(self._block) == 0:
            return self._solve_rest(right_side)
        of_block = right_side[self._block]
        of_rest = self._solve_rest(right_side[self._rest] - self._multipliers @ of_block)
        solution = np.empty(right_side.shape)
        solution[self._rest] = of_rest
        solution[self._block] = (of_block.T / self._diagonal).T - self._multipliers.T @ of_rest
        return solution

    def _solve_rest(self, right_side: Floats) -> Floats:
        # LAPACK refuses an empty matrix.
        return lapack.dpotrs(self._triangle, right_side)[0] if right_side.size else right_side

    @cached_property
    def _inverse_root(self) -> Floats:
        """F such that H⁻¹ is F F', plus D⁻¹ in the diagonal block."""
        root = lapack.dtrtri(self._triangle)[0] if len(self._rest) else self._triangle
        if len(self._block) == 0:
            return root
        whole_root = np.empty((len(self._block) + len(self._rest), len(self._rest)))
        whole_root[self._rest] = root
        whole_root[self._block] = -self._multipliers.T @ root
        return whole_root

    @cached_property
    def inverse(self) -> Floats:
        """H⁻¹."""
        inverse = self._inverse_root @ self._inverse_root.T
        inverse[self._block, self._block] += 1 / self._diagonal
        return inverse

    @property
    def inverse_diagonal(self) -> Floats:
        """The diagonal of H⁻¹, without the rest of it."""
        diagonal = np.einsum("ij,ij->i", self._inverse_root, self._inverse_root)
        diagonal[self._block] += 1 / self._diagonal
        return diagonal

    @property
    def log_determinant(self) -> float:
        """log |H|."""
        return float(np.log(self._diagonal).sum() + 2 * np.log(self._triangle.diagonal()).sum())


def penalised_inverse(gram: Floats, penalty: Floats) -> Floats:
    """(X'WX + S)⁻¹."""
    return Cholesky(gram, penalty).inverse
