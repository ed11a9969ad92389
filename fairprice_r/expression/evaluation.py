"""The value of an expression on each row, as R would compute it."""

from functools import lru_cache
from typing import Any

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.arguments import Argument, Logical, are_logical
from fairprice_r.expression.computing import computed
from fairprice_r.expression.dependence import needs_freezing, reads_columns
from fairprice_r.expression.factor import Columns, Factor, Remembering, Values
from fairprice_r.expression.freezing import frozen
from fairprice_r.expression.labels import label
from fairprice_r.expression.operations import matching_levels
from fairprice_r.expression.syntax import Call, Name, Node, constants, deparse, walk
from fairprice_r.expression.variables import accepted, tree
from fairprice_r.record import Floats


def evaluate(variable: str, rows: Columns) -> Values:
    """The value for each row. Where R would give NA or NaN it is NaN or the code -1.

    An expression that is not frozen learns from these rows, as it does in R. The result may
    be shared with other callers, so it must not be changed.

    >>> import numpy as np
    >>> evaluate("pmin(Age, 60) / 10", {"Age": np.array([25.0, 70.0])}).tolist()
    [2.5, 6.0]
    """
    known = rows.evaluated if isinstance(rows, Remembering) else {}
    if variable not in known:
        node = tree(variable)
        if _is_unfrozen(variable):
            node = frozen(node, rows)
        known[variable] = evaluate_frozen(node, rows)
    return known[variable]


@lru_cache(maxsize=4096)
def _is_unfrozen(variable: str) -> bool:
    return needs_freezing(tree(variable))


def evaluate_frozen(node: Node, rows: Columns) -> Values:
    """As `evaluate`, for a tree that learns nothing. A condition becomes a factor, as in R."""
    if isinstance(node, Name):
        return rows[node.name]
    value = computed(node, rows).value
    if isinstance(value, Factor):
        return Factor(value.codes, value.levels, value.ordered)
    return value.factor() if isinstance(value, Logical) else value


def settings(node: Node, columns: Columns | None = None) -> list[Any]:
    """The values of a list that is the same for all rows, with None for NA.

    Without `columns`, it may not summarise any.

    >>> from fairprice_r.expression.syntax import parse
    >>> settings(parse("c(0, seq(20, 30, by = 5), Inf)")), settings(parse("rep(F, 2)"))
    ([0.0, 20.0, 25.0, 30.0, inf], [False, False])
    """
    node = accepted(node, is_setting=True)
    if columns is None and reads_columns(node):
        raise InputError(f"{deparse(node)} reads the data, but must be constant. Write its values.")
    columns = {} if columns is None else columns
    return computed(frozen(node, columns), columns).listed()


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
