"""How a value is spelt as a level, and which spellings mean the same."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from datetime import timedelta
from decimal import Context, Decimal
from typing import Any

import numpy as np

from fairprice_r.decimals import is_widened, widened

_BAND = re.compile(r"([\[(])([^,]+),([^,]+)([\])])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?")
# Zeros that a number would lose, and that may be part of a code: 007 and 1.10, but not 1.0.
_PADDED = re.compile(r"[+-]?(0\d+(\.\d*)?|\d*\.\d*[1-9]0+)")
_DIGITS = 28


def label(value: Any) -> str:
    """Spell a value as a category's level, the same way whatever type it arrives in.

    A fraction has 15 significant digits, as in R's `factor`. A duration is spelt in days.

    >>> label(1), label(1.0), label(np.float32(1.2)), label(True), label("Male"), label(b"A ")
    ('1', '1', '1.2', 'TRUE', 'Male', 'A')
    """
    value = widened(value)
    if isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()
    # Not pandas' subclass, which arrives here only as a category that the user has named.
    if type(value) is timedelta:
        value = value / timedelta(days=1)
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").rstrip(" \0")
    return str(value)


def updated(level: str) -> str:
    """Today's label of a level that an earlier release made from bytes or from a 32-bit float.

    >>> updated("1.20000004768372"), updated("b'North'"), updated("0.333333333333333")
    ('1.2', 'North', '0.333333333333333')
    """
    in_bytes = re.fullmatch(r"b'([^\\']*)'", level)
    if in_bytes:
        return in_bytes[1].rstrip()
    if "." in level and _NUMBER.fullmatch(level) and abs(float(level)) < 2**24:
        narrow = np.float32(level)
        if label(float(narrow)) == level and is_widened(float(narrow)):
            return label(narrow)
    return level


def fold(text: str) -> str:
    """The text without its case, its stray spaces and Unicode's variant characters."""
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()


def is_numeral(text: str) -> bool:
    return bool(_NUMBER.fullmatch(fold(text)))


def loose(level: str) -> str:
    """What stays of a level when case, stray spaces and the spelling of a number are ignored.

    >>> loose(" Self-Employed"), loose("1.0") == loose("1") == loose("1e0")
    ('self-employed', True)
    >>> loose("(1.0, 2.0]") == loose("(1,2]")
    True
    """
    text = fold(level)
    if _NUMBER.fullmatch(text) and len(text) < _DIGITS:
        return str(Decimal(text).normalize(Context(prec=_DIGITS)))
    band = _BAND.fullmatch(text)
    if band:
        opening, low, high, closing = band.groups()
        return f"{opening}{loose(low)},{loose(high)}{closing}"
    return text


def as_code(level: str) -> str:
    """As `loose`, but the zeros of a code count.

    >>> as_code("1.10") == as_code("1.1"), as_code("007") == as_code("7"), as_code("7.0")
    (False, False, '7')
    """
    text = fold(level)
    return text if _PADDED.fullmatch(text) else loose(text)


def twin_codes(levels: Iterable[str]) -> list[list[str]]:
    """The sets of different codes that are one number.

    >>> twin_codes(["1", "1.0", "1.1", "1.10", "1.2"])
    [['1.1', '1.10']]
    """
    by_number: dict[str, dict[str, str]] = defaultdict(dict)
    for level in levels:
        by_number[loose(level)].setdefault(as_code(level), level)
    return [sorted(codes.values()) for codes in by_number.values() if len(codes) > 1]


def are_outline(levels: Iterable[str]) -> bool:
    """Whether levels count on after the point, as 1.9 and 1.10 do. No number format gives both."""
    known = set(levels)
    stems = [level.removesuffix("10") for level in known if re.fullmatch(r"\d+\.10", level)]
    return any(f"{stem}{digit}" in known for stem in stems for digit in range(2, 10))
