"""Column preparation as SQL, with the rejections that data/features.py makes."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import cast

import polars as pl
from sqlglot import exp

from fairprice_r.data import cells
from fairprice_r.data.cells import AMBIGUOUS, MISSING, UNKNOWN
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.exporting import variants
from fairprice_r.exporting.categories import is_spelt_as
from fairprice_r.exporting.cells import Cell
from fairprice_r.exporting.dialects import Sql, binary, call, case, integer, is_in, is_null, negated
from fairprice_r.exporting.query import Query, Value
from fairprice_r.expression import labels
from fairprice_r.record import Floats

# Where overflow and underflow stop a whole query, a number must leave room for a few powers.
_LARGEST = 1e60
# Beyond this, different whole numbers are one double.
_LARGEST_CODE = 2**53
_LEVEL_DIGITS = 15
# The code of a text that matches no level in SQL, but in which `price` may find one.
_UNSURE = -4


def prepare(query: Query, features: Iterable[Feature]) -> dict[str, Value]:
    """Read each feature from the table's columns, and reject the rows that `price` rejects."""
    rows = {}
    for feature in features:
        if isinstance(feature, Number):
            rows[feature.name] = Value(_number(query, feature))
        else:
            rows[feature.name] = Value(_category(query, feature), feature.levels, feature.ordered)
    return rows


def _reject(cell: Cell, condition: Sql, fault: str) -> None:
    """Give the reason as `price` does, with the cell's value."""
    start = cell.dialect.text(f"{cell.column} {fault}: ")
    cell.query.reject(condition, exp.DPipe(this=start, expression=cell.text))


def _number(query: Query, feature: Number) -> Sql:
    dialect = query.dialect
    if feature.is_fixed:
        (constant,) = cast(Floats, feature.constant(1))
        return query.define(dialect.exact(constant), feature.name)
    cell = Cell(query, feature.source)
    value = _clipped(cell, feature)
    if feature.steps.log:
        has_no_log = binary(exp.LTE, value, dialect.number(0))
        _reject(cell, has_no_log, "must be above 0 to take its log")
        return query.define(dialect.ln(value), feature.name)
    if not dialect.stops_on_overflow:
        return value
    size = call("ABS", value)
    is_ordinary = binary(
        exp.Or,
        exp.Between(this=size, low=dialect.number(1 / _LARGEST), high=dialect.number(_LARGEST)),
        binary(exp.EQ, value, dialect.number(0)),
    )
    is_extreme = negated(is_ordinary)
    _reject(cell, is_extreme, f"is too large or too near 0 for {dialect.title}")
    return query.define(case([(is_ordinary, value)]), feature.name)


def _clipped(cell: Cell, feature: Feature) -> Sql:
    """The column's number, after the floor and the cap."""
    query = cell.query
    widen = isinstance(feature, Number) and feature.was_fitted_on_widened_floats
    value = cell.number(widen=widen)
    is_blank = query.define(
        case([(cell.is_blank(value, cells.NO_NUMBER), integer(1))], integer(0)),
        f"{cell.column} blank",
    )
    if not feature.may_be_missing:
        query.reject(binary(exp.EQ, is_blank, integer(1)), f"{cell.column} is missing")
    is_unreadable = binary(exp.And, is_null(value), binary(exp.EQ, is_blank, integer(0)))
    _reject(cell, is_unreadable, "must be a finite number")
    clipped = query.dialect.clip(value, feature.steps.floor, feature.steps.cap)
    return query.define(clipped, feature.name)


def _category(query: Query, feature: Category) -> Sql:
    cell = Cell(query, feature.source)
    if feature.steps.bands:
        code = _band(cell, feature)
    elif feature.steps.reads_numbers:
        value = _clipped(cell, feature)
        branches = [(is_null(value), integer(MISSING)), *_by_number(cell, feature, value)]
        code = case(branches, integer(UNKNOWN))
    else:
        code = _level(cell, feature)
    code = query.define(code, f"{feature.name} code")

    if not feature.may_be_missing:
        query.reject(_has(code, MISSING), f"{cell.column} is missing")
    known = [(binary(exp.GTE, code, integer(0)), code)]
    if feature.other is None:
        _reject(cell, _has(code, UNKNOWN), "has a level that this tariff was not fitted on")
    else:
        known.append((_has(code, UNKNOWN), integer(feature.levels.index(feature.other))))
        _reject(cell, _has(code, _UNSURE), "may be another spelling of a level")
    if AMBIGUOUS in _numbered_levels(feature).values():
        fault = "is ambiguous, since two of its levels are this same number"
        _reject(cell, _has(code, AMBIGUOUS), fault)
    return query.define(case(known), feature.name)


