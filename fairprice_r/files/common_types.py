"""One type for each column, over many chunks, that leaves its values as they were."""

from typing import Any

import polars as pl

from fairprice_r.data import storage
from fairprice_r.data.numerals import without_missing
from fairprice_r.errors import InputError
from fairprice_r.files.flattening import flattened
from fairprice_r.files.inference import EXACT_INTEGERS, converted


def from_text(given: pl.Series, plain: pl.Series, is_read: bool) -> pl.Series:
    """Give a chunk of a column of text its type.

    Args:
        given: The cells as in the file.
        plain: The same cells with their numbers spelt as in 1234.5.
        is_read: Whether a model reads the column. If none does, 12.345 or 1 234 may be a code.
    """
    column = converted(plain)
    if column.dtype == pl.String:
        return pl.Series(given.name, [None] * len(given), pl.Null) if _is_empty(plain) else given
    if column.dtype.is_numeric() and not is_read and _loses_marks(given, plain):
        return given
    return column


def _is_empty(texts: pl.Series) -> bool:
    # The first rows spare most columns the full scan.
    return not without_missing(texts.head(100)).count() and not without_missing(texts).count()


def _loses_marks(given: pl.Series, plain: pl.Series) -> bool:
    """Whether making the numbers plain changed more than outer spaces and a decimal comma."""
    if given.equals(plain):
        return False
    return not (given.str.strip_chars().str.replace(",", ".") == plain).all()


def spellings_of(plain: pl.Series) -> pl.Series:
    """The cells of a column of text that are numbers, as they are spelt."""
    return plain.filter(plain.cast(pl.Float64, strict=False).is_finite())


def common(one: Any, other: Any) -> Any:
    """The type that holds the values of both types. Text holds anything."""
    if one == pl.Null:
        return other
    if other in (pl.Null, one):
        return one
    if not all(kind.is_integer() or kind.is_float() for kind in (one, other)):
        return pl.String()
    if one.is_float() or other.is_float():
        return pl.Float64()
    return pl.String() if pl.UInt64 in (one, other) else pl.Int64()


def cast(column: pl.Series, kind: Any) -> pl.Series:
    """Cast to a `common` type, but refuse to round a whole number, as polars would."""
    becomes_float = column.dtype.is_integer() and kind.is_float()
    if becomes_float and (column.cast(kind).abs() >= EXACT_INTEGERS).any():
        raise InputError(
            f"{column.name} is {column.dtype} in some rows and another type in others, and no one "
            f"type holds both exactly. Give `text={column.name!r}`, or read the files apart."
        )
    if column.dtype == pl.Float32 and kind == pl.Float64:  # 0.1 stays 0.1.
        column = storage.plain(column)
    if column.dtype != kind and kind == pl.String:
        column = flattened(column.to_frame()).to_series()
    return column.cast(kind)
