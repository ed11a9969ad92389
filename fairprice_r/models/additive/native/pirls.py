"""Penalised iteratively reweighted least squares (PIRLS), at given smoothing parameters.

It minimises the penalised deviance D(beta) + beta' S beta, which is convex. Wood (2017, chapter 6)
writes an iteration as a penalised regression of the pseudodata z = X beta + u / w on X, with
weights w. That is this Newton step, which needs no division by weights that may vanish:

    beta += (X'WX + S)⁻¹ (X'u - S beta)

The score residuals u and the weights w are in likelihood.py.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.record import Floats

# A level with no claims sends its weights to zero. This keeps X'WX invertible; being left out of
# the gradient, it moves no solution. Columns have length 1.
_RIDGE = 1e-13
# For where rounding outweighs that ridge, or a penalty that is all but zero.
_RELATIVE_RIDGE = 1e3 * _RIDGE
# The fit has converged when a step would move no row's eta by this much.
_ETA_TOLERANCE = 1e-10
# Shares of the deviance's magnitude: a decrease that is negligible, and a rise that is rounding.
_NEGLIGIBLE_DECREASE = 1e-11
_ROUNDING = 1e-12
_MOST_HALVINGS = 60
# This floor keeps y / mu defined where a rate has vanished.
_LEAST_ETA = -300


class NotConverged(Exception):
    """An iteration failed. The search may still succeed from another start."""


def penalised_inverse(gram: Floats, penalty: Floats) -> Floats:
    """(X'WX + S)⁻¹, by Cholesky's method."""
    if len(gram) == 0:
        return gram
    factor, failed = lapack.dpotrf(gram + np.diag(np.where(penalty == 0, _RIDGE, penalty)))
    if failed:
        factor, failed = lapack.dpotrf(gram + np.diag(penalty + _RELATIVE_RIDGE * gram.diagonal()))
    if failed:
        raise NotConverged
    inverse_factor, _ = lapack.dtrtri(factor)
    return inverse_factor @ inverse_factor.T


@dataclass(frozen=True)
class Solution:
    """The converged fit at one set of smoothing parameters."""

    problem: Problem
    log_sp: Floats
    penalty: Floats
    """The diagonal of S."""
    beta: Floats
    mu: Floats
    deviance: float
    newton_gram: Floats
    """X'WX with Newton's weights."""
    newton_inverse: Floats
    """(X'WX + S)⁻¹ with Newton's weights."""

    @cached_property
    def fisher_gram(self) -> Floats:
        """X'WX with Fisher's weights, which for counts are Newton's."""
        likelihood = self.problem.likelihood
        if likelihood.is_gamma:
            return self.problem.matrix.gram(likelihood.fisher_weights(self.mu))
        return self.newton_gram

    @cached_property
    def covariance(self) -> Floats:
        """(X'WX + S)⁻¹ with Fisher's weights: the Bayesian covariance of beta, for a scale of 1."""
        if self.problem.likelihood.is_gamma:
            return penalised_inverse(self.fisher_gram, self.penalty)
        return self.newton_inverse

    @property
    def edf(self) -> float:
        """tau = tr((X'WX + S)⁻¹ X'WX), which is the number of columns less tr((X'WX + S)⁻¹ S)."""
        return float(len(self.beta) - self.covariance.diagonal() @ self.penalty)


class _Iterate(NamedTuple):
    beta: Floats
    eta: Floats
    mu: Floats
    deviance: float
    penalised_deviance: float


def pirls(problem: Problem, log_sp: Floats, beta: Floats, max_iterations: int) -> Solution:
    """Minimise the penalised deviance, starting from `beta`."""
    matrix = problem.matrix
    likelihood = problem.likelihood
    penalty = problem.penalty(log_sp)
    # The size of the terms that cancel in the deviance, against which its changes are judged.
    magnitude = likelihood.fisher_weights(likelihood.y).sum()

    def evaluate(beta: Floats, eta: Floats) -> _Iterate:
        with np.errstate(all="ignore"):
            mu = np.exp(np.maximum(eta, _LEAST_ETA))
            deviance = likelihood.deviance(eta, mu)
            penalised_deviance = deviance + float(penalty @ beta**2)
        return _Iterate(
            beta=beta, eta=eta, mu=mu, deviance=deviance, penalised_deviance=penalised_deviance
        )

    def halve_until_downhill(start: _Iterate, beta_step: Floats, eta_step: Floats) -> _Iterate:
        limit = start.penalised_deviance + _ROUNDING * (start.penalised_deviance + magnitude)
        for _ in range(_MOST_HALVINGS):
            trial = evaluate(start.beta + beta_step, start.eta + eta_step)
            if trial.penalised_deviance <= limit:
                return trial
            beta_step = beta_step / 2
            eta_step = eta_step / 2
        raise NotConverged

    current = evaluate(beta, likelihood.offset + matrix.times(beta))
    if not np.isfinite(current.penalised_deviance):
        raise NotConverged
    previous_decrement = np.inf
    for _ in range(max_iterations):
        gram = matrix.gram(likelihood.newton_weights(current.mu))
        inverse = penalised_inverse(gram, penalty)
        residuals = likelihood.score_residuals(current.mu)
        penalised_score = matrix.transpose_times(residuals) - penalty * current.beta
        beta_step = inverse @ penalised_score
        eta_step = matrix.times(beta_step)

        # Newton's decrement is the decrease that the step promises. Near a finite solution it
        # falls quadratically. One that is tiny and falls slowly comes from rates on their way to
        # zero, which never settle.
        decrement = float(beta_step @ penalised_score)
        is_tiny = decrement < _NEGLIGIBLE_DECREASE * magnitude
        falls_slowly = decrement > previous_decrement / 10
        has_settled = np.abs(eta_step).max() < _ETA_TOLERANCE
        if has_settled or (is_tiny and falls_slowly):
            return Solution(
                problem=problem,
                log_sp=log_sp,
                penalty=penalty,
                beta=current.beta,
                mu=current.mu,
                deviance=max(current.deviance, 0),
                newton_gram=gram,
                newton_inverse=inverse,
            )
        previous_decrement = decrement
        current = halve_until_downhill(current, beta_step, eta_step)
    raise NotConverged
