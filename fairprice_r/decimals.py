"""The decimal that a 16-bit or 32-bit float stands for.

A 32-bit 1.2 is 1.2000000477 once widened, and so falls on the wrong side of an edge at 1.2.
"""

from typing import Any

import numpy as np

from fairprice_r.record import Floats

# Every decimal of 6 digits survives 32 bits, and 9 digits tell any two such floats apart.
_FEWEST_DIGITS, _MOST_DIGITS = 6, 9
_EXACT_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
# Few enough values for the temporary arrays to stay in the processor's cache.
_BLOCK = 32_768


def as_seen(values: np.ndarray) -> Floats:
    """Widen numbers to 64 bits. A narrower float becomes the shortest decimal that rounds to it.

    >>> as_seen(np.array([1.2, 3e10, np.nan], dtype=np.float32)).tolist()
    [1.2, 30000000000.0, nan]
    """
    if values.dtype == np.float16:
        distinct, which = np.unique(values, return_inverse=True)
        return _as_printed(distinct)[which]
    wide = values.astype(np.float64, copy=False)
    if values.dtype == np.float32:
        for start in range(0, len(wide), _BLOCK):
            _shorten(wide[start : start + _BLOCK])
    return wide


def widened(value: Any) -> Any:
    """`as_seen` for one value of any type."""
    return float(as_seen(np.array([value]))[0]) if isinstance(value, np.floating) else value


def is_widened(number: float) -> bool:
    """Whether a number is a 32-bit float that was widened bit by bit, as 1.2000000476837158 is."""
    has_noise = float(f"{number:.12g}") != number
    return has_noise and abs(number) < 2**24 and float(np.float32(number)) == number


def _as_printed(values: np.ndarray) -> Floats:
    return np.array([float(np.format_float_scientific(value)) for value in values])


def _shorten(wide: Floats) -> None:
    """Round widened 32-bit floats, in place, to the fewest digits that give them back."""
    size = np.abs(wide)
    ordinary = (size >= 1e-13) & (size < 1e22)
    extreme = ~ordinary & (size > 0) & (size < np.inf)
    wide[extreme] = _as_printed(wide[extreme].astype(np.float32))

    pending = np.flatnonzero(ordinary)
    exponents = np.floor(np.log10(size[pending])).astype(np.intp)
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1):
        values = wide[pending]
        places = digits - 1 - exponents
        up = _EXACT_POWERS_OF_TEN[np.maximum(places, 0)]
        down = _EXACT_POWERS_OF_TEN[np.maximum(-places, 0)]
        rounded = np.rint(values * up / down) * down / up
        fits = rounded.astype(np.float32) == values
        wide[pending] = np.where(fits, rounded, values)
        # A long whole number, such as a policy's, is shown with all its digits.
        left = ~fits & (values != np.rint(values))
        pending, exponents = pending[left], exponents[left]
