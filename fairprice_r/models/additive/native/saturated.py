"""The saturated log-likelihood l_s, which is the log-likelihood where every mean is its own y.

A fit's log-likelihood is l_s - D / (2 phi). The deviance alone chooses the coefficients, but l_s
is needed to estimate the scale phi or the family's shape by likelihood, and for the AIC.

Prior weights enter as they do in mgcv. They divide the scale of the normal, Gamma and inverse
Gaussian, and they count repeats of a Poisson, negative binomial or Tweedie row. A quasi family
gets the extended quasi-likelihood (Nelder and Pregibon 1987), less its terms in y.
"""

from functools import cached_property

import numpy as np
from scipy import special

from fairprice_r.data.distinct import distinct
from fairprice_r.models.additive.native.scalar import Parabola
from fairprice_r.models.additive.native.tweedie import saturated_series
from fairprice_r.models.families import Distribution, Response
from fairprice_r.record import Floats

_LOG_TWO_PI = np.log(2 * np.pi)
# Above this, two terms of Stirling's series have more digits than a difference of log-gammas.
_LARGE = 500.0


class Saturated:
    """l_s for one response, under any distribution."""

    def __init__(self, response: Response) -> None:
        self._response = response

    def __call__(self, distribution: Distribution, log_scale: float) -> Parabola:
        """l_s, with its derivatives in log phi."""
        match distribution.family:
            case "poisson":
                return Parabola(self._poisson, 0, 0)
            case "binomial":
                return Parabola(self._binomial(), 0, 0)
            case "negative_binomial":
                assert distribution.shape is not None
                return Parabola(self._negative_binomial(distribution.shape), 0, 0)
            case "gamma":
                weights, counts = self._distinct_weights
                value, slope, curvature = _gamma(weights * np.exp(-log_scale)) @ counts
                return Parabola(value - self._sum_of_log_y, slope, curvature)
            case "tweedie":
                return self._tweedie(distribution.power, log_scale)
        weights, counts = self._distinct_weights
        rows = counts.sum()
        value = (counts @ np.log(weights) - rows * log_scale) / 2
        if distribution.family in ("gaussian", "inverse_gaussian"):
            value -= rows * _LOG_TWO_PI / 2
        if distribution.family == "inverse_gaussian":
            value -= 1.5 * self._sum_of_log_y
        return Parabola(value, -rows / 2, 0)

    def as_repeats(self, distribution: Distribution, log_scale: float) -> float:
        """l_s where a weight always counts repeats of its row, as in R's AIC."""
        if distribution.family not in ("gamma", "inverse_gaussian"):
            return self(distribution, log_scale).value
        y, totals = self._positive_y
        if distribution.family == "gamma":
            return self._tweedie(2, log_scale).value
        return -float(totals @ (log_scale + _LOG_TWO_PI + 3 * np.log(y))) / 2

    @cached_property
    def _positive_y(self) -> tuple[Floats, Floats]:
        """The distinct values of y above 0, and the sum of the weights of each."""
        response = self._response
        positive = np.flatnonzero(response.y > 0)
        values, codes = np.unique(response.y[positive], return_inverse=True)
        return values, np.bincount(codes, response.weights[positive]).astype(float)

    @cached_property
    def _distinct_weights(self) -> tuple[Floats, Floats]:
        """The distinct weights above 0, and the number of rows with each."""
        weights = distinct(self._response.weights)
        is_positive = weights.values > 0
        return weights.values[is_positive], weights.counts[is_positive].astype(float)

    @cached_property
    def _sum_of_log_y(self) -> float:
        return float(np.log(self._response.y[self._response.weights > 0]).sum())

    @cached_property
    def _poisson(self) -> float:
        y, totals = self._positive_y
        return float(totals @ (y * np.log(y) - y - special.gammaln(y + 1)))

    def _negative_binomial(self, theta: float) -> float:
        """The Poisson's, plus a difference that keeps its digits however large theta is."""
        y, totals = self._positive_y
        stirling = _stirling_error(theta + y) - _stirling_error(np.array([theta]))
        return self._poisson + float(totals @ (stirling - np.log1p(y / theta) / 2))

    def _binomial(self) -> float:
        """As in R, the trials are those of `cbind()` or else the weights, and are rounded."""
        response = self._response
        trials = response.trials
        if trials is None or trials.max() <= 1:
            trials = response.weights
        # Where all trials fail or all succeed, the outcome has a probability of 1.
        mixed = np.flatnonzero((response.y > 0) & (response.y < 1) & (trials > 0))
        y = response.y[mixed]
        trials = trials[mixed]
        successes = np.round(trials * y)
        failures = np.round(trials) - successes
        log_choices = -np.log1p(successes + failures) - special.betaln(successes + 1, failures + 1)
        log_densities = log_choices + successes * np.log(y) + failures * np.log1p(-y)
        return float(response.weights[mixed] / trials @ log_densities)

    def _tweedie(self, power: float, log_scale: float) -> Parabola:
        """A y of 0 adds nothing, since a mean of 0 gives it a probability of 1."""
        y, totals = self._positive_y
        log_y = np.log(y)
        if power == 2:
            value, slope, curvature = _gamma(np.exp([-log_scale]))[:, 0] * totals.sum()
            return Parabola(value - totals @ log_y, slope, curvature)
        log_claims = (2 - power) * log_y - np.log(2 - power) - log_scale
        value, slope, curvature = saturated_series(log_claims, power) @ totals
        return Parabola(value - totals @ log_y, -slope, curvature)


def _gamma(shapes: Floats) -> Floats:
    """Three lines: k log k - k - log Gamma(k) for shapes k, and its derivatives in -log k."""
    k = shapes
    value = (np.log(k) - _LOG_TWO_PI) / 2 - _stirling_error(k)
    slope = np.where(k > _LARGE, -0.5 - 1 / (12 * k), k * (special.digamma(k) - np.log(k)))
    curvature = np.where(k > _LARGE, -1 / (12 * k), k - slope - k**2 * special.zeta(2, k))
    return np.array([value, slope, curvature])


def _stirling_error(x: Floats) -> Floats:
    """log Gamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2)."""
    exact = special.gammaln(x) - (x - 0.5) * np.log(x) + x - _LOG_TWO_PI / 2
    return np.where(x > _LARGE, (1 - 1 / (30 * x**2)) / (12 * x), exact)
