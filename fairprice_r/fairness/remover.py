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
    """Gives one feature the same distribution in every group, keeping ranks within each.

    With F_d the feature's distribution function in group d, a value x of rank u = F_d(x) becomes
    (1 - strength) F_d^-1(u) + strength * target(u). Ranks are rounded to an even grid of up to 101
    points. Both arrays have a line per group.
    """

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
        group_sizes: Integers | None = None,
    ) -> Self:
        """The target is the median of the groups' quantiles.

        Given `group_sizes`, it is their mean with those weights (Doumont 2024).
        """
        values = scale.numbers(rows)
        samples = sorted_by_group(values, group, len(labels))
        points = grid_size(scale.feature, samples, labels)
        quantiles = np.array([_quantiles(sample, points) for sample in samples])
        if group_sizes is None:
            target = np.median(quantiles, axis=0)
        else:
            target = group_sizes @ quantiles / group_sizes.sum()
        grid = _to_15_digits((1 - strength) * quantiles + strength * target)
        cuts = np.array([_cuts(sample, points) for sample in samples])
        remover = cls(scale=scale, cuts=cuts, grid=grid)
        # A later policy can fall on a grid point that no training row took, and a model fitted on
        # the repaired rows has no price for a level that they lack.
        repaired = remover._look_up(values, group)
        return remover.replace(grid=scale.snap(grid, among=repaired))

    @property
    def columns(self) -> frozenset[str]:
        return frozenset({self.scale.feature})

    def apply(self, rows: Rows, group: Integers) -> dict[str, Values]:
        """The repaired feature. A row with no group or no value gets none."""
        repaired = self._look_up(self.scale.numbers(rows), group)
        return {self.scale.feature: self.scale.values(repaired, rows)}

    @cached_property
    def cuts_as_seen(self) -> Floats:
        """Release 1 saved a 32-bit 1.2 as 1.2000000477, which today's 1.2 must still reach."""
        with np.errstate(over="ignore"):
            as_float32 = self.cuts.astype(np.float32)
        were_32_bit = (as_float32 == self.cuts).all() and any(map(is_widened, self.cuts.ravel()))
        if not were_32_bit:
            return self.cuts
        return np.minimum(self.cuts, as_seen(as_float32.ravel()).reshape(self.cuts.shape))

    def _look_up(self, values: Floats, group: Integers) -> Floats:
        repaired = np.full(len(values), np.nan)
        known = ~np.isnan(values)
        for code, (cuts, grid) in enumerate(zip(self.cuts_as_seen, self.grid, strict=True)):
            members = np.flatnonzero(known & (group == code))
            repaired[members] = grid[cuts.searchsorted(values[members], side="right")]
        return repaired


class ConditionalRemover(Record):
    """Doumont's (2024) variant, with one remover for each side of the feature's median.

    Each weights the groups' quantiles by the groups' shares of the rows on its side.
    """

    kind: Literal["conditional"] = "conditional"
    median: float
    lower: Remover
    upper: Remover

    @classmethod
    def learn(
        cls, scale: Scale, rows: Rows, group: Integers, labels: Sequence[str], strength: float
    ) -> Self:
        values = scale.numbers(rows)
        median = float(np.median(values))
        lower_sizes = np.bincount(group[values <= median], minlength=len(labels))
        upper_sizes = np.bincount(group[values > median], minlength=len(labels))
        if not upper_sizes.any():
            upper_sizes = lower_sizes
        lower = Remover.learn(scale, rows, group, labels, strength, lower_sizes)
        upper = Remover.learn(scale, rows, group, labels, strength, upper_sizes)
        remover = cls(median=median, lower=lower, upper=upper)
        # As in `Remover.learn`, but the model sees only the levels that the two give together.
        repaired = scale.numbers(rows.replace(remover.apply(rows, group)))
        return remover.replace(
            lower=lower.replace(grid=scale.snap(lower.grid, among=repaired)),
            upper=upper.replace(grid=scale.snap(upper.grid, among=repaired)),
        )

    @property
    def columns(self) -> frozenset[str]:
        return self.lower.columns

    def apply(self, rows: Rows, group: Integers) -> dict[str, Values]:
        scale = self.lower.scale
        values = scale.numbers(rows)
        by_lower = self.lower._look_up(values, group)
        by_upper = self.upper._look_up(values, group)
        repaired = np.where(values <= self.median, by_lower, by_upper)
        return {scale.feature: scale.values(repaired, rows)}


def sorted_by_group(values: Floats, group: Integers, count: int) -> list[Floats]:
    """Each group's values, sorted."""
    return [np.sort(values[group == code]) for code in range(count)]


def grid_size(feature: str, samples: Sequence[Floats], labels: Sequence[str]) -> int:
    """The fewest distinct values in any group, up to 101."""
    distinct = _count_distinct(samples)
    constant = [f'"{label}"' for label, count in zip(labels, distinct, strict=True) if count < 2]
    if constant:
        raise InputError(
            f"A repair ranks values within each protected group, so it needs two distinct values "
            f"in each, but {feature} has only one in {listing(constant, 5)}. Merge small groups, "
            f"or leave {feature} unrepaired."
        )
    return min(*distinct, MOST_POINTS)


def warn_of_collapse(
    feature: str, before: Floats, after: Floats, group: Integers, labels: Sequence[str]
) -> None:
    """Warn if a repair has merged values until no group has ten left."""
    distinct_before = _count_distinct(sorted_by_group(before, group, len(labels)))
    distinct_after = _count_distinct(sorted_by_group(after, group, len(labels)))
    enough = min(FEW_VALUES, max(distinct_before))
    if max(distinct_after) >= enough:
        return
    fewest = min(distinct_before)
    if fewest < enough:
        coarsest = labels[distinct_before.index(fewest)]
        cause = f'The group "{coarsest}" has only {fewest}, which sets the grid.'
    else:
        cause = "Rows that tie all get one grid point."
    warn(
        f"The repair collapses {feature} from up to {max(distinct_before):,} distinct values in a "
        f"group to {max(distinct_after)}. {cause} Merge small groups, repair a finer version of "
        f"{feature}, or leave it unrepaired."
    )


def _count_distinct(samples: Sequence[Floats]) -> list[int]:
    return [len(np.unique(sample)) for sample in samples]


def _to_15_digits(grid: Floats) -> Floats:
    """The significant digits that fairmodels keeps."""
    return np.array([[float(f"{value:.15g}") for value in line] for line in grid])


def _quantiles(sample: Floats, points: int) -> Floats:
    """A sorted sample's quantiles at evenly spaced probabilities.

    They are R's type 7, in R's order of operations: numpy's order moves the digits that are kept.
    """
    probabilities = np.append(np.arange(points - 1) * (1 / (points - 1)), 1.0)
    position = 1 + (len(sample) - 1) * probabilities  # Counted from 1, as in R.
    below = sample[np.floor(position).astype(int) - 1]
    above = sample[np.ceil(position).astype(int) - 1]
    fraction = position % 1
    return np.where(below == above, below, (1 - fraction) * below + fraction * above)


def _cuts(sample: Floats, points: int) -> Floats:
    """For each border between grid points, the least value whose rank in per cent is past it."""
    # R adds up half-steps with 64 significant bits. Up to 200 equal doubles need only 61, so its
    # running sum is exact until it is rounded to a double, just as one multiplication is.
    borders = np.arange(1, 2 * (points - 1), 2) * (100 / (2 * (points - 1)))
    ranks = np.arange(1, len(sample) + 1) / len(sample) * 100
    return sample[ranks.searchsorted(borders, side="right")]
