"""Whether a price from another system uses the protected group directly.

Such a price cannot be asked what it would be for another group. So we compare policies that are
alike in every ordinary feature x and differ only in their group d, by the partially linear model

    log price = d'theta + g(x) + noise

in which g is any function. Group a pays exp(theta[a] - theta[b]) - 1 more than group b.
`stats.regression.partial_effect` estimates theta from the cross-fitted residuals of `Sample`.
"""

from dataclasses import replace

import numpy as np

from fairprice_r.auditing.effects import (
    LEAST_DIRECT,
    Effect,
    clearest,
    ordered_pairs,
    pairwise_critical_value,
)
from fairprice_r.auditing.sample import Sample
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats
from fairprice_r.stats.regression import partial_effect

# A group can be compared only if about this many of its policies look like another group's.
_LEAST_OVERLAP = 5
# A segment is one level or band of one feature. There are many, so each must show more.
_LEAST_SEGMENT_OVERLAP = 25
_LEAST_SEGMENT_EFFECT = 0.03
_SEGMENT_BANDS = 10
# Two folds that train on each other share their noise, which can double a variance.
_ERROR_INFLATION = np.sqrt(2)
_MOST_FITS = 3
_CONVERGED = 1e-3


def direct_effect(sample: Sample, price: Floats) -> tuple[Effect, Floats]:
    """The clearest gap between two groups whose policies are alike in all features.

    Args:
        sample: The policies to estimate on.
        price: The price of every audited policy, in the sample or not.

    Returns:
        The gap, whose size is NaN if the features give every group away. And the price with the
        groups' effects divided out if they are a finding on all policies, or else as it was.
    """
    gaps, theta, outcome_residual = _fit(sample, np.log(price[sample.positions]))
    if not gaps:
        return _unknown(sample), price
    overall = clearest(gaps)
    if overall.found:
        return overall, price / np.exp(theta[sample.evidence.group.codes])
    # Men may pay more in one region and less in another, which cancels overall.
    return clearest([overall, *_gaps_in_segments(sample, outcome_residual)]), price


def _fit(sample: Sample, log_price: Floats) -> tuple[list[Effect], Floats, Floats]:
    """The gaps on all policies, theta, and the residual y - E[y | x] that they come from.

    Noise in the propensity shrinks theta towards 0. So an effect that is found is taken out of y,
    and the features are fitted again to g(x) alone. That uses the identity

        y - E[y | x] = (y - d'theta) - E[y - d'theta | x] + (d - E[d | x])'theta

    and leaves only the error in theta to be shrunk.
    """
    everyone = np.ones(sample.size, dtype=bool)
    theta = np.zeros(len(sample.group.levels))
    for _ in range(_MOST_FITS):
        previous = theta
        without_groups = log_price - previous[sample.group.codes]
        residual = sample.outcome_residual(without_groups) + sample.group_residual @ previous
        gaps, theta = _gaps(sample, residual, everyone, least_overlap=_LEAST_OVERLAP, searches=1)
        has_finding = any(gap.found for gap in gaps)
        if not has_finding or np.ptp(theta - previous) < _CONVERGED:
            break
    return gaps, theta, residual


def _gaps_in_segments(sample: Sample, outcome_residual: Floats) -> list[Effect]:
    """The gaps that are large and certain within one level or band of a feature."""
    segments = {}
    for feature in sample.evidence.ordinary[sample.positions]:
        cells = pooling.of(feature.name, feature, sample.years, _SEGMENT_BANDS)
        for code, level in enumerate(cells.levels):
            segments[f"{feature.name} {level}"] = cells.codes == code

    large = []
    for name, rows in segments.items():
        gaps, _ = _gaps(
            sample,
            outcome_residual,
            rows,
            least_overlap=_LEAST_SEGMENT_OVERLAP,
            searches=len(segments),
        )
        large += [replace(gap, among=name) for gap in gaps if gap.low >= _LEAST_SEGMENT_EFFECT]
    return large


def _gaps(
    sample: Sample, outcome_residual: Floats, rows: np.ndarray, *, least_overlap: int, searches: int
) -> tuple[list[Effect], Floats]:
    """The gap between every two groups that can be compared on some rows, and theta there."""
    labels = sample.group.levels
    estimate = partial_effect(
        outcome_residual[rows], sample.group_residual[rows], sample.years[rows]
    )
    is_comparable = sample.overlap(rows) >= least_overlap
    z = pairwise_critical_value(len(labels), searches)
    gaps = []
    for higher, lower in ordered_pairs(estimate.coefficients):
        if not (is_comparable[higher] and is_comparable[lower]):
            continue
        log_gap, standard_error = estimate.difference(higher, lower)
        margin = z * _ERROR_INFLATION * standard_error
        size, low, high = np.expm1([log_gap, log_gap - margin, log_gap + margin])
        gap = Effect(
            group=labels[higher],
            other=labels[lower],
            size=size,
            low=low,
            high=high,
            found=bool(low > 0 and size >= LEAST_DIRECT),
        )
        gaps.append(gap)
    return gaps, estimate.coefficients


def _unknown(sample: Sample) -> Effect:
    first, second = sample.group.levels[:2]
    return Effect(group=first, other=second, size=np.nan, low=-np.inf, high=np.inf, found=False)
