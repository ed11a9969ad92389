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
    feature: Feature
    points: np.ndarray
    """Positions among a category's levels, or numbers as the model reads them."""
    years: Floats

    @classmethod
    def of(cls, contents: Contents, feature: Feature) -> Self:
        own = pl.DataFrame(contents.tables["exposure"], strict=False).filter(feature=feature.name)
        years = own["years"].cast(pl.Float64).to_numpy()
        if not isinstance(feature, Number):
            return cls(feature, np.arange(len(years)), years)
        numbers = own["number"].cast(pl.Float64).to_numpy()
        return cls(feature, np.log(numbers) if feature.steps.log else numbers, years)

    @property
    def name(self) -> str:
        return self.feature.name

    @property
    def is_number(self) -> bool:
        return isinstance(self.feature, Number)

    @property
    def shown(self) -> pl.Series:
        """The points as they stand in raw data."""
        if not isinstance(self.feature, Number):
            return pl.Series(self.name, self.feature.levels).gather(self.points)
        if not self.feature.steps.log:
            return pl.Series(self.name, self.points)
        return pl.Series(self.name, np.exp(self.points)).round_sig_figs(13)

    @property
    def has_gaps(self) -> bool:
        """Whether policies can lie between the points."""
        return self.is_number and not (np.diff(self.shown.to_numpy()) == 1).all()

    def at(self, points: Floats) -> Self:
        """The same feature at other numbers. Those that it had keep their exposure."""
        years = dict(zip(self.points, self.years, strict=True))
        return replace(self, points=points, years=np.array([years.get(p, np.nan) for p in points]))

    def take(self, index: Integers) -> Self:
        return replace(self, points=self.points[index], years=self.years[index])

    def values(self, index: Integers) -> Values:
        points = self.points[index]
        return points if isinstance(self.feature, Number) else Factor(points, self.feature.levels)

    def columns(self, index: Integers, suffix: str = "") -> list[pl.Series]:
        shown, blank = self.shown.gather(index), [None] * len(index)
        return [
            pl.Series(f"feature{suffix}", [self.name] * len(index), pl.String),
            pl.Series(f"level{suffix}", blank if self.is_number else shown, pl.String),
            pl.Series(f"number{suffix}", shown if self.is_number else blank, pl.Float64),
        ]


def cells(axes: Sequence[Axis]) -> Integers:
    """Every combination of the axes' points: a line of positions for each, the last fastest."""
    return np.indices([len(axis.points) for axis in axes]).reshape(len(axes), -1)


def base_axes(contents: Contents) -> dict[str, Axis]:
    """Each feature at one point: its reference level, or its median by exposure."""
    base, groups = {}, contents.groups
    first_group = groups.variants(1, groups.typical_points()[:1])[0]
    for feature in contents.features:
        axis, own = Axis.of(contents, feature), first_group.get(feature.name)
        if isinstance(own, Factor):
            place = own.codes[0]
        else:
            place = axis.years.cumsum().searchsorted(axis.years.sum() / 2) if axis.is_number else 0
        base[feature.name] = axis.take(np.array([place]))
    return base


def grid(base: dict[str, Axis], axes: Sequence[Axis]) -> Rows:
    """The base policy, at every combination of the axes' points."""
    places = cells(axes) if axes else np.zeros((0, 1), dtype=np.intp)
    first = np.zeros(places.shape[1], dtype=np.intp)
    columns = {name: axis.values(first) for name, axis in base.items()}
    columns |= {axis.name: axis.values(place) for axis, place in zip(axes, places, strict=True)}
    return Rows(columns, len(first))
