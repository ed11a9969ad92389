"""pandas and polars frames in, polars inside, and the caller's kind of frame back out."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import polars as pl

from fairprice_r.data.names import made_distinct
from fairprice_r.errors import InputError
from fairprice_r.expression.labels import label as label

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pl.DataFrame | pd.DataFrame"


def is_pandas(value: object) -> bool:
    # Whoever holds a pandas frame has imported pandas, so nobody else pays for the import.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def column_names(frame: Frame) -> list[str]:
    """The names as text. One that repeats in a pandas frame gets its position."""
    if isinstance(frame, pl.DataFrame):
        return frame.columns
    if not is_pandas(frame):
        remedy = (
            "Call .collect() on it first."
            if isinstance(frame, pl.LazyFrame)
            else "Read a file with fairprice_r.read_table."
        )
        raise InputError(
            f"Data must be a polars or pandas DataFrame, not {type(frame).__name__}. {remedy}"
        )
    names = [label(name) if isinstance(name, bytes) else str(name) for name in frame.columns]
    if names.count("") > 1:
        names = [name or f"(column {position})" for position, name in enumerate(names, 1)]
    return made_distinct(names)


def to_polars(frame: Frame, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Give the frame, or just these columns of it, in polars. Categories keep their order."""
    names = column_names(frame)
    if isinstance(frame, pl.DataFrame):
        return frame if columns is None else frame[list(columns)]
    wanted = names if columns is None else columns
    return pl.DataFrame([series_to_polars(frame.iloc[:, names.index(n)], n) for n in wanted])


def series_to_polars(series: "pd.Series", name: str) -> pl.Series:
    from fairprice_r.data.from_pandas import convert

    return convert(series, name)


def as_series(name: str, values: Any) -> pl.Series:
    """One column of values from polars, pandas, numpy or a list, with its type and its gaps."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    if type(values) is np.ndarray and values.dtype.kind in "biufU" and values.dtype.isnative:
        return pl.Series(name, values)
    import pandas as pd

    if not isinstance(values, pd.Series):
        is_typed = isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
        values = pd.Series(values) if is_typed else pd.Series(list(values), dtype=object)
    return series_to_polars(values, name)


def like(original: Frame, result: pl.DataFrame) -> Any:
    """Return a row-wise result in the kind of frame that came in, a pandas index kept."""
    if isinstance(original, pl.DataFrame):
        return result
    return result.to_pandas().set_axis(original.index)
