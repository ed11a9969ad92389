"""GCV and UBRE, with their exact derivatives in the logs of the smoothing parameters.

Below, S is the whole penalty, S_j one smooth's part of it, P = (X'WX + S)⁻¹ and Q = P S P.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairprice_r.models.additive.native.irls import Solution
from fairprice_r.record import Floats


class Slopes(NamedTuple):
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True)
class Criterion:
    rows: int
    gamma: float
    known_scale: bool

    @property
    def name(self) -> str:
        return "UBRE" if self.known_scale else "GCV"

    def value(self, deviance: float, edf: float) -> float:
        """GCV, or UBRE plus 1: either is positive, so tolerances can be relative."""
        if self.known_scale:
            return (deviance + 2 * self.gamma * edf) / self.rows
        left = self.rows - self.gamma * edf
        return self.rows * deviance / left**2 if left > 0 else np.inf

    def score(self, deviance: float, edf: float) -> float:
        return self.value(deviance, edf) - self.known_scale

    def slopes(self, deviance: float, edf: float, of_deviance: Slopes, of_edf: Slopes) -> Slopes:
        (d1, d2), (e1, e2) = of_deviance, of_edf
        if self.known_scale:
            return Slopes(*((d + 2 * self.gamma * e) / self.rows for d, e in ((d1, e1), (d2, e2))))
        left = self.rows - self.gamma * edf
        outer, rate = self.rows / left**2, 2 * self.gamma / left
        mixed = np.outer(d1, e1)
        second = mixed + mixed.T + deviance * (e2 + 1.5 * rate * np.outer(e1, e1))
        return Slopes(outer * (d1 + rate * deviance * e1), outer * (d2 + rate * second))


class Path:
    """How the coefficients move with the log smoothing parameters, at fixed weights."""

    def __init__(self, inverse: Floats, beta: Floats, parts: Floats) -> None:
        self.inverse, self.parts = inverse, parts
        self.first = -inverse @ (parts * beta).T

    def second(self, along: Floats) -> Floats:
        """The second derivatives of `along @ beta`."""
        half = (self.parts * (self.inverse @ along)) @ self.first
        return np.diag(along @ self.first) - half - half.T

    def deviance(self, gram: Floats, gradient: Floats) -> Slopes:
        """`gradient` is the deviance's in beta: at a solution, -2 S beta."""
        hessian = 2 * self.first.T @ gram @ self.first + self.second(gradient)
        return Slopes(gradient @ self.first, hessian)


def edf_slopes(p: Floats, q: Floats, parts: Floats) -> Slopes:
    """Of edf = columns - tr(P S), at fixed weights."""
    gradient = parts @ (q.diagonal() - p.diagonal())
    return Slopes(gradient, 2 * parts @ (p * (p - q)) @ parts.T + np.diag(gradient))


def exact_slopes(criterion: Criterion, solution: Solution) -> Slopes:
    """The derivatives with the weights moving too, by implicit differentiation."""
    matrix, likelihood = solution.problem.matrix, solution.problem.likelihood
    parts = np.exp(solution.log_sp)[:, None] * solution.problem.free
    path = Path(solution.inverse, solution.beta, parts)
    moves = np.array([matrix.times(column) for column in path.first.T])
    bend = likelihood.curvature_slope(solution.mu)

    def reweighting(along: Floats) -> Floats:
        """What the moving weights add to `path.second(along)`."""
        return -(moves * (bend * matrix.times(solution.inverse @ along))) @ moves.T

    gradient = -2 * solution.penalty * solution.beta
    d1, d2 = path.deviance(solution.gram, gradient)
    d2 += reweighting(gradient)

    p = solution.covariance
    q = (p * solution.penalty) @ p
    e1, e2 = edf_slopes(p, q, parts)
    # Fisher's weights are constant for the Gamma. For counts they equal their own derivatives.
    if not likelihood.is_gamma:
        grams = np.array([matrix.gram(bend * move) for move in moves])
        by_p, by_q = p @ grams, grams @ q
        leverage = bend * matrix.diagonal(q)
        along = matrix.totals(leverage)
        half = np.einsum("jab,ba->ja", by_p, p - 2 * q) @ parts.T
        e1 += moves @ leverage
        e2 += half + half.T - 2 * np.tensordot(by_p, by_q, axes=([1, 2], [1, 2]))
        e2 += (moves * leverage) @ moves.T + path.second(along) + reweighting(along)
    return criterion.slopes(solution.deviance, solution.edf, Slopes(d1, d2), Slopes(e1, e2))
