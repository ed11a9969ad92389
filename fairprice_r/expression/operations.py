"""R's comparisons and logic on whole columns, with R's rules for missing values and for factors."""

import re
from typing import Any

import numpy as np

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.arguments import Argument, Logical, Text, are_logical
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import as_code, is_numeral, label, loose, twin_codes
from fairprice_r.expression.syntax import deparse
from fairprice_r.record import Floats

DATE = re.compile(r"\d{4}-\d\d-\d\d")
# What a time means the same without: midnight, no seconds, and the zone.
_NEEDLESS = re.compile(
    r"[ T]00:00(:00(\.0+)?)?(?![:.\d])|(?<=\d\d:\d\d):00(\.0+)?(?![.\d])|(?<=:\d\d)[+-]\d\d:\d\d$"
)


def identity(x: Argument) -> Any:
    return x.value


def logical_not(x: Argument) -> Logical:
    return Logical(1 - x.truth())


def logical_and(left: Argument, right: Argument) -> Logical:
    """FALSE if either side is, even where the other is missing."""
    first, second = left.truth(), right.truth()
    either_is_false = (first == 0) | (second == 0)
    return Logical(np.where(either_is_false, 0.0, first * second))


def logical_or(left: Argument, right: Argument) -> Logical:
    """TRUE if either side is, even where the other is missing."""
    first, second = left.truth(), right.truth()
    either_is_true = (first == 1) | (second == 1)
    return Logical(np.where(either_is_true, 1.0, first + second))


def logical_xor(left: Argument, right: Argument) -> Logical:
    return Logical(np.abs(left.truth() - right.truth()))


def is_na(x: Argument) -> Logical:
    is_missing = x.value.codes < 0 if isinstance(x.value, Factor) else np.isnan(x.numbers())
    return Logical(is_missing.astype(float))


def is_finite(x: Argument) -> Logical:
    return Logical(np.isfinite(x.numbers()).astype(float))


def equality(compare: np.ufunc, left: Argument, right: Argument) -> Logical:
    """`==` and `!=`, which compare a category by its labels."""
    if not any(isinstance(side.value, Factor) for side in (left, right)):
        return _compare(compare, left.numbers(), right.numbers())
    for column, other in ((left, right), (right, left)):
        if column.per_row and not other.per_row and other.listed() != [None]:
            is_equal = _among(column, other.listed(), if_missing=np.nan)
            return Logical(is_equal if compare is np.equal else 1 - is_equal)
    if not (left.is_category or right.is_category):
        return _compare(compare, left.numbers(), right.numbers())
    first, second = left.factor(), right.factor()
    levels = tuple(dict.fromkeys([*first.levels, *second.levels]))
    return _compare(compare, _ranks(first, levels), _ranks(second, levels))


def ordering(compare: np.ufunc, left: Argument, right: Argument) -> Logical:
    """Compare numbers, an ordered factor with its levels, or dates with a date in quotes."""
    for side in (left, right):
        if isinstance(side.value, Factor) and side.value.ordered:
            levels = side.value.levels
            return _compare(compare, _ranks_among(left, levels), _ranks_among(right, levels))
    if isinstance(left.value, Factor) and isinstance(right.value, Text) and not right.per_row:
        texts = [*left.value.levels, right.word()]
        if all(DATE.match(text) for text in texts):
            return _compare_dates(compare, left.value, right.word())
    return _compare(compare, left.numbers(), right.numbers())


def _compare(compare: np.ufunc, first: Any, second: Any) -> Logical:
    is_missing = np.isnan(first) | np.isnan(second)
    return Logical(np.where(is_missing, np.nan, compare(first, second)))


def _ranks(factor: Factor, levels: tuple[str, ...]) -> Floats:
    codes = factor.codes_in(levels)
    return np.where(codes < 0, np.nan, codes)


def _ranks_among(side: Argument, levels: tuple[str, ...]) -> Floats:
    """The place of each value among an ordered factor's levels."""
    factor = side.factor()
    if factor.ordered and factor.levels != levels:
        side.refuse(f"an ordered factor with the levels {listing(levels)}")
    if side.per_row:
        return _ranks(factor, levels)
    wanted = matching_levels(levels, side.listed())
    if len(wanted) != 1:
        side.refuse(f"one of the ordered levels {listing(levels)}")
    return np.array([float(levels.index(wanted.pop()))])


def _compare_dates(compare: np.ufunc, dates: Factor, date: str) -> Logical:
    """Dates in this spelling sort as text does. A day stands for its midnight, as in R."""
    levels = np.array([_NEEDLESS.sub("", level) for level in dates.levels])
    by_level = compare(levels, _NEEDLESS.sub("", date))
    return Logical(dates.per_row(by_level, if_missing=np.nan))


def matching_levels(levels: tuple[str, ...], choices: list[Any]) -> set[str]:
    """The levels that the choices mean: each choice itself, or else its other spellings."""
    if are_logical(levels):  # In R, TRUE == 1.
        choices = [bool(choice) if choice in (0, 1) else choice for choice in choices]
    texts = [label(choice) for choice in choices]
    inexact = [text for text in texts if text not in levels]
    if not inexact:
        return set(texts)
    normalise = as_code if twin_codes(levels) else loose
    wanted = {normalise(text) for text in inexact}
    return {level for level in levels if level in texts or normalise(level) in wanted}


def _among(x: Argument, choices: list[Any], if_missing: float) -> Floats:
    """1 where the value is one of the choices, and 0 where it is another."""
    choices = [choice for choice in choices if choice is not None]
    has_texts = any(isinstance(choice, str) for choice in choices)
    if isinstance(x.value, Factor) or (x.is_logical and has_texts):
        factor = x.factor()
        wanted = matching_levels(factor.levels, choices)
        return factor.per_row([level in wanted for level in factor.levels], if_missing)
    if has_texts and not all(map(is_numeral, choices)):
        raise InputError(f"{deparse(x.node)} is a number. Compare it with numbers, without quotes.")
    numbers = x.numbers()
    return np.where(np.isnan(numbers), if_missing, np.isin(numbers, list(map(float, choices))))


def is_in(x: Argument, table: Argument) -> Logical:
    """R's `%in%`, which says FALSE of a missing value where `==` says NA."""
    choices = table.listed()
    return Logical(_among(x, choices, if_missing=float(None in choices)))


def match(x: Argument, table: Argument, nomatch: Argument | None = None) -> Floats:
    """The first place of each value among the choices, from 1; NaN if it is not there."""
    choices = table.listed()
    last_to_first = [(place, c) for place, c in enumerate(choices, 1) if c is not None][::-1]
    unmatched = np.nan if nomatch is None or nomatch.listed() == [None] else nomatch.number()
    if_missing = choices.index(None) + 1 if None in choices else unmatched
    if isinstance(x.value, Factor | Logical):
        factor = x.factor()
        by_level = np.full(len(factor.levels), unmatched)
        for place, choice in last_to_first:
            wanted = matching_levels(factor.levels, [choice])
            by_level[[level in wanted for level in factor.levels]] = place
        return factor.per_row(by_level, if_missing)
    places = np.where(np.isnan(x.value), if_missing, unmatched)
    for place, choice in last_to_first:
        places = np.where(_among(x, [choice], if_missing=0.0) == 1, place, places)
    return places
