"""R's functions on whole columns, with R's rules for missing values and for factors.

A missing number is NaN, and a missing level has the code -1.
"""

import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import as_code, label, loose, twin_codes
from fairprice_r.expression.syntax import Call, Node, constants, deparse, vector
from fairprice_r.record import Floats

FACTOR_FUNCTIONS = ("factor", "as.factor")
LOGICAL_LEVELS = ("FALSE", "TRUE")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?(?![:.\d])|(?<=:\d\d)[+-]\d\d:\d\d$")
_NUMBER = re.compile(r"[-+.\deE]*\d")


@dataclass(frozen=True)
class Logical:
    """R's three-valued logic, as 0, 1 and NaN."""

    values: Any

    def factor(self) -> Factor:
        codes = np.nan_to_num(self.values, nan=-1).astype(np.intp)
        return Factor(codes, LOGICAL_LEVELS)


def are_logical(levels: tuple[str, ...]) -> bool:
    """Whether a factor with these levels stands for a logical column."""
    return set(levels) <= set(LOGICAL_LEVELS)


@dataclass(frozen=True)
class Argument:
    """An evaluated argument, with its expression for messages."""

    node: Node
    value: Any
    """A number or an array of them, a `Logical`, a `Factor`, or one text."""

    def numbers(self) -> Any:
        """The value as numbers, with TRUE as 1 and FALSE as 0. A category is refused."""
        value = self.value
        if isinstance(value, Logical):
            return value.values
        if isinstance(value, Factor) and are_logical(value.levels):
            return np.array([0.0, 1.0, np.nan])[value.codes_in(LOGICAL_LEVELS)]
        if isinstance(value, Factor | str):
            raise InputError(
                f"{deparse(self.node)} is a category, but is used as a number. Use it as a term of "
                'its own, in by=, or in a comparison such as I(Type == "A").'
            )
        return value

    def truth(self) -> Any:
        """1 for TRUE or any number but zero, 0 for FALSE or zero, and NaN where it is missing."""
        return np.abs(np.sign(self.numbers()))

    def factor(self) -> Factor:
        """The value as a category, as R's `factor` gives it."""
        if isinstance(self.value, Factor):
            return self.value
        if isinstance(self.value, Logical):
            return self.value.factor()
        distinct, codes = np.unique(np.atleast_1d(self.value), return_inverse=True)
        spelt = Factor(codes, tuple(map(label, distinct)))
        # Numbers that agree in 15 digits share a label, and so a level.
        levels = tuple(level for level in dict.fromkeys(spelt.levels) if level != "nan")
        return Factor(spelt.codes_in(levels), levels)


def identity(x: Argument) -> Any:
    return x.value


def plus(left: Floats, right: Floats | float = 0.0) -> Floats:
    return left + right


def minus(left: Floats, right: Floats | None = None) -> Floats:
    return -left if right is None else left - right


def log(x: Floats, base: Floats | None = None) -> Floats:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def pmin(*columns: Floats) -> Floats:
    return reduce(np.minimum, columns)


def pmax(*columns: Floats) -> Floats:
    return reduce(np.maximum, columns)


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


def is_na(x: Argument) -> Logical:
    is_missing = x.value.codes < 0 if isinstance(x.value, Factor) else np.isnan(x.numbers())
    return Logical(is_missing.astype(float))


def equality(compare: np.ufunc, left: Argument, right: Argument) -> Logical:
    """`==` and `!=`, which also compare a category with a constant."""
    for category, other in ((left, right), (right, left)):
        choices = constants(other.node)
        if isinstance(category.value, Factor) and choices:
            is_equal = _among(category, choices, if_missing=np.nan)
            return Logical(is_equal if compare is np.equal else 1 - is_equal)
    return comparison(compare, left, right)


def comparison(compare: np.ufunc, left: Argument, right: Argument) -> Logical:
    """Compare numbers with numbers, or a column of dates with a date in quotes."""
    if isinstance(left.value, Factor) and isinstance(right.value, str):
        texts = [*left.value.levels, right.value]
        if all(_DATE.match(text) for text in texts):
            return _compare_dates(compare, left.value, right.value)
    first, second = left.numbers(), right.numbers()
    is_missing = np.isnan(first) | np.isnan(second)
    return Logical(np.where(is_missing, np.nan, compare(first, second)))


