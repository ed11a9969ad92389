"""The expressions that may stand in a term, such as `log(Density)`."""

import string
from functools import lru_cache
from typing import Annotated, NoReturn, TypeGuard

from pydantic import AfterValidator

from fairprice_r.errors import InputError, listing
from fairprice_r.expression import advice
from fairprice_r.expression.computing import computed, refuse_recycling
from fairprice_r.expression.dependence import needs_freezing, reads_columns
from fairprice_r.expression.functions import FUNCTIONS, Break, bound
from fairprice_r.expression.functions import Kind as Kind
from fairprice_r.expression.syntax import (
    COMPARISONS,
    EMPTY,
    NULL,
    Call,
    Constant,
    Name,
    Node,
    constants,
    deparse,
    map_arguments,
    parse,
    refuse_deep,
    vector,
    walk,
    with_built_ins,
)

_ALPHABETS = {"LETTERS": vector(string.ascii_uppercase), "letters": vector(string.ascii_lowercase)}


def _refuse_call(call: Call) -> NoReturn:
    allowed = [*advice.TERM_FUNCTIONS, *(name for name in FUNCTIONS if name[0].isalpha())]
    remedy = advice.for_call(call) or f"Use one of: {listing(allowed, len(allowed))}."
    shown = f"{call.function}()" if call.function[0].isalpha() else call.function
    raise InputError(f"{shown} is not a modelling term that may stand here. {remedy}")


def accepted(node: Node, is_setting: bool = False) -> Node:
    """The tree, if it calls only what `FUNCTIONS` lists, and each in a way that R takes.

    A setting is the same for all rows. There a name is one of R's own, such as `F` or `LETTERS`,
    and comes back as its value.
    """
    refuse_deep(node)
    return _accepted(node, is_setting)


def _accepted(node: Node, is_setting: bool) -> Node:
    if node in (NULL, EMPTY):
        raise InputError(f"{deparse(node) or 'An empty argument'} may not stand here. Remove it.")
    if isinstance(node, Name) and is_setting:
        return _built_in(node)
    if not isinstance(node, Call):
        return node
    if node.function not in FUNCTIONS:
        _refuse_call(node)
    function = FUNCTIONS[node.function]
    arguments = function.bind(node)
    if function.gives == "summary":
        per_row = arguments.operands
    elif function.gives == "list" or is_setting:
        per_row = []
    else:
        per_row = arguments.operands[1:] if node.function == "[" else arguments.operands

    # The same text may be an operand and a setting, so the arguments are told apart by identity.
    changed: dict[int, Node] = {}
    for argument in arguments.nodes:
        changed[id(argument)] = _accepted(argument, not any(argument is x for x in per_row))
    call = map_arguments(node, lambda argument: changed.get(id(argument), argument))
    if function.gives == "rows" and call.function != "[" and is_per_row(call):
        lists = [x for x in bound(call).operands if isinstance(x, Call) and not reads_columns(x)]
        refuse_recycling(call, [computed(x, {}) for x in lists], per_row=True)
    return call


def _built_in(name: Name) -> Node:
    value = _ALPHABETS.get(name.name) or with_built_ins(name)
    if value == name:
        raise InputError(
            f"{deparse(name)} stands where values should be listed, and only the script that "
            'defines it knows them. Write the values in its place, as in c(18, 25) or c("A", "B").'
        )
    return value


def is_per_row(node: Node) -> bool:
    """Whether an accepted tree has a value on each row, unlike a constant or a summary."""
    if not isinstance(node, Call):
        return isinstance(node, Name)
    return FUNCTIONS[node.function].gives == "rows" and any(
        is_per_row(argument) for _, argument in node.in_order()
    )


@lru_cache(maxsize=4096)
def tree(variable: str) -> Node:
    """The expression's tree, which must be accepted and have a value on each row."""
    node = accepted(parse(variable))
    if not reads_columns(node):
        raise InputError(f"{variable} reads no column. Remove it, or put a name in backticks.")
    if not is_per_row(node):
        raise InputError(
            f"{variable} summarises the rows, but a value for each row is needed. For the larger "
            "or smaller of two values, write pmax() or pmin()."
        )
    return node


def checked(variable: str) -> str:
    """The expression as R would print it, once `tree` has accepted it."""
    return deparse(tree(variable))


def _checked_as_frozen(variable: str) -> str:
    if needs_freezing(tree(variable)):
        raise InputError(
            f"{variable} depends on the other rows that it is computed with, which a price may "
            "not. Write the numbers or the levels that it takes from them in its place."
        )
    return checked(variable)


Expression = Annotated[str, AfterValidator(checked)]
"""As a user writes it. It may learn from its rows."""
Variable = Annotated[str, AfterValidator(_checked_as_frozen)]
"""As a scorer holds it. A row's value depends on that row alone."""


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
            if node.function in ("cut", "findInterval"):
                numbers += _computed_edges(node)
        elif isinstance(node, Constant) and isinstance(node.value, float):
            numbers.append(node.value)
    if "jump" in breaks:
        return "jump", numbers
    if "bend" in breaks:
        return "bend", numbers
    return None, []


def _computed_edges(call: Call) -> list[float]:
    """The edges of a `cut` or `findInterval` that are not spelt out, as in `seq(20, 80, 5)`."""
    settings = bound(call).settings
    edges = settings.get("breaks") or settings["vec"]
    if reads_columns(edges) or constants(edges):
        return []
    return [abs(edge) for edge in computed(edges, {}).listed() if isinstance(edge, float)]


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
    operands, settings = bound(node)
    found = []
    for operand in operands:
        found += _uses(operand, operand_kind)
    for setting in settings.values():
        found += _uses(setting, None)
    return found


def _kind_of_operands(call: Call, result_kind: Kind | None) -> Kind | None:
    operands, settings = bound(call)
    if "table" in settings and any(_is_text(part) for part, _ in walk(settings["table"])):
        return "category"
    if call.function in COMPARISONS and any(map(_is_text, operands)):
        return "category"
    reads = FUNCTIONS[call.function].reads
    return result_kind if reads == "as its result" else reads


def _is_text(node: Node) -> bool:
    return isinstance(node, Constant) and isinstance(node.value, str)
