"""A family's deviance under a link, and its derivatives in the linear predictor.

Write h for the inverse link, so that mu = h(eta), and a for the prior weights. Primes are
derivatives in eta. With r = h' / V(mu), k = h'' / h' and c = r' / r = k - h' d log V / d mu,

    u = -D' / 2 = a (y - mu) r                the score residuals
    f = a h' r                                Fisher's weights, the expected information
    w = D'' / 2 = f - u c                     Newton's weights, the observed information
    f' = f (k + c)
    w' = f (k + 2 c) - u (c² + c')

Under the family's canonical link r is constant, so c is 0 and the two weights are one (Wood 2011,
"Fast stable restricted maximum likelihood and marginal likelihood estimation of semiparametric
generalized linear models").
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fairprice_r.models.additive.native.cores import by_rows
from fairprice_r.models.additive.native.variances import (
    Power,
    has_canonical_link,
    variance_of,
)
from fairprice_r.models.families import Distribution, Response
from fairprice_r.record import Floats
from fairprice_r.scoring import links

# This floor keeps y / mu defined where a rate has vanished.
_LEAST_LOG_MEAN = -300


class Likelihood:
    """A distribution, whose shape is given, and its data."""

    def __init__(self, distribution: Distribution, response: Response) -> None:
        self.distribution = distribution
        self.response = response
        self.y = response.y
        self.weights = response.weights
        self.offset = response.offset
        self.link = distribution.link
        self.link_power = links.exponent(self.link)
        self.variance = variance_of(distribution)
        self.deviance = self.variance.deviance(self.y, self.weights)
        self.deviance_within = 0.0
        """If each row stands for several of the data's, what their deviance has beyond its own."""

    def with_shape(self, shape: float) -> "Likelihood":
        return Likelihood(replace(self.distribution, shape=shape), self.response)

    def at(self, eta: Floats) -> "Means":
        """The rows under a linear predictor, which has the offset in it."""
        return Means(self, eta)

    @property
    def is_canonical(self) -> bool:
        return has_canonical_link(self.distribution)

    @property
    def is_convex(self) -> bool:
        """Whether the deviance is surely convex in eta."""
        return self.is_canonical or self.distribution.is_multiplicative

    @cached_property
    def magnitude(self) -> float:
        """The size of the terms that cancel in the deviance, by which its changes are judged."""
        return self.variance.magnitude(self.y, self.weights) or float(self.weights.sum())

    @cached_property
    def mean(self) -> float:
        return float(self.weights @ self.y / self.weights.sum())

    def null_predictor(self) -> float:
        """A constant that, added to the offset, comes near the data.

        It is the best one where the link is the log and the variance is a power of the mean.
        """
        return self._null_predictor

    @cached_property
    def _null_predictor(self) -> float:
        with np.errstate(all="ignore"):
            if self.link == "log":
                power = self.distribution.power
                scaled = self.weights
                if power != 1:
                    scaled = scaled * np.exp((1 - power) * self.offset)
                constant = np.log(scaled @ self.y / (scaled @ np.exp(self.offset)))
            else:
                mean_offset = np.average(self.offset, weights=self.weights)
                constant = links.predictor(self.link, np.array([self.mean]))[0] - mean_offset
        return float(constant) if np.isfinite(constant) else 0.0

    def null_weights(self) -> Floats:
        """Fisher's weights for one mean, or under the log link for one rate."""
        with np.errstate(all="ignore"):
            if self.link == "log":
                return self.at(self.null_predictor() + self.offset).fisher_weights
            means = self.at(links.predictor(self.link, np.full(len(self.y), self.mean)))
            return means.fisher_weights if means.are_valid else self.weights


