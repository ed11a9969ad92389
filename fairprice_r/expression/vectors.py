"""R's functions that give a list and not a value on each row: sequences, and summaries of rows."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.expression.arguments import FALSE, ONE, ZERO, Argument, Logical, Text, given
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import deparse
from fairprice_r.record import Floats, Integers

LONGEST = 10_000
# R allows for rounding when it counts the steps of a sequence.
_FUZZ = 1e-10
_SEVEN = given(7.0)


def _bounded(length: float) -> int:
    if not 0 <= length <= LONGEST:
        raise InputError(
            f"A list of values may have from 0 to {LONGEST:,}, but this would have {length:g}. "
            "Check its ends and its step."
        )
    return int(length)


def whole(x: Argument) -> int:
    """The value of a setting that counts something."""
    if not 0 <= x.number() <= LONGEST:
        x.refuse(f"a count from 0 to {LONGEST:,}")
    return int(x.number())


def take(x: Argument, places: Integers) -> Any:
    """The values at these places, from 0, in their own type. The place -1 gives a missing one."""
    if x.is_category:
        return replace(x.value, codes=np.append(x.value.codes, -1)[places])
    numbers = np.append(x.numbers(), np.nan)[places]
    return Logical(numbers) if x.is_logical else numbers


def combined(*parts: Argument) -> Any:
    """R's `c`: text if any part is, logical if all are, and else numbers."""
    _bounded(sum(part.size for part in parts))
    if any(part.is_category for part in parts):
        texts = [replace(part, value=part.text()).listed() for part in parts]
        return Text.of([text for listed in texts for text in listed])
    numbers = np.concatenate([[], *(np.atleast_1d(part.numbers()) for part in parts)])
    return Logical(numbers) if parts and all(part.is_logical for part in parts) else numbers


def colon(first: Argument, last: Argument) -> Floats:
    span = last.number() - first.number()
    return first.number() + math.copysign(1, span) * np.arange(_bounded(abs(span) + 1 + _FUZZ))


def seq_len(length_out: Argument) -> Floats:
    return np.arange(1.0, whole(length_out) + 1)


def seq(
    from_: Argument | None = None,
    to: Argument | None = None,
    by: Argument | None = None,
    length_out: Argument | None = None,
) -> Floats:
    if length_out is not None:
        count = _bounded(np.ceil(length_out.number()))
        if from_ is not None and to is not None:
            if by is not None:
                by.refuse("nothing, since the ends and the length fix the step,")
            return np.linspace(from_.number(), to.number(), count)
        steps = np.arange(count) * (by or ONE).number()
        return (from_ or ONE).number() + steps if to is None else to.number() - steps[::-1]
    if by is None:
        return colon(ONE, from_ or ONE) if to is None else colon(from_ or ONE, to)
    first, last, step = (from_ or ONE).number(), (to or ONE).number(), by.number()
    if first == last:
        return np.array([first])
    if step * (last - first) <= 0:
        by.refuse(f"a step that leads from {first:g} to {last:g}")
    values = first + np.arange(_bounded(np.floor((last - first) / step + _FUZZ) + 1)) * step
    return np.minimum(values, last) if step > 0 else np.maximum(values, last)


def rep(
    x: Argument, times: Argument = ONE, length_out: Argument | None = None, each: Argument = ONE
) -> Any:
    _bounded(x.size * whole(each))
    places = np.repeat(np.arange(x.size), whole(each))
    if length_out is not None:
        return take(x, np.resize(places, whole(length_out)))
    if times.size == 1:
        _bounded(len(places) * whole(times))
        return take(x, np.tile(places, whole(times)))
    if times.size != len(places) or not (times.numbers() >= 0).all():
        times.refuse(f"one count, or {len(places)},")
    _bounded(times.numbers().sum())
    return take(x, np.repeat(places, times.numbers().astype(int)))


def part(x: Argument, index: Argument) -> Any:
    """R's `x[index]`: the values at some places, or with negative places all the others."""
    places = np.trunc(np.atleast_1d(index.numbers()))
    if index.is_logical and index.size == x.size and not np.isnan(places).any():
        return take(x, np.flatnonzero(places))
    if not index.is_logical and (places < 0).all():
        return take(x, np.flatnonzero(~np.isin(np.arange(1, x.size + 1), -places)))
    if index.is_logical or not ((places >= 1) & (places <= x.size)).all():
        index.refuse(f"places from 1 to {x.size}")
    return take(x, places.astype(np.intp) - 1)


