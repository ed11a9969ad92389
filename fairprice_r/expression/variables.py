"""The expressions that may stand in a term, such as `log(Density)`."""

from functools import lru_cache
from typing import Annotated, Any, Literal, NoReturn, TypeAlias, TypeGuard

from pydantic import AfterValidator

from fairprice_r.errors import InputError, listing
from fairprice_r.expression import advice
from fairprice_r.expression.syntax import (
    COMPARISONS,
    Call,
    Constant,
    Name,
    Node,
    deparse,
    parse,
    walk,
)

Kind: TypeAlias = Literal["number", "category"]

_ARITHMETIC: tuple[str, ...] = (
    "+",
    "-",
    "*",
    "/",
    "^",
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "sqrt",
    "abs",
)
_ARITHMETIC += ("floor", "ceiling", "round", "trunc", "pmin", "pmax")
FACTOR = ("factor", "as.factor")
# Functions whose second argument lists constants.
LOOKUPS = ("%in%", "match")
_ARITY = {
    **dict.fromkeys([*_ARITHMETIC, *FACTOR, "I", "(", "!", "is.na", "as.numeric"], (1,)),
    **dict.fromkeys([*COMPARISONS, "*", "/", "^", "&", "|", *LOOKUPS], (2,)),
    **dict.fromkeys(["+", "-", "log"], (1, 2)),
    **dict.fromkeys(["pmin", "pmax"], tuple(range(2, 10))),
    "ifelse": (3,),
}


def refuse_call(node: Call) -> NoReturn:
    allowed = ["s", "te", "ti", "poly", *(name for name in _ARITY if name[0].isalpha())]
    remedy = advice.for_call(node) or f"Use one of: {listing(allowed, 40)}."
    shown = node.function + "()" * node.function[0].isalpha()
    raise InputError(f"{shown} is not a modelling term that may stand here. {remedy}")


def constants(node: Node) -> list[Any] | None:
    """The values of a constant or of `c(...)` of constants, else None."""
    if isinstance(node, Constant):
        return [node.value]
    if isinstance(node, Call) and not node.options:
        parts = [constants(argument) for argument in node.arguments]
        values = [value for part in parts for value in part or [None]]
        if node.function == "c" and values and None not in values:
            return values
        if node.function == ":" and all(isinstance(v, float) for v in values) and len(values) == 2:
            first, last = values
            step, length = (1 if first <= last else -1), abs(last - first)
            return [first + step * i for i in range(int(length) + 1)] if length < 1000 else None
        if node.function == "-" and len(values) == 1 and isinstance(values[0], float):
            return [-values[0]]
    return None


def _check(node: Node) -> None:
    if not isinstance(node, Call):
        return
    if node.function not in _ARITY:
        refuse_call(node)
    if node.options or len(node.arguments) not in _ARITY[node.function]:
        counts = " or ".join(map(str, _ARITY[node.function][:2]))
        raise InputError(
            f"{deparse(node)}: {node.function} takes {counts} unnamed argument(s) here."
        )
    if node.function in LOOKUPS and constants(node.arguments[1]) is None:
        raise InputError(f'{deparse(node)}: list the values to look for, as in c("A", "B").')
    for argument in node.arguments[: 1 if node.function in LOOKUPS else None]:
        _check(argument)


@lru_cache(maxsize=4096)
def tree(variable: str) -> Node:
    node = parse(variable)
    deparse(node)  # bounds the depth before anything recurses
    _check(node)
    if not any(isinstance(part, Name) for part, _ in walk(node)):
        raise InputError(f"{variable} reads no column. Remove it, or put a name in backticks.")
    return node


def checked(variable: str) -> str:
    """The expression as R would print it, once it is known to call nothing else than the above."""
    return deparse(tree(variable))


Variable = Annotated[str, AfterValidator(checked)]


def refuse_chains(variable: str) -> None:
    """Refuse `a < x < b`, as R does.

    This is no part of parsing, so that a tariff that was saved with such a term still opens.
    """
    for node, _ in walk(tree(variable)):
        if not (_is_comparison(node) and _is_comparison(node.arguments[0])):
            continue
        first = node.arguments[0]
        second = Call(node.function, (first.arguments[1], node.arguments[1]))
        raise InputError(
            f"Comparisons cannot be chained, here as in R, but {deparse(node)} has two in a row. "
            f"Write: {deparse(first)} & {deparse(second)}"
        )


def _is_comparison(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.function in COMPARISONS


def columns_of(variable: str) -> list[str]:
    return list(dict.fromkeys(n.name for n, _ in walk(tree(variable)) if isinstance(n, Name)))


def uses(variable: str, kind: Kind | None = None) -> list[tuple[str, Kind | None]]:
    """Each column with the kind that its use implies, where the whole is used as `kind`."""

    def visit(node: Node, kind: Kind | None) -> list[tuple[str, Kind | None]]:
        if not isinstance(node, Call):
            return [(node.name, kind)] if isinstance(node, Name) else []
        if (
            node.function in LOOKUPS and isinstance((constants(node.arguments[1]) or [0])[0], str)
        ) or node.function in FACTOR:
            kind = "category"
        elif any(isinstance(a, Constant) and isinstance(a.value, str) for a in node.arguments[:2]):
            kind = "category" if node.function in COMPARISONS else None
        elif node.function in (*_ARITHMETIC, *COMPARISONS[2:]):
            kind = "number"
        elif node.function not in ("I", "("):
            kind = None
        return [use for argument in node.arguments for use in visit(argument, kind)]

    return visit(tree(variable), kind)
