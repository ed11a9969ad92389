"""Prepared policies as arrays: the form in which models and scorers read them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fairprice_r.expression.factor import Factor, Remembering, Values
from fairprice_r.record import Floats


def to_series(name: str, values: Values) -> pl.Series:
    """Numbers as they are, and a factor as an Enum."""
    if not isinstance(values, Factor):
        return pl.Series(name, values)
    levels = pl.Series([*values.levels, None], dtype=pl.Enum(values.levels))
    positions = np.where(values.codes < 0, len(values.levels), values.codes)
    return levels.gather(positions).alias(name)


@dataclass(frozen=True)
class Rows(Remembering):
    """Columns of numbers or factors by name, all of one size."""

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
        """Some of the rows: by a slice, a mask or their positions."""
        if isinstance(index, slice):
            if index == slice(None):
                return self
            size = len(range(*index.indices(self.size)))
        elif index.dtype == bool:
            size = int(np.count_nonzero(index))
            if size == len(index) == self.size:
                return self
        else:
            size = len(index)
        return Rows({name: values[index] for name, values in self.columns.items()}, size)

    def replace(self, columns: Mapping[str, Values]) -> "Rows":
        return Rows({**self.columns, **columns}, self.size) if columns else self

    def to_frame(self, names: Sequence[str] | None = None) -> pl.DataFrame:
        return pl.DataFrame([to_series(name, self[name]) for name in names or self.columns])
