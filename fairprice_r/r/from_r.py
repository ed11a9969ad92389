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
            return held(int(parts[0][0]), _unpack(parts[1]))
        case "bytes":
            return parts[0].tobytes()
        case "list":
            return [decode(item) for item in parts[0]]
        case "named":
            return dict(zip(_unpack(parts[1]), map(decode, parts[0]), strict=True))
        case "frame":
            return _frame(parts[0], _unpack(parts[1]))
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
        convert = times.dates if kind == "date" else times.moments
        return convert(pl.Series(values)).to_numpy(writable=True)
    missing = values == NA_INTEGER
    if kind in ("text", "factor"):
        return np.array([None, *_unpack(detail)], object)[np.where(missing, 0, values)]
    if missing.any():
        return np.where(missing, np.nan, values)
    return values.astype(bool if kind == "logical" else np.int64)


def _frame(nodes: list[Any], names: list[str]) -> pl.DataFrame:
    columns = {}
    for name, node in zip(names, nodes, strict=True):
        columns[name] = _column(name, *node)
        if node[0] in ("factor", "ordered"):
            ordered.note(columns[name].alias(name), ordered=node[0] == "ordered")
    return pl.DataFrame(columns)


def _column(name: str, kind: str, values: Any, *details: Any) -> pl.Series:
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
    return block.tobytes().decode(errors="replace").split("\0")[:-1]