def _has(code: Sql, value: int) -> Sql:
    return binary(exp.EQ, code, integer(value))


def _band(cell: Cell, feature: Category) -> Sql:
    """The code of the number's band. Both outer edges belong to a band."""
    exact = cell.dialect.exact
    value = _clipped(cell, feature)
    edges = feature.steps.bands or ()
    is_outside = binary(
        exp.Or, binary(exp.LT, value, exact(edges[0])), binary(exp.GT, value, exact(edges[-1]))
    )
    _reject(cell, is_outside, f"lies outside its bands ({edges[0]:g} to {edges[-1]:g})")
    codes = feature.lookup.read(pl.Series(feature.steps.band_labels()))
    below = exp.LTE if feature.steps.closed == "right" else exp.LT
    branches = [(binary(exp.Or, is_null(value), is_outside), integer(MISSING))]
    for edge, code in zip(edges[1:-1], codes[:-1], strict=True):
        branches.append((binary(below, value, exact(edge)), integer(code)))
    return case(branches, integer(codes[-1]))


def _level(cell: Cell, feature: Category) -> Sql:
    """The code of the cell's level: as it is spelt, or else folded, or else as a number.

    `Levels` itself says what each spelling means, so its rules are not repeated here.
    """
    query = cell.query
    spellings = _spellings(feature)
    as_spelt = _lookup(cell, cell.text, _codes(feature, spellings))
    exact = query.define(
        case([*_as_integer(cell, feature, spellings), *as_spelt]), f"{feature.name} exact"
    )

    first = [(is_null(cell.raw), integer(MISSING))]
    forms = set(cells.NO_LEVEL).union(*map(_variants, spellings))
    capitals = _capitals(forms)
    folded = cell.folded(is_null(exact), capitals)
    last = _lookup(cell, folded, _folded_codes(feature, forms))
    if _numbered_levels(feature):
        value = cell.number(logicals=False)
        is_stored = cell.is_stored_as_number
        by_number = _by_number(cell, feature, value)
        if is_stored is not None:
            # As text, the number 1.1 would pass for the level "1.1" though it may be "1.10".
            ambiguous = [n for n, code in _numbered_levels(feature).items() if code == AMBIGUOUS]
            for number in ambiguous:
                is_it = binary(exp.EQ, value, cell.dialect.exact(number))
                first.append((binary(exp.And, is_stored, is_it), integer(AMBIGUOUS)))
        if not feature.lookup.are_codes:
            last += by_number
        elif is_stored is not None:
            last.append((is_stored, case(by_number, integer(UNKNOWN))))
        if feature.lookup.are_codes and feature.other is not None:
            last += [(is_it, integer(_UNSURE)) for is_it, _ in by_number]
    elif cell.dialect.name == "sqlite":
        last += _logicals(cell, feature)
    if feature.other is not None:
        last.append((_may_be_a_level(cell, folded, sorted(forms), capitals), integer(_UNSURE)))
    is_exact = negated(is_null(exact))
    return case([*first, (is_exact, exact), *last], integer(UNKNOWN))


def _as_integer(cell: Cell, feature: Category, spellings: list[str]) -> list[tuple[Sql, Sql]]:
    """A short cut for a column of integers, which DuckDB is slow to spell and compare as text."""
    numerals = [text for text in spellings if re.fullmatch("0|-?[1-9][0-9]*", text)]
    are_exact = all(len(numeral) <= _LEVEL_DIGITS for numeral in numerals)
    if cell.dialect.name != "duckdb" or not numerals or not are_exact:
        return []
    value = cell.number(logicals=False)
    branches = [
        (binary(exp.EQ, value, cell.dialect.exact(int(numeral))), integer(code))
        for numeral, code in _codes(feature, numerals).items()
    ]
    return [(cell.has_type("BIGINT", "INTEGER"), case(branches))]


