"""Conditions under which an audit fails a pipeline."""

import math
import re
from dataclasses import dataclass
from typing import Any, Self

from fairprice_r.errors import InputError, listing, suggestion

_FLAGS = ("direct", "proxy")
# For each figure, the comparisons that can fail, and the range within which a limit can matter.
_FIGURES = {
    "direct_effect": (">", 0, math.inf),
    "proxy_effect": (">", 0, math.inf),
    "ratio": (">", 1, math.inf),
    "masp": (">", 0, 1),
    "demographic_unfairness": (">", 0, 1),
    "proxy_discrimination": (">", 0, 1),
    "proxy_discrimination_unbounded": (">", 0, 1),
    "gini": ("<", 0, 1),
    "balance": ("<>", 0, math.inf),
}
_FORM = re.compile(r"\s*(\w+)\s*(?:([<>])\s*(\d*\.?\d+(?:e-?\d+)?)\s*(%?))?\s*")


@dataclass(frozen=True)
class Threshold:
    text: str
    figure: str
    side: str | None = None
    limit: float = 0.0

    @classmethod
    def parse(cls, text: str) -> Self:
        """
        >>> Threshold.parse("proxy_effect > 2%").limit
        0.02
        """
        if not (match := _FORM.fullmatch(text)):
            raise InputError(f"A threshold reads like proxy or 'ratio > 1.25', not {text!r}.")
        name, side, number, percent = match.groups()
        if name not in (known := [*_FLAGS, *_FIGURES]):
            raise InputError(
                f"There is no figure {name!r}.{suggestion(name, known)} "
                f"Choose from: {listing(known)}."
            )
        if name in _FLAGS:
            if side:
                raise InputError(f"{name} is a finding, and takes no limit. Try {name}_effect.")
            return cls(text, name)
        sides, low, high = _FIGURES[name]
        limit = float(number or "nan") / (100 if percent else 1)
        if not (side and side in sides and low <= limit < high):
            span = f"{low} or more" if high == math.inf else f"from {low} to below {high}"
            raise InputError(
                f"A threshold on {name} takes {' or '.join(sides)} and a limit of {span}, unlike "
                f"{text!r}. Put it in quotes, as the shell reads < and > itself."
            )
        return cls(text, name, side, limit)

    def is_met(self, line: dict[str, Any]) -> bool:
        if (value := line[self.figure]) is None:
            raise InputError(
                f"{self.figure} is not measured for {line['premium']} on this data, so "
                f"{self.text!r} cannot be tested. Leave it out."
            )
        return bool({None: value, ">": value > self.limit, "<": value < self.limit}[self.side])
