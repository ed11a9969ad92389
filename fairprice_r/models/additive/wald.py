"""The Wald statistic of a term, for the engines that fit in Python."""

import numpy as np
from scipy.linalg import lapack

from fairprice_r.record import Floats, Integers

# Of the reciprocal of the condition number.
_NEARLY_SINGULAR = 1e-11


def wald_statistic(coefficients: Floats, covariance: Floats, tested: Integers) -> np.float64:
    """b' V⁻¹ b, for the hypothesis that the `tested` coefficients b are all 0. NaN for none.

    It is computed from z-scores and correlations, so that the columns' units cost no digits.
    """
    if len(tested) == 0:
        return np.float64("nan")
    errors = np.sqrt(covariance.diagonal()[tested])
    z_scores = coefficients[tested] / errors
    correlation = covariance[np.ix_(tested, tested)] / np.outer(errors, errors)
    # Cholesky's method is twenty times quicker, which counts for a factor of a thousand levels.
    triangle, failed = lapack.dpotrf(correlation)
    if not failed and lapack.dpocon(triangle, np.linalg.norm(correlation, 1))[0] > _NEARLY_SINGULAR:
        return z_scores @ lapack.dpotrs(triangle, z_scores)[0]
    return z_scores @ np.linalg.lstsq(correlation, z_scores)[0]
