"""The scorer of any banded model, such as an EBM: look-up tables that add up to the log rate."""

from collections.abc import Collection
from functools import cached_property
from typing import Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from fairprice_r.expression.variables import Variable, columns_of
from fairprice_r.record import FloatArray, Floats, Record
from fairprice_r.scoring.inputs import InputScorer


class Axis(Record):
    """How one feature is divided into the bins of a table."""

    variable: Variable
    cuts: FloatArray | None = None
    """A number on a cut is in the bin above it. None for a category, whose bins are its levels."""

    def bins(self, values: Floats) -> np.ndarray:
        if self.cuts is None:
            return values.astype(np.intp)
        return np.searchsorted(self.cuts, values, side="right")


class TableTerm(Record):
    """One feature's table, or a pair's."""

    axes: tuple[Axis, ...] = Field(min_length=1, max_length=2)
    scores: FloatArray
    """On the log scale, with a dimension for each axis. Their mean over `shares` is zero."""
    shares: FloatArray
    """Each cell's share of the training weight."""

    @property
    def label(self) -> str:
        return ":".join(axis.variable for axis in self.axes)

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column for axis in self.axes for column in columns_of(axis.variable))

    @property
    def importance(self) -> float:
        """The mean absolute score in training."""
        return float((np.abs(self.scores) * self.shares).sum())


class Tables(InputScorer):
    """The rate exp(intercept + one score from each term's table)."""

    kind: Literal["tables"] = "tables"
    intercept: float = Field(allow_inf_nan=False)
    terms: tuple[TableTerm, ...]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {one.variable: i for i, one in enumerate(self.inputs)}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for term in self.terms:
            shape = tuple(map(self._size, term.axes))
            if term.scores.shape != shape or term.shares.shape != shape:
                raise ValueError(f"the table of {term.label} does not fit its bins")
        return self

    def _size(self, axis: Axis) -> int:
        if axis.variable not in self._positions:
            raise ValueError(f"a table reads {axis.variable}, which is not an input")
        levels = self._levels(axis)
        cuts = axis.cuts
        if levels is not None and cuts is None:
            return len(levels)
        if levels is None and cuts is not None:
            cuts_rise = cuts.ndim == 1 and (np.diff(cuts) > 0).all()
            if cuts_rise:
                return len(cuts) + 1
        raise ValueError(f"{axis.variable} needs either levels or increasing cuts")

    def _levels(self, axis: Axis) -> tuple[str, ...] | None:
        return self.inputs[self._positions[axis.variable]].levels

    def score(self, values: Floats) -> Floats:
        log_rates = np.full(len(values), self.intercept)
        # Pairs share their cuts, and finding the bins is most of the work.
        known_bins: dict[tuple[str, bytes], np.ndarray] = {}
        for term in self.terms:
            cell = []
            for axis in term.axes:
                cuts = b"" if axis.cuts is None else axis.cuts.tobytes()
                key = (axis.variable, cuts)
                if key not in known_bins:
                    known_bins[key] = axis.bins(values[:, self._positions[axis.variable]])
                cell.append(known_bins[key])
            log_rates += term.scores[tuple(cell)]
        return np.exp(log_rates)

    def without(self, columns: Collection[str]) -> Self:
        """With every term in these columns set to zero. It no longer reads them."""
        terms = tuple(term for term in self.terms if term.columns.isdisjoint(columns))
        used = {axis.variable for term in terms for axis in term.axes}
        inputs = tuple(one for one in self.inputs if one.variable in used)
        offsets = tuple(one for one in self.offsets if set(columns_of(one)).isdisjoint(columns))
        return self.replace(inputs=inputs, terms=terms, offsets=offsets)

    def cells(self, term: TableTerm) -> pl.DataFrame:
        """A row for each cell: its `level`, or its bin [`lower`, `upper`), `score` and `share`.

        An open end is null. A pair's second feature is in `level_2`, `lower_2` and `upper_2`.
        """
        bins_by_axis = np.indices(term.scores.shape).reshape(len(term.axes), -1)
        columns = []
        for suffix, axis, bins in zip(("", "_2"), term.axes, bins_by_axis, strict=False):
            for column in self._describe_bins(axis):
                columns.append(column.gather(bins).alias(column.name + suffix))
        return pl.DataFrame(columns).with_columns(
            score=term.scores.ravel(), share=term.shares.ravel()
        )

    def _describe_bins(self, axis: Axis) -> pl.DataFrame:
        """A row for each bin, with its `level`, or its `lower` and `upper` ends."""
        nulls = [None] * self._size(axis)
        if axis.cuts is None:
            bins = {"level": self._levels(axis), "lower": nulls, "upper": nulls}
        else:
            cuts = axis.cuts.tolist()
            bins = {"level": nulls, "lower": [None, *cuts], "upper": [*cuts, None]}
        return pl.DataFrame(bins, {"level": pl.String, "lower": pl.Float64, "upper": pl.Float64})
