"""The protected groups: the combinations of protected levels that the training rows have."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from fairprice_r.data.bands import Bands
from fairprice_r.data.membership import Membership
from fairprice_r.data.problems import Problem, find
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats, Integers, Record
from fairprice_r.scoring.scorer import Variants

MOST_GROUPS = 500
_BANDS = 10
# How many slices a group is cut into along each continuous attribute.
_SLICES_OF_ONE_ATTRIBUTE = 10
_SLICES_OF_SEVERAL = 3


class Point(Record):
    """A place at which a group's rate is evaluated. A continuous attribute needs several."""

    group: int = Field(ge=0)
    weight: float = Field(1.0, gt=0, le=1)
    """Its share of its group."""
    numbers: dict[str, float] = {}
    """The value of each continuous attribute."""


class Groups(Record):
    """The groups, numbered from 0. A continuous attribute is cut into bands to make them."""

    levels: dict[str, tuple[str, ...]]
    """Each protected column's levels, or a continuous one's bands."""
    members: tuple[tuple[int, ...], ...]
    """For each group, the position of its level in each column."""
    bands: dict[str, Bands] = {}
    slices: tuple[Point, ...] = ()
    """The points, if an attribute is continuous."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for member in self.members:
            pairs = zip(member, self.levels.values(), strict=True)
            if not all(0 <= code < len(levels) for code, levels in pairs):
                raise ValueError("a group has a level that is not listed")
        return self

    @classmethod
    def learn(cls, rows: Rows, columns: Sequence[str], weights: Floats | None = None) -> Self:
        """The groups that these rows have. `weights` place a continuous attribute's bands."""
        if not columns:
            return cls(levels={}, members=((),))
        if weights is None:
            weights = np.ones(rows.size)
        continuous: dict[str, Floats] = {}
        bands: dict[str, Bands] = {}
        factors: dict[str, Factor] = {}
        for column in columns:
            values = rows[column]
            if isinstance(values, Factor):
                factors[column] = values
            else:
                continuous[column] = values
                bands[column] = Bands.learn(values, weights, _BANDS)
                factors[column] = bands[column].factor(values)
        for column, factor in factors.items():
            seen = factor.observed().levels
            if len(seen) < 2:
                raise InputError(
                    f'A protected column needs two groups or more, but {column} is "{seen[0]}" on '
                    "every training row. Name another column, or fit on the whole portfolio."
                )
        codes = pl.DataFrame({column: factor.codes for column, factor in factors.items()})
        members = sorted(codes.unique().rows())
        if len(members) > MOST_GROUPS:
            raise InputError(
                f"There may be {MOST_GROUPS} protected groups at most, but {' by '.join(columns)} "
                f"makes {len(members):,}. Band or merge the levels in a spec."
            )
        levels = {column: factor.levels for column, factor in factors.items()}
        groups = cls(levels=levels, members=tuple(members), bands=bands)
        if not continuous:
            return groups
        return groups.replace(slices=_slices(groups.of(rows), continuous, weights))

    @classmethod
    def of_levels(cls, column: str, levels: tuple[str, ...]) -> Self:
        """A group for each level of one attribute."""
        return cls(levels={column: levels}, members=tuple((code,) for code in range(len(levels))))

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(self.levels)

    @property
    def labels(self) -> list[str]:
        """Each group's name: its levels, joined by commas. With no column there is one."""
        if not self.levels:
            return ["all"]
        labels = []
        for member in self.members:
            pairs = zip(self.levels.values(), member, strict=True)
            labels.append(", ".join(levels[code] for levels, code in pairs))
        return labels

    @cached_property
    def points(self) -> tuple[Point, ...]:
        """Where rates are evaluated: at the slices if there are any, else once for each group."""
        return self.slices or tuple(Point(group=group) for group in range(len(self.members)))

    def typical_points(self) -> list[Point]:
        """One point of each group: the middle one."""
        typical = []
        for group in range(len(self.members)):
            points = [point for point in self.points if point.group == group]
            typical.append(points[len(points) // 2])
        return typical

    def codes(self, rows: Rows) -> list[Integers]:
        """Each row's level in each column; -1 where it is not known."""
        codes = []
        for column, levels in self.levels.items():
            if column in self.bands:
                codes.append(self.bands[column].codes(rows.numbers(column)))
            else:
                codes.append(rows.factor(column).codes_in(levels))
        return codes

    def of(self, rows: Rows) -> Integers:
        """Each row's group; -1 for a combination that the training rows lacked."""
        column_codes = self.codes(rows)
        groups = np.full(rows.size, -1)
        for group, member in enumerate(self.members):
            matches = [codes == code for codes, code in zip(column_codes, member, strict=True)]
            groups[np.all(matches, axis=0)] = group
        return groups

    def membership(self, rows: Rows) -> Membership:
        """Each row's weight in each group: 1 in its own, and 0 in the others."""
        return Membership.of_codes(self.of(rows), len(self.members))

    def repeated(self, rows: Rows, membership: Membership) -> Rows:
        """Each policy once in every group that it may be in, as a membership lists them."""
        ((column, levels),) = self.levels.items()
        return rows.take(membership.policies).replace({column: Factor(membership.groups, levels)})

    def problems(self, rows: Rows) -> list[Problem]:
        """The rows that are in no group."""
        if not self.levels:
            return []
        columns = zip(self.levels.items(), self.codes(rows), strict=True)
        row_levels = pl.DataFrame(
            [to_series(column, Factor(codes, levels)) for (column, levels), codes in columns]
        )
        return find(
            " by ".join(self.levels),
            "has a combination that no training row had",
            self.of(rows) < 0,
            row_levels.select(pl.concat_str(pl.all(), separator=", ")).to_series(),
            f"Known groups: {listing((f'({label})' for label in self.labels), 25)}.",
        )

    def variants(self, size: int, points: Sequence[Point] | None = None) -> Variants:
        """For each point, the protected columns as if every row were there."""
        return [self._columns_at(point, size) for point in points or self.points]

    def _columns_at(self, point: Point, size: int) -> dict[str, Values]:
        columns: dict[str, Values] = {}
        for column, code in zip(self.levels, self.members[point.group], strict=True):
            if column in self.bands:
                columns[column] = np.broadcast_to(point.numbers[column], size)
            else:
                columns[column] = Factor(np.broadcast_to(np.intp(code), size), self.levels[column])
        return columns


def _slices(group: Integers, continuous: dict[str, Floats], weights: Floats) -> tuple[Point, ...]:
    """Cut each group finer, and take each slice's mean. Whole-year ages mostly get a point each."""
    points = []
    for code in range(group.max() + 1):
        members = group == code
        group_weights = weights[members]
        group_values = {column: values[members] for column, values in continuous.items()}
        slice_codes = _slice_codes(group_values, group_weights)
        for slice_code in np.unique(slice_codes):
            inside = slice_codes == slice_code
            means = {
                column: _rounded_mean(values[inside], group_weights[inside])
                for column, values in group_values.items()
            }
            share = group_weights[inside].sum() / group_weights.sum()
            points.append(Point(group=code, weight=min(share, 1), numbers=means))
    return tuple(points)


def _slice_codes(continuous: dict[str, Floats], weights: Floats) -> Integers:
    """Each row's slice: a number for its combination of finer bands."""
    count = _SLICES_OF_ONE_ATTRIBUTE if len(continuous) == 1 else _SLICES_OF_SEVERAL
    codes: Integers = np.zeros(len(weights), dtype=np.intp)
    for values in continuous.values():
        codes = codes * count + Bands.learn(values, weights, count).codes(values)
    return codes


def _rounded_mean(values: Floats, weights: Floats) -> float:
    """Rounding keeps a single value exact, and so on its own side of a tree's threshold."""
    return float(f"{np.average(values, weights=weights):.12g}")
