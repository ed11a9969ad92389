"""Wald tests of coefficients and of terms, as R's summaries give them."""

from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.linalg import lapack

from fairprice_r.models.additive.design import Design
from fairprice_r.record import Floats, Integers, Table, table

# Of the reciprocal of the condition number.
_NEARLY_SINGULAR = 1e-11


def coefficient_tests(
    names: Sequence[str], estimates: Floats, errors: Floats, residual_df: float | None
) -> Table:
    """Each coefficient's t test, or its z test where the scale needs no `residual_df`."""
    z_scores = estimates / np.where(errors > 0, errors, np.nan)
    return table(
        {
            "name": names,
            "estimate": estimates,
            "std_error": errors,
            "statistic": z_scores,
            "p_value": _p_value(z_scores**2, 1, residual_df),
        }
    )


def term_tests(
    design: Design,
    coefficients: Floats,
    covariance: Floats,
    residual_df: float | None,
    count: type[int] | type[float] = int,
) -> Table:
    """For each parametric term, the test that all its coefficients are 0.

    It is an F test, or a chi-squared where the scale needs no `residual_df`. `count` is the type
    of the degrees of freedom, which mgcv gives as real numbers.
    """
    tests: dict[str, list] = {"term": [], "df": [], "statistic": [], "p_value": []}
    for label, columns in design.columns_of_terms():
        tested = columns[covariance.diagonal()[columns] > 0]
        rank = len(tested)
        wald = _wald_statistic(coefficients, covariance, tested)
        tests["term"].append(label)
        tests["df"].append(count(rank))
        tests["statistic"].append(wald if residual_df is None else wald / max(rank, 1))
        tests["p_value"].append(_p_value(wald, max(rank, 1), residual_df))
    return table(tests)


def _wald_statistic(coefficients: Floats, covariance: Floats, tested: Integers) -> float:
    """b' V⁻¹ b, for the hypothesis that the `tested` coefficients b are all 0. NaN for none.

    It is computed from z-scores and correlations, so that the columns' units cost no digits.
    """
    if len(tested) == 0:
        return np.nan
    errors = np.sqrt(covariance.diagonal()[tested])
    z_scores = coefficients[tested] / errors
    correlation = covariance[tested][:, tested] / np.outer(errors, errors)
    # Cholesky's method is twenty times quicker, which counts for a factor of a thousand levels.
    triangle, failed = lapack.dpotrf(correlation)
    if failed or lapack.dpocon(triangle, np.linalg.norm(correlation, 1))[0] < _NEARLY_SINGULAR:
        return float(z_scores @ np.linalg.lstsq(correlation, z_scores)[0])
    return float(z_scores @ lapack.dpotrs(triangle, z_scores)[0])


def _p_value(wald: Floats | float, rank: int, residual_df: float | None) -> Floats:
    if residual_df is None:
        return special.chdtrc(rank, wald)
    return special.fdtrc(rank, residual_df, wald / rank)
