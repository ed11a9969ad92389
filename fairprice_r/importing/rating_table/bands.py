"""Bands of a number as people write them, and the edges between them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from fairprice_r.errors import InputError, warn
from fairprice_r.expression.labels import fold, label

_UNBOUNDED = r"[+-]?(?:inf(?:inity)?|\u221e)"
_NUMBER = rf"(?:{_UNBOUNDED}|-?(?:\d{{1,3}}(?:[, ']\d{{3}})+|\d+)(?:[.,]\d+)?(?:e[+-]?\d+)?)"
_PLAIN = rf"(?:{_UNBOUNDED}|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)"
_LOW, _HIGH = f"(?P<low>{_NUMBER})", f"(?P<high>{_NUMBER})"
_OPENING, _CLOSING = r"(?P<opening>[\[(\]])", r"(?P<closing>[\])\[])"
# Each spelling, with whether it says that the band has its lower end, and its upper end.
_SPELLINGS: list[tuple[str, bool | None, bool | None]] = [
    (rf"{_OPENING} ?(?P<low>{_PLAIN}) ?, ?(?P<high>{_PLAIN}) ?{_CLOSING}", None, None),
    (rf"{_OPENING} ?{_LOW} ?(?:;|, |-) ?{_HIGH} ?{_CLOSING}", None, None),
    (rf"{_LOW} ?(?:-|to) ?(?:<|under) ?{_HIGH}", True, False),
    (rf"(?:>|over) ?{_LOW} ?(?:-|to|up to) ?{_HIGH}", False, True),
    (rf"{_LOW} ?(?:-|to|\.\.) ?{_HIGH}", None, None),
    (rf"(?:<=|up to) ?{_HIGH}", None, True),
    (rf"{_HIGH} (?:and|or|&) (?:under|less|below|younger|fewer)", None, True),
    (rf"(?:<|under|below|less than) ?{_HIGH}", None, False),
    (rf"(?:>=|from) ?{_LOW}", True, None),
    (rf"{_LOW} ?(?:\+|plus|(?:and|or|&) (?:over|more|above|older|up))", True, None),
    (rf"(?:>|over|above|more than) ?{_LOW}", False, None),
]
# No "k" or "million", which would change the number.
_UNITS = re.compile(r" ?(years?( old)?|yrs?|kw|hp|cc|km|miles)\b|[$\u20ac\xa3]")
_SYMBOLS = str.maketrans(
    {"\u2013": "-", "\u2014": "-", "\u2212": "-", "\u2264": "<=", "\u2265": ">="}
)


@dataclass(frozen=True)
class Band:
    low: float = -math.inf
    high: float = math.inf
    has_low: bool | None = None
    """Whether it includes its lower end. None where the file does not say."""
    has_high: bool | None = None


class Edge(NamedTuple):
    value: float
    goes_up: bool
    """Whether the value itself belongs to the band above."""


def band(text: str, decimal: str | None = None) -> Band | None:
    """The band that a label spells, if it spells one. `decimal` is the file's mark, if known.

    >>> band("18 - 25"), band("(0.5,1e+03]").high, band("65+").low, band("A-1")
    (Band(low=18.0, high=25.0, has_low=None, has_high=None), 1000.0, 65.0, None)
    """
    spelt = _UNITS.sub("", fold(text).translate(_SYMBOLS))
    # R's own labels, such as (1.5,2], are the same in every country.
    if decimal == "," and not re.fullmatch(_SPELLINGS[0][0], spelt):
        spelt = re.sub(r"(?<=\d),(?=\d)", ".", re.sub(r"(?<=\d)\.(?=\d{3}(?!\d))", "", spelt))
    for pattern, has_low, has_high in _SPELLINGS:
        match = re.fullmatch(pattern, spelt)
        if match is None:
            continue
        if decimal is None and re.search(r"[1-9]\d*\.\d00(?!\d)", spelt):
            raise InputError(
                f"In the band {text}, the point may set off decimals or thousands. Give the "
                'decimal mark: `params={"decimal": ","}`.'
            )
        parts = match.groupdict()
        if "opening" in parts:
            has_low, has_high = parts["opening"] == "[", parts["closing"] == "]"
        low, high = _number(parts.get("low", "-inf")), _number(parts.get("high", "inf"))
        return Band(low, high, has_low, has_high)
    return None


def _number(text: str) -> float:
    """A comma before three digits sets off thousands, unless only 0 comes before it."""
    text = re.sub(r"(?<!^0)[, '](?=\d{3}(?!\d))", "", text)
    return float(text.replace(",", ".").replace("\u221e", "inf"))


def edges(name: str, bands: Mapping[str, Band], closed: str | None) -> list[Edge]:
    """The edges of bands that are in order, from the lowest to the highest.

    Where one band ends at 25 and the next starts at 26, the first runs up to 26.
    """
    for text, one in bands.items():
        if one.low > one.high:
            raise InputError(f"The band {text} of {name} ends before it starts. Correct it.")
    step = _last_digit(bands)
    shared = [pair for pair in pairwise(bands.values()) if pair[0].high == pair[1].low]
    by_default = _default_side(name, shared, closed)

    first, *_ = bands.values()
    *_, last = bands.values()
    found = [Edge(first.low, first.has_low is not False)]
    for (text, below), (next_text, above) in pairwise(bands.items()):
        pair = f"The bands {text} and {next_text} of {name}"
        sides = _stated_sides(below, above)
        if below.high == above.low and len(sides) < 2:
            found.append(Edge(above.low, sides.pop() if sides else by_default))
        elif below.high > above.low or (below.high == above.low and below.has_high):
            raise InputError(f"{pair} overlap. Give each value one band.")
        elif False not in (below.has_high, above.has_low) and _follows(below, above, step):
            found.append(Edge(above.low, True))
        else:
            raise InputError(f"{pair} leave a gap. Make them meet, or add a band between them.")
    found.append(Edge(last.high, last.has_high is False))
    for (text, _), (low, high) in zip(bands.items(), pairwise(found), strict=True):
        if low.value == high.value and not (low.goes_up and not high.goes_up):
            raise InputError(f"The band {text} of {name} overlaps its neighbour. Correct one.")
    return found


def _stated_sides(below: Band, above: Band) -> set[bool]:
    """For each of two bands that says so, whether their shared edge goes to the upper one."""
    from_below = None if below.has_high is None else not below.has_high
    return {side for side in (from_below, above.has_low) if side is not None}


def _default_side(name: str, shared: list[tuple[Band, Band]], closed: str | None) -> bool:
    """The side for edges of which the file says nothing: that of the others, or else the upper."""
    if closed is not None:
        return closed == "left"
    stated = [_stated_sides(*pair) for pair in shared]
    silent = [pair[1].low for pair, sides in zip(shared, stated, strict=True) if not sides]
    sides = set().union(*stated)
    if not silent or len(sides) == 1:
        return True in sides
    remedy = '`params={"closed": "right"}`'
    if sides:
        raise InputError(
            f"Two bands of {name} share the edge {label(silent[0])}, and its other bands do not "
            f"show which has it. Write them as [18,25) or (18,25], or give {remedy}."
        )
    warn(
        f"Two bands of {name} share the edge {label(silent[0])}. A band is taken to include its "
        f"lower end, so {label(silent[0])} is in the higher band. For the opposite, give {remedy}."
    )
    return True


def _last_digit(bands: Mapping[str, Band]) -> Decimal:
    """The unit of the finest digit that any end has: 1 for 18-25, and 0.01 for 0-9.99."""
    ends = [end for one in bands.values() for end in (one.low, one.high) if math.isfinite(end)]
    exponents = [int(Decimal(label(end)).as_tuple().exponent) for end in ends]
    return Decimal(10) ** min([0, *exponents])


def _follows(below: Band, above: Band, step: Decimal) -> bool:
    return Decimal(label(above.low)) - Decimal(label(below.high)) == step


def from_starts(bands: Mapping[str, Band]) -> dict[str, Band]:
    """Bands of which a table lists only one end, each made to reach its neighbour."""
    texts = sorted(bands, key=lambda text: (bands[text].low, bands[text].high))
    joined = {text: bands[text] for text in texts}
    for text, following in pairwise(texts):
        below, above = joined[text], joined[following]
        if below.high == math.inf:
            joined[text] = replace(below, high=above.low, has_high=above.has_low is False)
        else:
            joined[following] = replace(above, low=below.high, has_low=below.has_high is False)
    return joined
