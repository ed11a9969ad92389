"""The Poisson and Gamma deviances under a log link, and their derivatives."""

import numpy as np
from scipy.special import gammaln

from fairprice_r.models.families import Response
from fairprice_r.record import Floats

FAMILIES = ("quasipoisson", "poisson", "gamma")


class Likelihood:
    """`eta` is the log of the mean `mu`, with the offset in it."""

    def __init__(self, family: str, response: Response) -> None:
        self.family = family
        self.y, self.weights, self.offset = response.y, response.weights, response.offset
        self.is_gamma = family == "gamma"
        self.known_scale = family == "poisson"
        self._log_y = np.log(np.where(self.y > 0, self.y, 1))

    def flat_rate(self) -> float:
        """The best single rate, given the offset."""
        known = np.exp(self.offset)
        if self.is_gamma:
            return float(np.average(self.y / known, weights=self.weights))
        return float(self.weights @ self.y / (self.weights @ known))

    def deviance(self, eta: Floats, mu: Floats) -> float:
        if self.is_gamma:
            return 2 * float(self.weights @ (self.y / mu - 1 + (eta - self._log_y)))
        return 2 * float(self.weights @ (mu - self.y - self.y * (eta - self._log_y)))

    def pull(self, mu: Floats) -> Floats:
        """Minus half the deviance's derivative in each row's eta."""
        return self.weights * (self.y / mu - 1 if self.is_gamma else self.y - mu)

    def curvature(self, mu: Floats) -> Floats:
        """Half its second derivative: Newton's weights. They are never negative."""
        return self.weights * (self.y / mu if self.is_gamma else mu)

    def curvature_slope(self, mu: Floats) -> Floats:
        return -self.curvature(mu) if self.is_gamma else self.curvature(mu)

    def information(self, mu: Floats) -> Floats:
        """The expected curvature: Fisher's weights."""
        return self.weights if self.is_gamma else self.curvature(mu)

    def scale(self, mu: Floats, residual_df: float) -> float:
        """Pearson's estimate with Fletcher's correction for sparse counts."""
        if self.known_scale:
            return 1.0
        if residual_df < 1e-6:
            return np.nan
        power, relative = 1 + self.is_gamma, self.y / mu - 1
        pearson = self.information(mu) @ relative**2
        return float(pearson / residual_df / (1 + max(power * relative.mean(), -0.9)))

    def aic(self, mu: Floats, edf: float, scale: float) -> float:
        if self.known_scale:
            return 2 * float(edf - self.weights @ (self.y * np.log(mu) - mu - gammaln(self.y + 1)))
        if not (self.is_gamma and scale > 0):
            return np.nan
        scaled = self.y / (mu * scale)
        densities = np.log(scaled) / scale - scaled - self._log_y - gammaln(1 / scale)
        return 2 * float(edf + 1 - self.weights @ densities)
