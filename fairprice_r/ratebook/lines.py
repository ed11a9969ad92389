"""A scorer of tables as the lines of a file."""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import Name
from fairprice_r.expression.variables import columns_of, tree
from fairprice_r.ratebook import layout
from fairprice_r.ratebook.preparation import EXPRESSION, OFFSET, Setting, settings_of
from fairprice_r.scoring.tables import Axis, Tables, TableTerm

Line = dict[str, Any]
_INCLUDES = {ends: word for word, ends in layout.INCLUDES.items()}
_SPREADSHEET_DIGITS = 15


def lines_of(
    scorer: Tables, features: Sequence[Feature], made_from: str | None = None
) -> pl.DataFrame:
    """The base rate, every table's relativities, and the preparation of the columns."""
    factors = _Factors(scorer, features)
    log_base_rate = scorer.intercept
    tables: dict[str, list[Line]] = {}
    for term in sorted(scorer.terms, key=lambda term: len(term.axes)):
        name = " x ".join(factors.name(axis.variable) for axis in term.axes)
        while name in (*tables, layout.BASE_RATE, layout.PREPARATION):
            name += " (another)"
        base_score = _base_score(term)
        log_base_rate += base_score
        tables[name] = _relativities(term, base_score, factors)
    settings = factors.settings()

    count = len(tables) + bool(settings)
    lines = [{"table": layout.BASE_RATE, "relativity": math.exp(log_base_rate), "count": count}]
    if made_from is not None:
        lines[0] |= {"setting": layout.MADE_FROM, "value": made_from}
    for name, listed in tables.items():
        lines += [line | {"table": name, "count": len(listed)} for line in listed]
    return pl.concat([pl.DataFrame(lines, layout.SCHEMA), setting_lines(settings)], how="diagonal")


def setting_lines(settings: Sequence[Setting]) -> pl.DataFrame:
    """The preparation, under those headings that it uses."""
    shared = {"table": layout.PREPARATION, "count": len(settings)}
    schema = {heading: layout.SCHEMA[heading] for heading in layout.SETTING_HEADINGS}
    return pl.DataFrame([setting._asdict() | shared for setting in settings], schema)


def _base_score(term: TableTerm) -> float:
    """The score that gets the relativity 1: one that has it already, or the largest cell's."""
    return 0.0 if (term.scores == 0).any() else float(term.scores.flat[term.shares.argmax()])


def _relativities(term: TableTerm, base_score: float, factors: "_Factors") -> list[Line]:
    lines = []
    for cell in product(*(enumerate(factors.keys(axis)) for axis in term.axes)):
        place = tuple(position for position, _ in cell)
        line = {
            "relativity": math.exp(term.scores[place] - base_score),
            "share": float(term.shares[place]),
        }
        if not 0 < line["relativity"] < math.inf:
            raise InputError(
                f"A relativity is above 0, but {term.label} has {line['relativity']:g}. Merge the "
                "levels that have no claims, and fit again."
            )
        for suffix, (_, key) in zip(layout.SUFFIXES, cell, strict=False):
            line |= {heading + suffix: value for heading, value in key.items()}
        lines.append(line)
    return lines


class _Factors:
    """How each variable of a scorer is written."""

    def __init__(self, scorer: Tables, features: Sequence[Feature]) -> None:
        self._offsets = scorer.offsets
        used = {axis.variable for term in scorer.terms for axis in term.axes}
        self._levels = {one.variable: one.levels for one in scorer.inputs if one.variable in used}
        by_name = {feature.name: feature for feature in features}
        self._plain = {
            variable: by_name[node.name]
            for variable in self._levels
            if isinstance(node := tree(variable), Name)
        }
        self._expressions = [variable for variable in self._levels if variable not in self._plain]
        self._in_expressions = {
            column for text in (*self._expressions, *self._offsets) for column in columns_of(text)
        }
        read = self._in_expressions | {feature.name for feature in self._plain.values()}
        self._features = [feature for feature in features if feature.name in read]
        self._banded = {f.name for variable, f in self._plain.items() if self._is_banded(variable)}

    def _is_banded(self, variable: str) -> bool:
        """Whether its levels are just a number's bands, whose edges the tables can then hold."""
        feature = self._plain[variable]
        steps = feature.steps
        if not isinstance(feature, Category) or not steps.bands:
            return False
        if steps.merge or steps.missing or feature.other or feature.name in self._in_expressions:
            return False
        return set(self._levels[variable] or ()) == set(steps.band_labels())

    def name(self, variable: str) -> str:
        return self._plain[variable].name if variable in self._plain else variable

    def keys(self, axis: Axis) -> list[Line]:
        """The level or the band of each bin, in the scorer's order."""
        feature = self._plain.get(axis.variable)
        levels = self._levels[axis.variable] or ()
        if axis.cuts is not None:
            is_logged = isinstance(feature, Number) and feature.steps.log
            edges = [_edge(cut, is_logged) for cut in axis.cuts.tolist()]
            keys = _bands([(-math.inf, True), *edges, (math.inf, True)])
        elif feature is not None and feature.name in self._banded:
            by_label = dict(
                zip(feature.steps.band_labels(), _own_bands(feature.steps), strict=True)
            )
            keys = [by_label[level] for level in levels]
        else:
            keys = [{"level": level} for level in levels]
        return [{"factor": self.name(axis.variable)} | key for key in keys]

    def settings(self) -> list[Setting]:
        settings = [Setting(text, EXPRESSION, "yes") for text in self._expressions]
        settings += [Setting(text, OFFSET, "yes") for text in self._offsets]
        for feature in self._features:
            if feature.name in self._banded:
                feature = feature.replace(steps=feature.steps.replace(bands=None))
            settings += settings_of(feature, in_expression=feature.name in self._in_expressions)
        return settings


def _edge(cut: float, is_logged: bool) -> tuple[float, bool]:
    """A cut in the raw column's units, and whether that value itself is in the band above.

    The cut just past 25 is written as 25 in the band below, since a spreadsheet keeps 15 digits.
    """
    raw = math.exp(cut) if is_logged else cut
    for digits in range(1, _SPREADSHEET_DIGITS + 1):
        short = float(f"{raw:.{digits}g}")
        prepared = float(np.log(short)) if is_logged else short
        if cut in (prepared, math.nextafter(prepared, math.inf)):
            return short, cut == prepared
    return raw, True


def _own_bands(steps: Column) -> list[Line]:
    """A banded column includes both of its outer edges."""
    first, *inner, last = steps.bands or ()
    goes_up = steps.closed == "left"
    edges = [(edge, goes_up) for edge in inner]
    starts = (first, goes_up or math.isfinite(first))
    return _bands([starts, *edges, (last, goes_up and math.isinf(last))])


def _bands(edges: list[tuple[float, bool]]) -> list[Line]:
    lines = []
    for (low, has_low), (high, high_goes_up) in pairwise(edges):
        has_high = not high_goes_up
        # An open end has nothing to include, so the word speaks of the other end alone.
        if math.isinf(low):
            has_low = not has_high
        elif math.isinf(high):
            has_high = not has_low
        lines.append(
            {
                "from": low if math.isfinite(low) else None,
                "to": high if math.isfinite(high) else None,
                "includes": _INCLUDES[has_low, has_high],
            }
        )
    return lines
