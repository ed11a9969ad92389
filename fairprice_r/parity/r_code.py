"""Python values as R source. Users' text appears only inside escaped string literals."""

import math
from collections.abc import Mapping
from typing import Any

from fairprice_r.expression.syntax import Call, Name, Node, deparse, map_arguments, parse


class Code(str):
    """R code, written out as it is."""


def literal(value: Any, indent: int = 0) -> str:
    r"""A value as R code: a mapping is a list, and a sequence is a vector.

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
        return _number(value)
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


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value)).removesuffix(".0")
    return "-Inf" if value < 0 else "Inf"


def _escaped(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    if character.isascii() and character.isprintable():
        return character
    return f"\\U{{{ord(character):x}}}"


def quoted(code: str) -> Code:
    return Code(f"quote({code})")


def arguments_text(arguments: Mapping[str, Any]) -> str:
    """The inside of a call's brackets, without the arguments that are None."""
    given = {name: value for name, value in arguments.items() if value is not None}
    return ", ".join(f"{name} = {literal(value)}" for name, value in given.items())


def expression(variable: str, names: Mapping[str, str]) -> Code:
    """A checked expression, with its columns under their names in R."""

    def renamed(node: Node) -> Node:
        if isinstance(node, Call):
            return map_arguments(node, renamed)
        # A checked expression's other names are R's own, such as contr.sum.
        return Name(names.get(node.name, node.name)) if isinstance(node, Name) else node

    return Code(deparse(renamed(parse(variable))))


def name_of(variable: str, names: Mapping[str, str]) -> str:
    """A variable as the name of an item in a list. It is in quotes, so that it stays text."""
    return literal(str(expression(variable, names)))
