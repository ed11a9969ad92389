"""The mix of some vectors, with shares that are not negative, that is nearest to another vector."""

from typing import Literal, TypeAlias

import numpy as np

from fairprice_r.record import Floats

Total: TypeAlias = Literal["free", "at most 1", "1"]
"""What the shares of a mix must sum to."""

# An eigenvalue below this share of the largest is rounding error.
_RANK_TOLERANCE = 1e-14
_PENALTY = 1e4
_ITERATIONS_PER_ROW = 50


class NonNegativeProjection:
    """Finds the shares v >= 0 that minimise sum(w (y - v'A)²), for any y.

    A has few vectors and many observations. So the problem is first reduced to one with a row
    for each dimension that A spans: if A W A' = Q L Q', it has the same solution as minimising
    |L^(1/2) Q' v - L^(-1/2) Q' A W y|. Non-negative least squares then solves that.

    Args:
        vectors: A, with a row for each vector and a column for each observation.
        weights: w, for each observation.
        negligible: A direction in which the vectors' sum(w a²) is below this is taken as rounding
            error, even if they span no other.

    >>> projection = NonNegativeProjection(np.eye(2), np.ones(2))
    >>> projection.shares(np.array([3.0, -1.0])).tolist()
    [3.0, 0.0]
    >>> projection.residual(np.array([3.0, -1.0]), total="at most 1").tolist()
    [2.0, -1.0]
    """

    def __init__(self, vectors: Floats, weights: Floats, negligible: float = 0.0) -> None:
        self._vectors = vectors
        self._weights = weights
        eigenvalues, eigenvectors = np.linalg.eigh((vectors * weights) @ vectors.T)
        spanned = eigenvalues > max(_RANK_TOLERANCE * eigenvalues[-1], negligible)
        self._scales = np.sqrt(eigenvalues[spanned])
        self._axes = eigenvectors[:, spanned]

    def shares(self, values: Floats, total: Total = "free") -> Floats:
        """Each vector's share in the mix that is nearest to `values`."""
        design = self._scales[:, None] * self._axes.T
        target = self._axes.T @ (self._vectors @ (values * self._weights)) / self._scales
        if total == "1":
            return _penalised_shares(design, target)
        shares = _non_negative_least_squares(design, target)
        if total == "at most 1" and shares.sum() > 1:
            return _convex_shares(design, target)  # The bound binds, so the sum is exactly 1.
        return shares

    def residual(self, values: Floats, total: Total = "free") -> Floats:
        """`values` less the nearest mix."""
        return values - self.shares(values, total) @ self._vectors


def _non_negative_least_squares(design: Floats, target: Floats) -> Floats:
    from scipy.optimize import nnls

    if not len(target):
        return np.zeros(design.shape[1])
    return nnls(design, target, maxiter=_ITERATIONS_PER_ROW * len(target))[0]


def _penalised_shares(design: Floats, target: Floats) -> Floats:
    """Shares that a heavily weighted extra row holds to a sum of 1. The target may be 0.

    For vectors of order 1, the sum is then right to about eight digits.
    """
    penalty_row = np.full(design.shape[1], _PENALTY)
    return _non_negative_least_squares(
        np.vstack([design, penalty_row]), np.append(target, _PENALTY)
    )


def _convex_shares(design: Floats, target: Floats) -> Floats:
    """Shares with a sum of exactly 1, at any scale of the vectors. The target must not be 0.

    They give the point of the columns' convex hull that is nearest to the target. With the target
    as the origin, non-negative least squares with a row of ones finds them up to a factor.
    """
    corners = (design - target[:, None]) / np.linalg.norm(target)
    ones = np.ones(design.shape[1])
    origin = np.zeros(len(corners))
    shares = _non_negative_least_squares(np.vstack([corners, ones]), np.append(origin, 1.0))
    return shares / shares.sum()
