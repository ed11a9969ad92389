"""Whether a formula's left side is a total, as it must be, or is already a rate or an average.

The fit divides claims by the exposure and an amount by the claim count. A column that has been
divided already would be divided twice, and every price would be wrong.
"""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.frames import Frame, column_names, to_polars
from fairprice_r.errors import InputError, warn
from fairprice_r.record import Floats

# Arithmetic is taken as proof where chance would give it less often than this.
_PROOF = 1e-6
# A number this near a whole one, or a rounded one, is taken to be it.
_EXACT = 1e-9
# A total and a rate are told apart only on rows whose divisor is this far from 1.
_FAR_FROM_ONE = 0.05
# Another column is the total if it matches, to within rounding, on the first of those rows.
_FEWEST_ROWS_COMPARED = 4
_MOST_ROWS_COMPARED = 200
_MATCH_TOLERANCE = 0.02
# An elasticity is too low if it is below a total's by a margin, and by this many standard errors.
_STANDARD_ERRORS = 3.5
_FREQUENCY_MARGIN = 0.5
# Skewed amounts make the log of an average grow with the count too, so this margin is narrow.
_SEVERITY_MARGIN = 0.15
_FEWEST_ROWS_REGRESSED = 5
_NAMED_AS_RATE = re.compile(
    r"freq|rate|avg|aver|mean|moyen|pure.?prem|burn|(^|[^a-z])per([^a-z]|claim|year)", re.IGNORECASE
)


@dataclass(frozen=True)
class Division:
    """A left side, and what the fit divides it by."""

    name: str
    values: Floats
    divisor_name: str
    divisor: Floats
    other_units: tuple[float, ...] = ()
    """Factors that turn the divisor into other units in which a user may have divided by it."""


def check_frequency(division: Division, data: Frame, positions: np.ndarray, counts: bool) -> None:
    """Refuse, or warn of, a main formula's left side that is already per unit of exposure.

    `positions` are the rows' places in `data`. `counts` says that the model is of claim counts.
    """
    _refuse_if_total_is_there(division, data, positions)
    if _products_are_whole(division):
        raise InputError(
            f"{_rule(division)} Times {division.divisor_name} it gives whole numbers, so it is a "
            f"rate already. Put the claim count on the left: {_product(division)}, rounded."
        )
    if counts and _are_whole(division.values).all():
        return
    below_one_claim = counts and division.values.max() < 1
    grows_too_slowly = _elasticity_is_too_low(division, _FREQUENCY_MARGIN)
    if below_one_claim or grows_too_slowly or _is_named_as_rate(division):
        _warn(division)


def check_severity(division: Division, data: Frame, positions: np.ndarray) -> None:
    """Refuse, or warn of, a severity formula's left side that is already a cost per claim."""
    _refuse_if_total_is_there(division, data, positions)
    if _elasticity_is_too_low(division, _SEVERITY_MARGIN) or _is_named_as_rate(division):
        _warn(division)


def _rule(division: Division) -> str:
    return (
        f"The fit divides the left side by {division.divisor_name}, so {division.name} must be "
        "each row's total."
    )


def _product(division: Division) -> str:
    return f"{division.name} times {division.divisor_name}"


def _warn(division: Division) -> None:
    warn(
        f"{_rule(division)} It looks like a rate or an average already. If it is, these prices are "
        f"wrong: add a column of {_product(division)}, and put that on the left."
    )


def _are_whole(values: Floats) -> np.ndarray:
    return np.abs(values - values.round()) < _EXACT


def _telling_rows(division: Division) -> np.ndarray:
    """The rows on which a total and a rate differ."""
    return np.flatnonzero((division.values > 0) & (np.abs(division.divisor - 1) > _FAR_FROM_ONE))


def _is_named_as_rate(division: Division) -> bool:
    return bool(_NAMED_AS_RATE.search(division.name)) and _telling_rows(division).size > 0


