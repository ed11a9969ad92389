"""A feature as numbers that a repair can move: its own, or the ranks of its ordered levels."""

import math
import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Self

import numpy as np

from fairprice_r.data.features import Category, Feature
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import loose
from fairprice_r.record import Floats, Record

_BAND = re.compile(r"(?P<bracket>[\[(])(?P<start>[^,]+),[^,]+[\])]")
_DOTTED_CODE = re.compile(r"\d+(\.\d+)?")
# A zero that no number needs, as in 1.10. That of 1.0 is how whole floats are written.
_TRAILING_ZERO = re.compile(r"\d+\.\d*[1-9]0+")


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
        levels = _by_band(feature) or _as_declared(feature)
        if not levels:
            levels = _by_number(feature)
            _refuse_doubtful_order(feature.name, levels, remedy)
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
    """Levels that are numbers, or bands as R's `cut` labels them, in order; else empty."""
    if feature.steps.bands:
        return ()
    if any(math.isnan(_start(level)[0]) for level in feature.levels):
        return ()
    return tuple(sorted(feature.levels, key=_start))


def _start(level: str) -> tuple[float, bool]:
    """The number at which a level starts, or NaN; and whether it leaves that number out.

    >>> _start("0") == _start("[0,5]") < _start("(0,5]")
    True
    """
    band = _BAND.fullmatch(level)
    try:
        if band:
            return float(band["start"]), band["bracket"] == "("
        return float(level), False
    except ValueError:
        return math.nan, False


def _refuse_doubtful_order(feature: str, levels: Sequence[str], remedy: str) -> None:
    """Refuse levels, sorted as numbers, that may be codes with another order.

    Two levels that are one number, such as 7 and 007, have no order. And 1.10 is below 1.2 as a
    number, but above it as the tenth code of class 1. Its last zero is the sign that it may be a
    code, so levels with such a zero must have the same order under both readings.
    """
    dotted = [level for level in levels if _DOTTED_CODE.fullmatch(level)]
    doubtful = [(low, high) for low, high in pairwise(levels) if _start(low) == _start(high)]
    if any(_TRAILING_ZERO.fullmatch(level) for level in dotted):
        doubtful += [(low, high) for low, high in pairwise(dotted) if _parts(low) > _parts(high)]
    if doubtful:
        low, high = doubtful[0]
        raise InputError(
            f'A repair needs the order of {feature}\'s levels, but "{low}" and "{high}" may be '
            f"codes, of which either could be the lower. {remedy}"
        )


def _parts(code: str) -> list[int]:
    return [int(part) for part in code.split(".")]
