"""Intervals by the normal approximation: an estimate, plus or minus z standard errors."""

from statistics import NormalDist

import numpy as np

from fairprice_r.record import Floats

Z_95 = 1.96
"""The customary z of a single 95% interval."""


def critical_value(level: float, comparisons: int = 1) -> float:
    """The z at which several two-sided intervals all hold, with a probability of `level` or more.

    By Bonferroni's correction, each tail gets (1 - level) / (2 comparisons).

    >>> round(critical_value(0.95), 2), round(critical_value(0.95, comparisons=5), 2)
    (1.96, 2.58)
    """
    return upper_quantile((1 - level) / (2 * comparisons))


def upper_quantile(tail: float) -> float:
    """The z that a standard normal variable exceeds with this probability."""
    return NormalDist().inv_cdf(1 - tail)


def student_critical_value(level: float, degrees_of_freedom: float) -> float:
    """The t of a two-sided interval whose standard error is itself an estimate.

    >>> round(student_critical_value(0.95, 10), 3), round(student_critical_value(0.95, np.inf), 3)
    (2.228, 1.96)
    """
    if degrees_of_freedom == np.inf:
        return critical_value(level)
    from scipy.special import stdtrit  # Here, since it is slow to load.

    return float(stdtrit(degrees_of_freedom, (1 + level) / 2))


def bounds(estimates: Floats, margins: Floats, scale: str) -> tuple[Floats, Floats]:
    """The ends of intervals that are symmetric on the scale "identity", "log" or "logit".

    The delta method takes each margin to that scale. An estimate that has no log, or no logit,
    gets its margin on either side.

    >>> low, high = bounds(np.array([2.0, -2.0]), np.array([2 * np.log(2), 1.0]), "log")
    >>> low.round(9).tolist(), high.round(9).tolist()
    ([1.0, -3.0], [4.0, -1.0])
    """
    low = estimates - margins
    high = estimates + margins
    if scale == "identity":
        return low, high
    with np.errstate(all="ignore"):
        if scale == "log":
            is_on_scale = estimates > 0
            factor = np.exp(margins / estimates)
            lower = estimates / factor
            upper = estimates * factor
        else:
            is_on_scale = (estimates > 0) & (estimates < 1)
            complements = 1 - estimates
            factor = np.exp(margins / (estimates * complements))
            lower = estimates / (estimates + complements * factor)
            upper = estimates / (estimates + complements / factor)
    return np.where(is_on_scale, lower, low), np.where(is_on_scale, upper, high)
