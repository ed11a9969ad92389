"""Whether the groups can be compared among policies with the same features."""

from collections.abc import Mapping

import numpy as np

from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats

# What the features leave of the probabilities must carry this share of the information that known
# groups would, and this share of what the probabilities carry when the features are ignored.
_LEAST_OF_KNOWN = 0.01
_LEAST_OF_OWN = 0.05


def variances_of_differences(group_residual: Floats, weights: Floats) -> Floats:
    """The variance of the difference of every two groups' effects, at a dispersion of 1."""
    information = (group_residual[:, 1:].T * weights) @ group_residual[:, 1:]
    information += 1e-12 * weights.sum() * np.eye(len(information))  # Unknown is huge, and finite.
    covariance = np.pad(np.linalg.inv(information), (1, 0))
    variances = np.diag(covariance)
    return variances[:, None] + variances - 2 * covariance


def probabilities_vary(
    probabilities: Floats, propensity: Floats, features: Mapping[str, Values], weights: Floats
) -> np.ndarray:
    """For every two groups, whether their probabilities p vary enough given the features x.

    Only p - E[p | x] tells a group's effect from that of the features. Where it is near 0, a fit
    may still converge, but on the shape that its formula assumes and on nothing in the data.
    `propensity` estimates E[p | x]. It learns little of a category with few rows to a level, so
    each category's own means are tried too.
    """
    given_features = variances_of_differences(probabilities - propensity, weights)
    for values in features.values():
        if isinstance(values, Factor):
            within = _variances_within(values.observed(), probabilities, weights)
            given_features = np.maximum(given_features, within)
    totals = weights @ probabilities
    ignoring_features = variances_of_differences(probabilities - totals / totals.sum(), weights)
    with np.errstate(divide="ignore"):
        if_known = 1 / totals[:, None] + 1 / totals
    varies = (if_known >= _LEAST_OF_KNOWN * given_features) & (
        ignoring_features >= _LEAST_OF_OWN * given_features
    )
    return varies | np.eye(len(totals), dtype=bool)


def left_out(is_comparable: np.ndarray, shares: Floats) -> tuple[int, np.ndarray]:
    """The group that can be compared with most of the portfolio, and those that it cannot."""
    anchor = int(np.argmax(is_comparable @ shares))
    return anchor, np.flatnonzero(~is_comparable[anchor])


def _variances_within(category: Factor, probabilities: Floats, weights: Floats) -> Floats:
    totals = np.column_stack([category.counts(weights * column) for column in probabilities.T])
    means = totals / np.maximum(totals.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    return variances_of_differences(probabilities - means[category.codes], weights)
