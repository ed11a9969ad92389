"""Whether a price that does not read the protected group charges for it through proxies.

We compare the gap between two groups' mean prices with the gap that a price free of proxies would
have, each as a share of its own mean. The proxy effect of group a against group b is

    (P(a) - P(b)) / P - (M(a) - M(b)) / M

where P is the price, which is known, and M comes from the claims (`Benchmark`). So the interval is
that of the benchmark's gap, and a loading in proportion to the price changes nothing.

A price from another system may rest on rating factors that the benchmark lacks. Those open some gap
between the groups by chance alone, so the interval allows for that scatter too.
"""

from dataclasses import dataclass, field, replace
from math import comb, hypot

import numpy as np

from fairprice_r.auditing.benchmark import Benchmark
from fairprice_r.auditing.carriers import Carrier, carriers_of
from fairprice_r.auditing.effects import LEVEL, Effect, clearest, ordered_pairs
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.fixed_charge import FixedCharge, fixed_charge_in
from fairprice_r.expression.factor import Factor
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats
from fairprice_r.stats.group_effect import FEWEST_CLAIMS
from fairprice_r.stats.intervals import upper_quantile
from fairprice_r.stats.probable_groups import weighted_means
from fairprice_r.stats.proxy_free import RelativeMeans
from fairprice_r.stats.regression import contrast_error, difference_contrast

# Where a price clearly charges one group more, the question is whether that group is overcharged.
# So the interval spends nearly all its chance of error at that end, and finds more proxies for it.
_TAIL_OF_THE_DEARER_GROUP = 0.024
_TAIL_OF_THE_CHEAPER_GROUP = 0.001
# In standard errors: how much more is "clearly" more.
_CLEAR = 3.5
_SEGMENT_LEVEL = 0.999
_SEGMENT_BANDS = 4


@dataclass(frozen=True)
class ProxyUse:
    effect: Effect
    size: float
    """The effect's; or if that is unknown, the gap from the tariff's discrimination-free price."""
    fixed_charge: FixedCharge = field(default_factory=FixedCharge)
    carriers: list[Carrier] = field(default_factory=list)


@dataclass(frozen=True)
class _Price:
    """A price on the benchmark's rows."""

    values: Floats
    fixed_charge: FixedCharge
    scatter: float


