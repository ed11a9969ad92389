"""Numbers held as text, and codes that look like numbers: what to say about each."""

import numpy as np
import polars as pl

from fairprice_r.data import cells, numerals
from fairprice_r.data.names import safely_named
from fairprice_r.data.problems import find, refuse
from fairprice_r.errors import listing, warn
from fairprice_r.expression.labels import twin_codes
from fairprice_r.expression.syntax import Name, deparse

_WITH_CURRENCY = r"^\s*(?:[-+]?[$€£]\s*[-+]?[\d.,\s]+|[-+]?[\d.,\s]+[%$€£])\s*$"
_WITH_UNIT = r"^[-+]?\d[\d.,\s]*([\p{L}%$€£°][\p{L}/.²³]*3?)$"
_AFTER_CURRENCY = r"^([$€£]|(?:EUR|USD|GBP|CHF)\s)\s*[-+]?\d[\d.,\s]*$"
# Up to this many labels such as "3 doors" are taken for the names of levels.
_MOST_NAMED = 5


def holds_numbers(text: pl.Series) -> bool:
    """Whether four in five of a text column's rows, or of its distinct values, are numbers."""
    return _holds_numbers(text, safely_named(text).unique())


def _holds_numbers(text: pl.Series, distinct: pl.Series) -> bool:
    for column in (distinct, text):
        values, words = cells.parse_numbers(column)
        number_count = np.isfinite(values).sum()
        if number_count == 0:
            return False
        if number_count >= 4 * words.sum():
            return True
    return False


def is_read_as_number(name: str, text: pl.Series, distinct: pl.Series) -> bool:
    """Decide on text whose use does not say what it is, and announce a doubtful decision.

    It is a category, unless it is text only because numbers such as 1.1 and 1.10 would be one.
    `distinct` has each of its values once.
    """
    _refuse_stray_words(name, text, distinct)
    spellings = _distinct(distinct)
    is_padded = spellings.str.contains(r"^[+-]?0\d").any()
    twins = twin_codes(spellings) if not is_padded and _are_numbers(spellings) else []
    if twins:
        warn(
            f"{text.name} is read as a number, so {_both(twins[0])} are one value. If they are "
            f"different codes, {_as_category(name)}. If it is a number, {_as_number(name)}."
        )
        return True
    warn_of_numbers(name, distinct)
    return False


def warn_of_numbers(name: str, text: pl.Series, fewest: int = 3) -> None:
    """Say that numbers held as text become a category. With two values, the fit is the same."""
    spellings = _distinct(text)
    if len(spellings) < fewest:
        return
    if _are_numbers(spellings):
        remedy = _as_number(name)
    elif _are_formatted_numbers(spellings):
        remedy = "convert the column to plain numbers, such as 1234.5"
    else:
        return
    examples = listing(f'"{spelling}"' for spelling in spellings.head(2))
    warn(
        f"{text.name} holds numbers as text, such as {examples}, so it is a category with "
        f"{len(spellings):,} levels. If it is a number, {remedy}. If it is a category, "
        f"{_as_category(name)}."
    )


def warn_of_twins(name: str, levels: list[str]) -> None:
    """Say that levels such as 1.1 and 1.10 are kept apart."""
    twins = twin_codes(levels)
    if twins:
        first, second = twins[0][:2]
        warn(
            f"{name} has the levels {_both(twins[0])}, which are kept apart as different codes. "
            f"If they are, make it a polars Enum, or in a spec list all levels in "
            f"columns.{name}.levels. If they are one, spell them alike, or in a spec join them "
            f'with columns.{name}.merge = {{ "{second}" = "{first}" }}.'
        )


def _refuse_stray_words(name: str, text: pl.Series, distinct: pl.Series) -> None:
    """One word would otherwise turn a column of numbers into a category with a level for each."""
    remedy = f"Correct these rows. If it is a category, {_as_category(name)}."
    if _holds_numbers(text, distinct):
        words = cells.parse_numbers(text)[1]
        refuse(find(text.name, "holds numbers, but also text", words, text), remedy)
    distinct = distinct.drop_nulls()
    if len(distinct) > _MOST_NAMED and distinct.str.contains(_WITH_CURRENCY).all():
        fault = "holds numbers with a unit, which would each become a level"
        refuse(find(text.name, fault, text.is_not_null().to_numpy(), text), remedy)


def _distinct(text: pl.Series) -> pl.Series:
    spellings = numerals.without_missing(safely_named(text).unique().str.strip_chars()).drop_nulls()
    return spellings.filter(spellings != "").unique().sort()


def _are_numbers(spellings: pl.Series) -> bool:
    return bool(spellings.str.contains(numerals.PLAIN).all())


def _are_formatted_numbers(spellings: pl.Series) -> bool:
    """Whether four in five have a decimal comma, thousands separators or one and the same unit."""
    most = 0.8 * len(spellings)
    for mark in ".,":
        if spellings.str.contains(numerals.pattern(mark)).sum() >= most:
            return True
    if len(spellings) <= _MOST_NAMED:
        return False
    for form in (_WITH_UNIT, _AFTER_CURRENCY):
        units = spellings.str.extract(form).drop_nulls().str.to_lowercase()
        if len(units) >= most and units.n_unique() == 1:
            return True
    return False


def _both(twins: list[str]) -> str:
    return f'"{twins[0]}" and "{twins[1]}"'


def _as_category(name: str) -> str:
    """A repair or a measure has no formula, so each remedy also names a change to the column."""
    return f"give it a categorical type, or in a formula write factor({_in_formula(name)})"


def _as_number(name: str) -> str:
    return f"convert the column, or in a formula write I({_in_formula(name)} + 0)"


def _in_formula(name: str) -> str:
    return deparse(Name(name))