def _compare_dates(compare: np.ufunc, dates: Factor, date: str) -> Logical:
    """Dates in this spelling sort as text does. A day stands for its midnight, as in R."""
    levels = np.array([_MIDNIGHT.sub("", level) for level in dates.levels])
    by_level = compare(levels, _MIDNIGHT.sub("", date))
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
    if isinstance(x.value, Factor):
        wanted = matching_levels(x.value.levels, choices)
        return x.value.per_row([level in wanted for level in x.value.levels], if_missing)
    if any(isinstance(choice, str) for choice in choices):
        raise InputError(f"{deparse(x.node)} is a number. Compare it with numbers, without quotes.")
    numbers = x.numbers()
    return np.where(np.isnan(numbers), if_missing, np.isin(numbers, choices))


def is_in(x: Argument, choices: list[Any]) -> Logical:
    """R's `%in%`, which says FALSE of a missing value where `==` says NA."""
    return Logical(_among(x, choices, if_missing=0.0))


def match(x: Argument, choices: list[Any]) -> Floats:
    """The first place of each value among the choices, from 1; NaN if it is not there."""
    last_to_first = reversed(list(enumerate(choices, 1)))
    if isinstance(x.value, Factor | Logical):
        factor = x.factor()
        by_level = np.full(len(factor.levels), np.nan)
        for place, choice in last_to_first:
            wanted = matching_levels(factor.levels, [choice])
            by_level[[level in wanted for level in factor.levels]] = place
        return factor.per_row(by_level, if_missing=np.nan)
    places = np.full(np.shape(x.value), np.nan)
    for place, choice in last_to_first:
        places[_among(x, [choice], if_missing=0.0) == 1] = place
    return places


def as_numeric(x: Argument) -> Any:
    """Of a factor, R gives the ranks of its levels, from 1."""
    if not isinstance(x.value, Factor) or are_logical(x.value.levels):
        return x.numbers()
    if all(_NUMBER.fullmatch(level) for level in x.value.levels):
        column = x.node
        if isinstance(column, Call) and column.function in FACTOR_FUNCTIONS:
            column = column.arguments[0]
        raise InputError(
            f"as.numeric({deparse(x.node)}) could mean the levels' own numbers or, as in R, their "
            f"ranks. For their own numbers, write I({deparse(column)} + 0). For their ranks, write "
            f"match({deparse(x.node)}, {deparse(vector(x.value.levels))})."
        )
    return np.where(x.value.codes < 0, np.nan, x.value.codes + 1.0)


def ifelse(test: Argument, yes: Argument, no: Argument) -> Any:
    """Choose between two numbers, or between two texts, which gives a factor."""
    truth = test.truth()
    is_missing = np.isnan(truth)
    are_texts = [isinstance(branch.value, str) for branch in (yes, no)]
    if not any(are_texts):
        chosen = np.where(truth == 1, yes.numbers(), no.numbers())
        return np.where(is_missing, np.nan, chosen)
    if not all(are_texts):
        raise InputError("ifelse must choose between two numbers or two texts in quotes.")
    levels = tuple(sorted({yes.value, no.value}))
    codes = np.where(truth == 1, levels.index(yes.value), levels.index(no.value))
    return Factor(np.where(is_missing, -1, codes), levels)


def cut(
    x: Argument,
    breaks: list[float],
    labels: list[str],
    right: list[bool],
    include_lowest: list[bool],
) -> Factor:
    """The band of each number. `right` closes the bands on the right, and else on the left.

    `include_lowest` closes the one outer edge that would otherwise be open.
    """
    numbers = x.numbers()
    is_past = np.greater if right[0] else np.greater_equal
    codes = np.zeros(len(numbers), dtype=np.intp)
    for edge in breaks[1:-1]:
        codes += is_past(numbers, edge)
    inside = (numbers >= breaks[0]) & (numbers <= breaks[-1])
    if not include_lowest[0]:
        inside &= numbers != (breaks[0] if right[0] else breaks[-1])
    if not inside.all():
        codes = np.where(inside, codes, -1)
    return Factor(codes, tuple(labels))
