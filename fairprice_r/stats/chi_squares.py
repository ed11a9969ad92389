"""The distribution of a weighted sum of independent chi-squared variables."""

import numpy as np
from scipy import optimize

from fairprice_r.record import Floats

# The path of integration leaves the real axis at this angle. The integrand dies away along every
# ray from 45 to 90 degrees, and the trapezium rule converges fastest in the middle of them.
_DIRECTION = np.exp(1j * np.radians(67.5))
# The logs of the distances along that path, in units of the width of the integrand's peak.
_STEP = 0.1
_LOG_DISTANCES = np.arange(-28, 28, _STEP)
# How near to a singularity the saddle point is looked for, as a share of the distance to it.
_MARGIN = 1e-14


def upper_tail(threshold: float, weights: Floats, df: Floats) -> float:
    """P(Q > x) for Q = sum of w_i X_i, where X_i is chi-squared on df_i degrees of freedom.

    The `threshold` x is 0 or more, and some weight is positive. With the cumulant generating
    function K(s) = -sum df_i log(1 - 2 w_i s) / 2,

        P(Q > x) = [c < 0] + integral of exp(K(s) - s x) / (2 pi i s) ds

    along any path that crosses the real axis upwards at a c where K is defined. This path crosses
    at the integrand's saddle point, so that even a tiny probability keeps its digits.

    >>> round(upper_tail(2 * np.log(20), np.ones(2), np.ones(2)), 10)
    0.05
    """
    if threshold <= 0 and (weights >= 0).all():
        return 1.0
    threshold = threshold / weights.max()
    weights = weights / weights.max()

    def slope(s: float) -> float:
        return float(df @ (weights / (1 - 2 * weights * s))) - threshold - 1 / s

    if threshold >= df @ weights:
        least, greatest = _MARGIN / 2, (1 - _MARGIN) / 2
        if slope(greatest) <= 0:
            return 0.0
    elif weights.min() < 0:
        least, greatest = (1 - _MARGIN) / (2 * weights.min()), -_MARGIN
        if slope(least) >= 0:
            return 1.0
    else:
        least, greatest = -(df.sum() / 2 + 2) / threshold, -_MARGIN
    saddle = optimize.brentq(slope, least, greatest, maxiter=2000)
    tilted = weights / (1 - 2 * weights * saddle)
    curvature = 2 * df @ tilted**2 + 1 / saddle**2
    # The path leans right, where exp(-s x) dies away. With no such factor, it follows the skew.
    leans_right = threshold > 0 or df @ tilted**3 > 0
    direction = _DIRECTION if leans_right else -_DIRECTION.conjugate()

    steps = direction * np.exp(_LOG_DISTANCES) / np.sqrt(curvature)
    s = saddle + steps
    cumulants = -np.log(1 - 2 * np.outer(s, weights)) @ df / 2
    integrand = np.exp(cumulants - s * threshold) / s * steps
    # The lower half of the path mirrors the upper.
    integral = integrand.imag.sum() * _STEP / np.pi
    return float(np.clip((saddle < 0) + integral, 0, 1))
