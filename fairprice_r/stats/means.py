"""Weighted means and their standard errors."""

from typing import NamedTuple

import numpy as np

from fairprice_r.data.probabilities import Probabilities
from fairprice_r.expression.factor import Factor
from fairprice_r.record import Floats


class Mean(NamedTuple):
    value: float
    standard_error: float


def weighted_mean(values: Floats, weights: Floats) -> Mean:
    """The mean m = sum(w y) / sum(w), and its standard error sqrt(sum(w² (y - m)²)) / sum(w).

    That is the sandwich error of a regression on a constant.

    >>> weighted_mean(np.array([0.0, 0.0, 4.0, 4.0]), np.ones(4))
    Mean(value=2.0, standard_error=1.0)
    """
    mean = np.average(values, weights=weights)
    standard_error = np.linalg.norm(weights * (values - mean)) / weights.sum()
    return Mean(float(mean), float(standard_error))


def weighted_variance(values: Floats, weights: Floats) -> float:
    """sum(w (y - m)²) / sum(w), where m is the weighted mean."""
    mean = np.average(values, weights=weights)
    return float(np.average((values - mean) ** 2, weights=weights))


def means_by_level(factor: Factor | Probabilities, values: np.ndarray, weights: Floats) -> Floats:
    """The weighted mean in each level of a factor. That of booleans is a share of the weight."""
    return factor.counts(values * weights) / factor.counts(weights)


def standard_errors_by_level(factor: Factor, values: Floats, weights: Floats) -> Floats:
    """The standard error of each of `means_by_level`, by the formula of `weighted_mean`."""
    residuals = values - means_by_level(factor, values, weights)[factor.codes]
    return np.sqrt(factor.counts((weights * residuals) ** 2)) / factor.counts(weights)
