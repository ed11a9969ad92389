"""Weighted least squares with sandwich errors, and the partially linear model."""

from dataclasses import dataclass

import numpy as np

from fairprice_r.record import Floats


@dataclass(frozen=True)
class Estimate:
    coefficients: Floats
    covariance: Floats

    def difference(self, first: int, second: int) -> tuple[float, float]:
        """One coefficient less another, and the standard error of that."""
        contrast = difference_contrast(first, second, len(self.coefficients))
        difference = self.coefficients[first] - self.coefficients[second]
        return float(difference), contrast_error(self.covariance, contrast)


def difference_contrast(first: int, second: int, size: int) -> Floats:
    """The vector c for which c'b is b[first] - b[second]."""
    identity = np.eye(size)
    return identity[first] - identity[second]


def contrast_error(covariance: Floats, contrast: Floats) -> float:
    """The standard error of c'b, which is sqrt(c' V c) if b has the covariance V."""
    variance = float(contrast @ covariance @ contrast)
    return float(np.sqrt(max(variance, 0)))  # Rounding can take a variance of 0 below it.


def sandwich_covariance(design: Floats, weights: Floats, weighted_residuals: Floats) -> Floats:
    """The covariance of a regression's coefficients, whatever the variance of each row.

    It is B X' diag(u²) X B, where B is the inverse of X' W X (White 1980; known as HC0).

    Args:
        design: X, with a row for each observation.
        weights: The diagonal of W. For a GLM, these are its working weights.
        weighted_residuals: u. For least squares, and for a GLM with its canonical link, it is the
            row's prior weight times y less the fitted mean. Its standard deviation serves too.
    """
    influence = design * weighted_residuals[:, None] @ _inverse_information(design, weights)
    return influence.T @ influence


def weighted_least_squares(design: Floats, outcome: Floats, weights: Floats) -> Estimate:
    """The b that minimises sum(w (y - x'b)²), with its sandwich covariance.

    No intercept is added. Where columns are collinear, b is the solution of least norm.

    >>> design = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> estimate = weighted_least_squares(design, np.array([1.0, 3.0, 5.0]), np.ones(3))
    >>> estimate.coefficients.round(6).tolist()
    [1.0, 2.0]
    """
    coefficients = _inverse_information(design, weights) @ design.T @ (weights * outcome)
    residuals = outcome - design @ coefficients
    return Estimate(coefficients, sandwich_covariance(design, weights, weights * residuals))


def partial_effect(outcome_residual: Floats, group_residual: Floats, weights: Floats) -> Estimate:
    """The groups' effects theta in the partially linear model y = d'theta + g(x) + noise.

    They compare rows that are alike in x and differ only in their group, with no assumption on
    the form of g. This regresses y - E[y | x] on d - E[d | x], with sandwich errors (Robinson
    1988; Chernozhukov and others 2018). Both expectations should be cross-fitted.

    Args:
        outcome_residual: y - E[y | x].
        group_residual: d - E[d | x], with a column for every group. d marks the row's group with
            a 1, and E[d | x] is the propensity.
        weights: The rows' weights.

    Returns:
        A coefficient for every group. The first group is the reference, so its own is 0.
    """
    others = weighted_least_squares(group_residual[:, 1:], outcome_residual, weights)
    return Estimate(np.append(0, others.coefficients), np.pad(others.covariance, (1, 0)))


def _inverse_information(design: Floats, weights: Floats) -> Floats:
    return np.linalg.pinv((design.T * weights) @ design).astype(float, copy=False)
