"""Reads back the tables that `fairprice tabulate` writes, with whatever was changed by hand."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import fold, label
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.expression.variables import checked, columns_of
from fairprice_r.importing.rating_table import bands, tidy_lines
from fairprice_r.importing.rating_table.bands import Band, Edge
from fairprice_r.importing.rating_table.book import Entry, RateBook, Table, positive
from fairprice_r.importing.rating_table.keys import Bands, Key, Levels
from fairprice_r.importing.rating_table.tidy_lines import Line, require_count
from fairprice_r.ratebook import layout
from fairprice_r.ratebook.preparation import EXPRESSION, OFFSET, Preparation
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.tables import Axis, Tables, TableTerm


@dataclass(frozen=True)
class TidyBook(RateBook):
    """Its keys read prepared features, or expressions of them."""

    variables: dict[str, str]
    """Each factor in R's language."""
    offsets: tuple[str, ...]
    shares: tuple[Floats, ...]
    made_from: str | None
    """The premium that was tabulated, if the file says."""

    def scorer(self) -> Tables:
        inputs: dict[str, Input] = {}
        terms = []
        intercept = math.log(self.base_rate)
        for table, shares in zip(self.tables, self.shares, strict=True):
            axes = []
            for key in table.keys:
                variable = self.variables[key.name]
                cuts = key.cuts if isinstance(key, Bands) else None
                levels = key.labels if cuts is None else None
                inputs[variable] = Input(variable=variable, levels=levels)
                axes.append(Axis(variable=variable, cuts=cuts))
            scores = np.log(table.relativities)
            mean = float((scores * shares).sum())
            intercept += mean
            terms.append(TableTerm(axes=tuple(axes), scores=scores - mean, shares=shares))
        return Tables(
            inputs=tuple(inputs.values()),
            offsets=self.offsets,
            intercept=intercept,
            terms=tuple(terms),
        )

    def looked_up(self, rows: pl.DataFrame) -> Floats:
        prepared = Rows({f.name: _values(f, rows[f.name]) for f in self.features}, len(rows))
        factors = [to_series(name, evaluate(v, prepared)) for name, v in self.variables.items()]
        prices = super().looked_up(pl.DataFrame(factors) if factors else rows)
        return prices * np.exp(links.total_offset(self.offsets, prepared))


def _values(feature: Feature, column: pl.Series) -> Values:
    if not isinstance(feature, Category):
        return column.to_numpy()
    codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
    return Factor(codes, feature.levels, feature.ordered)


def read(lines: Sequence[Line]) -> TidyBook:
    by_table: dict[str, list[Line]] = {}
    for line in lines:
        if not line["table"]:
            raise InputError(f"No table is named in {line.place}. Fill it in, or remove the row.")
        name = line["table"].text
        is_reserved = fold(name) in (layout.BASE_RATE, layout.PREPARATION)
        by_table.setdefault(fold(name) if is_reserved else name, []).append(line)
    base = _base_line(by_table.pop(layout.BASE_RATE, []))
    require_count([base], len(by_table), "The file", "table")

    factors = _Factors(by_table.pop(layout.PREPARATION, []), list(by_table.values()))
    tables = [factors.table(name, listed) for name, listed in by_table.items()]
    features = factors.features([key for table, _ in tables for key in table.keys])
    by_name = {feature.name: feature for feature in features}
    return TidyBook(
        base_rate=positive(base["relativity"], base.place),
        tables=tuple(
            replace(
                table, keys=tuple(_as_prepared(key, by_name.get(key.name)) for key in table.keys)
            )
            for table, _ in tables
        ),
        features=tuple(features),
        variables=factors.variables,
        offsets=factors.offsets,
        shares=tuple(shares for _, shares in tables),
        made_from=base["value"].text if fold(base["setting"].text) == layout.MADE_FROM else None,
    )


def _base_line(lines: list[Line]) -> Line:
    if not lines:
        raise InputError(f"It has no base rate. Add a line whose table is {layout.BASE_RATE}.")
    if len(lines) > 1:
        places = listing(line.place for line in lines)
        raise InputError(f"It needs one base rate, but has one in each of {places}. Keep one.")
    return lines[0]


