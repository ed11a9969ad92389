"""Penalised iteratively reweighted least squares (PIRLS), at given smoothing parameters.

It minimises the penalised deviance D(beta) + beta' S beta. Wood (2017, chapter 6) writes an
iteration as a penalised regression of the pseudodata z = X beta + u / w on X, with weights w. That
is this Newton step, which needs no division by weights that may vanish:

    beta += (X'WX + S)⁻¹ (X'u - S beta)

The score residuals u and the weights are in likelihood.py. A step is halved until it goes downhill
and leaves valid means. Where the deviance may not be convex, Fisher's weights take the place of
Newton's until the minimum is near, and whenever Newton's step fails.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairprice_r.models.additive.native.cholesky import Cholesky, NotConverged
from fairprice_r.models.additive.native.likelihood import Means
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.models.additive.restarts import R_DEVIANCE_FLOOR
from fairprice_r.record import Floats

# Shares of the deviance's magnitude: a decrease that is negligible, and a rise that is rounding.
_NEGLIGIBLE_DECREASE = 1e-11
_ROUNDING = 1e-12
# The minimum is near once a step promises less than this share of the penalised deviance.
_NEAR = 1e-3
_MOST_HALVINGS = 60


class InvalidMeans(NotConverged):
    """The deviance falls towards means that the family cannot have, or no start has valid ones."""


@dataclass(frozen=True)
class Stop:
    """When the iteration ends."""

    max_iterations: int
    last_step: float = 1e-8
    """The last step moves no row's mean by this share. X'WX is as exact, and beta far more so."""
    tolerance: float = 0.0
    """It ends sooner if the deviance changes by less than this share."""


@dataclass(frozen=True)
class Solution:
    """The converged fit at one set of smoothing parameters."""

    problem: Problem
    log_sp: Floats
    penalty: Floats
    """The diagonal of S."""
    beta: Floats
    means: Means
    newton_gram: Floats
    """X'WX with Newton's weights."""
    hessian: Cholesky
    """X'WX + S with Newton's weights."""

    @property
    def mu(self) -> Floats:
        return self.means.mu

    @property
    def deviance(self) -> float:
        return max(self.means.deviance, 0.0)

    @property
    def roughness(self) -> float:
        """beta' S beta."""
        return float(self.penalty @ self.beta**2)

    @property
    def is_exact(self) -> bool:
        """Whether the unpenalised columns fit every row, so that smoothing changes nothing."""
        likelihood = self.problem.likelihood
        # The normal deviance is a sum of squares, in which nothing cancels.
        share = _ROUNDING**2 if likelihood.distribution.power == 0 else _ROUNDING
        return self.deviance + self.roughness < share * likelihood.magnitude

    @cached_property
    def fisher_gram(self) -> Floats:
        """X'WX with Fisher's weights, which under a canonical link are Newton's."""
        if self.problem.likelihood.is_canonical:
            return self.newton_gram
        return self.problem.matrix.gram(self.means.fisher_weights)

    @cached_property
    def covariance(self) -> Floats:
        """(X'WX + S)⁻¹ with Fisher's weights: the Bayesian covariance of beta, for a scale of 1."""
        if self.problem.likelihood.is_canonical:
            return self.hessian.inverse
        return Cholesky(self.fisher_gram, self.penalty).inverse

    @property
    def edf(self) -> float:
        """tau = tr((X'WX + S)⁻¹ X'WX), which is the number of columns less tr((X'WX + S)⁻¹ S)."""
        return float(len(self.beta) - self.covariance.diagonal() @ self.penalty)


class _Iterate(NamedTuple):
    beta: Floats
    means: Means
    penalised_deviance: float


class _Step(NamedTuple):
    gram: Floats
    hessian: Cholesky
    beta: Floats
    eta: Floats
    decrement: float
    """The decrease in the penalised deviance that it promises."""


def pirls(problem: Problem, log_sp: Floats, beta: Floats, stop: Stop) -> Solution:
    """The minimum of the penalised deviance that lies downhill from `beta`."""
    return _Iteration(problem, log_sp).run(beta, stop)


