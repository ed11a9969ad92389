"""A long character vector in R's binary stream, found and decoded without a loop over its strings.

Each string is four bytes of flags, four of length, and its bytes. A table of policies can hold
millions, most of them in names that nothing reads, so they are only located at first.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fairprice_r.record import Integers

_HEADER = 8
_STRING = 9  # The kind of object, which is the last byte of its flags.
_NA = -1  # The length of a missing string.
_LAST_ASCII = 127
_WINDOW = 1 << 18


@dataclass(frozen=True)
class Strings:
    """Consecutive strings of a big-endian stream."""

    block: np.ndarray
    """Their bytes, headers included."""
    lengths: Integers

    @classmethod
    def find(cls, data: bytes, start: int, count: int) -> "Strings | None":
        """Locate `count` strings from `start`. None if they have to be read one by one.

        Headers are guessed from their look. A guess counts only if it lies where the string before
        it ends, so the result is what reading them in turn would give.
        """
        stream = np.frombuffer(data, np.uint8)
        integers = _at_each_byte(stream, ">i4")
        found = []
        position = start
        while count:
            window = stream[position : position + _WINDOW]
            # A length starts with 0, or with 255 for NA. Text does not, so a length of 9 is not
            # taken for a header's kind.
            after = window[4:-3]
            is_header = (window[3:-4] == _STRING) & ((after == 0) | (after == 0xFF))
            starts = position + np.flatnonzero(is_header)[:count]
            lengths = integers[starts + 4].astype(np.int64)
            ends = starts + _HEADER + np.maximum(lengths, 0)
            are_chained = starts.size and starts[0] == position and (starts[1:] == ends[:-1]).all()
            if not are_chained or lengths.min() < _NA or ends[-1] > len(data):
                return None
            found.append(lengths)
            position = int(ends[-1])
            count -= len(starts)
        return cls(stream[start:position], np.concatenate(found))

    def ascii(self) -> pl.Series | None:
        """The strings as a column, unless one of them has an encoding to be minded."""
        import pyarrow as pa

        sizes = np.maximum(self.lengths, 0)
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        starts = offsets[:-1] + _HEADER * np.arange(len(sizes))
        is_text = np.ones(len(self.block), dtype=bool)
        _at_each_byte(is_text, "u8")[starts] = 0  # Clears the eight bytes of each header.
        text = self.block[is_text]
        if text.max(initial=0) > _LAST_ASCII:
            return None
        is_present = np.packbits(self.lengths != _NA, bitorder="little")
        buffers = [pa.py_buffer(part) for part in (is_present, offsets, text)]
        return pl.Series(pa.Array.from_buffers(pa.large_string(), len(sizes), buffers))


def _at_each_byte(block: np.ndarray, dtype: str) -> np.ndarray:
    """A view of the number that starts at each byte."""
    return np.ndarray(len(block) - np.dtype(dtype).itemsize + 1, dtype, block, strides=(1,))
