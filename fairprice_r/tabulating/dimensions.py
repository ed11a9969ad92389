"""The dimensions that a table can have, and the scorer that is made of tables over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fairprice_r.data.features import Feature, Number
from fairprice_r.data.rows import Rows
from fairprice_r.expression.syntax import Constant, Name, deparse
from fairprice_r.record import Floats, Integers
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.tables import Axis, Tables, TableTerm

_MISSING = "(missing)"


@dataclass(frozen=True, eq=False)
class Dimension:
    """A feature's levels, or its bands."""

    feature: Feature
    input: Input
    cuts: Floats | None = None
    """None for levels. A number on a cut is in the band above it."""

    @classmethod
    def of(cls, feature: Feature, cuts: Floats | None = None) -> Self:
        levels = None if isinstance(feature, Number) else feature.levels
        return cls(feature, Input(variable=deparse(Name(feature.name)), levels=levels), cuts)

    @property
    def axis(self) -> Axis:
        return Axis(variable=self.input.variable, cuts=self.cuts)

    @property
    def size(self) -> int:
        return self.input.level_count if self.cuts is None else len(self.cuts) + 1

    def bins(self, rows: Rows) -> Integers:
        return self.axis.bins(self.input.read(rows))

    def keeping(self, starts: Sequence[int]) -> Self:
        """With its bands merged, so that new ones start only at these. Levels stay as they are."""
        if self.cuts is None:
            return self
        return replace(self, cuts=self.cuts[np.array(starts, dtype=np.intp) - 1])

    def with_gaps(self, rows: Rows) -> "list[Dimension]":
        """What prices the feature where some rows lack it, as a tree with a branch for that can.

        A category gets one more level. A number is read as its median, beside a table of whether
        it is missing.
        """
        is_missing = self.input.is_missing(rows)
        if not is_missing.any():
            return [self]
        name = self.input.variable
        if self.input.levels is not None:
            filled = f"ifelse(is.na({name}), {deparse(Constant(_MISSING))}, as.character({name}))"
            levels = tuple(dict.fromkeys([*self.input.levels, _MISSING]))
            return [replace(self, input=Input(variable=filled, levels=levels))]
        known = np.sort(self.input.read(rows)[~is_missing])
        median = float(known[len(known) // 2]) if len(known) else 0.0
        filled = f"ifelse(is.na({name}), {deparse(Constant(median))}, {name})"
        flag = Input(variable=f"is.na({name})", levels=("FALSE", "TRUE"))
        return [replace(self, input=Input(variable=filled)), Dimension(self.feature, flag)]


class LogTable(NamedTuple):
    dimensions: tuple[Dimension, ...]
    scores: Floats
    """Log relativities, with an axis for each dimension."""


def shape_of(dimensions: Sequence[Dimension]) -> tuple[int, ...]:
    return tuple(dimension.size for dimension in dimensions)


def cells_of(dimensions: Sequence[Dimension], rows: Rows) -> Integers:
    """Each row's place in the flattened table."""
    return np.ravel_multi_index([one.bins(rows) for one in dimensions], shape_of(dimensions))


def scorer_of(
    intercept: float, tables: Sequence[LogTable], offsets: Sequence[str], rows: Rows, years: Floats
) -> Tables:
    """The tables as a scorer, each centred on these rows."""
    terms = []
    inputs: dict[str, Input] = {}
    for dimensions, scores in tables:
        totals = np.bincount(cells_of(dimensions, rows), years, math.prod(scores.shape))
        shares = totals.reshape(scores.shape) / years.sum()
        mean = float((scores * shares).sum())
        intercept += mean
        axes = tuple(dimension.axis for dimension in dimensions)
        terms.append(TableTerm(axes=axes, scores=scores - mean, shares=shares))
        inputs |= {dimension.input.variable: dimension.input for dimension in dimensions}
    return Tables(
        inputs=tuple(inputs.values()),
        offsets=tuple(offsets),
        intercept=intercept,
        terms=tuple(terms),
    )


def cell_count(scorer: Tables) -> int:
    """Its relativities. The base rate is not counted."""
    return sum(term.scores.size for term in scorer.terms)
