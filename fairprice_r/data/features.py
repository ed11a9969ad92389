"""Column preparation as learnt from the training rows, applied alike to any later policy."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated, Literal, TypeAlias, cast

import numpy as np
import polars as pl
from pydantic import Field

from fairprice_r.data import cells, disguises
from fairprice_r.data.columns import Column
from fairprice_r.data.disguises import holds_numbers as holds_numbers
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import Problem, find, refuse
from fairprice_r.data.rows import Rows
from fairprice_r.data.storage import readable
from fairprice_r.decimals import is_widened
from fairprice_r.errors import InputError, listing
from fairprice_r.expression import labels
from fairprice_r.expression.factor import Factor, Values
from fairprice_r.expression.labels import label
from fairprice_r.expression.variables import Kind
from fairprice_r.record import Floats, Integers, Record

# Types that are neither numbers nor text, but can be levels.
_OTHER_CATEGORY_TYPES = (pl.Boolean, pl.Null)


class _Feature(Record):
    name: str
    steps: Column
    may_be_missing: bool = False
    """Whether an empty cell is priced, as by a tree that has a branch for it."""

    @property
    def is_fixed(self) -> bool:
        """Whether every policy is priced at one value, so that its column is never read."""
        return False

    def _excusing_gaps(self, problems: list[Problem]) -> list[Problem]:
        return [p for p in problems if not (self.may_be_missing and p.fault == "is missing")]

    @property
    def source(self) -> str:
        return self.steps.source or self.name


class Number(_Feature):
    """A feature that a model reads as a number."""

    kind: Literal["number"] = "number"
    low: float
    high: float
    """The training range, after floor and cap but before the logarithm."""
    has_range: bool = True
    """False if an imported model recorded no range. `low` and `high` are then only a guide."""
    fixed: float | None = Field(None, allow_inf_nan=False)
    """The value at which every policy is priced, such as an exposure of one year."""

    def read(self, series: pl.Series) -> tuple[Values, list[Problem]]:
        if self.was_fitted_on_widened_floats and series.dtype in (pl.Float16, pl.Float32):
            series = series.cast(pl.Float64)
        values, problems = cells.read_numbers(self.source, series)
        problems = self._excusing_gaps(problems)
        if not self.steps.log:
            return self.steps.apply(values), problems
        has_no_log = self.steps.clip(values) <= 0
        fault = "must be above 0 to take its log"
        problems += find(self.source, fault, has_no_log, readable(series))
        return self.steps.apply(np.where(has_no_log, np.nan, values)), problems

    @cached_property
    def was_fitted_on_widened_floats(self) -> bool:
        """Then its cut points lie at values such as 1.2000000477, which a 32-bit 1.2 must meet."""
        return is_widened(self.low) or is_widened(self.high)

    @property
    def is_fixed(self) -> bool:
        return self.fixed is not None

    def constant(self, size: int) -> Values:
        """Its fixed value on so many rows, as models read it."""
        return self.steps.apply(np.full(size, self.fixed))

    def example(self, size: int) -> Values:
        """One value that it can have, on so many rows."""
        return self.steps.apply(np.full(size, self.high))

    def describe(self) -> str:
        if self.is_fixed:
            return f"held at {self.fixed:g}"
        return f"{self.low:g} to {self.high:g}" if self.has_range else "any number"

    def outside(self, rows: Rows) -> np.ndarray:
        """Which rows lie beyond the training range."""
        if not self.has_range:
            return np.zeros(rows.size, dtype=bool)
        values = rows.numbers(self.name)
        low, high = self._range_after_steps
        return (values < low) | (values > high)

    @cached_property
    def _range_after_steps(self) -> list[float]:
        return cast(Floats, self.steps.apply(np.array([self.low, self.high]))).tolist()


class Category(_Feature):
    """A feature with levels, which may be the bands of a number."""

    kind: Literal["category"] = "category"
    levels: tuple[str, ...] = Field(min_length=1)
    """The reference level comes first."""
    ordered: bool = False
    """Whether models read it as one of R's ordered factors."""
    other: str | None = None
    """The level of any value that is not listed, in a model that only tells some from the rest."""

    def describe(self) -> str:
        return listing(self.levels)

    def example(self, size: int) -> Values:
        """One value that it can have, on so many rows."""
        return Factor(np.zeros(size, dtype=np.intp), self.levels, self.ordered)

    @cached_property
    def lookup(self) -> cells.Levels:
        """Finds the levels, and also the spellings that are merged or that mean "missing"."""
        codes = {level: code for code, level in enumerate(self.levels)}
        targets = cells.Levels(codes).read(pl.Series(self.steps.merge.values(), dtype=pl.String))
        merged = {old: int(code) for old, code in zip(self.steps.merge, targets, strict=True)}
        return cells.Levels(codes | merged | dict.fromkeys(self.steps.missing, cells.MISSING))

    @cached_property
    def _band_codes(self) -> np.ndarray:
        return np.append(self.lookup.read(pl.Series(self.steps.band_labels())), cells.MISSING)

    def read(self, series: pl.Series) -> tuple[Values, list[Problem]]:
        if self.steps.reads_numbers:
            codes, problems = self._codes_of_numbers(readable(series))
        else:
            codes = self.lookup.read(series)
            if codes.min(initial=0) >= 0:
                return Factor(codes, self.levels, self.ordered), []
            problems = find(self.source, "is missing", codes == cells.MISSING)
        if self.other is not None:
            codes = np.where(codes == cells.UNKNOWN, self.levels.index(self.other), codes)
        unknown = codes == cells.UNKNOWN
        if unknown.any():
            problems.append(unseen_level(self.source, unknown, readable(series), self.levels))
        if (codes == cells.AMBIGUOUS).any():
            problems += _ambiguous(self.source, codes, readable(series))
        if problems:
            codes = np.maximum(codes, cells.MISSING)
        return Factor(codes, self.levels, self.ordered), self._excusing_gaps(problems)

    def _codes_of_numbers(self, series: pl.Series) -> tuple[Integers, list[Problem]]:
        values, problems = cells.read_numbers(self.source, series)
        if not self.steps.bands:
            return self.lookup.read(pl.Series(self.steps.clip(values))), problems
        bands = self.steps.band_codes(values)
        span = f"{self.steps.bands[0]:g} to {self.steps.bands[-1]:g}"
        outside = (bands < 0) & ~np.isnan(values)
        problems += find(self.source, f"lies outside its bands ({span})", outside, series)
        return self._band_codes[bands], problems


