"""The weighted estimator of a gap between probable groups, with controls."""

import numpy as np

from fairprice_r.record import Floats, Integers
from fairprice_r.stats.least_squares import Regression

# A row whose leverage is this close to 1 is fitted exactly, whatever its outcome.
_FULL_LEVERAGE = 1e-8
# Each group's sum of squares is raised by this share, so that aliased groups can be inverted.
_RIDGE = 1e-14


class WeightedRegression:
    """Least squares on each row repeated once for every group, with the weight w p(d).

    Its normal equations are the expectation of those for known groups, if the outcome does not
    depend on the true group once p and the controls are given. With no controls it gives the
    differences of the p-weighted means (Chen, Kallus, Mao, Svacha and Udell 2019).

    No row needs repeating. If r and u are what the controls leave of p and of the outcome,

        theta = (sum of w (r r' + V))⁻¹ sum of w r u,    where V = diag(p) - p p'.

    V is the variance of a row's dummies, and leaving it out gives the linear estimator. A row's
    score is w (r (u - r'theta) - V theta), from which the errors follow as in `Regression`.

    Args:
        linear: The regression of the outcome on p and the controls.
        p: A column for each group but the reference.
        weights, clusters: Those of `linear`.

    Attributes:
        coefficients: theta.
        standard_errors: Those of theta.
        information_shares: For each coefficient, the information that the linear estimator has,
            as a share of what known groups would give. NaN where it has none.
    """

    def __init__(
        self, linear: Regression, p: Floats, weights: Floats, clusters: Integers | None = None
    ) -> None:
        w = weights / weights.mean()
        r = linear.group_residuals
        u = linear.projection.residuals[:, -1]
        variance = np.diag(w @ p) - (p.T * w) @ p
        inverse = np.linalg.inv((r.T * w) @ r + variance + _RIDGE * np.diag(w @ p))
        self.coefficients = theta = inverse @ ((w * u) @ r)
        self.information_shares = inverse.diagonal() / linear.unscaled_variances

        scores = r * (u - r @ theta)[:, None] - p * (theta - (p @ theta)[:, None])
        influence = w[:, None] * scores @ inverse
        if clusters is None:
            room = 1 - linear.projection.leverage - w * (r @ inverse * r).sum(axis=1)
            influence /= np.where(room > _FULL_LEVERAGE, room, np.inf)[:, None]
        else:
            influence = np.column_stack([np.bincount(clusters, column) for column in influence.T])
        self.standard_errors = np.sqrt(linear.correction * (influence**2).sum(axis=0))
