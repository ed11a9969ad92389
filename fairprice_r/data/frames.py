"""pandas and polars frames in, polars inside, and the caller's kind of frame back out."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import polars as pl

from fairprice_r.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pl.DataFrame | pd.DataFrame"


def is_pandas(value: object) -> bool:
    # Whoever holds a pandas frame has imported pandas, so nobody else pays for the import.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def column_names(frame: Frame) -> list[str]:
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
    names = [str(name) for name in frame.columns]
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise InputError(
            f"Column names must differ, but these repeat: {listing(twice)}. Rename them."
        )
    return names


def to_polars(frame: Frame, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Give the frame, or just these columns of it, in polars. Categories keep their order."""
    names = column_names(frame)
    if isinstance(frame, pl.DataFrame):
        return frame if columns is None else frame[list(columns)]
    wanted = names if columns is None else columns
    return pl.DataFrame([series_to_polars(frame.iloc[:, names.index(n)], n) for n in wanted])


def series_to_polars(series: "pd.Series", name: str) -> pl.Series:
    import pandas as pd

    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = [label(level) for level in series.cat.categories]
        levels = pl.Series(name, labels, dtype=pl.Enum(list(dict.fromkeys(labels))))
        codes = pl.Series(series.cat.codes.to_numpy()).cast(pl.Int64)
        return levels.gather(codes.replace(-1, None))
    try:
        return pl.Series(name, series)
    except (TypeError, ValueError, OverflowError):
        # An object column of mixed types, as spreadsheets leave them.
        texts = [None if gap else label(v) for v, gap in zip(series, series.isna(), strict=True)]
        return pl.Series(name, texts, dtype=pl.String)


def like(original: Frame, result: pl.DataFrame) -> Any:
    """Return a row-wise result in the kind of frame that came in, a pandas index kept."""
    if isinstance(original, pl.DataFrame):
        return result
    return result.to_pandas().set_axis(original.index)


def label(value: Any) -> str:
    """Spell a value as a category's level, the same way whatever type it arrives in.

    >>> label(1), label(1.0), label(0.25), label(True), label("Male")
    ('1', '1', '0.25', 'TRUE', 'Male')
    """
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return str(value)
