"""Conditions under which an audit fails a pipeline."""

import math
import re
from dataclasses import dataclass
from typing import Any, Self

from fairprice_r.errors import InputError, listing, suggestion


@dataclass(frozen=True)
class _Limits:
    """The comparisons that can fail on a figure, and the range within which a limit can matter."""

    sides: str
    lowest: float
    highest: float = math.inf

    def allow(self, side: str, limit: float) -> bool:
        return side in self.sides and self.lowest <= limit < self.highest

    def __str__(self) -> str:
        span = f"from {self.lowest} to below {self.highest}"
        if self.highest == math.inf:
            span = f"{self.lowest} or more"
        return f"{' or '.join(self.sides)} and a limit of {span}"


_FINDINGS = ("direct", "proxy", "undecided")
_FIGURES = {
    "direct_effect": _Limits(">", 0),
    "proxy_effect": _Limits(">", 0),
    "ratio": _Limits(">", 1),
    "masp": _Limits(">", 0, 1),
    "demographic_unfairness": _Limits(">", 0, 1),
    "proxy_discrimination": _Limits(">", 0, 1),
    "proxy_discrimination_unbounded": _Limits(">", 0, 1),
    "gini": _Limits("<", 0, 1),
    "balance": _Limits("<>", 0),
}
# A name, and then perhaps a side, a number and a per cent sign.
_FORM = re.compile(r"\s*(\w+)\s*(?:([<>])\s*(\d*\.?\d+(?:e-?\d+)?)\s*(%?))?\s*")


@dataclass(frozen=True)
class Threshold:
    text: str
    figure: str
    side: str | None = None
    """Either < or >; or None for a finding, which is met if it was made."""
    limit: float = 0.0

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a condition as a user writes it.

        >>> Threshold.parse("proxy_effect > 2%").limit
        0.02
        """
        match = _FORM.fullmatch(text)
        if not match:
            raise InputError(f"A threshold reads like proxy or 'ratio > 1.25', not {text!r}.")
        name, side, number, percent = match.groups()
        known = [*_FINDINGS, *_FIGURES]
        if name not in known:
            raise InputError(
                f"There is no figure {name!r}.{suggestion(name, known)} "
                f"Choose from: {listing(known)}."
            )
        if name in _FINDINGS:
            if side:
                instead = "`tolerance`" if name == "undecided" else f"{name}_effect"
                raise InputError(f"{name} is a finding, and takes no limit. Try {instead}.")
            return cls(text, name)

        limit = float(number) if number else math.nan
        if percent:
            limit /= 100
        if not side or not _FIGURES[name].allow(side, limit):
            raise InputError(
                f"A threshold on {name} takes {_FIGURES[name]}, unlike {text!r}. "
                "Put it in quotes, as the shell reads < and > itself."
            )
        return cls(text=text, figure=name, side=side, limit=limit)

    def is_met(self, figures: dict[str, Any]) -> bool:
        """Whether one price's row of `Findings.figures` meets the condition."""
        if self.figure == "undecided":
            verdicts = {figures["direct_verdict"], figures["proxy_verdict"]}
            return not verdicts.isdisjoint({"undecided", "not checked"})
        value = figures[self.figure]
        if value is None:
            raise InputError(
                f"{self.figure} is not measured for {figures['premium']} on this data, so "
                f"{self.text!r} cannot be tested. Leave it out."
            )
        if self.side == ">":
            return bool(value > self.limit)
        if self.side == "<":
            return bool(value < self.limit)
        return bool(value)

    def failure(self, figures: dict[str, Any]) -> str:
        """What to report of a price that meets the condition."""
        message = f"{figures['premium']}: {self.text}"
        if self.side:
            message += f" (it is {figures[self.figure]:.4g})"
        return message
