"""Opening Parquet and Arrow files, whatever the names and types of their columns."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.data.names import is_pattern
from fairprice_r.errors import listing, warn
from fairprice_r.files.formats import Format
from fairprice_r.files.layout import usable_names

_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def scan(path: Path, kind: Format, source: str) -> pl.LazyFrame:
    """Open a file lazily.

    An Arrow stream is read whole, and so is a file with a column that polars cannot take.
    """
    with path.open("rb") as file:
        is_stream = kind == "arrow" and file.read(4) == b"\xff\xff\xff\xff"
    if not is_stream:
        opener = pl.scan_parquet if kind == "parquet" else pl.scan_ipc
        with suppress(*_FAILURES):
            table = opener(path.absolute(), glob=False, hive_partitioning=False)
            if not any(map(is_pattern, table.collect_schema().names())):
                return table
    return _column_by_column(_with_pyarrow(path, kind, is_stream), source).lazy()


def _with_pyarrow(path: Path, kind: Format, is_stream: bool) -> Any:
    import pyarrow as pa
    import pyarrow.parquet

    content = pa.BufferReader(path.read_bytes())
    try:
        if kind == "parquet":
            return pyarrow.parquet.ParquetFile(content).read()
        if is_stream:
            return pa.ipc.open_stream(content).read_all()
        return pa.ipc.open_file(content).read_all()
    except pa.ArrowException as error:
        raise OSError(str(error)) from error


def _column_by_column(table: Any, source: str) -> pl.DataFrame:
    columns = {}
    left_out = []
    for name, column in zip(usable_names(table.column_names, source), table.columns, strict=True):
        try:
            columns[name] = pl.Series(name, column)
        except _FAILURES:
            left_out.append(f"{name} ({column.type})")
    if left_out:
        warn(f"{source}: left out columns of types that cannot be read: {listing(left_out)}.")
    return pl.DataFrame(columns)
