"""The two kinds of value that an expression has on some rows: numbers, or a factor."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fairprice_r.record import Floats, Integers


@dataclass(frozen=True)
class Factor:
    """A category per row, as a position in `levels`; -1 where there is none."""

    codes: Integers
    levels: tuple[str, ...]
    ordered: bool = False
    """Whether it is one of R's ordered factors."""

    def __getitem__(self, index: np.ndarray | slice) -> "Factor":
        return replace(self, codes=self.codes[index])

    def codes_in(self, levels: tuple[str, ...]) -> Integers:
        """Each row's position in another list of levels; -1 where it is not there."""
        if levels == self.levels:
            return self.codes
        position = {level: i for i, level in enumerate(levels)}
        new_codes = [position.get(level, -1) for level in self.levels]
        return np.array([*new_codes, -1])[self.codes]

    def per_row(self, by_level: ArrayLike, if_missing: float) -> Floats:
        """Each row's number, given a number for each level."""
        # The code -1 picks the last entry.
        return np.append(by_level, float(if_missing))[self.codes]

    def counts(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The number of rows, or their total weight, in each level."""
        return np.bincount(self.codes + 1, weights, minlength=len(self.levels) + 1)[1:]

    def observed(self) -> "Factor":
        """The same rows without the levels that none of them has."""
        levels = self._observed_levels
        if levels == self.levels:
            return self
        return replace(self, codes=self.codes_in(levels), levels=levels)

    @cached_property
    def _observed_levels(self) -> tuple[str, ...]:
        counts = self.counts()
        return tuple(level for level, count in zip(self.levels, counts, strict=True) if count)


def crossed(factors: Sequence[Factor]) -> Factor:
    """The combinations that occur, in the order of the first factor, then the second, ..."""
    result, *others = factors
    for other in others:
        width = len(other.levels)
        combinations, codes = np.unique(result.codes * width + other.codes, return_inverse=True)
        pairs = (divmod(combination, width) for combination in combinations)
        result = Factor(codes, tuple(f"{result.levels[i]}, {other.levels[j]}" for i, j in pairs))
    return result


Values: TypeAlias = Floats | Factor


class Columns(Protocol):
    """What an expression is evaluated on."""

    def __getitem__(self, name: str, /) -> Values: ...


@dataclass(frozen=True)
class Remembering:
    """Columns that never change, so that each expression is evaluated on them only once."""

    evaluated: dict[str, Values] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
