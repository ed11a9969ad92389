"""Tests that a whole smooth is 0. Like mgcv's, they take the smoothing parameters as known."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fairprice_r.record import Floats
from fairprice_r.stats.chi_squares import upper_tail

# An eigenvalue under this share of the largest is rounding.
_NEGLIGIBLE = 3e-13


class Significance(NamedTuple):
    reference_df: float
    statistic: float
    """On the scale of a chi-squared, or of an F where the scale was estimated."""
    p_value: float


def of_smooth(
    beta: Floats,
    covariance: Floats,
    gram: Floats,
    df: float,
    residual_df: float | None,
    orientation: Floats,
) -> Significance:
    """The Wald test of a smooth's values f, on as many directions as it has degrees of freedom.

    This is Wood (2013), "On p-values for smooth components of an extended generalized additive
    model". Let z_i be f's components along the eigenvectors of its Bayesian covariance, largest
    first, each over its standard error. For `df` = k + nu, with k whole, the statistic is

        T = z_1² + ... + z_k² + nu z_(k+1)² + 2 rho z_k z_(k+1),    rho² = nu (1 - nu) / 2

    It has the mean and the variance of a chi-squared on `df` degrees of freedom. An eigenvector's
    sign is arbitrary, so the p-value is the mean of those for the two signs of rho.

    Args:
        beta: The smooth's coefficients.
        covariance: Theirs, with the scale in it.
        gram: X'WX for the smooth's columns, which weights its values.
        df: The smooth's part of the trace of 2F - FF.
        residual_df: None where the scale is known.
        orientation: The coefficients of a function with which each eigenvector is made to have a
            positive product. That decides which of the two statistics is reported.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    root = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * eigenvectors.T
    variances, directions = np.linalg.eigh(root @ covariance @ root.T)
    largest_first = np.flatnonzero(variances > _NEGLIGIBLE * variances[-1])[::-1]
    if len(largest_first) == 0:
        return Significance(df, np.nan, np.nan)
    directions = directions[:, largest_first]
    directions *= np.where(root @ orientation @ directions < 0, -1, 1)
    z = root @ beta @ directions / np.sqrt(variances[largest_first])

    df = min(df, len(z))
    k, nu = (int(df), df % 1) if df > 1 else (1, 0.0)
    weights = np.ones(k)
    statistics = [z[:k] @ z[:k]]
    if nu > 0:
        cross_term = np.sqrt(2 * nu * (1 - nu)) * z[k - 1] * z[k]
        statistics = [statistics[0] + nu * z[k] ** 2 + sign * cross_term for sign in (1, -1)]
        # The eigenvalues of the quadratic form in z_k and z_(k+1).
        greater = (1 + nu + np.sqrt(1 - nu**2)) / 2
        weights = np.append(weights[1:], [greater, 1 + nu - greater])
    p_value = np.mean([_p_value(statistic, weights, residual_df) for statistic in statistics])
    return _reported(df, statistics[0], float(p_value), residual_df)


def of_random_effect(
    beta: Floats, covariance: Floats, null_covariance: Floats, residual_df: float | None
) -> Significance:
    """The test that a wholly penalised term has a variance of 0.

    This is Wood (2013), "A simple test for random effects in regression models". The likelihood
    ratio statistic is T = b' V⁻¹ b, for the term's coefficients b and their Bayesian `covariance`
    V. Without the term, b has the `null_covariance` V_0, so T is a sum of chi-squared variables,
    weighted by the eigenvalues of V⁻¹ V_0.
    """
    statistic = beta @ linalg.cho_solve(linalg.cho_factor(covariance), beta)
    weights = linalg.eigh(null_covariance, covariance, eigvals_only=True)
    weights = weights[weights > _NEGLIGIBLE * weights[-1]]
    if len(weights) == 0:
        return Significance(0.0, np.nan, np.nan)
    p_value = _p_value(statistic, weights, residual_df)
    return _reported(len(weights), statistic, p_value, residual_df)


def _p_value(statistic: float, weights: Floats, residual_df: float | None) -> float:
    """P(Q > T) for a weighted sum Q of chi-squared variables.

    An estimated scale divides Q by X / d, where X is chi-squared on the d residual degrees of
    freedom. The p-value is then P(Q - T X / d > 0).
    """
    df = np.ones(len(weights))
    if residual_df is None:
        return upper_tail(statistic, weights, df)
    whole_df = max(round(residual_df), 1)
    return upper_tail(0, np.append(weights, -statistic / whole_df), np.append(df, whole_df))


def _reported(
    df: float, statistic: float, p_value: float, residual_df: float | None
) -> Significance:
    return Significance(float(df), statistic if residual_df is None else statistic / df, p_value)
