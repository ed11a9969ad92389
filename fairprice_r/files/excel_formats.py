"""Excel's number formats, where they make a number a code, a time of day or a length of time.

A percentage, an amount of money and a rounded display are all just the number that is stored.
"""

import re
from functools import cache

BUILT_IN = {
    "2": "0.00",
    **dict.fromkeys(["18", "19", "20", "21", "45", "47"], "h:mm:ss"),
    "46": "[h]:mm:ss",
}
"""Of the formats that a workbook gives by number alone, those that matter."""

_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|AM/PM|A/P|.', re.IGNORECASE)
_DIGITS = ("0", "#")


def matters(code: str) -> bool:
    return is_elapsed(code) or is_clock(code) or _template(code) not in (None, ("0",), ("#",))


def is_elapsed(code: str) -> bool:
    """Whether it counts hours, minutes or seconds with no end, as [h]:mm does."""
    return any(re.fullmatch(r"(?i)\[(h+|m+|s+)\]", token) for token in _tokens(code))


def is_clock(code: str) -> bool:
    """Whether it shows a time with no date."""
    letters = {token.lower() for token in _tokens(code)}
    return bool(letters & {"h", "s"}) and not letters & {"d", "y"} and not is_elapsed(code)


def is_padded(code: str) -> bool:
    """Whether it adds leading zeros."""
    whole, _ = _split(_template(code) or ())
    return whole.count("0") > 1


def spell(number: str, code: str) -> str:
    """Spell a number as its format shows it, but never round it.

    >>> spell("17", "000000"), spell("21345678", "00000-0000"), spell("1.1", "0.00")
    ('000017', '02134-5678', '1.10')
    >>> spell("1.125", "0.00"), spell("7", '"P"000')
    ('1.125', 'P007')
    """
    template = _template(code)
    parts = re.fullmatch(r"([0-9]+)(?:\.([0-9]+))?", number)
    if template is None or parts is None:
        return number
    whole, fraction = _split(template)
    decimals = parts[2] or ""
    if len(decimals) > sum(token in _DIGITS for token in fraction):
        return number

    # Digits fill the places from the right, and the first place takes all that are left over.
    digits = list(parts[1].lstrip("0"))
    shown = [_literal(token) for token in whole]
    places = [i for i, token in enumerate(whole) if token in _DIGITS]
    for place in reversed(places):
        shown[place] = digits.pop() if digits else whole[place].replace("#", "")
    shown.insert(places[0] if places else len(shown), "".join(digits))

    decimals = decimals.ljust(fraction.count("0"), "0")
    suffix = "".join(_literal(token) for token in fraction if token not in _DIGITS)
    return ("".join(shown) + (f".{decimals}" if decimals else "") + suffix).strip() or number


def _tokens(code: str) -> list[str]:
    """Split the first section of a format, which is the one for positive numbers."""
    tokens = _TOKEN.findall(code)
    return tokens[: tokens.index(";")] if ";" in tokens else tokens


@cache
def _template(code: str) -> tuple[str, ...] | None:
    """Give a format's places for digits and its literal text, if it has nothing else."""
    template = []
    for token in _tokens(code):
        if re.match(r"\[[<>=]", token):  # A condition picks among the sections.
            return None
        if token[0] in "[_*":  # A colour, a locale or spacing.
            continue
        if token[0] not in '0#."\\ -/():+':
            return None
        template.append(token)
    has_digits = any(token in _DIGITS for token in template)
    return tuple(template) if has_digits and template.count(".") < 2 else None


def _split(template: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Give what comes before the decimal point, and what comes after it."""
    if "." not in template:
        return template, ()
    point = template.index(".")
    return template[:point], template[point + 1 :]


def _literal(token: str) -> str:
    return token[1:] if token[0] == "\\" else token.strip('"')
