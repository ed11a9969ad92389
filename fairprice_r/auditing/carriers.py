"""The features through which a proxy effect runs."""

from dataclasses import dataclass

from fairprice_r.auditing.benchmark import Benchmark
from fairprice_r.auditing.effects import Effect
from fairprice_r.auditing.fixed_charge import FixedCharge
from fairprice_r.record import Floats
from fairprice_r.stats.losses import Squared
from fairprice_r.stats.means import means_by_level

_LEAST_SHARE = 1 / 7
_MOST_CARRIERS = 3
# A price lacks a feature if it varies with it by under this share of what the claims do.
_LACKING = 0.1


@dataclass(frozen=True)
class Carrier:
    feature: str
    share: float
    is_lacking: bool
    """Whether the price hardly varies with it, though the claims do."""


def carriers_of(
    effect: Effect, price: Floats, fixed_charge: FixedCharge, benchmark: Benchmark
) -> list[Carrier]:
    """The features that carry most of an effect on all policies, the largest share first.

    The price of the benchmark's rows and the benchmark itself are each fitted as a sum of one term
    for each feature. A feature carries the difference between the gaps that its two terms open
    between the groups.
    """
    in_price = _terms(benchmark, price)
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
            is_lacking=bool(in_price[feature].std() < _LACKING * in_claims[feature].std()),
        )
        for feature in sorted(gaps, key=gaps.__getitem__, reverse=True)[:_MOST_CARRIERS]
        if gaps[feature] > _LEAST_SHARE * total
    ]


def _terms(benchmark: Benchmark, values: Floats) -> dict[str, Floats]:
    """Each feature's term in an additive fit to some values, as a share of their mean."""
    weights = benchmark.weights / benchmark.weights.mean()
    main_effects = benchmark.effect.nuisances.main_effects
    coefficients = main_effects.fit(Squared(), benchmark.relative(values), weights)
    return main_effects.effects(coefficients)
