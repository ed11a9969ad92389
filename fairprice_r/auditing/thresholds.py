"""Conditions under which a report fails a pipeline."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fairprice_r.data.arguments import distinct_names
from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.report.page import Report

_NUMBER = r"\d*\.?\d+(?:e-?\d+)?\s*%?"
# A name, perhaps a number in brackets, and then perhaps a side and a number.
_FORM = re.compile(rf"\s*(\w+)\s*(?:\(\s*({_NUMBER})\s*\)\s*)?(?:([<>])\s*(-?{_NUMBER}))?\s*")


@dataclass(frozen=True, repr=False)
class CheckedReport(Report):
    """A page whose figures a pipeline can test."""

    failures: list[str] = field(default_factory=list)
    """The conditions of `fail_if` that are met."""

    def to_dict(self) -> dict[str, Any]:
        """The page's statements and figures, as JSON can hold them.

        Returns:
            `title` and `lead`; `statements`, each with its `question`, `answer`, `detail` and
            `alarm`; `tables`, each as a list of rows; and `failures`.

        >>> report = CheckedReport("An audit", "Of no policies.", [], failures=["unaware: proxy"])
        >>> report.to_dict()["failures"]
        ['unaware: proxy']
        """
        return super().to_dict() | {"failures": self.failures}


@dataclass(frozen=True)
class Limits:
    """The comparisons that can fail on a figure, and the range within which a limit can matter."""

    sides: str
    lowest: float
    highest: float = math.inf
    takes_size: bool = False
    """Whether the figure is named with a size in brackets, as in share_over(10%)."""

    def allow(self, side: str, limit: float) -> bool:
        return side in self.sides and self.lowest <= limit < self.highest

    def __str__(self) -> str:
        span = f"from {self.lowest} to below {self.highest}"
        if self.highest == math.inf:
            span = f"{self.lowest} or more"
        return f"{' or '.join(self.sides)} and a limit of {span}"


@dataclass(frozen=True)
class Threshold:
    text: str
    figure: str
    side: str | None = None
    """Either < or >; or None for a finding, which is met if it was made."""
    limit: float = 0.0
    size: float = 0.0
    """What stands in brackets after the figure's name."""

    def is_met(self, value: float) -> bool:
        if self.side == ">":
            return bool(value > self.limit)
        if self.side == "<":
            return bool(value < self.limit)
        return bool(value)

    def failure(self, shown_value: str) -> str:
        """What to report if the condition is met."""
        return f"{self.text} (it is {shown_value})" if self.side else self.text


@dataclass(frozen=True)
class Conditions:
    """What one kind of report can be tested for."""

    findings: Mapping[str, str]
    """Those that take no limit, each with what to try instead for one."""
    figures: Mapping[str, Limits]
    example: str

    def read(self, texts: str | Sequence[str]) -> list[Threshold]:
        """Read conditions as a user writes them.

        >>> Conditions({}, {"gap": Limits(">", 0)}, "gap > 1%").read("gap > 2%")[0].limit
        0.02
        """
        return [self._parse(text) for text in distinct_names(texts)]

    def _parse(self, text: str) -> Threshold:
        match = _FORM.fullmatch(text)
        if not match:
            raise InputError(f"A threshold reads like {self.example}, not {text!r}.")
        name, size, side, limit = match.groups()
        known = [*self.findings, *self.figures]
        if name not in known:
            raise InputError(
                f"There is no figure {name!r}.{suggestion(name, known)} "
                f"Choose from: {listing(known)}."
            )
        if name in self.findings:
            if side or size:
                instead = self.findings[name]
                raise InputError(f"{name} is a finding, and takes no limit. Try {instead}.")
            return Threshold(text, name)

        limits = self.figures[name]
        if limits.takes_size != bool(size):
            form = f"{name}(10%) > 5%" if limits.takes_size else f"{name} with no brackets"
            raise InputError(f"Write {form}, unlike {text!r}.")
        if not side or not limits.allow(side, read_share(limit)):
            raise InputError(
                f"A threshold on {name} takes {limits}, unlike {text!r}. "
                "Put it in quotes, as the shell reads < and > itself."
            )
        return Threshold(text, name, side, read_share(limit), read_share(size or "0"))


def read_share(text: str) -> float:
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)
