"""Moves each group's prices, rank for rank, to the Wasserstein barycentre of all groups'.

With F_d the distribution function of group d's prices, the barycentre's quantile function is
Q(u) = sum over d of P*(d) F_d^-1(u), and the group's transport map is T_d(p) = Q(F_d(p)).

Policies with one price occupy a range of ranks, and get the mean of Q over that range. So they
keep one price, and with the groups' true shares the portfolio's total does not change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.fairness.premium import LearningContext, average_over_groups
from fairprice_r.record import FloatArray, Floats, Integers, Record

_KNOTS = 1000
# A mean over a narrower range of ranks would be lost in rounding.
_NARROWEST_RANGE = 1e-9


class _Map(Record):
    """One group's transport map, as the prices at its knots."""

    before: FloatArray
    after: FloatArray

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_rising = (np.diff(self.before, prepend=0) > 0).all()
        if self.before.shape != self.after.shape or not is_rising:
            raise ValueError("a transport map's prices do not rise")
        return self


class Transport(Record):
    """A map for each group, and the share of the way that prices are moved."""

    maps: tuple[_Map, ...]
    strength: float = Field(ge=0, le=1)

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        """Learn the maps from the best estimates of the training rows."""
        rates = context.models["best_estimate"].rate(context.rows)
        group = context.membership.codes()
        weights = context.weights()
        shares = context.shares()
        distributions = [
            _Distribution.of(rates[group == code], weights[group == code])
            for code in range(len(shares))
        ]
        maps = [_map_to_barycentre(source, distributions, shares) for source in distributions]
        return cls(maps=tuple(maps), strength=context.options.corrective_strength)

    def move(self, rates: Floats, group: int) -> Floats:
        """Apply a group's map: linear between the knots, and in proportion beyond them."""
        knots = self.maps[group]
        clipped = np.clip(rates, knots.before[0], knots.before[-1])
        moved = np.interp(clipped, knots.before, knots.after) * (rates / clipped)
        return rates + self.strength * (moved - rates)


@dataclass(frozen=True)
class _Distribution:
    """One group's weighted prices. `prices[i]` occupies the ranks `ranks[i]` to `ranks[i + 1]`."""

    prices: Floats
    """The distinct prices, rising."""
    ranks: Floats
    integrals: Floats
    """The integral of the quantile function from 0 to each of `ranks`."""

    @classmethod
    def of(cls, rates: Floats, weights: Floats) -> Self:
        prices, price_of_row = np.unique(rates, return_inverse=True)
        probabilities = np.bincount(price_of_row, weights) / weights.sum()
        return cls(
            prices=prices,
            ranks=np.append(0, probabilities.cumsum()),
            integrals=np.append(0, (prices * probabilities).cumsum()),
        )

    def integral_to(self, ranks: Floats) -> Floats:
        """Exact, since the quantile function is constant between the ranks that are held."""
        return np.interp(ranks, self.ranks, self.integrals)

    def knots(self) -> Integers:
        """Which prices to keep: evenly by rank, and evenly by size to cover the tails too."""
        count = len(self.prices)
        if count <= 2 * _KNOTS:
            return np.arange(count)
        by_rank = self.ranks[1:].searchsorted(np.linspace(0, 1, _KNOTS))
        by_size = self.prices.searchsorted(np.geomspace(self.prices[0], self.prices[-1], _KNOTS))
        return np.unique(np.minimum(np.append(by_rank, by_size), count - 1))


def _map_to_barycentre(
    source: _Distribution, distributions: Sequence[_Distribution], shares: Floats
) -> _Map:
    """Send each knot of `source` to the mean of Q over the ranks that it occupies."""

    def barycentre_integral(ranks: Floats) -> Floats:
        integrals = np.array([distribution.integral_to(ranks) for distribution in distributions])
        return average_over_groups(integrals, shares)

    knots = source.knots()
    start = source.ranks[knots]
    end = np.maximum(source.ranks[knots + 1], start + _NARROWEST_RANGE)
    # A range that was widened past the last rank is moved back inside.
    overshoot = np.maximum(end - source.ranks[-1], 0)
    start = start - overshoot
    end = end - overshoot
    means = (barycentre_integral(end) - barycentre_integral(start)) / (end - start)
    # Rounding must not make a dearer policy cheaper.
    return _Map(before=source.prices[knots], after=np.maximum.accumulate(means))
