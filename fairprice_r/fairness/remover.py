"""The disparate impact remover of Feldman et al. (2015), with the values that fairmodels gives.

fairmodels ranks a value among the rows at hand. Here the ranks become cut points, learnt once, so
that a later policy is repaired the same way whatever policies come with it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from fairprice_r.data.rows import Rows
from fairprice_r.decimals import as_seen, is_widened
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.factor import Values
from fairprice_r.fairness.scale import Scale
from fairprice_r.record import FloatArray, Floats, Integers, Record

MOST_POINTS = 101
FEW_VALUES = 10


class Remover(Record):
    """One feature's repair. Both arrays have a line per group."""

    kind: Literal["disparate_impact"] = "disparate_impact"
    scale: Scale
    cuts: FloatArray
    """The least value that gets each grid point but the first."""
    grid: FloatArray
    """The repaired values."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.grid.ndim != 2 or self.cuts.shape != self.grid[:, 1:].shape:
            raise ValueError("a repair's cut points do not match its grid")
        return self

    @classmethod
    def learn(
        cls,
        scale: Scale,
        rows: Rows,
        group: Integers,
        labels: Sequence[str],
        strength: float,
        among: Integers | None = None,
    ) -> Self:
        """The target is the groups' median; or their mean, weighted by their rows in `among`."""
        samples = by_group(scale.numbers(rows), group, len(labels))
        points = grid_size(scale.feature, samples, labels)
        own = np.array([_quantiles(sample, points) for sample in samples])
        target = (
            np.median(own, axis=0)
            if among is None
            else np.bincount(among, minlength=len(own)) @ own / len(among)
        )
        grid = (1 - strength) * own + strength * target
        grid = np.array([[float(f"{value:.15g}") for value in line] for line in grid])
        cuts = np.array([_cuts(sample, points) for sample in samples])
        remover = cls(scale=scale, cuts=cuts, grid=grid)
        # A later policy can fall on a grid point that no training row took, and a model fitted on
        # the repaired rows has no price for a level that they lack.
        taken = remover._look_up(scale.numbers(rows), group)
        return remover.replace(grid=scale.snap(grid, among=taken))

    @property
    def columns(self) -> frozenset[str]:
        return frozenset({self.scale.feature})

    def apply(self, rows: Rows, group: Integers) -> dict[str, Values]:
        """The repaired feature. A row with no group or no value gets none."""
        repaired = self._look_up(self.scale.numbers(rows), group)
        return {self.scale.feature: self.scale.values(repaired, rows)}

    @cached_property
    def _cuts_as_seen(self) -> Floats:
        """Release 1 saved a 32-bit 1.2 as 1.2000000477, which today's 1.2 must still reach."""
        with np.errstate(over="ignore"):
            narrow = self.cuts.astype(np.float32)
        if (narrow != self.cuts).any() or not any(map(is_widened, self.cuts.ravel())):
            return self.cuts
        return np.minimum(self.cuts, as_seen(narrow.ravel()).reshape(narrow.shape))

    def _look_up(self, values: Floats, group: Integers) -> Floats:
        repaired, known = np.full(len(values), np.nan), ~np.isnan(values)
        for code, (cuts, grid) in enumerate(zip(self._cuts_as_seen, self.grid, strict=True)):
            members = np.flatnonzero(known & (group == code))
            repaired[members] = grid[cuts.searchsorted(values[members], side="right")]
        return repaired


class ConditionalRemover(Record):
    """Doumont's variant: the groups' weights are their shares on the value's side of the median."""

    kind: Literal["conditional"] = "conditional"
    median: float
    lower: Remover
    upper: Remover

    @classmethod
    def learn(
        cls, scale: Scale, rows: Rows, group: Integers, labels: Sequence[str], strength: float
    ) -> Self:
        values = scale.numbers(rows)
        low = values <= (median := float(np.median(values)))
        sides = (group[side if side.any() else low] for side in (low, ~low))
        lower, upper = (Remover.learn(scale, rows, group, labels, strength, side) for side in sides)
        both = cls(median=median, lower=lower, upper=upper)
        taken = scale.numbers(rows.replace(both.apply(rows, group)))
        lower, upper = (
            side.replace(grid=scale.snap(side.grid, among=taken)) for side in (lower, upper)
        )
        return both.replace(lower=lower, upper=upper)

    @property
    def columns(self) -> frozenset[str]:
        return self.lower.columns

    def apply(self, rows: Rows, group: Integers) -> dict[str, Values]:
        scale = self.lower.scale
        values = scale.numbers(rows)
        sides = (side._look_up(values, group) for side in (self.lower, self.upper))
        return {scale.feature: scale.values(np.where(values <= self.median, *sides), rows)}


def by_group(values: Floats, group: Integers, count: int) -> list[Floats]:
    """Each group's values, sorted."""
    return [np.sort(values[group == code]) for code in range(count)]


def grid_size(feature: str, samples: Sequence[Floats], labels: Sequence[str]) -> int:
    """The fewest distinct values in any group, up to 101."""
    distinct = _distinct(samples)
    if flat := [f'"{label}"' for label, n in zip(labels, distinct, strict=True) if n < 2]:
        raise InputError(
            f"A repair ranks values within each protected group, so it needs two distinct values "
            f"in each, but {feature} has only one in {listing(flat, 5)}. Merge small groups, or "
            f"leave {feature} unrepaired."
        )
    return min(*distinct, MOST_POINTS)


def warn_of_collapse(
    feature: str, before: Floats, after: Floats, group: Integers, labels: Sequence[str]
) -> None:
    """Warn if a repair has merged values until no group has ten left."""
    had, left = (_distinct(by_group(values, group, len(labels))) for values in (before, after))
    if max(left) >= min(FEW_VALUES, max(had)):
        return
    cause = "Rows that tie all get one grid point."
    if min(had) < min(FEW_VALUES, max(had)):
        cause = (
            f'The group "{labels[had.index(min(had))]}" has only {min(had)}, which sets the grid.'
        )
    warn(
        f"The repair collapses {feature} from up to {max(had):,} distinct values in a group to "
        f"{max(left)}. {cause} Merge small groups, repair a finer version of {feature}, or leave "
        "it unrepaired."
    )


def _distinct(samples: Sequence[Floats]) -> list[int]:
    return [len(np.unique(sample)) for sample in samples]


def _quantiles(sample: Floats, points: int) -> Floats:
    """Type 7, in R's order of operations: numpy's order moves the digits that are kept."""
    probabilities = np.append(np.arange(points - 1) * (1 / (points - 1)), 1.0)
    place = 1 + (len(sample) - 1) * probabilities
    low, high = (sample[side(place).astype(int) - 1] for side in (np.floor, np.ceil))
    share = place % 1
    return np.where(low == high, low, (1 - share) * low + share * high)


def _cuts(sample: Floats, points: int) -> Floats:
    """For each border between grid points, the least value whose rank in per cent is past it."""
    # R adds up half-steps with 64 significant bits. Up to 200 equal doubles need only 61, so its
    # running sum is exact until it is rounded to a double, just as one multiplication is.
    borders = np.arange(1, 2 * (points - 1), 2) * (100 / (2 * (points - 1)))
    ranks = np.arange(1, len(sample) + 1) / len(sample) * 100
    return sample[ranks.searchsorted(borders, side="right")]
