"""Whether a price that does not read the protected group charges for it through proxies.

We compare the gap between two groups' mean prices with the gap that a price free of proxies would
have, each as a share of its own mean. The proxy effect of group a against group b is

    (P(a) - P(b)) / P - (M(a) - M(b)) / M

where P is the price, which is known, and M comes from the claims (`Benchmark`). So the interval is
that of the benchmark's gap, and a loading in proportion to the price changes nothing.
"""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from fairprice_r.auditing.benchmark import Benchmark
from fairprice_r.auditing.effects import LEVEL, Effect, clearest, ordered_pairs
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats
from fairprice_r.stats.group_effect import FEWEST_CLAIMS
from fairprice_r.stats.intervals import upper_quantile
from fairprice_r.stats.losses import Squared
from fairprice_r.stats.means import means_by_level, standard_errors_by_level
from fairprice_r.stats.proxy_free import RelativeMeans
from fairprice_r.stats.regression import (
    contrast_error,
    difference_contrast,
    weighted_least_squares,
)

# Where a price clearly charges one group more, the question is whether that group is overcharged.
# So the interval spends nearly all its chance of error at that end, and finds more proxies for it.
_TAIL_OF_THE_DEARER_GROUP = 0.024
_TAIL_OF_THE_CHEAPER_GROUP = 0.001
# In standard errors: what is "clearly" so of a gap in price, or of a fixed charge.
_CLEAR = 3.5
_SEGMENT_LEVEL = 0.999
_SEGMENT_BANDS = 4
_LEAST_CARRIER_SHARE = 1 / 7
_MOST_CARRIERS = 3
# A price lacks a feature if it varies with it by under this share of what the claims do.
_LACKING = 0.1


@dataclass(frozen=True)
class Carrier:
    """A feature through which a proxy effect runs."""

    feature: str
    share: float
    is_lacking: bool
    """Whether the price hardly varies with it, though the claims do."""


@dataclass(frozen=True)
class FixedCharge:
    """The share of a price's mean that is the same for every policy, and its standard error."""

    share: float = 0.0
    standard_error: float = 0.0


@dataclass(frozen=True)
class ProxyUse:
    effect: Effect
    fixed_charge: FixedCharge
    carriers: list[Carrier]


