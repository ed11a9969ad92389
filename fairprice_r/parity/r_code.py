"""Python values as R source. Users' text appears only inside escaped string literals."""

import math
from collections.abc import Mapping
from typing import Any

from fairprice_r.expression.syntax import Call, Constant, Name, Node, deparse, parse


class Code(str):
    """R code, written out as it is."""


def literal(value: Any, indent: int = 0) -> str:
    r"""
    >>> print(literal({"a": [1.5, float("inf")], "b": 'x"\n'}))
    list(a = c(1.5, Inf), b = "x\"\U{a}")
    """
    if isinstance(value, Code):
        return value
    if value is None or isinstance(value, bool):
        return {None: "NULL", True: "TRUE", False: "FALSE"}[value]
    if isinstance(value, str):
        return '"' + "".join(map(_escaped, value)) + '"'
    if isinstance(value, int | float):
        return (
            repr(float(value)).removesuffix(".0")
            if math.isfinite(value)
            else "-" * (value < 0) + "Inf"
        )
    if isinstance(value, Mapping):
        function = "list"
        parts = [f"{key} = {literal(item, indent + 2)}" for key, item in value.items()]
    else:
        function = "list" if any(isinstance(item, Code) for item in value) else "c"
        parts = [literal(item, indent + 2) for item in value]
    if sum(map(len, parts)) < 80:
        return f"{function}({', '.join(parts)})"
    margin = "\n" + " " * indent
    return f"{function}({margin}  " + f",{margin}  ".join(parts) + f"{margin})"


def _escaped(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    return character if " " <= character <= "~" else f"\\U{{{ord(character):x}}}"


def expression(variable: str, names: Mapping[str, str]) -> Code:
    """A checked expression, with its columns under their names in R."""

    def renamed(node: Node) -> Node:
        if isinstance(node, Call):
            return Call(node.function, tuple(map(renamed, node.arguments)))
        return Name(names[node.name]) if isinstance(node, Name) else Constant(node.value)

    return Code(deparse(renamed(parse(variable))))
