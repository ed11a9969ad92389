"""R's language objects and plain values as expression trees. Nothing is evaluated."""

import math

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import (
    EMPTY,
    MOST_CHAINED,
    NA,
    NULL,
    PACKAGES,
    Call,
    Constant,
    Name,
    Node,
)
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import Value

_PLAIN = (Kind.LOGICAL, Kind.INTEGER, Kind.DOUBLE, Kind.CHARACTER)
_LONGEST_VECTOR = 2000


def to_tree(value: Value, depth: int = 0) -> Node:
    """The tree of a call, a name or a plain value. What it calls is not checked here.

    Raises:
        InputError: It holds a function, an environment or the like, or it nests too deep.
    """
    if depth > MOST_CHAINED:
        raise InputError(f"A term may chain {MOST_CHAINED} operations at most. Simplify it.")
    kind = value.node.kind
    if kind == Kind.SYMBOL:
        return Name(symbol(value))
    if kind == Kind.MISSING_ARGUMENT:
        return EMPTY
    if kind == Kind.NULL:
        return NULL
    if kind in _PLAIN:
        return _vector(value)
    if kind == Kind.LIST:
        return _call("list", value.items(), depth)
    if kind == Kind.CALL:
        (_, head), *arguments = value.items()
        return _call(function_name(head), arguments, depth)
    raise InputError(
        f"A term may hold only names, calls and plain values, but one holds a {value.description}. "
        "Compute that term as a column of the data, and fit the model again."
    )


def symbol(value: Value) -> str:
    name = value.text(value.node.content) if value.node.kind == Kind.SYMBOL else None
    if name is None:
        raise TypeError(f"{value.description} where a name should be")
    return name


def function_name(head: Value) -> str:
    """The name of the function that a call begins with, as in "log" or "Hmisc::cut2"."""
    if head.node.kind == Kind.SYMBOL:
        return symbol(head)
    if head.node.kind == Kind.CALL:
        parts = [part for _, part in head.items()]
        if len(parts) == 3 and all(part.node.kind == Kind.SYMBOL for part in parts):
            operator, package, name = map(symbol, parts)
            if operator in ("::", ":::"):
                return name if package in PACKAGES else f"{package}::{name}"
    raise InputError(
        "A term may call a function only by its name, but one holds a function's own code. "
        "Compute that term as a column of the data, and fit the model again."
    )


def _call(function: str, parts: list[tuple[str, Value]], depth: int) -> Call:
    arguments = tuple(to_tree(part, depth + 1) for name, part in parts if not name)
    options = tuple((name, to_tree(part, depth + 1)) for name, part in parts if name)
    places = tuple(place for place, (name, _) in enumerate(parts) if name)
    return Call(function, arguments, options, places=places)


def _vector(value: Value) -> Node:
    if value.classes or len(value.node.content) > _LONGEST_VECTOR:
        raise InputError(
            f"A term holds a {value.description} of {len(value.node.content):,} values in place "
            "of a column's name. Fit the model again with that as a column of `data`."
        )
    items = [_constant(item) for item in value.plain().to_list()]
    return items[0] if len(items) == 1 else Call("c", tuple(items))


def _constant(item: float | str | bool | None) -> Node:
    if isinstance(item, str | bool):
        return Constant(item)
    if item is None or math.isnan(item):
        return NA
    size = Constant(float(abs(item)), f"{abs(item)}L" if isinstance(item, int) else "")
    # R's parser, and so ours, reads -1 as a call.
    return Call("-", (size,)) if item < 0 else size
