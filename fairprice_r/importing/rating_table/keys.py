"""The ways in which a policy finds its line of a table: by level, by band, or between numbers.

Each gives the scorer's basis, and apart from that a plain look-up to check the scorer against.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import polars as pl

from fairprice_r.expression.labels import label
from fairprice_r.expression.syntax import Call, Constant, Name, Node, deparse, vector
from fairprice_r.importing.rating_table.bands import Edge
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring import splines
from fairprice_r.scoring.bases import Basis, Dummies

# Each row's line, with its weight. Between two listed numbers a row has two.
Lines: TypeAlias = list[tuple[Integers, Floats | float]]


def _dummies(variable: Node, labels: tuple[str, ...]) -> Dummies:
    return Dummies(variable=deparse(variable), levels=labels, kept=tuple(range(len(labels))))


@dataclass(frozen=True)
class Levels:
    name: str
    labels: tuple[str, ...]

    def basis(self) -> Basis:
        return _dummies(Name(self.name), self.labels)

    def lines(self, column: pl.Series) -> Lines:
        places = {level: place for place, level in enumerate(self.labels)}
        return [(np.array([places[label(value)] for value in column]), 1.0)]


@dataclass(frozen=True)
class Bands:
    name: str
    labels: tuple[str, ...]
    edges: tuple[Edge, ...]

    def basis(self) -> Basis:
        """`cut` closes all bands on one side. An edge of the other side moves by the last bit."""
        inner = self.edges[1:-1]
        right = bool(inner) and not any(edge.goes_up for edge in inner)
        outer = self.edges[0] if right else self.edges[-1]
        closes_outer = outer.goes_up == right
        breaks = []
        for edge in self.edges:
            stays = edge.goes_up != right or edge is outer or math.isinf(edge.value)
            towards = -math.inf if right else math.inf
            breaks.append(edge.value if stays else math.nextafter(edge.value, towards))
        if breaks[-2] == breaks[-1] or breaks[0] == breaks[1]:  # The outer band is one number.
            end = 0 if right else -1
            breaks[end] = math.nextafter(breaks[end], -math.inf if right else math.inf)
            closes_outer = False
        options: dict[str, Node] = {
            "breaks": vector(breaks),
            "labels": vector(self.labels),
            "right": Constant(right),
            "include.lowest": Constant(closes_outer),
        }
        return _dummies(Call("cut", (Name(self.name),), tuple(options.items())), self.labels)

    def lines(self, column: pl.Series) -> Lines:
        values = column.to_numpy()
        places = np.full(len(values), -1)
        for value, goes_up in self.edges:
            places += values >= value if goes_up else values > value
        return [(places, np.where((places < 0) | (places == len(self.labels)), np.nan, 1.0))]

    @property
    def is_open(self) -> bool:
        """Whether it has neither a lowest value nor a highest."""
        return math.isinf(self.edges[0].value) and math.isinf(self.edges[-1].value)

    @property
    def cuts(self) -> Floats:
        """The lowest number of each band but the first."""
        inner = self.edges[1:-1]
        return np.array([x if goes_up else math.nextafter(x, math.inf) for x, goes_up in inner])

    @property
    def span(self) -> list[float]:
        """Numbers that reach into the lowest band and the highest."""
        finite = [edge.value for edge in self.edges if math.isfinite(edge.value)] or [0.0]
        margin = max((finite[-1] - finite[0]) / 10, 1)
        low = finite[0] - margin * math.isinf(self.edges[0].value)
        return [low, finite[-1] + margin * math.isinf(self.edges[-1].value)]


@dataclass(frozen=True)
class Curve:
    """The log of the relativity is straight between listed numbers, and goes on so beyond them."""

    name: str
    points: tuple[float, ...]
    is_logged: bool

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(label, self.points))

    def _scaled(self, values: Floats) -> Floats:
        return np.log(values) if self.is_logged else values

    def basis(self) -> Basis:
        variable = Call("log", (Name(self.name),)) if self.is_logged else Name(self.name)
        knots = self._scaled(np.array(self.points))
        return splines.b_splines(deparse(variable), np.pad(knots, 1, mode="edge"), degree=1)

    def lines(self, column: pl.Series) -> Lines:
        knots, values = self._scaled(np.array(self.points)), self._scaled(column.to_numpy())
        below = np.clip(np.searchsorted(knots, values, side="right") - 1, 0, len(knots) - 2)
        part_way = (values - knots[below]) / (knots[below + 1] - knots[below])
        return [(below, 1 - part_way), (below + 1, part_way)]


Key: TypeAlias = Levels | Bands | Curve
