"""Python values, laid out as blocks of memory for R. Needs neither R nor rpy2."""

import datetime as dt
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data.frames import is_pandas, series_to_polars, to_polars
from fairprice_r.data.r_classes import NA_DOUBLE_BITS, NA_INTEGER
from fairprice_r.data.storage import plain
from fairprice_r.decimals import as_seen, widened
from fairprice_r.errors import InputError
from fairprice_r.r.objects import Formula, Node, RObject

_LARGEST_EXACT = 2**53  # Of the integers that a double holds.
_LARGEST_R_INTEGER = 2**31 - 1  # Either way: R keeps -2^31 for NA.


def arguments(args: Sequence[object], kwargs: Mapping[str, object]) -> Node:
    """Lay out a call's arguments as one R list, in which a positional one has no name."""
    nodes = [encode(value, f"Argument {i}") for i, value in enumerate(args, 1)]
    nodes += [encode(value, f"Argument {name}") for name, value in kwargs.items()]
    names = [""] * len(args) + list(kwargs)
    return ["named", nodes, _pack(names, "An argument's name")]


def encode(value: Any, where: str) -> Node:
    """Lay out one value. `where` names it in an error."""
    if value is None:
        return None
    if isinstance(value, RObject):
        return ["object", value._key]
    if isinstance(value, Formula):
        return ["formula", _pack([value.text], where)]
    if isinstance(value, bytes):
        return ["plain", np.frombuffer(value, np.uint8)]
    if isinstance(value, pl.DataFrame | pl.LazyFrame) or is_pandas(value):
        frame = to_polars(value)
        columns = [_column(column, f"Column {column.name}") for column in frame.get_columns()]
        return ["frame", columns, _pack(frame.columns, "A column's name"), len(value)]
    if isinstance(value, pl.Series):
        return _column(value, where)
    pd = sys.modules.get("pandas")
    if pd and isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _column(series_to_polars(pd.Series(value), ""), where)
    if isinstance(value, np.ndarray | np.datetime64 | np.timedelta64):
        return _array(np.asanyarray(value), where)
    if isinstance(value, Mapping):
        return _named(value, where)
    if isinstance(value, list | tuple | range):
        return _vector(value, where) or ["list", [encode(item, where) for item in value]]
    scalar = _vector([value], where)
    if scalar:
        return scalar
    raise InputError(
        f"{where} must be a frame, Series, array, number, text, date, list, dict, formula, "
        f"RObject or None to cross into R, not {type(value).__name__}. Convert it first."
    )


def _named(mapping: Mapping[Any, Any], where: str) -> Node:
    for key in mapping:
        if not isinstance(key, str):
            raise InputError(f"{where} must have text for keys, not {key!r}. Convert it with str.")
    return ["named", [encode(item, where) for item in mapping.values()], _pack(mapping, where)]


def _vector(items: Iterable[Any], where: str) -> Node:
    """Lay out scalars of one kind as a vector, None as NA. Give None for any other mixture."""
    values = [_scalar(item) for item in items]
    present = [value for value in values if value is not None]

    def all_are(kind: Any, excluding: Any = ()) -> bool:
        return all(
            isinstance(value, kind) and not isinstance(value, excluding) for value in present
        )

    if not values:
        return None
    if all_are(bool):
        return _column(pl.Series(values, dtype=pl.Boolean), where)
    if all_are(str):
        codes = [NA_INTEGER if value is None else i for i, value in enumerate(values, 1)]
        texts = [value or "" for value in values]
        return ["text", np.array(codes, np.int32), _pack(texts, where)]
    if all_are(int | float, excluding=bool):
        integers = [value for value in present if isinstance(value, int)]
        _check_exact(max(integers, key=abs, default=0), where)
        return _column(pl.Series(values, dtype=pl.Int64 if all_are(int) else pl.Float64), where)
    if all_are(dt.date, excluding=dt.datetime):
        return _column(pl.Series(values, dtype=pl.Date), where)
    if all_are(dt.datetime):
        has_zone = [value.tzinfo is not None for value in present]
        if all(has_zone) or not any(has_zone):
            return _column(pl.Series(values), where)
    if all_are(dt.timedelta):
        return _column(pl.Series(values, dtype=pl.Duration), where)
    return None


