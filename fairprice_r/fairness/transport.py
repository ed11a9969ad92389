"""Moves each group's prices, rank for rank, to the Wasserstein barycentre of all groups'."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.fairness.premium import LearningContext
from fairprice_r.record import FloatArray, Floats, Record

_KNOTS = 1000


class _Map(Record):
    before: FloatArray
    after: FloatArray

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.before.shape != self.after.shape or (np.diff(self.before, prepend=0) <= 0).any():
            raise ValueError("a transport map's prices do not rise")
        return self


class Transport(Record):
    maps: tuple[_Map, ...]
    strength: float = Field(ge=0, le=1)

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        """A price goes to the mean of the barycentre over the ranks that it occupies.

        Policies with one price thus keep one price, and the total does not change.
        """
        rates = context.models["best_estimate"].rate(context.rows)
        group, weights, shares = context.membership.codes(), context.weights(), context.shares()
        steps = []
        for code in range(len(shares)):
            prices, which = np.unique(rates[group == code], return_inverse=True)
            sizes = np.bincount(which, weights[group == code]) / weights[group == code].sum()
            steps.append(
                (prices, np.append(0, sizes.cumsum()), np.append(0, (prices * sizes).cumsum()))
            )
        maps = []
        for prices, ranks, _ in steps:
            knots = _knots(prices, ranks)
            ends = np.array([ranks[knots], np.maximum(ranks[knots + 1], ranks[knots] + 1e-9)])
            ends -= np.maximum(ends[1] - ranks[-1], 0)
            areas = sum(
                s * np.interp(ends, u, area) for s, (_, u, area) in zip(shares, steps, strict=True)
            )
            after = np.maximum.accumulate(np.diff(areas, axis=0)[0] / (ends[1] - ends[0]))
            maps.append(_Map(before=prices[knots], after=after))
        return cls(maps=tuple(maps), strength=context.options.corrective_strength)

    def move(self, rates: Floats, group: int) -> Floats:
        """Linear between the knots, and in proportion beyond them."""
        own = self.maps[group]
        inside = np.clip(rates, own.before[0], own.before[-1])
        moved = np.interp(inside, own.before, own.after) * (rates / inside)
        return rates + self.strength * (moved - rates)


def _knots(prices: Floats, ranks: Floats) -> np.ndarray:
    """Which prices to keep: evenly by rank, and evenly by size so that the tails are there too."""
    if len(prices) <= 2 * _KNOTS:
        return np.arange(len(prices))
    by_rank = ranks[1:].searchsorted(np.linspace(0, 1, _KNOTS))
    by_size = prices.searchsorted(np.geomspace(prices[0], prices[-1], _KNOTS))
    return np.unique(np.minimum(np.append(by_rank, by_size), len(prices) - 1))