class ProxyEstimator:
    """Estimates the proxy effects of prices. What does not depend on the price is computed once."""

    def __init__(self, evidence: Evidence, tolerance: float) -> None:
        self._evidence = evidence
        self._tolerance = tolerance
        self.benchmark, self.obstacles = Benchmark.of(evidence)

    def use(self, name: str, price: Floats) -> ProxyUse:
        """Judge one of the audited prices, after any direct use has been divided out of it."""
        price = price - self._evidence.balancing_shift(name)
        is_foreign = name in self._evidence.foreign
        fixed_charge = self._fixed_charge(price) if is_foreign else FixedCharge()
        effect = self._effect(price, fixed_charge)
        return ProxyUse(effect, fixed_charge, self._carriers(price, effect, fixed_charge))

    def _effect(self, price: Floats, fixed_charge: FixedCharge) -> Effect:
        """The proxy effect that decides the verdict on a price."""
        first, second = self._evidence.group.levels[:2]
        if is_flat(price):
            return Effect.judged(
                (first, second), 0, (0, 0), level=LEVEL, tolerance=self._tolerance, rows=len(price)
            )
        if self.benchmark is None:
            effect = Effect.unknown((first, second), self._tolerance)
        else:
            effect = self._estimated(self.benchmark, price[self.benchmark.positions], fixed_charge)
        if self._evidence.actual is None:
            return replace(effect, verdict="not checked", rows_needed=None)
        return effect

    def _fixed_charge(self, price: Floats) -> FixedCharge:
        """The charge that a price adds to every policy alike, if the claims clearly show one.

        With a share c of it fixed, claims rise 1 / (1 - c) times as fast as the price does. We
        measure that slope among policies with the same propensities, where proxies cannot bend it.
        """
        benchmark = self.benchmark
        if benchmark is None or is_flat(price):
            return FixedCharge()
        weights = benchmark.weights
        relative_price = _relative(price[benchmark.positions], weights)
        design = np.column_stack([relative_price, benchmark.effect.propensity])
        fit = weighted_least_squares(design, _relative(benchmark.rate, weights), weights)
        slope = fit.coefficients[0]
        error = np.sqrt(max(fit.covariance[0, 0], 0))
        if slope - _CLEAR * error <= 1 + 1e-9:
            return FixedCharge()
        return FixedCharge(share=1 - 1 / slope, standard_error=error / slope**2)

    def _carriers(self, price: Floats, effect: Effect, fixed_charge: FixedCharge) -> list[Carrier]:
        """The features that carry most of an effect that was found on all policies.

        The price and the benchmark are each fitted as a sum of one term for each feature. A
        feature carries the difference between the gaps that its two terms open between the groups.
        """
        benchmark = self.benchmark
        if benchmark is None or not effect.found or effect.among:
            return []
        in_price = _terms(benchmark, price[benchmark.positions])
        in_claims = _terms(benchmark, benchmark.rate)
        pair = [benchmark.group.levels.index(label) for label in (effect.group, effect.other)]
        gaps = {}
        for feature in in_price:
            excess = in_price[feature] - (1 - fixed_charge.share) * in_claims[feature]
            higher, lower = means_by_level(benchmark.group, excess, benchmark.weights)[pair]
            gaps[feature] = max(higher - lower, 0)
        total = sum(gaps.values())
        return [
            Carrier(
                feature=feature,
                share=gaps[feature] / total,
                is_lacking=in_price[feature].std() < _LACKING * in_claims[feature].std(),
            )
            for feature in sorted(gaps, key=gaps.__getitem__, reverse=True)[:_MOST_CARRIERS]
            if gaps[feature] > _LEAST_CARRIER_SHARE * total
        ]

    def _estimated(self, benchmark: Benchmark, price: Floats, fixed_charge: FixedCharge) -> Effect:
        everyone = np.ones(len(price), dtype=bool)
        gaps = self._gaps(benchmark, price, fixed_charge, everyone, benchmark.overall_means)
        for code in self.obstacles:
            groups = (self._evidence.group.levels[code], benchmark.group.levels[0])
            gaps.append(Effect.unknown(groups, self._tolerance))
        overall = clearest(gaps)
        if overall.found or benchmark.stand_in is not None:
            return overall
        return clearest([overall, *self._found_in_segments(benchmark, price, fixed_charge)])

    def _found_in_segments(
        self, benchmark: Benchmark, price: Floats, fixed_charge: FixedCharge
    ) -> list[Effect]:
        """Where a group's effect differs between segments, its proxy effects can cancel overall."""
        findings = []
        effect = benchmark.effect
        for modifier in effect.modifiers:
            values = effect.features[modifier.feature]
            if isinstance(values, Factor):
                segments = pooling.pooled(values, benchmark.weights)
            else:
                segments = pooling.banded(values, benchmark.weights, _SEGMENT_BANDS)
            # The modifier was chosen from all the features, so each of them counts as a search.
            searches = len(effect.features) * len(segments.levels)
            for code, level in enumerate(segments.levels):
                rows = segments.codes == code
                if benchmark.group[rows].counts(effect.rate[rows] > 0).min() < 3 * FEWEST_CLAIMS:
                    continue
                means = benchmark.means(rows)
                gaps = self._gaps(benchmark, price, fixed_charge, rows, means, searches)
                among = f"{modifier.feature} {level}"
                findings += [replace(gap, among=among) for gap in gaps if gap.found]
        return findings

    def _gaps(
        self,
        benchmark: Benchmark,
        price: Floats,
        fixed_charge: FixedCharge,
        rows: np.ndarray,
        free: RelativeMeans,
        segment_searches: int | None = None,
    ) -> list[Effect]:
        """The proxy effect of every two groups on some rows. The intervals hold all at once."""
        labels = benchmark.group.levels
        pair_count = comb(len(labels), 2)
        price_means = benchmark.relative_means(price, rows)
        price_errors = standard_errors_by_level(
            benchmark.group, _relative(price, benchmark.weights), benchmark.weights
        )
        risk_share = 1 - fixed_charge.share
        excess = price_means - risk_share * free.means

        gaps = []
        for higher, lower in ordered_pairs(excess):
            contrast = difference_contrast(higher, lower, len(labels))
            error = np.hypot(
                risk_share * contrast_error(free.covariance, contrast),
                fixed_charge.standard_error * (contrast @ free.means),
            )
            if segment_searches is None:
                price_gap_error = np.hypot(price_errors[higher], price_errors[lower])
                tails = _tails(contrast @ price_means, price_gap_error)
                level = round(1 - sum(tails), 6)
            else:
                tails = ((1 - _SEGMENT_LEVEL) / 2 / segment_searches,) * 2
                level = _SEGMENT_LEVEL
            below, above = (error * upper_quantile(tail / pair_count) for tail in tails)
            size = contrast @ excess
            gap = Effect.judged(
                (labels[higher], labels[lower]),
                size,
                (size - below, size + above),
                level=level,
                tolerance=self._tolerance,
                rows=len(self._evidence.portfolio),
            )
            gaps.append(gap)
        return gaps


def is_flat(price: Floats) -> bool:
    return bool(np.ptp(price) <= 1e-9 * price.max())


def _tails(price_gap: float, standard_error: float) -> tuple[float, float]:
    """The chances that the truth lies below an interval, and above it.

    They depend on the price alone, and not on the claims, so the interval keeps its level.
    """
    if price_gap > _CLEAR * standard_error:
        return _TAIL_OF_THE_DEARER_GROUP, _TAIL_OF_THE_CHEAPER_GROUP
    if price_gap < -_CLEAR * standard_error:
        return _TAIL_OF_THE_CHEAPER_GROUP, _TAIL_OF_THE_DEARER_GROUP
    return (1 - LEVEL) / 2, (1 - LEVEL) / 2


def _relative(values: Floats, weights: Floats) -> Floats:
    return values / np.average(values, weights=weights)


def _terms(benchmark: Benchmark, values: Floats) -> dict[str, Floats]:
    """Each feature's term in an additive fit to some values, as a share of their mean."""
    weights = benchmark.weights / benchmark.weights.mean()
    main_effects = benchmark.effect.nuisances.main_effects
    coefficients = main_effects.fit(Squared(), _relative(values, weights), weights)
    return main_effects.effects(coefficients)
