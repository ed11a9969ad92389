"""A type for each column of text, chosen from the whole column so that nothing is lost."""

import polars as pl

from fairprice_r.data.numerals import PLAIN, without_missing
from fairprice_r.files.codes import would_merge_codes
from fairprice_r.files.spellings import recurring

EXACT_INTEGERS = 2**53  # From here on a double skips whole numbers.

_WHOLE = r"^[+-]?[0-9]+$"
_CODE = r"^[+-]?0[0-9]|^\+[0-9]{8,}$"  # 007, or a telephone number.
_ROUND = r"^-?[0-9](?:\.[0-9]+)?[eE]\+[0-9]+$"  # R writes 100000 as 1e+05.
_INFINITE = r"(?i)^[+-]?inf(?:inity)?$"
_LOGICAL = r"(?i)^(?:true|false)$"
_DATE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"
_ANY = "|".join(f"(?:{form})" for form in (PLAIN, _INFINITE, _LOGICAL, _DATE))


def typed(texts: pl.Series) -> pl.Series:
    """`converted`, but codes stay text where two of them would become one number.

    >>> typed(pl.Series(["1.1", "1.10"])).to_list(), typed(pl.Series(["1.2", "1.10"])).to_list()
    (['1.1', '1.10'], [1.2, 1.1])
    """
    if _starts_with_words(texts):
        return texts
    spellings = recurring(texts)
    values = _converted(spellings)
    if values.dtype.is_numeric() and would_merge_codes(spellings.filter(values.is_not_null())):
        return texts
    return _looked_up(texts, spellings, values)


def converted(texts: pl.Series) -> pl.Series:
    """Give numbers, logicals or dates if every value is one, or else the text as it is.

    >>> converted(pl.Series(["1", "NA", "1e+05"])).to_list()
    [1, None, 100000]
    >>> converted(pl.Series(["007", "NA"])).to_list()
    ['007', 'NA']
    """
    if _starts_with_words(texts):
        return texts
    spellings = recurring(texts)
    return _looked_up(texts, spellings, _converted(spellings))


def _starts_with_words(texts: pl.Series) -> bool:
    """The first rows can rule out every type, which spares most text columns the full scan."""
    return not without_missing(texts.head(100)).str.contains(_ANY).all()


def _looked_up(texts: pl.Series, spellings: pl.Series, values: pl.Series) -> pl.Series:
    """Each cell's value, given that of each spelling."""
    if values.dtype == pl.String:
        return texts
    if len(spellings) == len(texts):
        return values
    if values.dtype.is_numeric() and spellings.cast(values.dtype, strict=False).equals(values):
        return texts.cast(values.dtype, strict=False)
    return texts.replace_strict(spellings, values, return_dtype=values.dtype)


def _converted(texts: pl.Series) -> pl.Series:
    values = texts if texts.str.contains(PLAIN).all() else without_missing(texts)
    if not values.count():
        return texts
    for convert in (_numbers, _logicals, _dates):
        result = convert(values)
        if result is not None and result.count() == values.count():
            return result
    return texts


def _numbers(values: pl.Series) -> pl.Series | None:
    if values.str.contains(_CODE).any():
        return None
    is_whole = values.str.contains(_WHOLE)
    if is_whole.all():
        return values.cast(pl.Int64, strict=False)
    numbers = values.cast(pl.Float64, strict=False)
    is_huge = numbers.abs() >= EXACT_INTEGERS
    if is_huge.any():
        loses_digits = is_whole & is_huge
        overflows = numbers.is_infinite() & ~values.str.contains(_INFINITE)
        return None if loses_digits.any() or overflows.any() else numbers
    spelt_as_integers = (is_whole | values.str.contains(_ROUND)).all()
    if spelt_as_integers and (numbers == numbers.floor()).all():
        return numbers.cast(pl.Int64, strict=False)
    return numbers


def _logicals(values: pl.Series) -> pl.Series | None:
    if not values.str.contains(_LOGICAL).all():
        return None
    return values.str.to_lowercase() == "true"


def _dates(values: pl.Series) -> pl.Series | None:
    if not values.str.contains(_DATE).all():
        return None
    return values.str.to_date("%Y-%m-%d", strict=False)
