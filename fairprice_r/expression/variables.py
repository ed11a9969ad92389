"""The expressions that may stand in a term, such as `log(Density)`."""

from functools import lru_cache
from typing import Annotated, NoReturn, TypeGuard

from pydantic import AfterValidator

from fairprice_r.errors import InputError, listing
from fairprice_r.expression import advice
from fairprice_r.expression.functions import FUNCTIONS, Break
from fairprice_r.expression.functions import Kind as Kind
from fairprice_r.expression.syntax import (
    COMPARISONS,
    Call,
    Constant,
    Name,
    Node,
    Nothing,
    constants,
    deparse,
    parse,
    refuse_deep,
    walk,
)


def _refuse_call(call: Call) -> NoReturn:
    names = [name for name, function in FUNCTIONS.items() if function.in_formulas]
    allowed = [*advice.TERM_FUNCTIONS, *(name for name in names if name[0].isalpha())]
    remedy = advice.for_call(call) or f"Use one of: {listing(allowed, len(allowed))}."
    shown = f"{call.function}()" if call.function[0].isalpha() else call.function
    raise InputError(f"{shown} is not a modelling term that may stand here. {remedy}")


def _check_calls(node: Node) -> None:
    if isinstance(node, Constant) and isinstance(node.value, Nothing):
        raise InputError(f"{deparse(node) or 'An empty argument'} may not stand here.")
    if not isinstance(node, Call):
        return
    function = FUNCTIONS.get(node.function)
    if function is None or not function.in_formulas:
        _refuse_call(node)
    if node.options or len(node.arguments) not in function.arity:
        counts = " or ".join(map(str, function.arity[:2]))
        raise InputError(
            f"{deparse(node)}: {node.function} takes {counts} unnamed argument(s) here."
        )
    if function.lists_choices and constants(node.arguments[-1]) is None:
        raise InputError(f'{deparse(node)}: list the values to look for, as in c("A", "B").')
    for operand in function.operands(node):
        _check_calls(operand)


@lru_cache(maxsize=4096)
def tree(variable: str) -> Node:
    """The expression's tree. It must read a column, and call only what `FUNCTIONS` lists."""
    node = parse(variable)
    refuse_deep(node)
    _check_calls(node)
    if not any(isinstance(part, Name) for part, _ in walk(node)):
        raise InputError(f"{variable} reads no column. Remove it, or put a name in backticks.")
    return node


def checked(variable: str) -> str:
    """The expression as R would print it, once `tree` has accepted it."""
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
    """The columns that the expression reads, from left to right."""
    names = [node.name for node, _ in walk(tree(variable)) if isinstance(node, Name)]
    return list(dict.fromkeys(names))


def written_breaks(variable: str) -> tuple[Break | None, list[float]]:
    """Whether the expression may jump or bend at a number written in it, and those numbers.

    The numbers come without their signs.

    >>> written_breaks("pmin(Age, 60) - 18"), written_breaks("I(Age2 > 25)")
    (('bend', [60.0, 18.0]), ('jump', [25.0]))
    """
    breaks = set()
    numbers = []
    for node, _ in walk(tree(variable)):
        if isinstance(node, Call) and node.function in FUNCTIONS:
            breaks.add(FUNCTIONS[node.function].breaks)
        elif isinstance(node, Constant) and isinstance(node.value, float):
            numbers.append(node.value)
    if "jump" in breaks:
        return "jump", numbers
    if "bend" in breaks:
        return "bend", numbers
    return None, []


def uses(variable: str, kind: Kind | None = None) -> list[tuple[str, Kind | None]]:
    """Each column with the kind that its use implies, where the whole is used as `kind`.

    >>> uses('ifelse(Type == "A", log(Power), Age)')
    [('Type', 'category'), ('Power', 'number'), ('Age', None)]
    """
    return _uses(tree(variable), kind)


def _uses(node: Node, kind: Kind | None) -> list[tuple[str, Kind | None]]:
    if isinstance(node, Name):
        return [(node.name, kind)]
    if isinstance(node, Constant):
        return []
    operand_kind = _kind_of_operands(node, kind)
    found = []
    for operand in FUNCTIONS[node.function].operands(node):
        found += _uses(operand, operand_kind)
    return found


def _kind_of_operands(call: Call, result_kind: Kind | None) -> Kind | None:
    function = FUNCTIONS[call.function]
    if function.lists_choices:
        choices = constants(call.arguments[-1])
        if choices and isinstance(choices[0], str):
            return "category"
    if any(_is_text(argument) for argument in call.arguments[:2]):
        return "category" if call.function in COMPARISONS else None
    if function.reads == "as its result":
        return result_kind
    return function.reads


def _is_text(node: Node) -> bool:
    return isinstance(node, Constant) and isinstance(node.value, str)
