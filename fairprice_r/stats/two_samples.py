"""Two groups set side by side. Each is given by every row's weight in it."""

import numpy as np

from fairprice_r.record import Floats, Integers


def standardised_difference(values: Floats, first: Floats, second: Floats) -> float:
    """Cohen's d: the difference of the means over the pooled standard deviation.

    With weights, a group's size is its effective one, sum(w)² / sum(w²).

    >>> first = np.array([0.0, 0, 0, 1, 1, 1])
    >>> round(standardised_difference(np.arange(6.0), first, 1 - first), 9)
    3.0
    """
    means = []
    squares = 0.0
    freedom = 0.0
    for weights in (first, second):
        total = weights.sum()
        size = total**2 / (weights @ weights)
        mean = weights @ values / total
        means.append(mean)
        squares += size * (weights @ (values - mean) ** 2) / total
        freedom += size - 1
    if freedom < 1e-9 or squares <= 1e-24 * freedom * means[0] ** 2:
        return np.nan
    return float((means[0] - means[1]) / np.sqrt(squares / freedom))


def overlap(scores: Floats, first: Floats, second: Floats) -> float:
    """1 less the Kolmogorov-Smirnov distance between the groups' scores.

    It is 0 if some cut in the scores parts the groups, and 1 if they are distributed alike.

    >>> overlap(np.array([0.0, 1, 1, 2]), np.array([1.0, 1, 0, 0]), np.array([0.0, 0, 1, 1]))
    0.5
    """
    _, codes = np.unique(scores.round(9), return_inverse=True)
    excess = np.bincount(codes, first / first.sum() - second / second.sum())
    return float(max(1 - np.abs(np.cumsum(excess)).max(), 0))


def ratio_difference(
    numerators: Floats,
    denominators: Floats,
    first: Floats,
    second: Floats,
    clusters: Integers | None = None,
) -> tuple[float, float, float]:
    """Each group's ratio of totals, and the standard error of their difference.

    By the delta method, a row moves the ratio r of its group by (y - r x) / sum(x).
    """
    ratios = []
    influence: np.ndarray = np.zeros(len(numerators))
    for sign, shares in ((1, first), (-1, second)):
        total = shares @ denominators
        ratio = float(shares @ numerators / total)
        ratios.append(ratio)
        influence += sign * shares * (numerators - ratio * denominators) / total
    if clusters is not None:
        influence = np.bincount(clusters, influence)
    count = len(influence)
    variance = count / (count - 1) * (influence @ influence) if count > 1 else np.nan
    return ratios[0], ratios[1], float(np.sqrt(variance))
