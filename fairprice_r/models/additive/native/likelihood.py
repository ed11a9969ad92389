"""The Poisson and Gamma deviances under a log link, and their derivatives."""

import numpy as np
from scipy.special import gammaln

from fairprice_r.models.families import Response
from fairprice_r.record import Floats

FAMILIES = ("quasipoisson", "poisson", "gamma")
# With fewer residual degrees of freedom than this, the model is saturated.
_LEAST_RESIDUAL_DF = 1e-6
# mgcv's lower bound on Fletcher's correction, which keeps the scale positive.
_LEAST_CORRECTION = -0.9


class Likelihood:
    """A family and its data. The variance function V(mu) is mu for counts and mu² for the Gamma.

    `weights` are the prior weights, written a below. `eta` is log(mu), with the offset in it.
    """

    def __init__(self, family: str, response: Response) -> None:
        self.family = family
        self.y = response.y
        self.weights = response.weights
        self.offset = response.offset
        self.is_gamma = family == "gamma"
        self.known_scale = family == "poisson"
        # Where y is 0, its log only ever multiplies 0.
        self._log_y = np.log(np.where(self.y > 0, self.y, 1))

    def null_rate(self) -> float:
        """The best single rate, given the offset."""
        known_factor = np.exp(self.offset)
        if self.is_gamma:
            return float(np.average(self.y / known_factor, weights=self.weights))
        return float(self.weights @ self.y / (self.weights @ known_factor))

    def null_predictor(self) -> float:
        """The constant that, added to the offset, comes nearest to the data."""
        return float(np.log(self.null_rate()))

    def null_weights(self) -> Floats:
        """Fisher's weights there."""
        return self.fisher_weights(self.null_rate() * np.exp(self.offset))

    def deviance(self, eta: Floats, mu: Floats) -> float:
        """2 sum a (y / mu - 1 + log(mu / y)), or for counts 2 sum a (mu - y - y log(mu / y))."""
        log_mu_over_y = eta - self._log_y
        if self.is_gamma:
            return 2 * float(self.weights @ (self.y / mu - 1 + log_mu_over_y))
        return 2 * float(self.weights @ (mu - self.y - self.y * log_mu_over_y))

    def score_residuals(self, mu: Floats) -> Floats:
        """u = -(dD / d eta) / 2 = a (y - mu) mu / V(mu), for each row."""
        if self.is_gamma:
            return self.weights * (self.y / mu - 1)
        return self.weights * (self.y - mu)

    def newton_weights(self, mu: Floats) -> Floats:
        """w = (d²D / d eta²) / 2, the observed information. Here it is never negative."""
        if self.is_gamma:
            return self.weights * (self.y / mu)
        return self.weights * mu

    def newton_weight_slopes(self, mu: Floats) -> Floats:
        """w' = dw / d eta."""
        weights = self.newton_weights(mu)
        return -weights if self.is_gamma else weights

    def fisher_weights(self, mu: Floats) -> Floats:
        """The expected information, a mu² / V(mu). For counts it is the observed one."""
        return self.weights if self.is_gamma else self.newton_weights(mu)

    def scale(self, mu: Floats, residual_df: float) -> float:
        """Pearson's estimate of the scale, with the correction of Fletcher (2012), as in mgcv.

        phi = X² / (n - tau) / (1 + s), where s is the mean of V'(mu) (y - mu) / V(mu).
        """
        if self.known_scale:
            return 1.0
        if residual_df < _LEAST_RESIDUAL_DF:
            return np.nan
        variance_power = 2 if self.is_gamma else 1
        relative_residuals = self.y / mu - 1
        pearson = self.fisher_weights(mu) @ relative_residuals**2
        correction = max(variance_power * relative_residuals.mean(), _LEAST_CORRECTION)
        return float(pearson / residual_df / (1 + correction))

    def aic(self, mu: Floats, edf: float, scale: float) -> float:
        """2 (parameters - log-likelihood), with an estimated scale as one more parameter.

        It is NaN for the quasi-Poisson family, which has no likelihood.
        """
        if self.known_scale:
            log_densities = self.y * np.log(mu) - mu - gammaln(self.y + 1)
            return 2 * float(edf - self.weights @ log_densities)
        if self.is_gamma and scale > 0:
            scaled = self.y / (mu * scale)
            log_densities = np.log(scaled) / scale - scaled - self._log_y - gammaln(1 / scale)
            return 2 * float(edf + 1 - self.weights @ log_densities)
        return np.nan
