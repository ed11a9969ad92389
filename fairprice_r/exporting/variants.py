"""Unicode's variant characters, which `price` sees through and a database does not."""

import unicodedata
from collections.abc import Sequence
from functools import cache

from fairprice_r.expression.labels import fold

# No later plane has a character that folds to another.
_CODE_POINTS = 0x30000
_JAMO = range(0x1100, 0x1200)
_OF_NUMBERS = "0123456789+-.e"


def may_spell(spellings: Sequence[str]) -> set[str]:
    """The characters that may stand for a part of these spellings, other than ASCII's own.

    >>> found = may_spell(["North"])
    >>> "\\N{FULLWIDTH LATIN CAPITAL LETTER N}" in found, "É" in found, "N" in found
    (True, False, False)
    """
    alphabet = _parts("".join(spellings) + _OF_NUMBERS)
    # An accent, or a part of a Korean syllable, may be written apart from its letter.
    found = {
        one for one in alphabet if unicodedata.category(one).startswith("M") or ord(one) in _JAMO
    }
    return found | {one for one, parts in _variants().items() if parts <= alphabet}


def _parts(text: str) -> set[str]:
    return set(unicodedata.normalize("NFKD", fold(text)))


@cache
def _variants() -> dict[str, set[str]]:
    """Each character that folding changes, with what it becomes. A digit may be of any script."""
    found: dict[str, set[str]] = {}
    for one in map(chr, range(_CODE_POINTS)):
        if one.isascii() and one.isprintable():
            continue
        if one.isdecimal() or one.isspace():
            found[one] = set()
        elif one.casefold() != one or not unicodedata.is_normalized("NFKC", one):
            found[one] = _parts(one) - {" "}
    return found
