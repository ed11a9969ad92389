"""Groups' means, and the gaps between them, where each row's group is only a probability.

Throughout, `p` has a row for each observation, which sums to 1, and a column for each group. If
all of it is 0 or 1, both estimators and both bounds give the figure for known groups.
"""

import numpy as np

from fairprice_r.record import Floats, Integers
from fairprice_r.stats.regression import Estimate

WEIGHTED_ASSUMPTION = (
    "The weighted estimator is right if, given what the probabilities were computed from, the "
    "price does not depend on the true group. It understates the gap of a price that reads the "
    "group."
)
LINEAR_ASSUMPTION = (
    "The linear estimator is right if, given the true group and any controls, the price does not "
    "depend on the probabilities. It overstates the gap of a price that follows them, as one by "
    "area follows the areas' shares."
)
BOUNDS_ASSUMPTION = (
    "The bounds need neither assumption, and are for the raw gap only. Within each tenth of "
    "probability, they give a group its summed probability's worth of the lowest prices, and then "
    "of the highest. They leave out sampling error."
)
BANDS = 10
LEAST_INFORMATION = 1e-3
"""Below this `information_share`, the probabilities barely vary, and no effect is identified."""


def weighted_means(
    values: Floats, p: Floats, weights: Floats, clusters: Integers | None = None
) -> Estimate:
    """Each group's mean m(d) = sum(w p(d) y) / sum(w p(d)), with its sandwich covariance.

    See `WEIGHTED_ASSUMPTION` (Chen, Kallus, Mao, Svacha and Udell 2019).

    >>> p = np.array([[0.75, 0.25], [0.25, 0.75]])
    >>> weighted_means(np.array([10.0, 30.0]), p, np.ones(2)).coefficients.tolist()
    [15.0, 25.0]
    """
    shares = p * weights[:, None] / (weights @ p)
    means = values @ shares
    return Estimate(means, _covariance(shares * (values[:, None] - means), clusters))


def linear_means(
    values: Floats, p: Floats, weights: Floats, clusters: Integers | None = None
) -> Estimate:
    """Each group's mean, by regressing y on p, with its sandwich covariance.

    See `LINEAR_ASSUMPTION`. All is NaN where p barely varies.

    >>> p = np.array([[0.75, 0.25], [0.25, 0.75]])
    >>> linear_means(np.array([15.0, 25.0]), p, np.ones(2)).coefficients.round(9).tolist()
    [10.0, 30.0]
    """
    shares = linear_shares(p, weights)
    means = values @ shares
    residuals = values - p @ np.nan_to_num(means)  # A group that no row can have has no mean.
    return Estimate(means, _covariance(shares * residuals[:, None], clusters))


def linear_shares(p: Floats, weights: Floats) -> Floats:
    """W p (p'W p)^-1: each row's share in each of `linear_means`. Some shares are negative."""
    shares = np.full(p.shape, np.nan)
    if tells_apart(p, weights):
        is_present = weights @ p > 0
        present = p[:, is_present]
        weighted = present * weights[:, None]
        shares[:, is_present] = weighted @ np.linalg.inv(weighted.T @ present)
    return shares


def tells_apart(p: Floats, weights: Floats) -> bool:
    """Whether p varies enough among these rows to tell apart all the groups that they may have."""
    totals = weights @ p
    is_present = totals > 0
    if not is_present.any():
        return False
    present = p[:, is_present]
    products = (present.T * weights) @ present
    return information_share(products, np.diag(totals[is_present])) >= LEAST_INFORMATION


def information_share(probable: Floats, known: Floats) -> float:
    """The least share, over all contrasts of groups, of the information that known groups give.

    The arguments are the sums of squares and products of p, and those expected of the groups'
    dummies. For two groups and no controls this is Var(p) / (mean(p) (1 - mean(p))).
    """
    inverse_root = np.linalg.inv(np.linalg.cholesky(known))
    return float(np.linalg.eigvalsh(inverse_root @ probable @ inverse_root.T)[0])


def _covariance(influence: Floats, clusters: Integers | None) -> Floats:
    if clusters is not None:
        influence = np.column_stack([np.bincount(clusters, column) for column in influence.T])
    return influence.T @ influence


def mean_bounds(values: Floats, p: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The least and the most that each group's mean can be (Kallus, Mao and Zhou 2022).

    See `BOUNDS_ASSUMPTION`.

    >>> low, high = mean_bounds(np.array([10.0, 30.0]), np.full((2, 2), 0.5), np.ones(2))
    >>> low.tolist(), high.tolist()
    ([10.0, 10.0], [30.0, 30.0])
    """
    ranges = [_mean_range(values, column, weights, _bands(column)) for column in p.T]
    low, high = np.array(ranges).T
    return low, high


def gap_bounds(
    values: Floats, p: Floats, weights: Floats, group: int, reference: int
) -> tuple[float, float]:
    """The least and the most that one group's mean less another's can be."""
    (low, high), (base_low, base_high) = _pair_ranges(values, p, weights, group, reference)
    return low - base_high, high - base_low


def ratio_bounds(
    values: Floats, p: Floats, weights: Floats, group: int, reference: int
) -> tuple[float, float]:
    """The same for one group's mean over another's. Both are NaN if the latter could be 0."""
    (low, high), (base_low, base_high) = _pair_ranges(values, p, weights, group, reference)
    if base_low <= 0 <= base_high:
        return np.nan, np.nan
    corners = np.divide.outer([low, high], [base_low, base_high])
    return float(corners.min()), float(corners.max())


def _pair_ranges(
    values: Floats, p: Floats, weights: Floats, group: int, reference: int
) -> list[tuple[float, float]]:
    """In shared bands, one group can take the highest values while the other takes the lowest."""
    bands = _bands(p[:, group]) * (BANDS + 2) + _bands(p[:, reference])
    return [_mean_range(values, p[:, code], weights, bands) for code in (group, reference)]


def _bands(probability: Floats) -> Integers:
    """Tenths of probability. 0 and 1 stand apart, since those rows leave no choice."""
    tenths = np.ceil((probability * BANDS).round(9)).clip(1, BANDS).astype(np.intp)
    return np.select([probability == 0, probability == 1], [0, BANDS + 1], tenths)


def _mean_range(
    values: Floats, probability: Floats, weights: Floats, bands: Integers
) -> tuple[float, float]:
    """A group's mean if it has the lowest values of each band, and if it has the highest."""
    order = np.lexsort((values, bands))
    lowest = highest = 0.0
    for rows in np.split(order, np.flatnonzero(np.diff(bands[order])) + 1):
        worth = float(weights[rows] @ probability[rows])
        lowest += _total_of_first(values[rows], weights[rows], worth)
        highest += _total_of_first(values[rows[::-1]], weights[rows[::-1]], worth)
    total = weights @ probability
    return float(lowest / total), float(highest / total)


def _total_of_first(values: Floats, weights: Floats, worth: float) -> float:
    """The weighted total of the first rows, up to this much weight. The last may count in part."""
    weight_before = weights.cumsum() - weights
    return float(values @ np.clip(worth - weight_before, 0, weights))
