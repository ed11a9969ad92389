"""The distinct values of a column, and each row's place among them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairprice_r.record import Integers

# Up to this many possible values for each row, counting finds those that occur faster than sorting.
_COUNTED_PER_ROW = 4
# A binary search is as quick as hashing on fewer rows than this.
_FEWEST_HASHED = 2000
# Knuth's multiplicative hash: 2⁶⁴ over the golden ratio.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_FEWEST_HASH_BITS = 16


@dataclass(frozen=True)
class Distinct:
    """A column as `values[codes]`, where the values rise."""

    values: np.ndarray
    codes: Integers

    @cached_property
    def counts(self) -> Integers:
        """The number of rows that have each value."""
        return np.bincount(self.codes, minlength=len(self.values))

    @cached_property
    def rows(self) -> Integers:
        """For each value, a row that has it."""
        rows = np.zeros(len(self.values), dtype=np.intp)
        rows[self.codes] = np.arange(len(self.codes))
        return rows


def distinct(column: np.ndarray) -> Distinct:
    """What `np.unique(column, return_inverse=True)` finds, several times faster, for no NaN.

    >>> distinct(np.array([2.5, -1.0, 2.5]))
    Distinct(values=array([-1. ,  2.5]), codes=array([1, 0, 1]))
    """
    is_whole = column.dtype.kind == "i" and len(column) > 0
    if is_whole and column.min() >= 0 and column.max() <= _COUNTED_PER_ROW * len(column):
        occurs = np.zeros(int(column.max()) + 1, dtype=bool)
        occurs[column] = True
        return Distinct(np.flatnonzero(occurs), (np.cumsum(occurs) - 1).take(column))
    ordered = np.sort(column)
    is_first = np.ones(len(column), dtype=bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    values = ordered[is_first]
    return Distinct(values, _places(values, column))


def count_distinct(column: np.ndarray) -> int:
    """How many distinct values a column has, which is quicker to find than each row's."""
    ordered = np.sort(column)
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + (len(column) > 0)


def combinations_of(columns: Iterable[tuple[np.ndarray, int]], rows: int) -> Distinct:
    """The combinations that occur, of columns that are each codes and the number of their values.

    They are in the order of the first column, then the second, ... The `values` mean nothing more.
    """
    return distinct(keys_of(columns, rows))


def keys_of(columns: Iterable[tuple[np.ndarray, int]], rows: int) -> Integers:
    """A number for each row, which two rows share only if they agree in all these columns."""
    keys = np.zeros(rows, dtype=np.int64)
    possible = 1
    for codes, count in columns:
        if possible * count > np.iinfo(np.int64).max:
            so_far = distinct(keys)
            keys, possible = so_far.codes, len(so_far.values)
        keys *= count
        keys += codes
        possible *= count
    return keys


def _places(values: np.ndarray, column: np.ndarray) -> Integers:
    """`values.searchsorted(column)`, by a hash table. Only rows that collide are searched for."""
    if len(column) < _FEWEST_HASHED or column.itemsize != 8:
        return values.searchsorted(column)
    bits = max(len(values).bit_length() + 2, _FEWEST_HASH_BITS)

    def slots(numbers: np.ndarray) -> Integers:
        hashed = numbers.view(np.uint64) * _MULTIPLIER
        hashed >>= np.uint64(64 - bits)
        return hashed.view(np.int64)

    table = np.zeros(2**bits, dtype=np.intp)
    table[slots(values)] = np.arange(len(values))
    places = table.take(slots(column))
    collided = np.flatnonzero(values.take(places) != column)
    places[collided] = values.searchsorted(column[collided])
    return places