def _scalar(value: Any) -> Any:
    """Turn the scalars of numpy and pandas, decimals and paths into Python's plain ones."""
    pd = sys.modules.get("pandas")
    if pd and (value is pd.NA or value is pd.NaT):
        return None
    if isinstance(value, np.floating | Decimal):
        return float(widened(value))
    if isinstance(value, np.integer | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _array(array: np.ndarray, where: str) -> Node:
    """Lay out an array in R's order, column by column, with its masked values as NA."""
    flat = np.asarray(array).ravel(order="F")
    flat = flat.astype(flat.dtype.newbyteorder("="), copy=False)
    missing = np.ma.getmaskarray(array).ravel(order="F") if np.ma.is_masked(array) else None

    node: Node = None
    if flat.dtype.kind in "OUT":  # Objects or text.
        if missing is not None:
            flat = np.where(missing, np.array(None), flat)
        items = flat.tolist()
        node = _vector(items, where) if items else _column(pl.Series(dtype=pl.String), where)
    elif flat.dtype.kind in "biufMm":  # Booleans, numbers, dates or durations.
        series = pl.Series(_for_polars(flat))
        if missing is not None:
            series = series.set(pl.Series(missing), None)
        node = _column(series, where)
    if node is None:
        raise InputError(
            f"{where} must hold only numbers, only booleans, only text or only dates to cross "
            f"into R, but is an array of {array.dtype}. Convert it with astype, or pass a list."
        )
    if array.ndim > 1:
        return ["array", node, np.array(array.shape, np.int32)]
    return node


def _for_polars(values: np.ndarray) -> np.ndarray:
    """Widen floats, and put dates and durations in a unit that polars has."""
    match values.dtype.kind:
        case "f":
            return as_seen(values)
        case "M":
            unit, _ = np.datetime_data(values.dtype)
            is_whole_days = unit in ("Y", "M", "W", "D")
            return values.astype("datetime64[D]" if is_whole_days else "datetime64[us]")
        case "m":
            return values.astype("timedelta64[us]")
    return values


def _column(series: pl.Series, where: str) -> Node:
    dtype = series.dtype
    if dtype in (pl.Boolean, pl.Null):
        return ["logical", _integers(series)]
    if dtype.is_integer():
        ends: list[Any] = [series.min() or 0, series.max() or 0]
        extreme = max(ends, key=abs)
        _check_exact(extreme, where)
        if abs(extreme) > _LARGEST_R_INTEGER:
            return ["plain", _doubles(series)]
        return ["plain", _integers(series)]
    if dtype.is_numeric():
        return ["plain", _doubles(plain(series) if dtype.is_float() else series)]
    if isinstance(dtype, pl.Enum):
        return ["factor", *_coded(series, dtype.categories, where)]
    if dtype == pl.Categorical:
        texts = series.cast(pl.String)
        return ["factor", *_coded(texts, texts.drop_nulls().unique().sort(), where)]
    if dtype == pl.String:
        return ["text", *_coded(series, series.drop_nulls().unique(), where)]
    if dtype == pl.Date:
        return ["date", _doubles(series.to_physical())]
    if isinstance(dtype, pl.Datetime):
        seconds = series.dt.epoch("us").cast(pl.Float64) / 1e6
        return ["time", _doubles(seconds), dtype.time_zone or "UTC"]
    if isinstance(dtype, pl.Duration):
        return ["days", _doubles(plain(series))]
    raise InputError(
        f"{where} must hold numbers, booleans, text, categories, dates, date-times or durations to "
        f"cross into R, not {dtype}. Cast it to one of those, or leave it out."
    )


def _integers(series: pl.Series) -> np.ndarray:
    return series.cast(pl.Int32).fill_null(NA_INTEGER).to_numpy()


def _doubles(series: pl.Series) -> np.ndarray:
    """Give doubles in which a null is R's NA, and NaN stays NaN."""
    values = series.cast(pl.Float64).to_numpy(writable=series.has_nulls())
    if series.has_nulls():
        values.view(np.uint64)[series.is_null().to_numpy()] = NA_DOUBLE_BITS
    return values


def _coded(series: pl.Series, levels: pl.Series, where: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the codes, which in R count from 1, and the packed levels."""
    codes = series.cast(pl.Enum(levels)).to_physical().cast(pl.Int32) + 1
    return _integers(codes), _pack(levels.to_list(), where)


def _pack(texts: Iterable[str], where: str) -> np.ndarray:
    """Join texts into one block of UTF-8, in which a zero byte ends each."""
    items = [*texts, ""]
    block = "\0".join(items)
    if block.count("\0") >= len(items):
        wrong = next(text for text in items if "\0" in text)
        raise InputError(
            f"{where} has a zero byte, which R's text cannot hold: {wrong[:60]!r}. Remove it."
        )
    try:
        return np.frombuffer(block.encode(), np.uint8)
    except UnicodeEncodeError as error:
        raise InputError(
            f"{where} must be valid Unicode to cross into R, but has {block[error.start]!r}. "
            "Decode its source with the right encoding."
        ) from None


def _check_exact(integer: int, where: str) -> None:
    if abs(integer) > _LARGEST_EXACT:
        raise InputError(
            f"{where} has the integer {integer}, but R holds integers exactly only up to 2^53. "
            "Cast it to text if it is an identifier, or to float if rounding is harmless."
        )