Feature: TypeAlias = Annotated[Number | Category, Field(discriminator="kind")]


def unseen_level(name: str, bad: np.ndarray, series: pl.Series, known: Iterable[str]) -> Problem:
    fault = "has a level that this tariff was not fitted on"
    return find(name, fault, bad, cells.showable(series), f"Known levels: {listing(known, 25)}.")[0]


def _ambiguous(name: str, codes: np.ndarray, series: pl.Series) -> list[Problem]:
    fault = "is ambiguous, since two of its levels are this same number"
    hint = f'As numbers, codes such as "1.1" and "1.10" are one. Read {name} as text.'
    return find(name, fault, codes == cells.AMBIGUOUS, series, hint)


def sources(features: Iterable[Feature]) -> list[str]:
    """The raw columns that these features are read from."""
    return list(dict.fromkeys(feature.source for feature in features if not feature.is_fixed))


def prepare(
    features: Iterable[Feature], frame: Frame, needed_by: str
) -> tuple[Rows, list[Problem]]:
    """Read a frame's features. Where a row has a problem, its value is NaN or the code -1."""
    features = list(features)
    raw = cells.pick(frame, sources(features), needed_by)
    columns = {}
    problems = []
    for feature in features:
        if isinstance(feature, Number) and feature.is_fixed:
            columns[feature.name] = feature.constant(len(frame))
            continue
        columns[feature.name], found = feature.read(raw[feature.source])
        problems += found
    return Rows(columns, len(frame)), problems


def learn(
    frame: Frame, kinds: Mapping[str, Kind | None], steps: Mapping[str, Column]
) -> list[Feature]:
    """Learn each feature. Its kind is that of its steps, else of its use, else of its data."""
    steps = {name: steps.get(name, Column()) for name in kinds}
    sources = {name: steps[name].source or name for name in kinds}
    raw = cells.pick(frame, sources.values(), "the model")
    return [_learn(name, raw[sources[name]], steps[name], kind) for name, kind in kinds.items()]


def narrow(learnt: Iterable[Feature], frame: pl.DataFrame) -> list[Feature]:
    """The same features, with only the levels and ranges that these rows have."""
    learnt = list(learnt)
    rows, _ = prepare(learnt, frame, "the model")
    narrowed: list[Feature] = []
    for feature in learnt:
        if isinstance(feature, Category):
            narrowed.append(feature.replace(levels=rows.factor(feature.name).observed().levels))
        else:
            number = _learn(feature.name, frame[feature.source], feature.steps, "number")
            narrowed.append(number.replace(may_be_missing=feature.may_be_missing))
    return narrowed


def _learn(name: str, series: pl.Series, steps: Column, kind: Kind | None) -> Feature:
    series = readable(series)
    dtype = series.dtype
    if not (cells.is_text(series) or dtype.is_numeric() or dtype in _OTHER_CATEGORY_TYPES):
        raise InputError(
            f"{series.name} holds {series.dtype} values, but a feature must be a number or a "
            "category. Derive one from it, such as an age in years."
        )
    if steps.is_category:
        kind = "category"
    # Text is slow to examine, so each spelling is looked at once.
    distinct = series.unique() if dtype == pl.String and kind != "number" else series
    if kind is None:
        kind = _kind_of_data(name, series, distinct, steps)
    if kind == "category":
        return Category(name=name, steps=steps, levels=_levels(name, distinct, steps))
    values = steps.clip(cells.parse_numbers(series)[0])
    is_finite = np.isfinite(values)
    if not is_finite.all():
        values = values[is_finite]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    return Number(name=name, steps=steps, low=low, high=high)


