"""The deviance of the Tweedie family, by which rates are fitted and judged."""

from dataclasses import dataclass

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.record import Floats
from fairprice_r.stats.means import Mean, weighted_mean

_DEFAULT_TWEEDIE_POWER = 1.5
# By family, and by the variance function of R's quasi(). Any other has the power 1.
_POWERS: dict[str | None, float] = {
    "gaussian": 0.0,
    "constant": 0.0,
    "gamma": 2.0,
    "mu^2": 2.0,
    "inverse_gaussian": 3.0,
    "mu^3": 3.0,
}
# Amounts may be whole numbers too, but even their smallest is seldom this small.
_MOST_OF_FEWEST_CLAIMS = 2


def unit_deviance(actual: Floats, expected: Floats, power: float) -> Floats:
    """Twice the log-likelihood that each row loses by a mean of mu, against one of y itself.

    - Power 0, normal: (y - mu)²
    - Power 1, Poisson: 2 (y log(y / mu) - y + mu), where 0 log 0 is 0
    - Power 2, Gamma: 2 (log(mu / y) + y / mu - 1)
    - Any other p: 2 (y^(2-p) / ((1-p) (2-p)) - y mu^(1-p) / (1-p) + mu^(2-p) / (2-p))
    """
    y = actual
    mu = expected
    p = power
    if p == 0:
        return (y - mu) ** 2
    if not 1 <= p <= 3:
        raise InputError(f"A Tweedie power must be 0 or from 1 to 3, not {p}.")
    if p == 1:
        return 2 * (y * np.log(np.where(y > 0, y, mu) / mu) - y + mu)
    if p == 2:
        return 2 * (np.log(mu / y) + y / mu - 1)
    return 2 * (
        y ** (2 - p) / ((1 - p) * (2 - p)) - y * mu ** (1 - p) / (1 - p) + mu ** (2 - p) / (2 - p)
    )


def rise(actual: Floats, old: Floats, new: Floats, weights: Floats, power: float) -> Mean:
    """How much higher the mean deviance is under the `new` rates than under the `old`.

    The two are compared row by row, so the noise that they share is not in the standard error.
    """
    differences = unit_deviance(actual, new, power) - unit_deviance(actual, old, power)
    return weighted_mean(differences, weights)


def power_for(totals: Floats) -> float:
    """A power for claims of which no more is known: Poisson's for counts, else one for amounts."""
    claims = totals[totals > 0]
    are_counts = (claims % 1 == 0).all() and claims.min(initial=np.inf) <= _MOST_OF_FEWEST_CLAIMS
    return 1.0 if are_counts else _DEFAULT_TWEEDIE_POWER


def deviance_power(family: str | None, power: float | None, variance: str | None = None) -> float:
    """The Tweedie power of a family's deviance.

    `power` is the Tweedie family's own, if given, and `variance` the quasi family's. The binomial
    and the negative binomial get the Poisson's, whose expectation the true mean minimises too.
    """
    if family == "tweedie":
        return _DEFAULT_TWEEDIE_POWER if power is None else power
    if family == "quasi":
        return _POWERS.get(variance or "constant", 1.0)
    return _POWERS.get(family, 1.0)


@dataclass(frozen=True)
class Loss:
    """A variance function and its deviance: mu^power, or the binomial's mu (1 - mu)."""

    power: float
    is_binomial: bool = False

    def variance(self, expected: Floats) -> Floats:
        return expected * (1 - expected) if self.is_binomial else expected**self.power

    def deviance(self, actual: Floats, expected: Floats) -> Floats:
        """Each row's. The binomial's adds the Poisson's of the successes and of the failures."""
        if self.is_binomial:
            return unit_deviance(actual, expected, 1) + unit_deviance(1 - actual, 1 - expected, 1)
        return unit_deviance(actual, expected, self.power)


def net_of_factor(
    rate: Floats, weights: Floats, factor: Floats, power: float
) -> tuple[Floats, Floats]:
    """The response and the weights on which a model needs no offset for a known factor r.

    The Tweedie deviance of power p has d(y, r mu) = r^(2 - p) d(y / r, mu).
    """
    return rate / factor, weights * factor ** (2 - power)
