"""The families' variance functions V(mu), each with the deviance that it implies.

The deviance is D = 2 sum a ∫ (y - t) / V(t) dt, from mu to y, with prior weights a (McCullagh and
Nelder 1989, chapter 9). What depends on y alone is summed once, since a fit asks for D many times.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import xlogy

from fairprice_r.models.families import Distribution
from fairprice_r.record import Floats
from fairprice_r.scoring import links

# From mu, and a function that gives log(mu), which under the log link costs nothing.
Deviance: TypeAlias = Callable[[Floats, Callable[[], Floats]], float]


@dataclass(frozen=True)
class Power:
    """V = mu^p: the normal, Poisson, Tweedie, Gamma and inverse Gaussian, as p goes from 0 to 3."""

    power: float

    def __call__(self, mu: Floats) -> Floats:
        return mu**self.power

    def log_slope(self, mu: Floats) -> Floats:
        """d log V / d mu."""
        return self.power / mu if self.power else np.zeros_like(mu)

    def log_curvature(self, mu: Floats) -> Floats:
        """d² log V / d mu²."""
        return -self.power / mu**2 if self.power else np.zeros_like(mu)

    def allows(self, mu: Floats) -> bool:
        return self.power == 0 or bool(mu.min() > 0)

    def magnitude(self, y: Floats, weights: Floats) -> float:
        """The size of the terms that cancel in the deviance: the sum of a |y|^(2 - p)."""
        nonzero = np.flatnonzero(y)
        return float(weights[nonzero] @ np.abs(y[nonzero]) ** (2 - self.power))

    def deviance(self, y: Floats, weights: Floats) -> Deviance:
        p = self.power
        if p == 0:
            return lambda mu, _: float(weights @ (y - mu) ** 2)
        totals = weights * y
        if p == 1:
            nonzero = np.flatnonzero(y)
            constant = totals[nonzero] @ (np.log(y[nonzero]) - 1)
            return lambda mu, log_mu: 2 * float(weights @ mu - totals @ log_mu() + constant)
        if p == 2:
            log_y = np.log(y)
            return lambda mu, log_mu: 2 * float(weights @ (y / mu - 1 + (log_mu() - log_y)))
        constant = self.magnitude(y, weights) / ((1 - p) * (2 - p))

        def tweedie(mu: Floats, log_mu: Callable[[], Floats]) -> float:
            powers = np.exp((1 - p) * log_mu())
            expected = weights @ (powers * mu) / (2 - p)
            return 2 * float(constant + expected - totals @ powers / (1 - p))

        return tweedie


@dataclass(frozen=True)
class Binomial:
    """V = mu (1 - mu)."""

    def __call__(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def log_slope(self, mu: Floats) -> Floats:
        return 1 / mu - 1 / (1 - mu)

    def log_curvature(self, mu: Floats) -> Floats:
        return -1 / mu**2 - 1 / (1 - mu) ** 2

    def allows(self, mu: Floats) -> bool:
        return bool(mu.min() > 0 and mu.max() < 1)

    def magnitude(self, y: Floats, weights: Floats) -> float:
        return float(weights.sum())

    def deviance(self, y: Floats, weights: Floats) -> Deviance:
        successes = weights * y
        failures = weights - successes
        constant = np.sum(xlogy(successes, y) + xlogy(failures, 1 - y))
        return lambda mu, log_mu: (
            2 * float(constant - successes @ log_mu() - failures @ np.log1p(-mu))
        )


@dataclass(frozen=True)
class NegativeBinomial:
    """V = mu + mu² / theta."""

    theta: float

    def __call__(self, mu: Floats) -> Floats:
        return mu * (1 + mu / self.theta)

    def log_slope(self, mu: Floats) -> Floats:
        return 1 / mu + 1 / (mu + self.theta)

    def log_curvature(self, mu: Floats) -> Floats:
        return -1 / mu**2 - 1 / (mu + self.theta) ** 2

    def allows(self, mu: Floats) -> bool:
        return bool(mu.min() > 0)

    def magnitude(self, y: Floats, weights: Floats) -> float:
        return float(weights @ y)

    def deviance(self, y: Floats, weights: Floats) -> Deviance:
        """2 sum a (y log(y / mu) - (y + theta) log((y + theta) / (mu + theta)))."""
        totals = weights * y
        # As in R, which so differs from the formula by a constant where y is a fraction below 1.
        constant = totals @ np.log(np.maximum(y, 1))
        shifted = y + self.theta
        shifted_totals = weights * shifted
        return lambda mu, log_mu: (
            2 * float(constant - totals @ log_mu() + shifted_totals @ np.log1p((mu - y) / shifted))
        )


Variance: TypeAlias = Power | Binomial | NegativeBinomial


def variance_of(distribution: Distribution) -> Variance:
    if distribution.is_binomial:
        return Binomial()
    if distribution.family == "negative_binomial":
        assert distribution.shape is not None
        return NegativeBinomial(distribution.shape)
    return Power(distribution.power)


def has_canonical_link(distribution: Distribution) -> bool:
    """Whether d mu / d eta is proportional to V(mu)."""
    if distribution.is_binomial:
        return distribution.link == "logit"
    if distribution.family == "negative_binomial":
        return False
    return links.exponent(distribution.link) == 1 - distribution.power
