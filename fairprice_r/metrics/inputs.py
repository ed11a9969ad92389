"""Arguments of the measures, checked and brought to one form."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import polars as pl

from fairprice_r.data import features
from fairprice_r.data.bands import Bands
from fairprice_r.data.cells import read_numbers
from fairprice_r.data.columns import Column
from fairprice_r.data.frames import as_series, is_pandas, to_polars
from fairprice_r.data.membership import Membership
from fairprice_r.data.portfolio import per_year
from fairprice_r.data.probabilities import ASSUMPTION, Probabilities
from fairprice_r.data.problems import find, refuse
from fairprice_r.data.protected import MOST_CODES, without_unknowns
from fairprice_r.data.storage import plain
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.factor import Factor, crossed
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.probable_groups import WEIGHTED_ASSUMPTION, tells_apart

FEW_ROWS = 30
REMEDY = "Correct or leave out these rows."
# Numbers with more distinct values than this are cut into bands.
_MOST_LEVELS = {"groups": MOST_CODES, "given": 100}
_BANDS_OF_A_NUMBER = 10
_MOST_BANDS = 1000


def series(name: str, values: Any, size: int | None = None) -> pl.Series:
    """One column that is not empty, and has `size` rows if that is given."""
    if not isinstance(values, pl.Series) and np.ndim(values) != 1:
        raise InputError(f"{name} must be one column of values, not {type(values).__name__}.")
    values = as_series(name, values)
    if len(values) == 0:
        raise InputError(f"{name} has no rows, so there is nothing to measure.")
    if size is not None and len(values) != size:
        raise InputError(f"{name} has {len(values):,} rows, but must have {size:,} like the rest.")
    return values


def numbers(name: str, values: Any, size: int | None = None) -> Floats:
    """One column of finite numbers."""
    column, problems = read_numbers(name, series(name, values, size))
    refuse(problems, REMEDY)
    return column


def price_columns(prices: Any, size: int | None = None) -> dict[str, Floats]:
    """A frame or dict with a column per premium, or a single column."""
    if isinstance(prices, pl.DataFrame) or is_pandas(prices):
        prices = to_polars(prices).to_dict()
    elif not isinstance(prices, Mapping):
        prices = {getattr(prices, "name", None) or "price": prices}
    if not prices:
        raise InputError("prices has no column, so there is nothing to measure.")
    if size is None:
        first_column = next(iter(prices.values()))
        size = len(series("prices", first_column))
    return {str(name): numbers(str(name), values, size) for name, values in prices.items()}


def weights_or_ones(weights: Any, size: int) -> Floats:
    """Weights above 0. A column of durations is taken in years."""
    if weights is None:
        return np.ones(size)
    given = series("weights", weights, size)
    column = numbers("weights", given) / per_year(given, "years")
    require("weights", "must be above 0", column > 0)
    return column


def frame(name: str, values: Any, size: int) -> pl.DataFrame:
    """A frame, or one column as a frame."""
    if isinstance(values, pl.DataFrame) or is_pandas(values):
        return pl.DataFrame([series(column.name, column, size) for column in to_polars(values)])
    own_name = getattr(values, "name", None)
    return series(str(own_name or name), values, size).to_frame()


def columns(name: str, values: Any, size: int) -> list[pl.Series]:
    """A frame's columns, of which there must be some; or the one column."""
    table = frame(name, values, size)
    if not table.width:
        raise InputError(f"{name} has no column. Give one or more.")
    return table.get_columns()


def category(column: pl.Series, steps: Column | None = None, remedy: str = REMEDY) -> Factor:
    """A column's levels, as a fit would read them. A missing value is refused."""
    table = column.to_frame()
    steps_by_name = {} if steps is None else {column.name: steps}
    learnt = features.learn(table, {column.name: "category"}, steps_by_name)
    rows, problems = features.prepare(learnt, table, "")
    refuse(problems, remedy)
    return rows.factor(column.name)