def _keys(x: Argument) -> Floats:
    """Numbers that sort as the values do."""
    if isinstance(x.value, Factor):
        return np.where(x.value.codes < 0, np.nan, x.value.codes)
    return np.atleast_1d(x.numbers())


def rev(x: Argument) -> Any:
    return take(x, np.arange(x.size)[::-1])


def sort(x: Argument, decreasing: Argument = FALSE) -> Any:
    keys = _keys(x)
    order = np.argsort(-keys if decreasing.flag() else keys, kind="stable")
    return take(x, order[~np.isnan(keys[order])])


def unique(x: Argument) -> Any:
    return take(x, np.sort(np.unique(_keys(x), return_index=True)[1]))


def levels(x: Argument) -> Text:
    return Text.of(x.factor().levels)


def nlevels(x: Argument) -> Any:
    return np.float64(len(x.factor().levels))


def length(x: Argument) -> Any:
    return np.float64(x.size)


def _known(columns: tuple[Argument, ...], na_rm: Argument) -> Floats:
    """The numbers to summarise. A summary that is NA would leave no row with a value."""
    numbers = np.concatenate([np.atleast_1d(column.numbers()) for column in columns])
    is_missing = np.isnan(numbers)
    names = ", ".join(deparse(column.node) for column in columns)
    if is_missing.all():
        raise InputError(f"{names} has no number to summarise. Fill it in or leave it out.")
    if is_missing.any() and not na_rm.flag():
        raise InputError(
            f"{names} has missing values, so in R too its summary is NA on every row. Add "
            "na.rm = TRUE to the summary, or fill them in."
        )
    return numbers[~is_missing]


def summary(of_numbers: Callable[[Floats], Any]) -> Callable[..., Any]:
    """R's function that pools its arguments and summarises them."""

    def compute(*columns: Argument, na_rm: Argument = FALSE) -> Any:
        return np.float64(of_numbers(_known(columns, na_rm)))

    return compute


def total(numbers: Floats) -> float:
    """R adds in extended precision, which the exact sum matches."""
    return math.fsum(numbers) if np.isfinite(numbers).all() else float(numbers.sum())


def variance(numbers: Floats) -> Any:
    return np.divide(total((numbers - total(numbers) / len(numbers)) ** 2), len(numbers) - 1)


def extremes(*columns: Argument, na_rm: Argument = FALSE) -> Floats:
    numbers = _known(columns, na_rm)
    return np.array([numbers.min(), numbers.max()])


def mean(x: Argument, trim: Argument = ZERO, na_rm: Argument = FALSE) -> Any:
    numbers = _known((x,), na_rm)
    if trim.number() >= 0.5:
        return np.median(numbers)
    dropped = math.floor(len(numbers) * max(trim.number(), 0))
    kept = np.sort(numbers)[dropped : len(numbers) - dropped]
    return np.float64(total(kept) / len(kept))


def weighted_mean(x: Argument, w: Argument, na_rm: Argument = FALSE) -> Any:
    if w.size != x.size:
        w.refuse(f"a weight for each value of {deparse(x.node)}")
    numbers = _known((x,), na_rm)
    weights = np.atleast_1d(w.numbers())[~np.isnan(np.atleast_1d(x.numbers()))]
    return np.divide(total((numbers * weights)[weights != 0]), total(weights))


def quantile(
    x: Argument,
    probs: Argument | None = None,
    na_rm: Argument = FALSE,
    names: Argument = FALSE,
    type: Argument = _SEVEN,
) -> Floats:
    """Hyndman and Fan's (1996) definition 7, in R's own order of operations.

    A quantile is often an edge of `cut`, where its last bit decides the band of a row.
    """
    if type.number() != 7:
        type.refuse("7, R's default type of quantile,")
    names.flag()
    shares = np.linspace(0, 1, 5) if probs is None else np.atleast_1d(probs.numbers())
    if probs is not None and not (np.abs(shares - 0.5) <= 0.5 + 1e-14).all():
        probs.refuse("probabilities from 0 to 1")
    numbers = np.sort(_known((x,), na_rm))
    places = 1 + (len(numbers) - 1) * np.clip(shares, 0, 1)
    low, high = (numbers[side(places).astype(int) - 1] for side in (np.floor, np.ceil))
    part_way = places - np.floor(places)
    return np.where(low == high, low, (1 - part_way) * low + part_way * high)