def _refuse_if_total_is_there(division: Division, data: Frame, positions: np.ndarray) -> None:
    """Look for the column that the left side was computed from."""
    rows = _telling_rows(division)[:_MOST_ROWS_COMPARED]
    values = division.values[rows]
    if len(rows) < _FEWEST_ROWS_COMPARED or values.max() < 1.1 * values.min():
        return  # A constant times the divisor could match another copy of the divisor.
    product = values * division.divisor[rows]
    own_columns = {cells.fold(division.name), cells.fold(division.divisor_name)}
    for column in _numeric_columns(data, positions[rows]):
        if cells.fold(column.name) in own_columns:
            continue
        total = cells.parse_numbers(column)[0]
        if _are_whole(values).all() and not _are_whole(total).all():
            continue  # These are counts, and the other column was computed from them.
        for unit in (1, *division.other_units):
            if np.allclose(total, product * unit, rtol=_MATCH_TOLERANCE, atol=0):
                raise InputError(
                    f"{_rule(division)} It is {column.name} over {division.divisor_name} already. "
                    f"Put {column.name} on the left."
                )


def _numeric_columns(data: Frame, rows: np.ndarray) -> list[pl.Series]:
    if isinstance(data, pl.DataFrame):
        return [column[rows] for column in data if column.dtype.is_numeric()]
    # pandas marks integers, unsigned integers and floats with the kinds i, u and f.
    kinds = [getattr(dtype, "kind", "O") for dtype in data.dtypes]
    names = [name for name, kind in zip(column_names(data), kinds, strict=True) if kind in "iuf"]
    return list(to_polars(data.iloc[rows], names))


def _products_are_whole(division: Division) -> bool:
    """Whether rate times exposure gives claim counts, as far as the rate's rounding allows."""
    rows = _telling_rows(division)
    rates = division.values[rows]
    for unit in (1, *division.other_units):
        exposure = division.divisor[rows] * unit
        claims = rates * exposure
        tolerance = _rounding(rates) * exposure + _rounding(exposure) * rates + 1e-6 * claims
        is_count = (np.abs(claims - claims.round()) <= tolerance) & (claims.round() >= 1)
        chances = np.clip(2 * tolerance, _least_chances(rates, exposure), 1)
        if is_count.all() and np.log(chances).sum() < np.log(_PROOF):
            return True
    return False


def _least_chances(rates: Floats, exposure: Floats) -> Floats:
    """For each row, how often its product would be whole by accident.

    Round numbers multiply to whole ones often, and whole ones always.
    """
    are_rounded = _rounding(rates) > 0
    chances = np.full(len(rates), 0.1 if are_rounded else 0.01)
    chances[_are_whole(rates)] = 0.5
    chances[_are_whole(rates) & _are_whole(exposure)] = 1
    return chances


def _rounding(values: Floats) -> float:
    """How far rounding to the decimals that they show may have moved these numbers."""
    if _are_whole(values).all():
        return 0.0
    for decimals in range(2, 7):
        if np.abs(values - values.round(decimals)).max() < _EXACT:
            return 0.5 * 10.0**-decimals
    return 0.0


def _elasticity_is_too_low(division: Division, margin: float) -> bool:
    """Whether the positive values clearly grow too slowly with the divisor to be totals.

    A total's mean is proportional to the divisor. Where claims are Poisson with mean m, the share
    of rows that have one takes up m / (exp(m) - 1) of that elasticity, and the size of a positive
    total the rest. A rate's elasticity is lower by 1. The slope of log value on log divisor
    estimates it.
    """
    is_exposed = division.divisor > 0
    is_positive = is_exposed & (division.values > 0)
    if is_positive.sum() < _FEWEST_ROWS_REGRESSED:
        return False
    # A Poisson count is positive with chance 1 - exp(-m), which must stay below 1.
    positive_share = min(is_positive.sum() / is_exposed.sum(), 1 - 1e-9)
    mean_claims = -np.log1p(-positive_share)
    elasticity_of_total = 1 - mean_claims / np.expm1(mean_claims)

    log_divisor = np.log(division.divisor[is_positive])
    log_value = np.log(division.values[is_positive])
    slope, standard_error = _slope(log_divisor, log_value)
    return bool(slope + _STANDARD_ERRORS * standard_error < elasticity_of_total - margin)


def _slope(x: Floats, y: Floats) -> tuple[float, float]:
    """The least-squares slope of y on x, and its standard error: infinite if x is constant."""
    x = x - x.mean()
    y = y - y.mean()
    sum_of_squares = x @ x
    if sum_of_squares < 1e-9:
        return 0.0, np.inf
    slope = x @ y / sum_of_squares
    residuals = y - slope * x
    residual_variance = residuals @ residuals / (len(x) - 2)
    return float(slope), float(np.sqrt(residual_variance / sum_of_squares))