def categories(name: Literal["groups", "given"], values: Any, size: int) -> Factor:
    """Each row's combination of the levels of one column or several. Fine numbers are banded."""
    if isinstance(values, Factor):
        return values.observed()
    remedy = "Leave these rows out: a group that is not known is no group."
    factors = []
    for stored in columns(name, values, size):
        column = plain(stored)
        if column.dtype.is_numeric() and column.n_unique() > _MOST_LEVELS[name]:
            x = numbers(column.name, column)
            factors.append(Bands.learn(x, np.ones(size), _BANDS_OF_A_NUMBER).factor(x))
        else:
            steps = without_unknowns(Column(), column) if name == "groups" else None
            factors.append(category(stored, steps, remedy))
    return crossed(factors)


def band_count(count: int, name: str = "bands") -> int:
    if not (isinstance(count, Integral) and 1 <= count <= _MOST_BANDS):
        raise InputError(f"{name} must be a whole number from 1 to {_MOST_BANDS:,}, not {count!r}.")
    return count


def bands(values: Floats, weights: Floats, count: int) -> Integers:
    """Bands of about equal weight, counted from 0. Equal values share a band."""
    if band_count(count) == 1:
        return np.zeros(len(values), dtype=np.intp)
    return Bands.learn(values, weights, count).codes(values)


def probable(name: str, known: Any, probability: Any, weights: Floats) -> Any:
    """Whichever of the two is given. Probabilities that are all 0 or 1 become a factor."""
    if (known is None) == (probability is None):
        given = "neither is" if known is None else "both are"
        raise InputError(f"This needs either `{name}` or `probability`, but {given} given.")
    groups = known if probability is None else probability
    if not isinstance(groups, Probabilities):
        return groups
    series("probability", groups.matrix[:, 0], len(weights))
    groups = groups.observed()
    if groups.is_certain:
        return groups.factor()
    if not tells_apart(groups.matrix, weights):
        raise InputError(
            "The probabilities barely vary among the policies, so the data cannot tell the groups "
            f"{listing(groups.levels)} apart. Use sharper probabilities, or join the groups whose "
            "probabilities move together."
        )
    return groups


def membership_of(groups: Factor | Probabilities) -> Membership:
    if isinstance(groups, Probabilities):
        return groups.membership
    return Membership.of_codes(groups.codes, len(groups.levels))


def with_assumption(
    table: pl.DataFrame, groups: Factor | Probabilities, *more: str
) -> pl.DataFrame:
    """Where groups are only probable, add the column that says what the figures rest on."""
    if isinstance(groups, Factor):
        return table
    return table.with_columns(assumption=pl.lit(" ".join([ASSUMPTION, WEIGHTED_ASSUMPTION, *more])))


@dataclass(frozen=True)
class Grouped:
    """The arguments of a measure that compares two groups or more."""

    prices: dict[str, Floats]
    group: Factor | Probabilities
    weights: Floats

    @classmethod
    def read(cls, prices: Any, groups: Any, weights: Any, probability: Any = None) -> Self:
        by_premium = price_columns(prices)
        size = len(next(iter(by_premium.values())))
        w = weights_or_ones(weights, size)
        group = probable("groups", groups, probability, w)
        if not isinstance(group, Probabilities):
            group = categories("groups", group, size)
        if len(group.levels) < 2:
            raise InputError(f'This needs two different groups, but all are "{group.levels[0]}".')
        counts = zip(group.levels, group.counts(), strict=True)
        few = [f"{name} ({count:.0f})" for name, count in counts if count < FEW_ROWS]
        if few:
            warn(f"These groups have under {FEW_ROWS} rows, too few to judge: {listing(few)}.")
        return cls(by_premium, group, w)

    def tells_apart(self, rows: np.ndarray) -> bool:
        """Whether the groups can be told apart among these rows alone."""
        if isinstance(self.group, Factor):
            return True
        return tells_apart(self.group.matrix[rows], self.weights[rows])

    def means(self, weights: Floats) -> Floats:
        """The mean price, with a row for each premium and a column for each group.

        For probable groups this is the weighted estimator.
        """
        totals = [self.group.counts(price * weights) for price in self.prices.values()]
        return np.array(totals) / self.group.counts(weights)


def require(name: str, rule: str, holds: np.ndarray) -> None:
    """Refuse the rows where a rule does not hold."""
    refuse(find(name, rule, ~holds), REMEDY)
