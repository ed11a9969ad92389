"""One type for each column, over many chunks, that leaves its values as they were."""

from typing import Any

import polars as pl

from fairprice_r.data import storage
from fairprice_r.data.numerals import without_missing
from fairprice_r.errors import InputError
from fairprice_r.files.flattening import flattened
from fairprice_r.files.inference import EXACT_INTEGERS, converted


def from_text(given: pl.Series, plain: pl.Series, is_read: bool) -> pl.Series:
    """A chunk of text with a type. Unless a model reads it, 12.345 or 1 234 may be a code."""
    column = converted(plain)
    if column.dtype == pl.String:
        empty = not any(without_missing(some).count() for some in (plain.head(100), plain))
        return pl.Series(given.name, [None] * len(given), pl.Null) if empty else given
    if column.dtype.is_numeric() and not is_read:
        same = given.equals(plain) or (given.str.strip_chars().str.replace(",", ".") == plain).all()
        return column if same else given
    return column


def spellings_of(plain: pl.Series) -> pl.Series:
    """The cells of a column of text that are numbers, as they are spelt."""
    return plain.filter(plain.cast(pl.Float64, strict=False).is_finite())


def common(one: Any, other: Any) -> Any:
    if one == other or pl.Null in (one, other):
        return other if one == pl.Null else one
    if not all(kind.is_integer() or kind.is_float() for kind in (one, other)):
        return pl.String()
    if one.is_float() or other.is_float():
        return pl.Float64()
    return pl.String() if pl.UInt64 in (one, other) else pl.Int64()


def cast(column: pl.Series, kind: Any) -> pl.Series:
    widened = column.dtype.is_integer() and kind.is_float()
    inexact = widened and (column.cast(kind).abs() >= EXACT_INTEGERS).any()
    if inexact:
        raise InputError(
            f"{column.name} is {column.dtype} in some rows and another type in others, and no one "
            f"type holds both exactly. Give --text {column.name}, or read the files apart."
        )
    if column.dtype == pl.Float32 and kind == pl.Float64:  # 0.1 stays 0.1.
        column = storage.plain(column)
    if column.dtype != kind and kind == pl.String:
        column = flattened(column.to_frame()).to_series()
    return column.cast(kind)
