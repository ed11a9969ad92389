"""Python values, built from the blocks of memory that R hands back. Needs neither R nor rpy2."""

from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import ordered, r_classes, times
from fairprice_r.data.r_classes import NA_INTEGER
from fairprice_r.r.objects import Node, held


def decode(node: Node) -> Any:
    """Build the Python value. docs/r-bridge.md has the table of types."""
    if node is None:
        return None
    kind, *parts = node
    match kind:
        case "object":
            key, classes = parts
            return held(int(key[0]), _unpack(classes))
        case "bytes":
            return parts[0].tobytes()
        case "list":
            return [decode(item) for item in parts[0]]
        case "named":
            items, names = parts
            return dict(zip(_unpack(names), map(decode, items), strict=True))
        case "frame":
            columns, names = parts
            return _frame(columns, _unpack(names))
        case "array":
            vector, shape = parts
            return _vector(*vector).reshape(shape, order="F")
        case "text" | "factor":
            return _vector(kind, *parts).tolist()
    return _vector(kind, *parts)


def _vector(kind: str, values: np.ndarray, detail: Any = None) -> np.ndarray:
    """Build an array. `detail` holds the levels of a text or a factor, or a time's zone."""
    if kind == "double":
        # R's NA is a signalling NaN, on which numpy's arithmetic would warn.
        values[np.isnan(values)] = np.nan
        return values
    if kind in ("date", "time"):
        convert = times.dates if kind == "date" else times.moments
        return convert(pl.Series(values)).to_numpy(writable=True)
    missing = values == NA_INTEGER
    if kind in ("text", "factor"):
        # R's codes count from 1, which leaves 0 for a missing value.
        labels = np.array([None, *_unpack(detail)], object)
        return labels[np.where(missing, 0, values)]
    if missing.any():
        return np.where(missing, np.nan, values)
    return values.astype(bool if kind == "logical" else np.int64)


def _frame(nodes: list[Any], names: list[str]) -> pl.DataFrame:
    columns = {}
    for name, (kind, *parts) in zip(names, nodes, strict=True):
        columns[name] = _column(name, kind, *parts)
        if kind in ("factor", "ordered"):
            ordered.note(columns[name].alias(name), ordered=kind == "ordered")
    return pl.DataFrame(columns)


def _column(name: str, kind: str, values: Any, *details: Any) -> pl.Series:
    """Build a column. `details` are its zone, unit, levels or declared missing values."""
    if kind == "declared":
        na_values, na_range = (list(decode(node)) if node else [] for node in details)
        return r_classes.without_user_missing(_column(name, *values), na_values, na_range)
    numbers = r_classes.with_nulls(values)
    match kind:
        case "date":
            return times.dates(numbers)
        case "time":
            return r_classes.zoned(numbers, details[0], name)
        case "measured":
            return r_classes.measured(numbers, details[0], name)
        case "text":
            return pl.Series(_unpack(details[0]), dtype=pl.String).gather(numbers - 1)
        case "factor" | "ordered":
            levels = _unpack(details[0])
            return pl.Series(levels, dtype=pl.Enum(levels)).gather(numbers - 1)
        case "logical":
            return numbers.cast(pl.Boolean)
    return numbers


def _unpack(block: np.ndarray) -> list[str]:
    """Split a block of UTF-8 in which a zero byte ends each string."""
    return block.tobytes().decode(errors="replace").split("\0")[:-1]
