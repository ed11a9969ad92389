"""A feature as numbers that a repair can move: its own, or the ranks of its ordered levels."""

import re
from itertools import groupby
from typing import Self

import numpy as np

from fairprice_r.data.features import Category, Feature
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import loose
from fairprice_r.record import Floats, Record

_BAND = re.compile(r"[\[(]([^,]+),[^,]+[\])]")


class Scale(Record):
    """Turns a feature into numbers, and back. A tariff saves it, and so keeps its order."""

    feature: str
    levels: tuple[str, ...] | None = None
    """A category's levels from low to high. The lowest has rank 1."""

    @classmethod
    def of(cls, feature: Feature, remedy: str) -> Self:
        """`remedy` says how the caller's user can declare an order."""
        if not isinstance(feature, Category):
            return cls(feature=feature.name)
        levels = _by_band(feature) or _as_declared(feature) or _by_number(feature)
        if levels:
            return cls(feature=feature.name, levels=levels)
        raise InputError(
            f"A repair needs a number or a category with an order, but the levels of "
            f"{feature.name} have none: {listing(feature.levels)}. {remedy} If they have no "
            "order, replace the category by a numeric score and repair that."
        )

    def numbers(self, rows: Rows) -> Floats:
        """Each row's value, or the rank of its level; NaN where it has none."""
        if self.levels is None:
            return rows.numbers(self.feature)
        codes = rows.factor(self.feature).codes_in(self.levels)
        return np.where(codes < 0, np.nan, codes + 1.0)

    def snap(self, numbers: Floats, among: Floats) -> Floats:
        """Move a category's ranks to the nearest of the levels to which `among` rounds."""
        if self.levels is None:
            return numbers
        ranks = np.unique(_rounded(among))
        midpoints = (ranks[1:] + ranks[:-1]) / 2
        return ranks[midpoints.searchsorted(numbers, side="left")]

    def values(self, numbers: Floats, like: Rows) -> Values:
        """Back from numbers. A category keeps its order of levels, and so its reference level."""
        if self.levels is None:
            return numbers
        ranks = np.nan_to_num(_rounded(numbers), nan=0).astype(np.intp)
        ranked = Factor(ranks - 1, self.levels)
        levels = like.factor(self.feature).levels
        return Factor(ranked.codes_in(levels), levels)


def _rounded(ranks: Floats) -> Floats:
    """Halves go down, as in bands that are closed on the right."""
    return np.ceil(ranks - 0.5)


def _by_band(feature: Category) -> tuple[str, ...]:
    """The levels in the order of the spec's bands; empty if that gives them none."""
    merge = {loose(old): new for old, new in feature.steps.merge.items()}
    names = (merge.get(loose(band), band) for band in feature.steps.band_labels())
    runs = [name for name, _ in groupby(name for name in names if name in feature.levels)]
    # Bands merged across a gap, such as the youngest with the oldest, have lost their order.
    if sorted(runs) != sorted(feature.levels):
        return ()
    return tuple(runs)


def _as_declared(feature: Category) -> tuple[str, ...]:
    """The levels in the order in which the user listed them; empty if they were not listed."""
    return tuple(level for level in feature.steps.levels or () if level in feature.levels)


def _by_number(feature: Category) -> tuple[str, ...]:
    """Levels that are numbers, or bands as R's `cut` labels them."""
    if feature.steps.bands:
        return ()
    starts = {}
    for level in feature.levels:
        band = _BAND.fullmatch(level)
        try:
            starts[level] = float(band[1] if band else level)
        except ValueError:
            return ()
    if np.isnan(list(starts.values())).any():
        return ()
    return tuple(sorted(starts, key=starts.__getitem__))
