"""Whether some rows of a table are the sums of others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from fairprice_r.record import Floats, Integers


@dataclass(frozen=True, order=True)
class Evidence:
    """The cells that equal a sum of two or more numbers."""

    digits: int = 0
    """Their significant digits, together. The more there are, the less chance explains them."""
    cells: int = 0
    share: float = 0.0
    """The share of the columns of numbers that add up."""


def to_numbers(cells: pl.DataFrame) -> dict[str, Floats]:
    """The columns of a grid of text that are mostly numbers, with NaN in their other cells."""
    numbers = {}
    for column in cells:
        values = column.cast(pl.Float64, strict=False).to_numpy()
        finite = np.isfinite(values)
        if 2 * finite.sum() >= len(values):
            numbers[column.name] = np.where(finite, values, np.nan)
    return numbers


def evidence_of_sums(
    cells: pl.DataFrame,
    numbers: Mapping[str, Floats],
    totals: Integers,
    details: Integers,
    keys: list[str] | None,
) -> Evidence:
    """Find the best case that each row of `totals` sums its own group of the rows `details`.

    A group is the details that share the total's `keys`, or the run of details above it, or the
    run below it. With `keys` of None, there is one total, of all the details.
    """
    best = Evidence()
    if len(details) < 2:
        return best
    for groups, key_columns in _groupings(cells, numbers, totals, details, keys):
        amounts = [
            values
            for name, values in numbers.items()
            if name not in key_columns and np.nan_to_num(values[totals]).any()
        ]
        by_column = [_matching_sums(values, groups, totals, details) for values in amounts]
        sums = [value for column in by_column for value in column]
        if sums:
            columns_that_add_up = sum(1 for column in by_column if column)
            evidence = Evidence(
                digits=sum(map(_significant_digits, sums)),
                cells=len(sums),
                share=columns_that_add_up / len(amounts),
            )
            best = max(best, evidence)
    return best


def _groupings(
    cells: pl.DataFrame,
    numbers: Mapping[str, Floats],
    totals: Integers,
    details: Integers,
    keys: list[str] | None,
) -> Iterator[tuple[Integers, list[str]]]:
    """Each way to give every row a group, with the columns that it takes for keys."""
    if keys is None or len(totals) == 1:
        yield np.zeros(cells.height, dtype=np.intp), []
    if keys is None:
        return
    positions = np.arange(cells.height)
    yield np.searchsorted(totals, positions, side="left"), []  # A total closes its group.
    yield np.searchsorted(totals, positions, side="right"), []  # A total opens its group.
    keys = [name for name in keys if (cells[name][totals] != "").any()]
    # A year is a key as well, though it is a number.
    numeric_keys = [name for name, values in numbers.items() if _is_key(values, totals, details)]
    choices = [keys]
    if numeric_keys:
        choices.append(keys + numeric_keys)
    for names in choices:
        if names:
            ranks = cells.select(pl.struct(names).rank("dense")).to_series()
            yield ranks.to_numpy().astype(np.intp), names


def _is_key(values: Floats, totals: Integers, details: Integers) -> bool:
    return np.array_equal(np.unique(values[totals]), np.unique(values[details]))


def _matching_sums(
    values: Floats, groups: Integers, totals: Integers, details: Integers
) -> list[float]:
    """If every total equals its group's sum, those that sum two or more numbers.

    A total of n parts, each rounded to the unit u, may be off by u * sqrt(n), though never by more
    than 0.2% of itself.
    """
    parts = np.nan_to_num(values[details])
    group_count = groups.max() + 1
    expected = np.bincount(groups[details], parts, group_count)[groups[totals]]
    counts = np.bincount(groups[details], parts != 0, group_count)[groups[totals]]
    stated = np.nan_to_num(values[totals])
    # Parts that were rounded for printing need not add up exactly, though small counts must.
    rounding = _last_place(parts) * np.sqrt(counts)
    tolerance = np.clip(rounding, 1e-9 * np.abs(stated), 0.002 * np.abs(stated))
    if (np.abs(stated - expected) > tolerance).any():
        return []
    return list(stated[(counts > 1) & (stated != 0)])


def _last_place(values: Floats) -> float:
    """The unit to which numbers were rounded, such as 0.01."""
    sample = values[:1000]
    for decimals in range(7):
        if np.allclose(sample, sample.round(decimals), rtol=1e-12, atol=0):
            return 10.0**-decimals
    return 1e-6


def _significant_digits(value: float) -> int:
    """Up to six."""
    mantissa, _, _ = f"{abs(value):.5e}".partition("e")
    return len(mantissa.replace(".", "").rstrip("0"))
