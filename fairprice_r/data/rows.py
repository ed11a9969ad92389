"""Prepared policies as arrays: the form in which models and scorers read them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import polars as pl

from fairprice_r.record import Floats, Integers


@dataclass(frozen=True)
class Factor:
    """A category per row, as a position in `levels`; -1 where there is none."""

    codes: Integers
    levels: tuple[str, ...]

    def __getitem__(self, index: np.ndarray | slice) -> "Factor":
        return Factor(self.codes[index], self.levels)

    def codes_in(self, levels: tuple[str, ...]) -> Integers:
        """Each row's position in another list of levels; -1 where it is not there."""
        if levels == self.levels:
            return self.codes
        position = {level: i for i, level in enumerate(levels)}
        return np.array([*(position.get(level, -1) for level in self.levels), -1])[self.codes]

    def counts(self, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.codes, weights, minlength=len(self.levels))

    def observed(self) -> "Factor":
        """The same rows without the levels that none of them has."""
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        levels = tuple(level for level, n in zip(self.levels, counts, strict=True) if n)
        return Factor(self.codes_in(levels), levels)


def crossed(factors: Sequence[Factor]) -> Factor:
    """The combinations that occur, in the order of the first factor, then the second, ..."""
    first, *others = factors
    for other in others:
        cells, codes = np.unique(first.codes * len(other.levels) + other.codes, return_inverse=True)
        pairs = (divmod(cell, len(other.levels)) for cell in cells)
        first = Factor(codes, tuple(f"{first.levels[i]}, {other.levels[j]}" for i, j in pairs))
    return first


Values: TypeAlias = Floats | Factor


def to_series(name: str, values: Values) -> pl.Series:
    if not isinstance(values, Factor):
        return pl.Series(name, values)
    levels = pl.Series(name, [*values.levels, None], dtype=pl.Enum(values.levels))
    return levels.gather(np.where(values.codes < 0, len(values.levels), values.codes))


@dataclass(frozen=True)
class Rows:
    columns: Mapping[str, Values]
    size: int

    def __getitem__(self, name: str) -> Values:
        return self.columns[name]

    def numbers(self, name: str) -> Floats:
        values = self.columns[name]
        if isinstance(values, Factor):
            raise TypeError(f"{name} is not a number")
        return values

    def factor(self, name: str) -> Factor:
        values = self.columns[name]
        if not isinstance(values, Factor):
            raise TypeError(f"{name} is not a category")
        return values

    def take(self, index: np.ndarray | slice) -> "Rows":
        if isinstance(index, slice):
            size = len(range(*index.indices(self.size)))
        else:
            size = int(index.sum()) if index.dtype == bool else len(index)
        return Rows({name: values[index] for name, values in self.columns.items()}, size)

    def replace(self, columns: Mapping[str, Values]) -> "Rows":
        return Rows({**self.columns, **columns}, self.size)

    def to_frame(self, names: Sequence[str] | None = None) -> pl.DataFrame:
        return pl.DataFrame([to_series(name, self[name]) for name in names or self.columns])
