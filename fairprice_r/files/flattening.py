"""Columns that no cell of a text file or a workbook can hold, as text."""

import json
from typing import Any

import polars as pl

from fairprice_r.data import storage


def is_flat(dtype: pl.DataType) -> bool:
    return not (dtype.is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration))


def flattened(frame: pl.DataFrame) -> pl.DataFrame:
    """Write lists and records as JSON, durations as in ISO 8601, and bytes as text or in hex.

    A 32-bit float becomes the decimal that its user sees.

    >>> flattened(pl.DataFrame({"a": [[1, 2]], "b": [b"A"], "c": [b"\\xff"]})).row(0)
    ('[1, 2]', 'A', '0xff')
    """
    narrow = [storage.plain(column) for column in frame if column.dtype in (pl.Float16, pl.Float32)]
    texts = [_as_text(column) for column in frame if not is_flat(column.dtype)]
    return frame.with_columns(*narrow, *texts) if narrow or texts else frame


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Duration:
        return column.dt.to_string("iso")
    spell = _json if column.dtype.is_nested() else _plain
    texts = [None if value is None else spell(value) for value in column.to_list()]
    return pl.Series(column.name, texts, dtype=pl.String)


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=_plain)


def _plain(value: Any) -> str:
    """Bytes as the text that they hold, less any padding of zeros, or else in hex."""
    if not isinstance(value, bytes):
        return str(value)
    if storage.is_utf8(value) and b"\0" not in value.rstrip(b"\0"):
        return value.rstrip(b"\0").decode()
    return f"0x{value.hex()}"
