"""The value of an expression on each row, as R would compute it."""

from typing import Any

import numpy as np

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.factor import Columns, Factor, Values
from fairprice_r.expression.functions import FUNCTIONS
from fairprice_r.expression.labels import label
from fairprice_r.expression.operations import Argument, Logical, are_logical, matching_levels
from fairprice_r.expression.syntax import Call, Constant, Name, Node, constants, walk
from fairprice_r.expression.variables import tree
from fairprice_r.record import Floats


def evaluate(variable: str, rows: Columns) -> Values:
    """The value for each row. Where R would give NA or NaN it is NaN or the code -1.

    >>> evaluate("pmin(Age, 60) / 10", {"Age": np.array([25.0, 70.0])}).tolist()
    [2.5, 6.0]
    """
    return evaluate_tree(tree(variable), rows)


def evaluate_tree(node: Node, rows: Columns) -> Values:
    """As `evaluate`, for a tree. A condition becomes a factor, as it does in R's models."""
    if isinstance(node, Name):
        return rows[node.name]
    with np.errstate(all="ignore"):
        value = _evaluate(node, rows)
    return value.factor() if isinstance(value, Logical) else value


def numbers(variable: str, rows: Columns) -> Floats:
    """The value for each row, which must be a number or a condition."""
    return Argument(tree(variable), evaluate(variable, rows)).numbers()


def holds(variable: str, rows: Columns) -> Floats:
    """1 where the condition holds, 0 where it does not, NaN where a gap leaves it open."""
    values = evaluate(variable, rows)
    if not (isinstance(values, Factor) and are_logical(values.levels)):
        raise InputError(f"{variable} must be a condition, such as Age >= 18.")
    return Argument(tree(variable), values).numbers()


def absent_levels(variable: str, rows: Columns) -> list[str]:
    """A sentence for each level that a comparison names but the rows lack: often a typing slip."""
    sentences = []
    for node, _ in walk(tree(variable)):
        if isinstance(node, Call) and node.function in ("==", "!=", "%in%"):
            left, right = node.arguments
            sentences += _absent_from(left, right, rows)
            sentences += _absent_from(right, left, rows)
    return sentences


def _absent_from(column: Node, choices: Node, rows: Columns) -> list[str]:
    if not isinstance(column, Name):
        return []
    values = rows[column.name]
    if not isinstance(values, Factor):
        return []
    return [
        f'{column.name} has no level "{label(choice)}". Its levels: {listing(values.levels)}.'
        for choice in constants(choices) or []
        if not matching_levels(values.levels, [choice])
    ]


def _evaluate(node: Node, rows: Columns) -> Any:
    if isinstance(node, Name):
        return rows[node.name]
    if isinstance(node, Constant):
        if isinstance(node.value, str):
            return node.value
        number = np.float64(node.value)
        return Logical(number) if isinstance(node.value, bool) else number

    function = FUNCTIONS[node.function]
    arguments = [Argument(operand, _evaluate(operand, rows)) for operand in function.operands(node)]
    options = {name.replace(".", "_"): constants(value) for name, value in node.options}
    if function.lists_choices:
        options["choices"] = constants(node.arguments[-1])
    return function.compute(*arguments, **options)
