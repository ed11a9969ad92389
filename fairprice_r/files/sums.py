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
    for groups, used in _groupings(cells, numbers, totals, details, keys):
        stated = [
            name
            for name, values in numbers.items()
            if name not in used and np.nan_to_num(values[totals]).any()
        ]
        found = [_sums(numbers[name], groups, totals, details) for name in stated]
        if sums := [value for column in found for value in column]:
            share = sum(map(bool, found)) / len(stated)
            best = max(best, Evidence(sum(map(_digits, sums)), len(sums), share))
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
    yield np.searchsorted(totals, positions, side="left"), []
    yield np.searchsorted(totals, positions, side="right"), []
    keys = [name for name in keys if (cells[name][totals] != "").any()]
    # A year is a key as well, though it is a number.
    repeated = [name for name, values in numbers.items() if _is_key(values, totals, details)]
    for names in (keys, [*keys, *repeated]) if repeated else (keys,):
        if names:
            ranks = cells.select(pl.struct(names).rank("dense")).to_series()
            yield ranks.to_numpy().astype(np.intp), names


def _is_key(values: Floats, totals: Integers, details: Integers) -> bool:
    return np.array_equal(np.unique(values[totals]), np.unique(values[details]))


def _sums(values: Floats, groups: Integers, totals: Integers, details: Integers) -> list[float]:
    """If every total equals its group's sum, those that sum two or more numbers."""
    parts, size = np.nan_to_num(values[details]), groups.max() + 1
    expected = np.bincount(groups[details], parts, size)[groups[totals]]
    counts = np.bincount(groups[details], parts != 0, size)[groups[totals]]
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


def _digits(value: float) -> int:
    return len(f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0"))
