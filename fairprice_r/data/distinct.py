"""The distinct values of a column, and each row's place among them.

Long columns are read a stretch at a time, since fresh memory costs more than the arithmetic does.
"""

import math
from collections.abc import Callable, Sequence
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
_ROWS_AT_ONCE = 65_536


@dataclass(frozen=True)
class Distinct:
    """A column as `values[codes]`, where the values rise."""

    values: np.ndarray
    codes: np.ndarray

    @cached_property
    def counts(self) -> Integers:
        """The number of rows that have each value."""
        return np.bincount(self.codes, minlength=len(self.values))

    @cached_property
    def rows(self) -> Integers:
        """For each value, a row that has it."""
        rows = np.zeros(len(self.values), dtype=np.intp)
        for stretch in _stretches(self.codes):
            rows[self.codes[stretch].astype(np.intp)] = np.arange(*stretch.indices(len(self.codes)))
        return rows


def distinct(column: np.ndarray, code_type: type = np.intp) -> Distinct:
    """What `np.unique(column, return_inverse=True)` finds, several times faster, for no NaN.

    >>> distinct(np.array([2.5, -1.0, 2.5]))
    Distinct(values=array([-1. ,  2.5]), codes=array([1, 0, 1]))
    """
    values, places = _by_counting(column) or _by_sorting(column)
    codes: np.ndarray = np.empty(len(column), dtype=code_type)
    for stretch in _stretches(column):
        codes[stretch] = places(column[stretch])
    return Distinct(values, codes)


def _stretches(column: np.ndarray) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(column), _ROWS_AT_ONCE)]


def _by_counting(column: np.ndarray) -> tuple[np.ndarray, Callable] | None:
    """The values and a function that places them, if all are small and whole, as ages are."""
    if column.dtype.kind not in "if" or len(column) == 0:
        return None
    greatest = column.max()
    if not (greatest <= _COUNTED_PER_ROW * len(column) and column.min() >= 0):
        return None
    occurs = np.zeros(int(greatest) + 1, dtype=bool)
    for stretch in _stretches(column):
        whole = column[stretch].astype(np.intp)
        if column.dtype.kind == "f" and not np.array_equal(whole, column[stretch]):
            return None
        occurs[whole] = True
    values = np.flatnonzero(occurs)
    place_of_value = np.empty(len(occurs), dtype=np.intp)
    place_of_value[values] = np.arange(len(values))
    return values.astype(column.dtype), lambda some: place_of_value.take(some.astype(np.intp))


def _by_sorting(column: np.ndarray) -> tuple[np.ndarray, Callable]:
    """The values, and a function that places them by hashing. Only collisions are searched for."""
    ordered = np.sort(column)
    is_first = np.ones(len(column), dtype=bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    values = ordered[is_first]
    if len(column) < _FEWEST_HASHED or column.itemsize not in (4, 8):
        return values, values.searchsorted
    bits = max(len(values).bit_length() + 2, _FEWEST_HASH_BITS)
    table = np.zeros(2**bits, dtype=np.int32)
    table[_slots(values, bits)] = np.arange(len(values))

    def places(some: np.ndarray) -> Integers:
        found = table.take(_slots(some, bits)).astype(np.intp)
        collided = np.flatnonzero(values.take(found) != some)
        found[collided] = values.searchsorted(some[collided])
        return found

    return values, places


def _slots(numbers: np.ndarray, bits: int, multiplier: int = _MULTIPLIER) -> Integers:
    """A hash of so many bits."""
    hashed = np.multiply(numbers.view(f"u{numbers.itemsize}"), np.uint64(multiplier))
    hashed >>= np.uint64(64 - bits)
    return hashed.view(np.int64)


def keys_of(columns: Sequence[tuple[np.ndarray, int]], rows: int) -> np.ndarray:
    """A number for each row, which two rows share only if they agree in all these columns.

    Each column is codes, and the number of their values. The keys rise with the first column, then
    with the second, and so on.
    """
    are_few = math.prod(count for _, count in columns) < np.iinfo(np.int32).max
    keys: np.ndarray = np.zeros(rows, dtype=np.int32 if are_few else np.int64)
    possible = 1
    for codes, count in columns:
        if possible * count > np.iinfo(np.int64).max:
            so_far = distinct(keys)
            keys, possible = so_far.codes, len(so_far.values)
        keys *= count
        keys += codes
        possible *= count
    return keys


def likely_count(keys: np.ndarray, bits: int = 5) -> int:
    """About how many keys are distinct, from those whose hash starts with so many bits of 0."""
    drawn = [keys[stretch][_slots(keys[stretch], bits) == 0] for stretch in _stretches(keys)]
    return len(_by_sorting(np.concatenate(drawn))[0]) * 2**bits


def representatives(keys: np.ndarray) -> Integers:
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


def _slot_keepers(keys: np.ndarray, attempt: int) -> Integers:
    bits = len(keys).bit_length() + 1
    slots = _slots(keys, bits, pow(_MULTIPLIER, attempt + 1, 2**64))
    table = np.empty(2**bits, dtype=np.int32)
    table[slots] = np.arange(len(keys), dtype=np.int32)
    return table.take(slots).astype(np.intp)