class _Iteration:
    def __init__(self, problem: Problem, log_sp: Floats) -> None:
        self.problem = problem
        self.likelihood = problem.likelihood
        self.log_sp = log_sp
        self.penalty = problem.penalty(log_sp)
        self.met_invalid_means = False

    def run(self, beta: Floats, stop: Stop) -> Solution:
        current = self._iterate(beta, self.likelihood.offset + self.problem.matrix.times(beta))
        if current.penalised_deviance == np.inf:
            raise self._failure()
        negligible = _NEGLIGIBLE_DECREASE * self.likelihood.magnitude
        decrement = change = np.inf
        for _ in range(stop.max_iterations):
            previous, previous_decrement = current, decrement
            self.met_invalid_means = False
            is_near = decrement < _NEAR * current.penalised_deviance + negligible
            step, current = self._advance(current, is_near)
            decrement = step.decrement
            if not (is_near or self.likelihood.is_convex):
                continue

            # Near a finite solution the decrement falls quadratically. One that is tiny and falls
            # slowly comes from rates on their way to zero, which never settle.
            never_settles = previous_decrement / 10 < decrement < negligible
            if never_settles and self.met_invalid_means:
                break
            is_tolerated = change < stop.tolerance * (previous.means.deviance + R_DEVIANCE_FLOOR)
            if never_settles or is_tolerated or self._length(step, previous) < stop.last_step:
                return Solution(
                    problem=self.problem,
                    log_sp=self.log_sp,
                    penalty=self.penalty,
                    beta=current.beta,
                    means=current.means,
                    newton_gram=step.gram,
                    hessian=step.hessian,
                )
            change = abs(previous.penalised_deviance - current.penalised_deviance)
        raise self._failure()

    def _failure(self) -> NotConverged:
        return InvalidMeans() if self.met_invalid_means else NotConverged()

    def _advance(self, start: _Iterate, is_near: bool) -> tuple[_Step, _Iterate]:
        """The next step, and where it leads once it is short enough."""
        means = start.means
        score = self.problem.matrix.transpose_times(means.score_residuals)
        score -= self.penalty * start.beta
        if self.likelihood.is_convex:
            step = self._step(means.newton_weights, score)
            return step, self._downhill(start, step, _MOST_HALVINGS)
        if is_near:
            with suppress(NotConverged):
                step = self._step(means.newton_weights, score)
                return step, self._downhill(start, step, halvings=0)
        step = self._step(means.fisher_weights, score)
        return step, self._downhill(start, step, _MOST_HALVINGS)

    def _step(self, weights: Floats, score: Floats) -> _Step:
        gram = self.problem.matrix.gram(weights)
        hessian = Cholesky(gram, self.penalty)
        beta = hessian.solve(score)
        eta = self.problem.matrix.times(beta)
        return _Step(gram, hessian, beta, eta, decrement=float(beta @ score))

    def _downhill(self, start: _Iterate, step: _Step, halvings: int) -> _Iterate:
        rounding = _ROUNDING * (start.penalised_deviance + self.likelihood.magnitude)
        beta, eta = step.beta, step.eta
        for _ in range(halvings + 1):
            trial = self._iterate(start.beta + beta, start.means.eta + eta)
            if trial.penalised_deviance <= start.penalised_deviance + rounding:
                return trial
            beta = beta / 2
            eta = eta / 2
        raise self._failure()

    def _iterate(self, beta: Floats, eta: Floats) -> _Iterate:
        means = self.likelihood.at(eta)
        if means.deviance == np.inf:
            # The log link's rates are invalid only where they overflow.
            self.met_invalid_means |= not self.likelihood.distribution.is_multiplicative
            return _Iterate(beta, means, np.inf)
        return _Iterate(beta, means, means.deviance + float(self.penalty @ beta**2))

    def _length(self, step: _Step, start: _Iterate) -> float:
        """About the greatest share by which the step moves a mean, or a probability's odds."""
        if not self.likelihood.link_power:
            return max(step.eta.max(), -step.eta.min())
        sizes = np.abs(start.means.eta)
        # The normal family's means may be 0.
        if self.likelihood.distribution.power == 0:
            return float(np.abs(step.eta).max() / (sizes.max() or 1.0))
        return float(np.max(np.abs(step.eta) / sizes))