class Means:
    """The rows under one linear predictor. The module's docstring defines the letters."""

    def __init__(self, likelihood: Likelihood, eta: Floats) -> None:
        self.likelihood = likelihood
        self.eta = eta
        if likelihood.link == "log":
            self._log_mu = eta if eta.min() > _LEAST_LOG_MEAN else np.maximum(eta, _LEAST_LOG_MEAN)
            with np.errstate(over="ignore"):
                self.mu = by_rows(np.exp, self._log_mu)
        else:
            self.mu = links.mean(likelihood.link, eta)

    def log_mu(self) -> Floats:
        return self._log_mu if self.likelihood.link == "log" else np.log(self.mu)

    @property
    def are_valid(self) -> bool:
        """Whether the link can give these means, and the family can have them."""
        link_power = self.likelihood.link_power
        is_root = link_power not in (None, 0, 1, -1)
        if is_root and not self.eta.min() > 0:
            return False
        return self.likelihood.variance.allows(self.mu) and bool(np.isfinite(self.mu.sum()))

    @cached_property
    def deviance(self) -> float:
        """D, which is infinite unless the means are valid."""
        with np.errstate(all="ignore"):
            if not self.are_valid:
                return np.inf
            deviance = self.likelihood.deviance(self.mu, self.log_mu)
        return deviance + self.likelihood.deviance_within if np.isfinite(deviance) else np.inf

    @cached_property
    def slope(self) -> Floats:
        """h'."""
        link = self.likelihood.link
        return self.mu if link == "log" else links.slope(link, self.eta)

    @cached_property
    def score_residuals(self) -> Floats:
        """u."""
        return self._weighted_ratio * (self.likelihood.y - self.mu)

    @cached_property
    def fisher_weights(self) -> Floats:
        """f."""
        return self._weighted_ratio * self.slope

    @property
    def newton_weights(self) -> Floats:
        """w, which may be negative."""
        if self.likelihood.is_canonical:
            return self.fisher_weights
        return self.fisher_weights - self.score_residuals * self._bends()[1]

    @property
    def fisher_weight_slopes(self) -> Floats:
        """f'."""
        k, c = self._bends()
        return self.fisher_weights * (k + c)

    @property
    def newton_weight_slopes(self) -> Floats:
        """w'."""
        if self.likelihood.is_canonical:
            return self.fisher_weight_slopes
        k, c = self._bends()
        return self.fisher_weights * (k + 2 * c) - self.score_residuals * (c**2 + self._c_slope())

    @property
    def _log_linear_power(self) -> float | None:
        """p, if the variance is mu^p and the link is the log. Then k is 1 and c is 1 - p."""
        variance = self.likelihood.variance
        is_log_linear = self.likelihood.link == "log" and isinstance(variance, Power)
        return self.likelihood.distribution.power if is_log_linear else None

    @cached_property
    def _weighted_ratio(self) -> Floats:
        """a r."""
        likelihood = self.likelihood
        if likelihood.is_canonical:
            link_power = likelihood.link_power
            return likelihood.weights / link_power if link_power else likelihood.weights
        if self._log_linear_power is not None:
            return likelihood.weights * np.exp((1 - self._log_linear_power) * self._log_mu)
        return likelihood.weights * self.slope / likelihood.variance(self.mu)

    def _bends(self) -> tuple[Floats | float, Floats | float]:
        """k and c."""
        if self._log_linear_power is not None:
            return 1.0, 1 - self._log_linear_power
        k, _ = self._link_bends()
        if self.likelihood.is_canonical:
            return k, 0.0
        return k, k - self.slope * self.likelihood.variance.log_slope(self.mu)

    def _c_slope(self) -> Floats | float:
        """c'."""
        if self._log_linear_power is not None:
            return 0.0
        variance = self.likelihood.variance
        k, k_slope = self._link_bends()
        through_variance = k * variance.log_slope(self.mu)
        through_variance += self.slope * variance.log_curvature(self.mu)
        return k_slope - self.slope * through_variance

    def _link_bends(self) -> tuple[Floats | float, Floats | float]:
        """k and k'."""
        eta = self.eta
        match self.likelihood.link:
            case "log":
                return 1.0, 0.0
            case "identity":
                return 0.0, 0.0
            case "logit":
                return 1 - 2 * self.mu, -2 * self.slope
            case "probit":
                return -eta, -1.0
            case "cauchit":
                return -2 * eta / (1 + eta**2), -2 * (1 - eta**2) / (1 + eta**2) ** 2
            case "cloglog":
                return -np.expm1(eta), -np.exp(eta)
        assert self.likelihood.link_power
        k = (1 / self.likelihood.link_power - 1) / eta
        return k, -k / eta