def _kind_of_data(name: str, series: pl.Series, distinct: pl.Series, steps: Column) -> Kind:
    if steps.reads_numbers or series.dtype.is_numeric():
        return "number"
    if series.dtype == pl.String and disguises.is_read_as_number(name, series, distinct):
        return "number"
    return "category"


def _levels(name: str, series: pl.Series, steps: Column) -> tuple[str, ...]:
    """The levels that the data has after these steps, with the reference level first."""
    levels = _merged(name, _spellings(series, steps), steps)
    if steps.levels:
        declared = cells.Levels.of(steps.levels, among=levels)
        positions = set(declared.read(pl.Series(levels, dtype=pl.String)))
        if cells.UNKNOWN in positions:
            raise InputError(
                f"columns.{name}.levels must list every level in the data: {listing(levels, 25)}. "
                "Add the others, merge them, or filter their rows out."
            )
        if series.dtype.is_numeric() and not steps.reads_numbers:
            refuse(_ambiguous(series.name, declared.read(series), series), "Then fit again.")
        levels = [level for i, level in enumerate(steps.levels) if i in positions]
    elif not isinstance(series.dtype, pl.Enum):
        levels = _unambiguous(name, levels)
        disguises.warn_of_twins(name, levels)
    if not levels:
        raise InputError(
            f"{series.name} has no usable value in any row. Fill it in or leave it out."
        )
    if steps.reference is not None:
        levels = _reference_first(name, levels, steps.reference)
    return tuple(levels)


def _merged(name: str, spellings: list[str], steps: Column) -> list[str]:
    """The levels that are left once those that mean "missing" are dropped and others merged."""
    normalise = labels.as_code if labels.twin_codes(spellings) else labels.loose
    missing = {normalise(text) for text in steps.missing}
    present = [text for text in spellings if normalise(text) not in missing]
    merge = {normalise(old): new for old, new in steps.merge.items()}
    absent = set(merge) - {normalise(text) for text in present}
    if absent:
        raise InputError(
            f"columns.{name}.merge names levels that the data lacks: {listing(sorted(absent))}. "
            f"Its levels: {listing(present, 25)}."
        )
    return list(dict.fromkeys(merge.get(normalise(text), text) for text in present))


def _reference_first(name: str, levels: list[str], reference: str) -> list[str]:
    (position,) = cells.Levels.of(levels).read(pl.Series([reference]))
    if position < 0:
        raise InputError(
            f'The reference level of {name}, "{reference}", is not in the data. '
            f"Choose one of: {listing(levels, 25)}."
        )
    return [levels[position], *levels[:position], *levels[position + 1 :]]


def _spellings(series: pl.Series, steps: Column) -> list[str]:
    """The levels that occur, in the column's own order where it has one, else sorted."""
    if steps.reads_numbers:
        values = steps.clip(cells.parse_numbers(series)[0])
        if steps.bands:
            bands = steps.band_labels()
            return [bands[code] for code in np.unique(steps.band_codes(values)) if code >= 0]
        series = pl.Series(values[np.isfinite(values)])
    if series.dtype in (pl.String, pl.Categorical):
        series = series.unique().cast(pl.String).str.strip_chars()
    distinct = series.drop_nulls().unique().sort().to_list()
    without_nan = [value for value in distinct if value == value]
    return list(dict.fromkeys(map(label, without_nan)))


def _unambiguous(name: str, levels: list[str]) -> list[str]:
    """Leave out spellings of missing, which `read` then reports; refuse twins such as m and M.

    Spellings of one number, such as 1 and 1.0, are one level.
    """
    twins = defaultdict(list)
    for level in levels:
        if cells.loose(level) not in cells.NO_LEVEL:
            twins[labels.as_code(level)].append(level)
    for spellings in twins.values():
        if len(spellings) > 1 and not all(map(_is_plain_number, spellings)):
            raise InputError(
                f"{name} has levels that differ only in spelling: {listing(map(repr, spellings))}. "
                f"Spell them alike; or in a spec, join them with columns.{name}.merge or keep "
                f"them apart by listing all levels in columns.{name}.levels."
            )
    return [min(spellings, key=len) for spellings in twins.values()]


def _is_plain_number(text: str) -> bool:
    """Not 1E2, which may as well be a code."""
    return bool(re.fullmatch(r"-?\d+(\.\d+)?(e[+-]\d\d)?", text))
