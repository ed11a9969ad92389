"""A pandas column of any type as a polars column. Only those who hold one import this module."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from fairprice_r.data import ordered
from fairprice_r.data.names import safely_named
from fairprice_r.data.storage import is_utf8
from fairprice_r.decimals import as_seen, widened
from fairprice_r.expression.labels import label

_NO_POLARS_TYPE = (
    TypeError,
    ValueError,
    OverflowError,
    pa.ArrowException,
    pl.exceptions.PolarsError,
)


def convert(series: pd.Series, name: str) -> pl.Series:
    """What polars has no type for becomes text, so that no column makes a frame unreadable."""
    series = _in_a_common_type(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _factor(series, name)
    if series.dtype == object:
        return _objects(series, name)
    return _typed_or_text(series, name)


def _in_a_common_type(series: pd.Series) -> pd.Series:
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        narrow = dtype.subtype if dtype.subtype.kind == "f" else None
        return pd.Series(np.asarray(series, dtype=narrow))
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return series.astype("category")
    if isinstance(dtype, pd.ArrowDtype) and getattr(dtype.pyarrow_dtype, "ordered", False):
        return pa.array(series).to_pandas()
    if dtype == np.longdouble:
        return series.astype(np.float64)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return pd.Series(series.to_numpy().astype(dtype.newbyteorder("=")))
    return series


def _factor(series: pd.Series, name: str) -> pl.Series:
    categories = series.cat.categories
    codes = series.cat.codes.to_numpy()
    positions = pl.Series(codes).replace(-1, None) if (codes < 0).any() else pl.Series(codes)
    if categories.dtype.kind == "f":
        categories = as_seen(_typed_or_text(categories.to_series(), name).to_numpy())
    if any(isinstance(level, bytes) and not is_utf8(level) for level in categories):
        return _objects(series.astype(object), name)
    labels = [_storable(label(level)) for level in categories]
    levels = pl.Series(name, labels, dtype=pl.Enum(list(dict.fromkeys(labels))))
    ordered.note(levels, ordered=bool(series.cat.ordered))
    return safely_named(levels).gather(positions).alias(name)


def _objects(series: pd.Series, name: str) -> pl.Series:
    """Python objects, whose types may be mixed, as spreadsheets and SAS files leave them."""
    if pd.api.types.infer_dtype(series) == "string":
        return _typed_or_text(series, name)
    present = series.dropna().to_numpy()
    types = set(map(type, present))
    if types & {bytes, np.bytes_}:
        return pl.Series(name, [_encoded(value) for value in _cells(series)], dtype=pl.Binary)
    if types & {np.float16, np.float32}:
        values = [widened(value) for value in _cells(series)]
        return _typed_or_text(pd.Series(values, dtype=object), name)
    if any(issubclass(kind, date | timedelta) for kind in types):
        # Arrow would read a number as a date, and move every time to the first one's zone.
        zones = {str(getattr(value, "tzinfo", None)) for value in present}
        are_times = all(issubclass(kind, date | np.datetime64) for kind in types)
        are_durations = all(issubclass(kind, timedelta | np.timedelta64) for kind in types)
        if len(zones) > 1 or not (are_times or are_durations):
            return _text(series, name)
    return _typed_or_text(series, name)


def _typed_or_text(series: pd.Series, name: str) -> pl.Series:
    try:
        return pl.Series(name, series)
    except _NO_POLARS_TYPE:
        return _text(series, name)


def _text(series: pd.Series, name: str) -> pl.Series:
    texts = [None if value is None else _storable(label(value)) for value in _cells(series)]
    return pl.Series(name, texts, dtype=pl.String)


def _cells(series: pd.Series) -> list[Any]:
    """The values, with None for each of pandas' ways to mark a gap."""
    return [None if gap else value for value, gap in zip(series, series.isna(), strict=True)]


def _encoded(value: object) -> bytes | None:
    if value is None or isinstance(value, bytes):
        return value
    return _storable(label(value)).encode()


def _storable(text: str) -> str:
    """Spell out the lone surrogates that Python's text may hold and polars' may not."""
    return text.encode(errors="backslashreplace").decode()
