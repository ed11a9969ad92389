"""A column's values as its user sees them, whatever type stores them."""

import numpy as np
import polars as pl

from fairprice_r.data.names import safely_named
from fairprice_r.decimals import as_seen
from fairprice_r.errors import InputError

_NARROW_FLOATS = (pl.Float16, pl.Float32)
_TICKS_PER_DAY = {"ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def plain(series: pl.Series) -> pl.Series:
    """Give narrow floats as their decimals, durations in days and bytes as text."""
    dtype = series.dtype  # polars builds it anew on each look, which costs more than one row does.
    if isinstance(dtype, _NARROW_FLOATS):
        return pl.Series(series.name, as_seen(series.to_numpy()), nan_to_null=True)
    if isinstance(dtype, pl.Duration):
        days = series.to_physical().to_numpy() / _TICKS_PER_DAY[dtype.time_unit]
        return pl.Series(series.name, days, nan_to_null=True)
    if isinstance(dtype, pl.Binary):
        return _decoded(safely_named(series)).alias(series.name)
    return series


def readable(series: pl.Series) -> pl.Series:
    """A user's column made ready to compute on: `plain` values, under a safe name."""
    return plain(safely_named(series))


def as_duration(days: np.ndarray) -> np.ndarray:
    """Undo `plain` for a duration."""
    return np.rint(days * _TICKS_PER_DAY["us"]).astype("timedelta64[us]")


def is_text_in_bytes(series: pl.Series) -> bool:
    try:
        series.cast(pl.String)
    except pl.exceptions.ComputeError:
        return False
    return True


def _decoded(series: pl.Series) -> pl.Series:
    if is_text_in_bytes(series):
        # Fields of a fixed width are padded with spaces or with zero bytes.
        return series.cast(pl.String).str.strip_chars_end(" \0")
    example = next(value for value in series.drop_nulls() if not is_utf8(value))
    raise InputError(
        f"{series.name} holds bytes that are not UTF-8 text, such as {example!r:.60}. Decode them "
        'first, as with pandas.read_sas(..., encoding="cp1252") or .str.decode("cp1252").'
    )


def is_utf8(value: bytes) -> bool:
    return value.decode(errors="ignore").encode() == value
