"""An estimated gap between two groups' prices, and its verdict against a tolerance."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Literal, Self, TypeAlias

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.record import Floats

Verdict: TypeAlias = Literal["above", "within", "undecided", "not checked"]

LEVEL = 0.99


@dataclass(frozen=True)
class Tolerance:
    """The largest effects that raise no alarm, as shares of the price."""

    direct: float = 0.01
    """For an effect that is estimated, as that of a price from another system is."""
    known_direct: float = 0.0
    """For a tariff's own premiums, which are simply priced again in each group."""
    proxy: float = 0.005

    @classmethod
    def of(cls, given: float | Mapping[str, float] | None) -> Self:
        """From one number for both kinds of effect, or a number for "direct", "proxy" or each."""
        if given is None:
            return cls()
        limits = dict(given) if isinstance(given, Mapping) else {"direct": given, "proxy": given}
        for kind, limit in limits.items():
            if kind not in ("direct", "proxy"):
                raise InputError(f"`tolerance` is for direct or proxy, not {kind!r}. Name either.")
            if isinstance(limit, bool) or not isinstance(limit, Real) or not 0 <= limit < 1:
                raise InputError(
                    f"`tolerance` is a share from 0 to below 1, not {limit!r}. For two per cent, "
                    "give 0.02."
                )
        if "direct" in limits:
            limits["known_direct"] = limits["direct"]
        return cls(**{kind: float(limit) for kind, limit in limits.items()})


@dataclass(frozen=True, kw_only=True)
class Effect:
    """How much more `group` pays than `other`, as a share. The fields are columns of the page."""

    group: str
    other: str
    size: float
    low: float
    high: float
    found: bool
    """Whether the whole interval lies above the tolerance."""
    among: str | None = None
    """The policies that it holds for, if not all."""
    level: float
    tolerance: float
    verdict: Verdict
    rows_needed: int | None = None
    """If it is undecided, about how many policies in all would settle it."""

    @classmethod
    def judged(
        cls,
        groups: tuple[str, str],
        size: float,
        interval: tuple[float, float],
        *,
        level: float,
        tolerance: float,
        rows: int,
    ) -> Self:
        """An estimate of 0 or more, from this many rows, with its verdict."""
        low, high = interval
        verdict: Verdict = "undecided"
        if low > tolerance:
            verdict = "above"
        elif -tolerance <= low and high <= tolerance:
            verdict = "within"
        return cls(
            group=groups[0],
            other=groups[1],
            size=float(size),
            low=float(low),
            high=float(high),
            found=verdict == "above",
            level=level,
            tolerance=tolerance,
            verdict=verdict,
            rows_needed=_rows_needed(size, interval, tolerance, rows)
            if verdict == "undecided"
            else None,
        )

    @classmethod
    def unknown(cls, groups: tuple[str, str], tolerance: float) -> Self:
        """For two groups that cannot be compared at all."""
        unbounded = (-math.inf, math.inf)
        return cls.judged(groups, math.nan, unbounded, level=LEVEL, tolerance=tolerance, rows=0)

    @property
    def is_unknown(self) -> bool:
        return math.isnan(self.size)

    @property
    def at_most(self) -> float:
        """The largest effect in the interval, against either group."""
        return max(self.high, -self.low)


def _rows_needed(
    size: float, interval: tuple[float, float], tolerance: float, rows: int
) -> int | None:
    """The rows at which the interval would just clear the tolerance, if the estimate held.

    An interval narrows with the square root of the rows. The result has two significant digits.
    """
    low, high = interval
    if math.isnan(size) or size == tolerance:
        return None
    if size > tolerance:
        narrowing = (size - low) / (size - tolerance)
    else:
        narrowing = max((high - size) / (tolerance - size), (size - low) / (tolerance + size))
    needed = rows * narrowing**2
    unit = 10 ** max(math.floor(math.log10(needed)) - 1, 0)
    return min(math.ceil(needed / unit) * unit, 10**15)


def ordered_pairs(values: Floats) -> Iterable[tuple[int, int]]:
    """Every two groups, the one with the higher value first."""
    descending = np.argsort(-values, kind="stable")
    return combinations(descending.tolist(), 2)


def clearest(effects: list[Effect]) -> Effect:
    """The effect that decides the verdict on them all.

    That is the finding whose interval starts highest, since the largest effect may be a small
    group's noise. With no finding, a price is within the tolerance only if every pair is.
    """
    findings = [effect for effect in effects if effect.found]
    if findings:
        return max(findings, key=lambda effect: effect.low)
    undecided = [effect for effect in effects if effect.verdict != "within"]
    return max(undecided or effects, key=lambda effect: np.nan_to_num(effect.size, nan=-1))
