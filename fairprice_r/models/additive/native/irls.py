"""Penalised fitting at given smoothing parameters, by Newton's method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.record import Floats

# A level with no claims sends its weights to zero. This keeps X'WX invertible; being left out of
# the gradient, it moves no solution. Columns have length 1.
_RIDGE = 1e-13
_SETTLED = 1e-10
_NO_GAIN = 1e-11


class NotConverged(Exception):
    pass


def invert(gram: Floats, penalty: Floats) -> Floats:
    """(X'WX + S)⁻¹."""
    if not len(gram):
        return gram
    factor, failed = lapack.dpotrf(gram + np.diag(penalty + _RIDGE * (penalty == 0)))
    if failed:
        # Rounding has outweighed the ridge, or a penalty that is all but zero.
        factor, failed = lapack.dpotrf(gram + np.diag(penalty + 1e3 * _RIDGE * gram.diagonal()))
    if failed:
        raise NotConverged
    half = lapack.dtrtri(factor)[0]
    return half @ half.T


@dataclass(frozen=True)
class Solution:
    problem: Problem
    log_sp: Floats
    penalty: Floats
    beta: Floats
    mu: Floats
    deviance: float
    gram: Floats
    """X'WX with Newton's weights; `inverse` is of its sum with the penalty."""
    inverse: Floats

    @cached_property
    def information(self) -> Floats:
        """X'WX with Fisher's weights, which for counts are Newton's."""
        likelihood = self.problem.likelihood
        return self.problem.matrix.gram(likelihood.weights) if likelihood.is_gamma else self.gram

    @cached_property
    def covariance(self) -> Floats:
        """The Bayesian covariance, for a scale of 1."""
        is_gamma = self.problem.likelihood.is_gamma
        return invert(self.information, self.penalty) if is_gamma else self.inverse

    @property
    def edf(self) -> float:
        return float(len(self.beta) - self.covariance.diagonal() @ self.penalty)


def solve(problem: Problem, log_sp: Floats, beta: Floats, max_iterations: int) -> Solution:
    """Minimise the deviance plus the penalty, which is convex, starting from `beta`."""
    matrix, likelihood, penalty = problem.matrix, problem.likelihood, problem.penalty(log_sp)

    def measure(beta: Floats, eta: Floats) -> tuple[Floats, float, float]:
        with np.errstate(all="ignore"):
            # The floor keeps y / mu defined where a rate has vanished.
            mu = np.exp(np.maximum(eta, -300))
            deviance = likelihood.deviance(eta, mu)
            return mu, deviance, deviance + float(penalty @ beta**2)

    eta = likelihood.offset + matrix.times(beta)
    mu, deviance, loss = measure(beta, eta)
    if not np.isfinite(loss):
        raise NotConverged
    size = likelihood.information(likelihood.y).sum()
    earlier_gain = np.inf
    for _ in range(max_iterations):
        gram = matrix.gram(likelihood.curvature(mu))
        inverse = invert(gram, penalty)
        pull = matrix.totals(likelihood.pull(mu)) - penalty * beta
        step = inverse @ pull
        move, gain = matrix.times(step), float(step @ pull)
        # Near a finite solution gains fall quadratically. Gains that are tiny and fall slowly
        # come from rates on their way to zero, which never settle.
        if np.abs(move).max() < _SETTLED or earlier_gain / 10 < gain < _NO_GAIN * size:
            return Solution(problem, log_sp, penalty, beta, mu, max(deviance, 0), gram, inverse)
        earlier_gain = gain
        for _ in range(60):
            mu, deviance, trial = measure(beta + step, eta + move)
            if trial <= loss + 1e-12 * (loss + size):
                break
            step, move = step / 2, move / 2
        else:
            break
        beta, eta, loss = beta + step, eta + move, trial
    raise NotConverged