class _Factors:
    """What the preparation and the tables together say of each factor."""

    def __init__(self, preparation: list[Line], tables: list[list[Line]]) -> None:
        settings = tidy_lines.settings(preparation)
        self.offsets = tuple(checked(one.factor) for one in settings if one.setting == OFFSET)
        self._expressions = {one.factor for one in settings if one.setting == EXPRESSION}
        self._settings = [one for one in settings if one.setting not in (EXPRESSION, OFFSET)]

        # A category has the same levels in every table, while each may band a number its own way.
        self._levels: dict[str, dict[str, None]] = {}
        for lines in tables:
            for line in lines:
                for suffix in layout.SUFFIXES:
                    if name := line[f"factor{suffix}"].text:
                        levels = self._levels.setdefault(name, {})
                        if line[f"level{suffix}"]:
                            levels[self._level(line, suffix)] = None
        self.variables = {
            name: checked(name) if name in self._expressions else deparse(Name(name))
            for name in self._levels
        }

    def _level(self, line: Line, suffix: str) -> str:
        """Spreadsheets and data frames respell the levels of a condition."""
        text = line[f"level{suffix}"].text
        is_computed = line[f"factor{suffix}"].text in self._expressions
        return text.upper() if is_computed and text in ("true", "false", "True", "False") else text

    def table(self, name: str, lines: list[Line]) -> tuple[Table, Floats]:
        """A table in the raw columns' units, and its cells' shares."""
        keys: list[Key] = []
        columns = []
        for suffix in layout.SUFFIXES:
            headings = [heading + suffix for heading in ("factor", "level", "from", "to")]
            if not suffix or any(line[heading] for line in lines for heading in headings):
                key, labels = self._key(name, lines, suffix)
                keys.append(key)
                columns.append(labels)
        cells = list(zip(*columns, strict=True))

        def filled(value_of: Callable[[Line], float]) -> Table:
            pairs = zip(cells, lines, strict=True)
            return Table.of(keys, [Entry(cell, value_of(line), line.place) for cell, line in pairs])

        table = filled(lambda line: positive(line["relativity"], line.place))
        # Bands that meet and are open at both ends have lost nothing, however few they are.
        if not all(isinstance(key, Bands) and key.is_open for key in keys):
            require_count(lines, len(lines), f"The table {name}", "line")
        shares = filled(lambda line: max(line["share"].number or 0, 0)).relativities
        if not shares.any():
            shares = np.ones(shares.shape)
        return table, shares / shares.sum()

    def _key(self, table: str, lines: list[Line], suffix: str) -> tuple[Key, list[str]]:
        """One factor of a table, and each line's label in it."""
        name = lines[0][f"factor{suffix}"].text
        for line in lines:
            if not name or line[f"factor{suffix}"].text != name:
                raise InputError(
                    f"Every line of the table {table} must name the same factor{suffix}, unlike "
                    f"{line.place}. Correct it."
                )
        if not self._levels[name]:
            spelt = [_band(line, suffix) for line in lines]
            in_order = dict(sorted(spelt, key=lambda item: (item[1].low, item[1].high)))
            edges = bands.edges(name, in_order, None)
            return Bands(name, tuple(in_order), tuple(edges)), [text for text, _ in spelt]
        for line in lines:
            if not line[f"level{suffix}"] or line[f"from{suffix}"] or line[f"to{suffix}"]:
                raise InputError(
                    f"{name} has levels, such as {next(iter(self._levels[name]))}, so it needs a "
                    f"level and no band in {line.place}. Give it only levels, or only bands."
                )
        return Levels(name, tuple(self._levels[name])), [self._level(x, suffix) for x in lines]

    def features(self, keys: Sequence[Key]) -> list[Feature]:
        for key in keys:
            if key.name in self._expressions and isinstance(key, Bands) and not key.is_open:
                raise InputError(f"The outer bands of {key.name} must be open. Empty their ends.")
        texts = [*self.variables.values(), *self.offsets]
        names = dict.fromkeys(column for text in texts for column in columns_of(text))
        for setting in self._settings:
            if setting.factor not in names:
                raise InputError(
                    f"The preparation has a setting for {setting.factor}, which no table reads. "
                    "Spell it as the tables do, or remove it."
                )
        return [self._feature(name, [key for key in keys if key.name == name]) for name in names]

    def _feature(self, name: str, keys: list[Key]) -> Feature:
        preparation = Preparation(name, [one for one in self._settings if one.factor == name])
        banded = [key for key in keys if isinstance(key, Bands)]
        if not keys and preparation.one("kind") is None:
            raise InputError(f"An expression reads {name}, which needs the setting kind. Add it.")
        if not banded and (keys or preparation.one("kind") == "category"):
            return preparation.category(list(self._levels.get(name, ())))
        if not all(key.is_open for key in banded):
            return _banded_column(preparation, banded)
        span = [end for key in banded for end in key.span]
        if preparation.is_logged and span:
            least = min((edge.value for key in banded for edge in key.edges[1:-1]), default=1.0)
            if least <= 0:
                raise InputError(
                    f"{name} is read by its log, so an edge must be above 0, not {least:g}. "
                    "Correct it."
                )
            span = [least / 2, max(span)]
        feature = preparation.number(span)
        _warn_of_unreached_bands(feature, banded)
        return feature


