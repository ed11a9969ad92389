"""Arguments of the measures, checked and brought to one form."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import polars as pl

from fairprice_r.data import features
from fairprice_r.data.bands import Bands
from fairprice_r.data.cells import read_numbers
from fairprice_r.data.columns import Column
from fairprice_r.data.frames import as_series, is_pandas, to_polars
from fairprice_r.data.portfolio import per_year
from fairprice_r.data.problems import find, refuse
from fairprice_r.data.protected import MOST_CODES, without_unknowns
from fairprice_r.data.storage import plain
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.factor import Factor, crossed
from fairprice_r.record import Floats, Integers

FEW_ROWS = 30
# Numbers with more distinct values than this are cut into ten bands.
_MOST_LEVELS = {"groups": MOST_CODES, "given": 100}
_REMEDY = "Correct or leave out these rows."


def series(name: str, values: Any, size: int | None = None) -> pl.Series:
    if not isinstance(values, pl.Series) and np.ndim(values) != 1:
        raise InputError(f"{name} must be one column of values, not {type(values).__name__}.")
    values = as_series(name, values)
    if len(values) == 0:
        raise InputError(f"{name} has no rows, so there is nothing to measure.")
    if size is not None and len(values) != size:
        raise InputError(f"{name} has {len(values):,} rows, but must have {size:,} like the rest.")
    return values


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
    given = series("weights", weights, size)
    column = numbers("weights", given) / per_year(given, "years")
    require("weights", "must be above 0", column > 0)
    return column


def frame(name: str, values: Any, size: int) -> pl.DataFrame:
    """A frame, or one column as a frame."""
    if isinstance(values, pl.DataFrame) or is_pandas(values):
        return pl.DataFrame([series(c.name, c, size) for c in to_polars(values)])
    return series(str(getattr(values, "name", None) or name), values, size).to_frame()


def categories(name: str, values: Any, size: int) -> Factor:
    """Each row's combination of the levels of one column or several. Fine numbers are banded."""
    if isinstance(values, Factor):
        return values.observed()
    table, parts = frame(name, values, size), []
    if not table.width:
        raise InputError(f"{name} has no column. Give one or more.")
    for column in map(plain, table):
        if column.dtype.is_numeric() and column.n_unique() > _MOST_LEVELS[name]:
            x = numbers(column.name, column)
            parts.append(Bands.learn(x, np.ones(size), 10).factor(x))
            continue
        steps = {column.name: without_unknowns(Column(), column)} if name == "groups" else {}
        rows, problems = features.prepare(
            features.learn(table, {column.name: "category"}, steps), table, ""
        )
        refuse(problems, "Leave these rows out: a group that is not known is no group.")
        parts.append(rows.factor(column.name))
    return crossed(parts)


def band_count(count: int, name: str = "bands") -> int:
    if not (isinstance(count, Integral) and 1 <= count <= 1000):
        raise InputError(f"{name} must be a whole number from 1 to 1,000, not {count!r}.")
    return count


def bands(values: Floats, weights: Floats, count: int) -> Integers:
    """Bands of about equal weight, counted from 0. Equal values share a band."""
    if band_count(count) == 1:
        return np.zeros(len(values), dtype=np.intp)
    return Bands.learn(values, weights, count).codes(values)


@dataclass(frozen=True)
class Grouped:
    prices: dict[str, Floats]
    group: Factor
    weights: Floats

    @classmethod
    def read(cls, prices: Any, groups: Any, weights: Any) -> Self:
        columns = price_columns(prices)
        size = len(next(iter(columns.values())))
        group = categories("groups", groups, size)
        if len(group.levels) < 2:
            raise InputError(f'This needs two different groups, but all are "{group.levels[0]}".')
        counts = zip(group.levels, group.counts(), strict=True)
        if few := [f"{name} ({count})" for name, count in counts if count < FEW_ROWS]:
            warn(f"These groups have under {FEW_ROWS} rows, too few to judge: {listing(few)}.")
        return cls(columns, group, weights_or_ones(weights, size))

    def means(self, weights: Floats) -> Floats:
        """The mean price, by premium and group."""
        totals = [self.group.counts(price * weights) for price in self.prices.values()]
        return np.array(totals) / self.group.counts(weights)


def require(name: str, rule: str, holds: np.ndarray) -> None:
    refuse(find(name, rule, ~holds), _REMEDY)
