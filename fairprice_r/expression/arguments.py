"""The types that a value has inside an expression, and R's conversions between them.

A missing number is NaN, and a missing level has the code -1. One value stands for all rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.labels import label
from fairprice_r.expression.syntax import Call, Constant, Node, deparse

LOGICAL_LEVELS = ("FALSE", "TRUE")


@dataclass(frozen=True)
class Logical:
    """R's three-valued logic, as 0, 1 and NaN."""

    values: Any

    def factor(self) -> Factor:
        codes = np.nan_to_num(np.atleast_1d(self.values), nan=-1).astype(np.intp)
        return Factor(codes, LOGICAL_LEVELS)


class Text(Factor):
    """R's character vector. The levels are its texts, sorted."""

    @classmethod
    def of(cls, texts: Sequence[str | None], codes: Any = None) -> "Text":
        """These texts, or those of them that the codes pick."""
        levels = tuple(sorted({text for text in texts if text is not None}))
        position = {level: i for i, level in enumerate(levels)}
        places = np.array([*(-1 if text is None else position[text] for text in texts), -1])
        return cls(places[:-1] if codes is None else places[codes], levels)


class Made(Factor):
    """A factor that a function has made. A column with levels may in R be text or logical too."""


def are_logical(levels: tuple[str, ...]) -> bool:
    """Whether a factor with these levels stands for a logical column."""
    return set(levels) <= set(LOGICAL_LEVELS)


@dataclass(frozen=True)
class Argument:
    """An evaluated argument, with its expression for messages."""

    node: Node
    value: Any
    """A number or an array of them, a `Logical`, or a `Factor`."""
    per_row: bool = True
    """False for a constant, a list of them or a summary."""

    @property
    def size(self) -> int:
        if isinstance(self.value, Factor):
            return len(self.value.codes)
        return int(np.size(self.numbers()))

    @property
    def is_logical(self) -> bool:
        if type(self.value) is Factor:
            return are_logical(self.value.levels)
        return isinstance(self.value, Logical)

    @property
    def is_category(self) -> bool:
        return isinstance(self.value, Factor) and not self.is_logical

    def numbers(self) -> Any:
        """The value as numbers, with TRUE as 1 and FALSE as 0. A category is refused."""
        value = self.value
        if isinstance(value, Logical):
            return value.values
        if self.is_logical:
            return np.array([0.0, 1.0, np.nan])[value.codes_in(LOGICAL_LEVELS)]
        if isinstance(value, Factor):
            raise InputError(
                f"{deparse(self.node)} is a category, but is used as a number. Use it as a term of "
                'its own, in by=, or in a comparison such as I(Type == "A").'
            )
        return value

    def truth(self) -> Any:
        """1 for TRUE or any number but zero, 0 for FALSE or zero, and NaN where it is missing."""
        return np.abs(np.sign(self.numbers()))

    def factor(self) -> Factor:
        """The value as a category, as R's `as.factor` gives it."""
        if isinstance(self.value, Text):
            return Factor(self.value.codes, self.value.levels)
        if isinstance(self.value, Factor):
            return self.value
        if isinstance(self.value, Logical):
            return self.value.factor()
        numbers = np.atleast_1d(self.value)
        distinct = np.unique(numbers)
        spelt = Factor(distinct.searchsorted(numbers), tuple(map(label, distinct)))
        # Numbers that agree in 15 digits share a label, and so a level.
        levels = tuple(level for level in dict.fromkeys(spelt.levels) if level != "nan")
        return Factor(spelt.codes_in(levels), levels)

    def text(self) -> Text:
        """R's `as.character`."""
        factor = self.factor()
        return Text.of(factor.levels, factor.codes)

    def listed(self) -> list[Any]:
        """Each value as a float, a text or a bool; None where it is missing."""
        if self.is_category:
            return [None if code < 0 else self.value.levels[code] for code in self.value.codes]
        kind = bool if self.is_logical else float
        return [None if math.isnan(x) else kind(x) for x in np.atleast_1d(self.numbers())]

    def labels(self) -> list[str]:
        """Each value as R spells it in a level: the double 100000 is 1e+05, the integer is not."""
        spell = label if self.is_category or _is_integer(self.node) else _double_label
        return [spell(value) for value in self.listed() if value is not None]

    def number(self) -> float:
        """The value of a setting that takes one number."""
        if self.is_category or self.size != 1 or self.listed() == [None]:
            self.refuse("one number")
        return float(self.listed()[0])

    def flag(self) -> bool:
        if self.is_category or self.size != 1 or self.listed() == [None]:
            self.refuse("TRUE or FALSE")
        return bool(self.listed()[0])

    def word(self) -> str:
        if not self.is_category or len(self.labels()) != 1:
            self.refuse("one text in quotes")
        return self.labels()[0]

    def refuse(self, expected: str) -> NoReturn:
        raise InputError(f"{deparse(self.node)} stands where {expected} should be. Correct it.")


def given(value: float | str | bool) -> Argument:
    """A constant as an argument, such as a function's default."""
    if isinstance(value, str):
        return Argument(Constant(value), Text.of([value]), per_row=False)
    number = np.float64(value)
    typed = Logical(number) if isinstance(value, bool) else number
    return Argument(Constant(value), typed, per_row=False)


TRUE, FALSE = given(True), given(False)
ZERO, ONE = given(0.0), given(1.0)


def _is_integer(node: Node) -> bool:
    if isinstance(node, Call) and node.function in ("c", "(", "-"):
        return all(map(_is_integer, node.arguments))
    if isinstance(node, Call):
        return node.function in (":", "as.integer", "seq_len")
    return isinstance(node, Constant) and node.spelling.endswith("L")


def _double_label(value: float | bool) -> str:
    return deparse(Constant(value if isinstance(value, bool) else float(f"{value:.15g}")))
