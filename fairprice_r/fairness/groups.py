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


class Point(Record):
    """A place at which a group's rate is evaluated. A continuous attribute needs several."""

    group: int = Field(ge=0)
    weight: float = Field(1.0, gt=0, le=1)
    """Its share of its group."""
    numbers: dict[str, float] = {}


class Groups(Record):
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
        weights = np.ones(rows.size) if weights is None else weights
        numbers = {c: values for c in columns if not isinstance(values := rows[c], Factor)}
        bands = {c: Bands.learn(values, weights, _BANDS) for c, values in numbers.items()}
        factors = {
            c: bands[c].factor(numbers[c]) if c in bands else rows.factor(c) for c in columns
        }
        for column, factor in factors.items():
            if len(seen := factor.observed().levels) < 2:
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
        return (
            groups.replace(slices=_slices(groups.of(rows), numbers, weights)) if bands else groups
        )

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(self.levels)

    @property
    def labels(self) -> list[str]:
        names = list(self.levels.values())
        return [", ".join(n[i] for n, i in zip(names, m, strict=True)) for m in self.members]

    @cached_property
    def points(self) -> tuple[Point, ...]:
        return self.slices or tuple(Point(group=group) for group in range(len(self.members)))

    def typical_points(self) -> list[Point]:
        """One point of each group: the middle one."""
        own = [[p for p in self.points if p.group == group] for group in range(len(self.members))]
        return [points[len(points) // 2] for points in own]

    def codes(self, rows: Rows) -> list[Integers]:
        """Each row's level in each column; -1 where it is not known."""
        return [
            self.bands[c].codes(rows.numbers(c))
            if c in self.bands
            else rows.factor(c).codes_in(levels)
            for c, levels in self.levels.items()
        ]

    def of(self, rows: Rows) -> Integers:
        """Each row's group; -1 for a combination that the training rows lacked."""
        codes, groups = self.codes(rows), np.full(rows.size, -1)
        for group, member in enumerate(self.members):
            groups[np.all([c == m for c, m in zip(codes, member, strict=True)], axis=0)] = group
        return groups

    def membership(self, rows: Rows) -> Membership:
        """Each row's weight in each group: 1 in its own, and 0 in the others."""
        return Membership.of_codes(self.of(rows), len(self.members))

    def strangers(self, rows: Rows) -> list[Problem]:
        """The rows that are in no group."""
        pairs = zip(self.codes(rows), self.levels.values(), strict=True)
        levels = pl.DataFrame([to_series(str(i), Factor(*pair)) for i, pair in enumerate(pairs)])
        return find(
            " by ".join(self.levels),
            "has a combination that no training row had",
            self.of(rows) < 0,
            levels.select(pl.concat_str(pl.all(), separator=", ")).to_series(),
            f"Known groups: {listing((f'({label})' for label in self.labels), 25)}.",
        )

    def variants(self, size: int, points: Sequence[Point] | None = None) -> Variants:
        """For each point, the protected columns as if every row were there."""

        def column(point: Point, name: str, code: int) -> Values:
            if name in self.bands:
                return np.broadcast_to(point.numbers[name], size)
            return Factor(np.broadcast_to(np.intp(code), size), self.levels[name])

        return [
            {
                n: column(point, n, c)
                for n, c in zip(self.levels, self.members[point.group], strict=True)
            }
            for point in points or self.points
        ]


def _slices(group: Integers, numbers: dict[str, Floats], weights: Floats) -> tuple[Point, ...]:
    """Cut each group finer, and take each piece's mean. Whole-year ages mostly get a point each."""
    points, count = [], _BANDS if len(numbers) == 1 else 3
    for code in range(group.max() + 1):
        own = group == code
        w, piece = weights[own], np.zeros(own.sum(), dtype=np.intp)
        for values in numbers.values():
            piece = piece * count + Bands.learn(values[own], w, count).codes(values[own])
        for part in (piece == i for i in np.unique(piece)):
            means = {n: np.average(v[own][part], weights=w[part]) for n, v in numbers.items()}
            # Rounding keeps a single value exact, and so on its own side of a tree's threshold.
            means = {name: float(f"{mean:.12g}") for name, mean in means.items()}
            points.append(Point(group=code, weight=min(w[part].sum() / w.sum(), 1), numbers=means))
    return tuple(points)
