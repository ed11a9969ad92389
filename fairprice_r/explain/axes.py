"""The values over which a feature is varied, and the base policy that the others stay at."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fairprice_r.data.features import Feature, Number
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff.contents import Contents


@dataclass(frozen=True)
class Axis:
    """One feature, and the values at which to price it."""

    feature: Feature
    points: np.ndarray
    """Positions among a category's levels, or numbers as the model reads them."""
    years: Floats
    """The training exposure at each point."""
    has_data: bool = True
    """False for a model that was imported with none. Each point's `years` are then 1."""

    @classmethod
    def of(cls, contents: Contents, feature: Feature) -> Self:
        """The feature at the values for which the tariff has recorded its exposure."""
        exposure = pl.DataFrame(contents.tables["exposure"], strict=False)
        exposure = exposure.filter(feature=feature.name)
        years = exposure["years"].cast(pl.Float64).to_numpy()
        if not isinstance(feature, Number):
            return cls(feature, np.arange(len(years)), years, contents.has_data)
        numbers = exposure["number"].cast(pl.Float64).to_numpy()
        points = np.log(numbers) if feature.steps.log else numbers
        return cls(feature, points, years, contents.has_data)

    @property
    def name(self) -> str:
        return self.feature.name

    @property
    def is_number(self) -> bool:
        return isinstance(self.feature, Number)

    @property
    def shown(self) -> pl.Series:
        """The points as in raw data. It has no name, as polars reads some names as patterns."""
        if not isinstance(self.feature, Number):
            return pl.Series(self.feature.levels).gather(self.points)
        if not self.feature.steps.log:
            return pl.Series(self.points)
        return pl.Series(np.exp(self.points)).round_sig_figs(13)

    @property
    def has_gaps(self) -> bool:
        """Whether policies can lie between the points."""
        if not self.is_number or self.feature.is_fixed:
            return False
        return not (self.has_data and (np.diff(self.shown.to_numpy()) == 1).all())

    def at(self, points: Floats) -> Self:
        """The same feature at other numbers. Those that it had keep their exposure."""
        years = dict(zip(self.points, self.years, strict=True))
        return replace(self, points=points, years=np.array([years.get(p, np.nan) for p in points]))

    def take(self, index: Integers) -> Self:
        return replace(self, points=self.points[index], years=self.years[index])

    def values(self, index: Integers) -> Values:
        """The points at these positions, as a model reads them."""
        points = self.points[index]
        if isinstance(self.feature, Number):
            return points
        return Factor(points, self.feature.levels, self.feature.ordered)

    def columns(self, index: Integers, suffix: str = "") -> list[pl.Series]:
        """The points at these positions, as a table's `feature`, `level` and `number`."""
        shown = self.shown.gather(index)
        blank = [None] * len(index)
        return [
            pl.Series(f"feature{suffix}", [self.name] * len(index), pl.String),
            pl.Series(f"level{suffix}", blank if self.is_number else shown, pl.String),
            pl.Series(f"number{suffix}", shown if self.is_number else blank, pl.Float64),
        ]


def cells(axes: Sequence[Axis]) -> Integers:
    """Every combination of the axes' points: a row of positions for each axis, the last fastest."""
    return np.indices([len(axis.points) for axis in axes]).reshape(len(axes), -1)


def base_axes(contents: Contents) -> dict[str, Axis]:
    """The base policy: each feature at its reference level, or at its median by exposure."""
    groups = contents.groups
    first_group = groups.variants(1, groups.typical_points()[:1])[0]
    base = {}
    for feature in contents.features:
        axis = Axis.of(contents, feature)
        protected_level = first_group.get(feature.name)
        if isinstance(protected_level, Factor):
            position = protected_level.codes[0]
        elif axis.is_number:
            position = axis.years.cumsum().searchsorted(axis.years.sum() / 2)
        else:
            position = 0
        base[feature.name] = axis.take(np.array([position]))
    return base


def grid(base: dict[str, Axis], axes: Sequence[Axis]) -> Rows:
    """The base policy, at every combination of the axes' points."""
    positions = cells(axes) if axes else np.zeros((0, 1), dtype=np.intp)
    size = positions.shape[1]
    at_base = np.zeros(size, dtype=np.intp)
    columns = {name: axis.values(at_base) for name, axis in base.items()}
    for axis, index in zip(axes, positions, strict=True):
        columns[axis.name] = axis.values(index)
    return Rows(columns, size)
