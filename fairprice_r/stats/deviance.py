"""The deviance of the Tweedie family, by which rates are fitted and judged."""

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.record import Floats


def unit_deviance(actual: Floats, expected: Floats, power: float) -> Floats:
    """Twice the log-likelihood lost on each row; power 0 is normal, 1 Poisson and 2 Gamma."""
    y, mu, p = actual, expected, power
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


def rise(
    actual: Floats, old: Floats, new: Floats, weights: Floats, power: float
) -> tuple[float, float]:
    """How much higher the mean deviance is under `new` rates, and its standard error over rows."""
    each = unit_deviance(actual, new, power) - unit_deviance(actual, old, power)
    mean = float(np.average(each, weights=weights))
    return mean, float(np.linalg.norm(weights * (each - mean)) / weights.sum())


def deviance_power(family: str | None, power: float | None) -> float:
    """The Tweedie power of a family's deviance. `power` is the Tweedie family's own, if given."""
    return {"gamma": 2.0, "tweedie": power or 1.5}.get(family or "", 1.0)
