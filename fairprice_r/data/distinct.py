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
_MULTIPLIER = 0x9E3779B97F4A7C15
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
    whole = _as_small_whole_numbers(column)
    if whole is not None:
        occurs = np.zeros(int(whole.max()) + 1, dtype=bool)
        occurs[whole] = True
        values = np.flatnonzero(occurs)
        code_of_value = np.empty(len(occurs), dtype=np.intp)
        code_of_value[values] = np.arange(len(values))
        return Distinct(values.astype(column.dtype), code_of_value.take(whole))
    ordered = np.sort(column)
    is_first = np.ones(len(column), dtype=bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    values = ordered[is_first]
    return Distinct(values, _places(values, column))


def _as_small_whole_numbers(column: np.ndarray) -> Integers | None:
    """The column as integers, if it holds only such as can be counted, like ages and codes."""
    if column.dtype.kind not in "if" or len(column) == 0:
        return None
    if not (column.min() >= 0 and column.max() <= _COUNTED_PER_ROW * len(column)):
        return None
    whole = column.astype(np.intp, copy=False)
    return whole if column.dtype.kind == "i" or np.array_equal(whole, column) else None


def representatives(keys: Integers) -> Integers:
    """For each row, one row that has its key: the same for all that do. Nothing is sorted.

    The last row to be written to a slot of a hash table keeps it. The rows whose slot went to
    another key try again, with another hash.
    """
    found = _slot_keepers(keys, 0)
    waiting = np.flatnonzero(keys.take(found) != keys)
    attempt = 0
    while len(waiting):
        attempt += 1
        found[waiting] = waiting.take(_slot_keepers(keys[waiting], attempt))
        waiting = waiting[keys.take(found[waiting]) != keys[waiting]]
    return found


def _slot_keepers(keys: Integers, attempt: int) -> Integers:
    bits = len(keys).bit_length() + 1
    slots = _slots(keys, bits, pow(_MULTIPLIER, attempt + 1, 2**64))
    table = np.empty(2**bits, dtype=np.int32)
    table[slots] = np.arange(len(keys), dtype=np.int32)
    return table.take(slots).astype(np.intp)


def _slots(numbers: np.ndarray, bits: int, multiplier: int = _MULTIPLIER) -> Integers:
    """A hash, of so many bits, of numbers of 64."""
    hashed = numbers.view(np.uint64) * np.uint64(multiplier)
    hashed >>= np.uint64(64 - bits)
    return hashed.view(np.int64)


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
    table = np.zeros(2**bits, dtype=np.intp)
    table[_slots(values, bits)] = np.arange(len(values))
    places = table.take(_slots(column, bits))
    collided = np.flatnonzero(values.take(places) != column)
    places[collided] = values.searchsorted(column[collided])
    return places
