"""The largest eigenvalues of a symmetric matrix, by Lanczos iteration (Wood 2017, appendix B).

A library's routine would find the same eigenvectors, but not the same rounding errors, and those
matter. On evenly spaced values, such as ages, the thin plate basis takes a sign from a number that
is 0 but for rounding, and that sign changes the scale of the smoothing parameter by some per cent.
The start, the order of each sum and the stopping rule here give the digits of `mgcv::slanczos`.
"""

from functools import cache

import numpy as np
from scipy.linalg import blas

from fairprice_r.record import Floats

# An eigenvalue has converged when its error bound is this share of the largest.
_TOLERANCE = np.finfo(float).eps ** 0.7
_PERIOD = 6075


def sum_in_order(terms: Floats) -> Floats:
    """The sum over the first axis, from first to last. numpy's own sum goes by pairs."""
    return np.cumsum(terms, axis=0)[-1]


def largest_eigenpairs(symmetric: Floats, count: int) -> tuple[Floats, Floats]:
    """The eigenvalues that are largest in size, in falling order, and their eigenvectors."""
    size = len(symmetric)
    steps_between_checks = min(max(count // 2, 10), max(size // 10, 1))
    vector = np.resize(_start(), size)
    length = np.sqrt(sum_in_order(vector**2))
    # In the orthonormal `basis` the matrix is tridiagonal.
    basis: list[Floats] = []
    diagonal: list[Floats] = []
    beside_diagonal = []
    for step in range(size):
        basis.append(vector / length)
        vector = blas.dsymv(1.0, symmetric.T, basis[-1])
        diagonal.append(sum_in_order(basis[-1] * vector))
        if step == 0:
            vector -= diagonal[-1] * basis[-1]
        else:
            beside_diagonal.append(length)
            vector -= diagonal[-1] * basis[-1] + length * basis[-2]
            # Rounding soon spoils the orthogonality, and once is not enough to restore it.
            for earlier in basis + basis:
                vector = blas.daxpy(earlier, vector, a=-blas.ddot(vector, earlier))
        length = np.sqrt(sum_in_order(vector**2))

        if (step >= count and step % steps_between_checks == 0) or step == size - 1:
            values, weights = np.linalg.eigh(np.diag(diagonal) + np.diag(beside_diagonal, -1))
            wanted = np.sort(np.argsort(-np.abs(values))[:count])[::-1]
            if np.abs(length * weights[-1, wanted]).max() <= _TOLERANCE * np.abs(values).max():
                break

    eigenvectors = np.zeros((size, count))
    for member, its_weights in zip(basis, weights[:, wanted], strict=True):
        eigenvectors += np.outer(member, its_weights)
    return values[wanted], eigenvectors


@cache
def _start() -> Floats:
    """One period of a small congruential generator, centred on 0."""
    states = [1]
    for _ in range(_PERIOD):
        states.append((106 * states[-1] + 1283) % _PERIOD)
    return np.array(states[1:]) / _PERIOD - 0.5
