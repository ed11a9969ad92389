"""R's functions from numbers to numbers, where numpy has none or another."""

import math
from functools import reduce
from typing import Any

import numpy as np

from fairprice_r.expression.arguments import FALSE, TRUE, ZERO, Argument, given
from fairprice_r.record import Floats

_DIGITS = 15
_SIX = given(6.0)


def plus(left: Floats, right: Floats | float = 0.0) -> Floats:
    return left + right


def minus(left: Floats, right: Floats | None = None) -> Floats:
    return -left if right is None else left - right


def log(x: Floats, base: Floats | None = None) -> Floats:
    """Exact at the powers of 2 and 10, as in R, so that floor(log(1000, 10)) is 3."""
    if base is None:
        return np.log(x)
    return np.select([base == 10, base == 2], [np.log10(x), np.log2(x)], np.log(x) / np.log(base))


def pmin(*columns: Argument, na_rm: Argument = FALSE) -> Any:
    return reduce(np.fmin if na_rm.flag() else np.minimum, [x.numbers() for x in columns])


def pmax(*columns: Argument, na_rm: Argument = FALSE) -> Any:
    return reduce(np.fmax if na_rm.flag() else np.maximum, [x.numbers() for x in columns])


def rounded(x: Argument, digits: Argument = ZERO) -> Any:
    """The nearer of the two candidates as doubles, and the even one in a tie (R 4.0's ?Round)."""
    numbers = x.numbers()
    places = math.floor(_within(digits, 300) + 0.5)
    if places == 0:
        return np.round(numbers)
    size = np.abs(numbers)
    power = 10.0**places if places > 0 else 1 / 10.0**-places
    steps = np.floor(size * power)
    down, up = steps / power, np.ceil(size * power) / power
    goes_down = (size - down < up - size) | ((size - down == up - size) & (steps % 2 == 0))
    has_no_more_digits = places + (np.frexp(size)[1] - 0.5) * math.log10(2) > _DIGITS
    return np.where(has_no_more_digits, numbers, np.sign(numbers) * np.where(goes_down, down, up))


def signif(x: Argument, digits: Argument = _SIX) -> Any:
    numbers = x.numbers()
    places = max(round(_within(digits, 22)), 1) - 1 - np.floor(np.log10(np.abs(numbers)))
    power = 10.0 ** np.abs(places)
    result = np.where(
        places > 0, np.round(numbers * power) / power, np.round(numbers / power) * power
    )
    return np.where(np.isfinite(result), result, numbers)


def _within(digits: Argument, most: int) -> float:
    if abs(digits.number()) > most:
        digits.refuse(f"a count of digits up to {most}")
    return digits.number()


def find_interval(
    x: Argument,
    vec: Argument,
    rightmost_closed: Argument = FALSE,
    all_inside: Argument = FALSE,
    left_open: Argument = FALSE,
) -> Any:
    """How many of the edges each number has reached."""
    numbers, edges = x.numbers(), np.atleast_1d(vec.numbers())
    if not len(edges) or np.isnan(edges).any() or (edges[1:] < edges[:-1]).any():
        vec.refuse("a list of rising numbers")
    places = np.searchsorted(edges, numbers, side="left" if left_open.flag() else "right")
    if rightmost_closed.flag() and left_open.flag():
        places = np.where(numbers == edges[0], 1, places)
    elif rightmost_closed.flag():
        places = np.where(numbers == edges[-1], len(edges) - 1, places)
    if all_inside.flag():
        places = np.select([places == 0, places == len(edges)], [1, len(edges) - 1], places)
    return np.where(np.isnan(numbers), np.nan, places)


def scaling(x: Argument, center: Argument = TRUE, scale: Argument = TRUE) -> tuple[float, float]:
    """What R's `scale` subtracts, and what it then divides by: the root mean square of the rest."""
    known = np.atleast_1d(x.numbers())
    known = known[~np.isnan(known)]
    if not center.is_logical:
        shift = center.number()
    else:
        shift = math.fsum(known) / max(len(known), 1) if center.flag() else 0.0
    if not scale.is_logical:
        return shift, scale.number()
    if not scale.flag():
        return shift, 1.0
    return shift, math.sqrt(math.fsum((known - shift) ** 2) / max(len(known) - 1, 1))


def scaled(x: Argument, center: Argument = TRUE, scale: Argument = TRUE) -> Any:
    shift, spread = scaling(x, center, scale)
    return (x.numbers() - shift) / spread


def seq_along(x: Argument) -> Floats:
    return np.arange(1.0, x.size + 1)
