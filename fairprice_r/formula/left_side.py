"""What stands on the left of a formula's ~."""

from dataclasses import dataclass
from typing import Self

from fairprice_r.errors import InputError
from fairprice_r.expression import variables
from fairprice_r.expression.syntax import Call, Name, Node, deparse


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
        """The expressions above and below the line, where the left side is a quotient."""
        node = self._bare()
        if not (isinstance(node, Call) and node.function == "/"):
            return None
        numerator, denominator = node.arguments
        return deparse(_unwrapped(numerator)), deparse(_unwrapped(denominator))

    def _bare(self) -> Node | None:
        if len(self.variables) > 1:
            return None
        return _unwrapped(variables.tree(self.variables[0]))


def _unwrapped(node: Node) -> Node:
    while isinstance(node, Call) and node.function in ("I", "("):
        node = node.arguments[0]
    return node
