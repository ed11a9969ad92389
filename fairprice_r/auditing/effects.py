"""An estimated gap between two groups' prices, and the rules that both estimators share."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from fairprice_r.record import Floats
from fairprice_r.stats.intervals import critical_value

LEVEL = 0.99
# Smaller effects raise no alarm, however certain they are.
LEAST_DIRECT = 0.01
LEAST_PROXY = 0.005


@dataclass(frozen=True, kw_only=True)
class Effect:
    """How much more `group` pays than `other`, as a share. The fields are columns of the page."""

    group: str
    other: str
    size: float
    low: float
    high: float
    found: bool
    """Whether it is large and certain enough to be a finding."""
    among: str | None = None
    """The policies that it holds for, if not all."""


def pairwise_critical_value(group_count: int, searches: int = 1) -> float:
    """The z at which the intervals of all pairs of groups, in all searches, hold at once."""
    return critical_value(LEVEL, comparisons=comb(group_count, 2) * searches)


def ordered_pairs(values: Floats) -> Iterable[tuple[int, int]]:
    """Every two groups, the one with the higher value first."""
    descending = np.argsort(-values, kind="stable")
    return combinations(descending.tolist(), 2)


def clearest(effects: list[Effect]) -> Effect:
    """The finding whose interval starts highest; or if there is none, the largest effect.

    The largest may be a small group's noise, and must not hide one that is certain.
    """
    findings = [effect for effect in effects if effect.found]
    if findings:
        return max(findings, key=lambda effect: effect.low)
    return max(effects, key=lambda effect: effect.size)
