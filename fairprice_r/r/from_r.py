"""Python values, built from the blocks of memory that R hands back. Needs neither R nor rpy2."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.r.objects import Node, held
from fairprice_r.r.to_r import NA_DOUBLE_BITS, NA_INTEGER


def decode(node: Node) -> Any:
    """Build the Python value. docs/r-bridge.md has the table of types."""
    if node is None:
        return None
    kind, *parts = node
    match kind:
        case "object":
            return held(int(parts[0][0]), _unpack(parts[1]))
        case "bytes":
            return parts[0].tobytes()
        case "list":
            return [decode(item) for item in parts[0]]
        case "named":
            return dict(zip(_unpack(parts[1]), map(decode, parts[0]), strict=True))
        case "frame":
            columns = (_column(*column) for column in parts[0])
            return pl.DataFrame(dict(zip(_unpack(parts[1]), columns, strict=True)))
        case "array":
            return _vector(*parts[0]).reshape(parts[1], order="F")
        case "text" | "factor":
            return _vector(kind, *parts).tolist()
    return _vector(kind, *parts)


def _vector(kind: str, values: np.ndarray, detail: Any = None) -> np.ndarray:
    if kind == "double":
        # R's NA is a signalling NaN, on which numpy's arithmetic would warn.
        values[np.isnan(values)] = np.nan
        return values
    if kind in ("date", "time"):
        return _column(kind, values, "").to_numpy(writable=True)
    missing = values == NA_INTEGER
    if kind in ("text", "factor"):
        return np.array([None, *_unpack(detail)], object)[np.where(missing, 0, values)]
    if missing.any():
        return np.where(missing, np.nan, values)
    return values.astype(bool if kind == "logical" else np.int64)


def _column(kind: str, values: np.ndarray, detail: Any = None) -> pl.Series:
    if kind == "double":
        missing = np.isnan(values) & (
            values.view(np.uint64) & 0xFFFFFFFF == NA_DOUBLE_BITS & 0xFFFF
        )
        return _with_nulls(values, missing)
    if kind == "date":
        days = _with_nulls(values, ~np.isfinite(values)).floor()
        return days.cast(pl.Int32, strict=False).cast(pl.Date)
    if kind == "time":
        micros = (_with_nulls(values, ~np.isfinite(values)) * 1e6).round()
        times = micros.cast(pl.Int64, strict=False).cast(pl.Datetime("us", "UTC"))
        try:
            return times.dt.convert_time_zone(detail or "UTC")
        except pl.exceptions.ComputeError:
            # R takes any text for a zone. The instants are right whatever it is called.
            return times
    integers = _with_nulls(values, values == NA_INTEGER)
    if kind in ("text", "factor"):
        levels = _unpack(detail)
        dtype = pl.Enum(levels) if kind == "factor" else pl.String()
        return pl.Series(levels, dtype=dtype).gather(integers - 1)
    return integers.cast(pl.Boolean if kind == "logical" else pl.Int64)


def _with_nulls(values: np.ndarray, missing: np.ndarray) -> pl.Series:
    series = pl.Series(values)
    return series.set(pl.Series(missing), None) if missing.any() else series


def _unpack(block: np.ndarray) -> list[str]:
    return block.tobytes().decode(errors="replace").split("\0")[:-1]