def _warn_of_unreached_bands(feature: Number, keys: list[Bands]) -> None:
    """A band beyond a column's floor or cap prices no policy, whatever its relativity."""
    floor, cap = feature.steps.floor, feature.steps.cap
    for key in keys:
        for cut, below, above in zip(key.cuts, key.labels, key.labels[1:], strict=False):
            if floor is not None and cut <= floor:
                band, setting = below, f"floor of {floor:g}"
            elif cap is not None and cut > cap:
                band, setting = above, f"cap of {cap:g}"
            else:
                continue
            warn(
                f"No policy reaches the band {band} of {feature.name}, as its preparation has a "
                f"{setting}. To use the band, change that too."
            )


def _band(line: Line, suffix: str) -> tuple[str, Band]:
    """A line's band, with its label."""
    low, high = line.number(f"from{suffix}"), line.number(f"to{suffix}")
    word = fold(line[f"includes{suffix}"].text)
    if word not in layout.INCLUDES:
        raise InputError(
            f"In {line.place}, a level or a band is needed. For a band, includes{suffix} must be "
            f"one of {listing(layout.INCLUDES)}, not {word or 'empty'}."
        )
    has_low, has_high = layout.INCLUDES[word]
    band = Band(
        -math.inf if low is None else low,
        math.inf if high is None else high,
        has_low and low is not None,
        has_high and high is not None,
    )
    ends = ",".join(label(x) if float(label(x)) == x else repr(x) for x in (band.low, band.high))
    return f"{'[' if band.has_low else '('}{ends}{']' if band.has_high else ')'}", band


def _banded_column(preparation: Preparation, keys: list[Bands]) -> Category:
    """Bands with an outer end become a banded column, which rejects the policies beyond it."""
    name = preparation.name
    if any(key.edges != keys[0].edges for key in keys):
        raise InputError(
            f"The bands of {name} have an outer end, so every table must have the same ones. Make "
            "them agree, or empty the outer ends."
        )
    first, *inner, last = keys[0].edges
    sides = {edge.goes_up for edge in inner}
    has_first = first.goes_up or math.isinf(first.value)
    has_last = not last.goes_up or math.isinf(last.value)
    if len(sides) != 1 or not has_first or not has_last:
        raise InputError(
            f"The bands of {name} have an outer end, so there must be several, which include that "
            "end and otherwise all the same side. Correct includes, or empty the outer ends."
        )
    steps = {
        "bands": [edge.value for edge in keys[0].edges],
        "closed": "left" if sides.pop() else "right",
    }
    return preparation.category(Column(**steps).band_labels(), **steps)


def _as_prepared(key: Key, feature: Feature | None) -> Key:
    """A key in the raw column's units, as one of the feature that is prepared from it."""
    if not isinstance(key, Bands) or feature is None:
        return key
    if isinstance(feature, Category):
        return Levels(key.name, feature.levels)
    if not feature.steps.log:
        return key
    inner = [Edge(float(np.log(edge.value)), edge.goes_up) for edge in key.edges[1:-1]]
    return replace(key, edges=(key.edges[0], *inner, key.edges[-1]))
