"""What stands on the left of a formula's ~."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.expression import variables
from fairprice_r.expression.evaluation import numbers
from fairprice_r.expression.syntax import Call, Name, Node, deparse, walk

_CAPS = ("pmin", "pmax")
_KEEP_A_TOTAL = ("+", "-", "*", "/", *_CAPS, "ifelse", "round", "as.numeric", "as.integer")
_TRANSFORMS = ("log", "log10", "log2", "log1p", "sqrt")


@dataclass(frozen=True)
class LeftSide:
    """A column, an expression such as `log(Amount)`, or `cbind()` of two.

    >>> from fairprice_r.expression.syntax import parse
    >>> LeftSide.read(parse("I(N / w)")).ratio, LeftSide.read(parse("cbind(k, n - k)")).variables
    (('N', 'w'), ('k', 'n - k'))
    """

    text: str
    variables: tuple[str, ...]
    """One expression, or the two inside `cbind()`."""

    @classmethod
    def read(cls, node: Node) -> Self:
        text = deparse(node)
        operands = [node]
        if isinstance(node, Call) and node.function == "cbind":
            operands = [*node.arguments, *(value for _, value in node.options)]
            if len(operands) != 2 or (node.options and node.arguments):
                raise InputError(
                    f"On the left, cbind takes two columns, as in cbind(Claims, Policies - "
                    f"Claims), unlike {text}. Give two, and name both or neither."
                )
        return cls(text, tuple(variables.checked(deparse(operand)) for operand in operands))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for v in self.variables for c in variables.columns_of(v)))

    @property
    def column(self) -> str | None:
        """The column, where the left side is no more than one."""
        node = self._bare()
        return node.name if isinstance(node, Name) else None

    @property
    def ratio(self) -> tuple[str, str] | None:
        """The expressions above and below the line, where the left side is a quotient.

        A capped quotient is one too: pmin(N / w, 4) is pmin(N, 4 * w) over w.
        """
        node = self._bare()
        quotient = None if node is None else _quotient(node)
        return None if quotient is None else (deparse(quotient[0]), deparse(quotient[1]))

    @property
    def is_total(self) -> bool:
        """Whether it adds up over time, as claims do, capped or in thousands too."""
        node = self._bare()
        if node is None or _divides_by_a_column(node):
            return False
        return not isinstance(node, Call) or node.function in _KEEP_A_TOTAL

    @property
    def is_transformed(self) -> bool:
        """Whether it is on another scale than claims or money, as log(Amount) is."""
        node = self._bare()
        return isinstance(node, Call) and node.function in _TRANSFORMS

    def multiple_of_reciprocal(self, column: str) -> float:
        """The c of a left side c * N / column, such as 365 in Claims / Days * 365. Else NaN."""
        if column not in self.columns or len(self.variables) > 1:
            return np.nan
        large = np.array([1e6, 2e6])  # These keep a rate below any cap.
        values = {name: np.ones(2) for name in self.columns} | {column: large}
        try:
            with np.errstate(all="ignore"):
                first, second = numbers(self.variables[0], values) * large
        except InputError:
            return np.nan  # It reads a category.
        return float(first) if np.isclose(first, second) else np.nan

    def _bare(self) -> Node | None:
        if len(self.variables) > 1:
            return None
        return _unwrapped(variables.tree(self.variables[0]))


def _unwrapped(node: Node) -> Node:
    while isinstance(node, Call) and node.function in ("I", "("):
        node = node.arguments[0]
    return node


def _quotient(node: Node) -> tuple[Node, Node] | None:
    match _unwrapped(node):
        case Call(function="/", arguments=(numerator, denominator)):
            return _unwrapped(numerator), _unwrapped(denominator)
        case Call(function=function, arguments=(first, second), options=()) if function in _CAPS:
            capped, limit = (first, second) if _reads_a_column(first) else (second, first)
            quotient = _quotient(capped)
            if quotient is None or _reads_a_column(limit):
                return None
            numerator, denominator = quotient
            return Call(function, (numerator, Call("*", (limit, denominator)))), denominator
    return None


def _reads_a_column(node: Node) -> bool:
    return any(isinstance(inner, Name) for inner, _ in walk(node))


def _divides_by_a_column(node: Node) -> bool:
    calls = [inner for inner, _ in walk(node) if isinstance(inner, Call)]
    return any(call.function == "/" and _reads_a_column(call.arguments[1]) for call in calls)
