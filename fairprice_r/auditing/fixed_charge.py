"""The charge that a price from another system adds to every policy alike.

Such a charge narrows the gap between the groups' mean prices, and is no proxy.
"""

from dataclasses import dataclass

import numpy as np

from fairprice_r.auditing.benchmark import Benchmark
from fairprice_r.record import Floats
from fairprice_r.stats.regression import weighted_least_squares

# In standard errors: how clearly the claims must show a charge.
_CLEAR = 3.5


@dataclass(frozen=True)
class FixedCharge:
    """The share of a price's mean that is the same for every policy, and its standard error."""

    share: float = 0.0
    standard_error: float = 0.0


def fixed_charge_in(price: Floats, benchmark: Benchmark) -> FixedCharge:
    """The fixed charge in the price of the benchmark's rows, if the claims clearly show one.

    With a share c of it fixed, claims rise 1 / (1 - c) times as fast as the price does. We
    measure that slope among policies with the same propensities, where proxies cannot bend it.
    The propensities sum to 1, so they stand for the intercept too.
    """
    design = np.column_stack([benchmark.relative(price), benchmark.effect.propensity])
    fit, noisy_fit = (
        weighted_least_squares(design, benchmark.relative(rate), benchmark.weights)
        for rate in (benchmark.rate, benchmark.noisy_rate)
    )
    slope = fit.coefficients[0]
    error = np.sqrt(max(noisy_fit.covariance[0, 0], 0))
    if slope - _CLEAR * error <= 1 + 1e-9:
        return FixedCharge()
    return FixedCharge(share=1 - 1 / slope, standard_error=error / slope**2)
