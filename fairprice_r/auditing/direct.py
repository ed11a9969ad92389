"""Whether a price from another system uses the protected group directly.

Such a price cannot be asked what it would be for another group. So we compare policies that are
alike in every ordinary feature x and differ only in their group d, by the partially linear model

    log price = d'theta + g(x) + noise

in which g is any function. Group a pays exp(theta[a] - theta[b]) - 1 more than group b.
`stats.regression.partial_effect` estimates theta from the cross-fitted residuals of `Sample`.

Where the groups are only probable, their probabilities p stand in for d. That is the linear
estimator: E[log price | x, p] = p'theta + g(x), if the price does not itself read p.
"""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from fairprice_r.auditing.effects import LEVEL, Effect, clearest, ordered_pairs
from fairprice_r.auditing.sample import Sample
from fairprice_r.data.probabilities import as_matrix
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats
from fairprice_r.stats.intervals import critical_value
from fairprice_r.stats.regression import partial_effect

# A group can be compared only if about this many of its policies look like another group's.
_LEAST_OVERLAP = 5
# A segment is one level or band of one feature. There are many, so each must show more.
_LEAST_SEGMENT_OVERLAP = 25
_LEAST_SEGMENT_EFFECT = 0.03
_SEGMENT_BANDS = 10
# Folds that train on each other share their noise, which can double a variance.
_ERROR_INFLATION = np.sqrt(2)
_MOST_FITS = 3
_CONVERGED = 1e-3


@dataclass(frozen=True)
class DirectUse:
    effect: Effect
    """The gap that decides the verdict. It is unknown if the features give every group away."""
    blind_price: Floats | None
    """The price, with the groups' effects divided out if it clearly has some on all policies.

    It is None if they are above the tolerance, and no policy's own group is known.
    """
    unexplained: float
    """The share of the log price's variance that neither the features nor the group explain."""
    scatter: float
    """The standard deviation of that part of the log price."""


def direct_use(sample: Sample, price: Floats, tolerance: float) -> DirectUse:
    """Compare groups whose policies are alike in all features. `price` is of every audited one."""
    log_price = np.log(price[sample.positions])
    gaps, theta, outcome_residual = _fit(sample, log_price, tolerance)
    noise = outcome_residual - sample.group_residual @ theta
    unexplained = float(noise.var() / log_price.var()) if np.ptp(log_price) > 1e-9 else 0.0
    overall = clearest(gaps)
    blind_price: Floats | None = price
    if _is_real(gaps):
        blind_price = price / (as_matrix(sample.evidence.group) @ np.exp(theta))
    if not overall.found and not overall.is_unknown:
        # Men may pay more in one region and less in another, which cancels overall.
        overall = clearest([overall, *_gaps_in_segments(sample, outcome_residual, tolerance)])
    if overall.found and sample.evidence.is_probable:
        blind_price = None
    return DirectUse(overall, blind_price, unexplained, float(noise.std()))


def _is_real(gaps: list[Effect]) -> bool:
    """Whether some group's effect is clearly not 0, whatever the tolerance."""
    return any(gap.low > _CONVERGED for gap in gaps)


def _fit(
    sample: Sample, log_price: Floats, tolerance: float
) -> tuple[list[Effect], Floats, Floats]:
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
        without_groups = log_price - sample.membership @ previous
        residual = sample.outcome_residual(without_groups) + sample.group_residual @ previous
        gaps, theta = _gaps(
            sample, residual, everyone, tolerance, least_overlap=_LEAST_OVERLAP, searches=1
        )
        if not _is_real(gaps) or np.ptp(theta - previous) < _CONVERGED:
            break
    return gaps, theta, residual


def _gaps_in_segments(sample: Sample, outcome_residual: Floats, tolerance: float) -> list[Effect]:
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
            max(tolerance, _LEAST_SEGMENT_EFFECT),
            least_overlap=_LEAST_SEGMENT_OVERLAP,
            searches=len(segments),
        )
        large += [replace(gap, among=name) for gap in gaps if gap.found]
    return large


def _gaps(
    sample: Sample,
    outcome_residual: Floats,
    rows: np.ndarray,
    tolerance: float,
    *,
    least_overlap: int,
    searches: int,
) -> tuple[list[Effect], Floats]:
    """The gap between every two groups on some rows, and theta there."""
    labels = sample.group.levels
    estimate = partial_effect(
        outcome_residual[rows], sample.group_residual[rows], sample.years[rows]
    )
    is_comparable = sample.overlap(rows) >= least_overlap
    z = critical_value(LEVEL, comparisons=comb(len(labels), 2) * searches)
    gaps = []
    for higher, lower in ordered_pairs(estimate.coefficients):
        groups = (labels[higher], labels[lower])
        if not (is_comparable[higher] and is_comparable[lower]):
            gaps.append(Effect.unknown(groups, tolerance))
            continue
        log_gap, standard_error = estimate.difference(higher, lower)
        margin = z * _ERROR_INFLATION * standard_error
        size, low, high = np.expm1([log_gap, log_gap - margin, log_gap + margin])
        gap = Effect.judged(
            groups, size, (low, high), level=LEVEL, tolerance=tolerance, rows=sample.size
        )
        gaps.append(gap)
    return gaps, estimate.coefficients