class ProxyEstimator:
    """Estimates the proxy effects of prices. What does not depend on the price is computed once."""

    def __init__(self, evidence: Evidence, tolerance: float) -> None:
        self._evidence = evidence
        self._tolerance = tolerance
        self.benchmark, self.obstacles = Benchmark.of(evidence)

    def use(self, name: str, price: Floats, scatter: float = 0.0) -> ProxyUse:
        """Judge one of the audited prices, after any direct use has been divided out of it.

        `scatter` is the standard deviation of the log price among policies that are alike in the
        benchmark's features and in their group.
        """
        price = price - self._evidence.balancing_shift(name)
        groups = (self._evidence.group.levels[0], self._evidence.group.levels[1])
        if is_flat(price):
            effect = Effect.judged(
                groups, 0, (0, 0), level=LEVEL, tolerance=self._tolerance, rows=len(price)
            )
            return ProxyUse(effect, effect.size)

        benchmark = self.benchmark
        effect = Effect.unknown(groups, self._tolerance)
        fixed_charge = FixedCharge()
        carriers = []
        if benchmark is not None:
            compared = price[benchmark.positions]
            if name in self._evidence.foreign:
                fixed_charge = fixed_charge_in(compared, benchmark)
            effect = self._estimated(benchmark, _Price(compared, fixed_charge, scatter))
            if effect.found and not effect.among:
                carriers = carriers_of(effect, compared, fixed_charge, benchmark)
        if self._evidence.actual is None:
            effect = replace(effect, verdict="not checked", rows_needed=None)
        size = self._gap_from_the_tariff(price) if effect.is_unknown else effect.size
        return ProxyUse(effect, size, fixed_charge, carriers)

    def _gap_from_the_tariff(self, price: Floats) -> float:
        """The largest proxy effect, were the tariff's own discrimination-free price the truth."""
        evidence = self._evidence
        own, free = (
            evidence.group_means(values) / np.average(values, weights=evidence.portfolio.years)
            for values in (price, evidence.free_price)
        )
        return float(np.ptp(own - free))

    def _estimated(self, benchmark: Benchmark, price: _Price) -> Effect:
        everyone = np.ones(len(price.values), dtype=bool)
        gaps = self._gaps(benchmark, price, everyone, benchmark.overall_means)
        for code in self.obstacles:
            groups = (self._evidence.group.levels[code], benchmark.group.levels[0])
            gaps.append(Effect.unknown(groups, self._tolerance))
        overall = clearest(gaps)
        if overall.found or benchmark.stand_in is not None:
            return overall
        return clearest([overall, *self._found_in_segments(benchmark, price)])

    def _found_in_segments(self, benchmark: Benchmark, price: _Price) -> list[Effect]:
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
                gaps = self._gaps(benchmark, price, rows, means, searches)
                among = f"{modifier.feature} {level}"
                findings += [replace(gap, among=among) for gap in gaps if gap.found]
        return findings

    def _gaps(
        self,
        benchmark: Benchmark,
        price: _Price,
        rows: np.ndarray,
        free: RelativeMeans,
        segment_searches: int | None = None,
    ) -> list[Effect]:
        """The proxy effect of every two groups on some rows. The intervals hold all at once."""
        labels = benchmark.group.levels
        pair_count = comb(len(labels), 2)
        price_means = benchmark.relative_means(price.values, rows)
        overall_means = weighted_means(
            benchmark.relative(price.values), benchmark.membership, benchmark.weights
        )
        scatter_covariance = _scatter_covariance(benchmark, price, rows)
        risk_share = 1 - price.fixed_charge.share
        excess = price_means - risk_share * free.means

        gaps = []
        for higher, lower in ordered_pairs(excess):
            contrast = difference_contrast(higher, lower, len(labels))
            error = hypot(
                risk_share * contrast_error(free.covariance, contrast),
                price.fixed_charge.standard_error * (contrast @ free.means),
                contrast_error(scatter_covariance, contrast),
            )
            if segment_searches is None:
                price_gap_error = contrast_error(overall_means.covariance, contrast)
                tails = _tails(float(contrast @ price_means), price_gap_error)
                level = round(1 - sum(tails), 6)
            else:
                tails = ((1 - _SEGMENT_LEVEL) / 2 / segment_searches,) * 2
                level = _SEGMENT_LEVEL
            below, above = (error * upper_quantile(tail / pair_count) for tail in tails)
            size = float(contrast @ excess)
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


def _scatter_covariance(benchmark: Benchmark, price: _Price, rows: np.ndarray) -> Floats:
    """The covariance that a price's scatter gives the groups' relative means on some rows."""
    membership = benchmark.membership[rows]
    weights = benchmark.weights[rows]
    relative = price.values[rows] / np.average(price.values[rows], weights=weights)
    influence = membership * (price.scatter * weights * relative)[:, None] / (weights @ membership)
    return influence.T @ influence


def _tails(price_gap: float, standard_error: float) -> tuple[float, float]:
    """The chances that the truth lies below an interval, and above it.

    They depend on the price alone, and not on the claims, so the interval keeps its level.
    """
    if price_gap > _CLEAR * standard_error:
        return _TAIL_OF_THE_DEARER_GROUP, _TAIL_OF_THE_CHEAPER_GROUP
    if price_gap < -_CLEAR * standard_error:
        return _TAIL_OF_THE_CHEAPER_GROUP, _TAIL_OF_THE_DEARER_GROUP
    return (1 - LEVEL) / 2, (1 - LEVEL) / 2