def _logicals(cell: Cell, feature: Category) -> list[tuple[Sql, Sql]]:
    """SQLite has no logical type, and stores false and true as 0 and 1."""
    codes = _codes(feature, ["FALSE", "TRUE"])
    return [
        (binary(exp.And, cell.has_type("integer"), _has(cell.raw, stored)), integer(codes[word]))
        for stored, word in enumerate(("FALSE", "TRUE"))
        if word in codes
    ]


def _spellings(feature: Category) -> list[str]:
    """The levels, and the spellings that are merged into them or that mean "missing"."""
    listed = [*feature.levels, *feature.steps.merge, *feature.steps.missing]
    return list(dict.fromkeys([*listed, *map(labels.updated, listed)]))


def _codes(feature: Category, spellings: list[str]) -> dict[str, int]:
    codes = feature.lookup.read(pl.Series(spellings, dtype=pl.String))
    pairs = zip(spellings, codes.tolist(), strict=True)
    return {spelling: code for spelling, code in pairs if code != UNKNOWN}


def _capitals(forms: Iterable[str]) -> list[str]:
    """The capitals that LOWER cannot be trusted with."""
    letters = set("".join(forms))
    if "i" in letters:  # LOWER may drop this one's dot, and so find a level that `price` does not.
        letters.add("İ")
    return sorted(one for one in letters if not one.isascii() and one.lower() != one)


def _folded_codes(feature: Category, forms: Iterable[str]) -> dict[str, int]:
    """The code of each form as `Cell.folded` gives it: in lower case, without stray spaces."""
    lowered = {"".join(map(str.lower, " ".join(text.split()))) for text in forms}
    # With a space after it, a text is not taken for a level that happens to be spelt just so.
    codes = _codes(feature, [f"{text} " for text in sorted(lowered)])
    return {text[:-1]: code for text, code in codes.items()}


def _may_be_a_level(cell: Cell, folded: Sql, forms: list[str], capitals: list[str]) -> Sql:
    """Whether `price` may find a level in a text that matched none, so that "other" is unsafe."""
    text = cell.dialect.text
    known = {one for one in capitals if cells.fold(one) == one.lower()}
    doubts = [
        cell.has_any(variants.may_spell(forms) - known),
        exp.Like(this=folded, expression=text("%  %")),
    ]
    if any(form.startswith(("(", "[")) and "," in form for form in forms):
        # A band's edges may be spelt in any way.
        doubts.append(is_in(call("SUBSTRING", folded, integer(1), integer(1)), map(text, "([")))
    any_doubt = exp.or_(*doubts)
    assert isinstance(any_doubt, Sql)
    return any_doubt


def _variants(spelling: str) -> set[str]:
    """Other ways to write a level, which `Cell.folded` alone may not bring together."""
    found = {spelling, spelling.upper(), cells.fold(spelling), cells.loose(spelling)}
    found |= {text.replace(",", ", ") for text in found if text.startswith(("(", "["))}
    if spelling.isdecimal():
        found.add(f"{spelling}.0")
    return found | {unicodedata.normalize(form, text) for text in found for form in ("NFC", "NFD")}


def _lookup(cell: Cell, text: Sql, codes: Mapping[str, int]) -> list[tuple[Sql, Sql]]:
    text = cell.query.define(text, f"{cell.column} text")
    by_code = defaultdict(list)
    for spelling, code in codes.items():
        by_code[code].append(cell.dialect.text(spelling))
    return [(is_in(text, spellings), integer(code)) for code, spellings in by_code.items()]


def _numbered_levels(feature: Category) -> dict[float, int]:
    """The code of each number that spells a level."""
    numerals = filter(labels.is_numeral, _spellings(feature))
    numbers = [float(cells.fold(numeral)) for numeral in numerals]
    numbers = [number for number in numbers if abs(number) < _LARGEST_CODE]
    codes = feature.lookup.read(pl.Series(numbers, dtype=pl.Float64)).tolist()
    return {number: code for number, code in zip(numbers, codes, strict=True) if code != UNKNOWN}


def _by_number(cell: Cell, feature: Category, value: Sql) -> list[tuple[Sql, Sql]]:
    """Match a number with the levels. A level keeps 15 digits of a fraction, as R's does."""
    return [
        (is_spelt_as(cell.dialect, value, number), integer(code))
        for number, code in _numbered_levels(feature).items()
    ]
