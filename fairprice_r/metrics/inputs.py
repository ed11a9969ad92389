"""Arguments of the measures, checked and brought to one form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from fairprice_r.data import features
from fairprice_r.data.cells import read_numbers
from fairprice_r.data.frames import is_pandas, series_to_polars, to_polars
from fairprice_r.data.problems import find, refuse
from fairprice_r.data.rows import Factor
from fairprice_r.errors import InputError
from fairprice_r.record import Floats

_REMEDY = "Correct or leave out these rows."


def series(name: str, values: Any, size: int | None = None) -> pl.Series:
    if hasattr(values, "iloc") and np.ndim(values) == 1:
        values = series_to_polars(values, name)
    elif not isinstance(values, pl.Series):
        if np.ndim(values) != 1:
            raise InputError(f"{name} must be one column of values, not {type(values).__name__}.")
        values = pl.Series(values, strict=False)
    if len(values) == 0:
        raise InputError(f"{name} has no rows, so there is nothing to measure.")
    if size is not None and len(values) != size:
        raise InputError(f"{name} has {len(values):,} rows, but must have {size:,} like the rest.")
    return values.alias(name)


def numbers(name: str, values: Any, size: int | None = None) -> Floats:
    column, problems = read_numbers(name, series(name, values, size))
    refuse(problems, _REMEDY)
    return column


def price_columns(prices: Any, size: int | None = None) -> dict[str, Floats]:
    """A frame or dict with a column per premium, or a single column."""
    if isinstance(prices, pl.DataFrame) or is_pandas(prices):
        prices = to_polars(prices).to_dict()
    elif not isinstance(prices, Mapping):
        prices = {getattr(prices, "name", None) or "price": prices}
    if not prices:
        raise InputError("prices has no column, so there is nothing to measure.")
    size = size or len(series("prices", next(iter(prices.values()))))
    return {str(name): numbers(str(name), values, size) for name, values in prices.items()}


def weights_or_ones(weights: Any, size: int) -> Floats:
    if weights is None:
        return np.ones(size)
    column = numbers("weights", weights, size)
    require("weights", "must be above 0", column > 0)
    return column


def groups(values: Any, size: int) -> Factor:
    """Each row's group, with the levels in the column's own order, else sorted."""
    frame = series("groups", values, size).to_frame()
    rows, problems = features.prepare(features.learn(frame, {"groups": "category"}, {}), frame, "")
    refuse(problems, _REMEDY)
    return rows.factor("groups")


def require(name: str, rule: str, holds: np.ndarray) -> None:
    refuse(find(name, rule, ~holds), _REMEDY)
