"""Intervals by the normal approximation: an estimate, plus or minus z standard errors."""

from statistics import NormalDist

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
