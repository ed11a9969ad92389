"""The names in a model's terms that belong to the script that fitted it, and not to its data."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import (
    EMPTY,
    Call,
    Constant,
    Name,
    Node,
    map_arguments,
    walk,
    with_built_ins,
)
from fairprice_r.expression.variables import accepted
from fairprice_r.files.r_language import to_tree
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import Value

_LONGEST_SETTING = 200  # Of a script's vectors that are breaks, knots or levels, and no column.
# R passes over a variable of these kinds when it looks for a function.
_NO_FUNCTIONS = (Kind.LOGICAL, Kind.INTEGER, Kind.DOUBLE, Kind.CHARACTER, Kind.LIST, Kind.CALL)


@dataclass(frozen=True, kw_only=True)
class Script:
    """As much of that script's variables as the file holds."""

    environment: Value | None
    """The formula's own, which a file holds if a function fitted the model."""
    workspace: dict[str, Value]
    table: str | None
    """The name under which the script knew its data, as the d of `d$Age`."""
    columns: Collection[str]
    """Names that are known to be columns."""
    row_count: int | None
    """Of the fitted rows. A vector as long as that is a column, as under `with(d, glm(...))`."""

    def resolved(self, node: Node, term: str) -> Node:
        """The tree with `d$Age` as `Age`, and with the values of the script's constants."""
        if isinstance(node, Constant):
            return node
        if isinstance(node, Name):
            return node if node.name in self.columns else self._value(node)
        column = self._indexed_column(node)
        if column:
            return Name(column)
        held = self._held(node.function)
        if held and held.node.kind not in _NO_FUNCTIONS:
            raise own_function(node.function, term)
        return map_arguments(node, lambda argument: self.resolved(argument, term))

    def _held(self, name: str) -> Value | None:
        local = self.environment.variable(name) if self.environment else None
        return local or self.workspace.get(name)

    def _value(self, name: Name) -> Node:
        held = self._held(name.name)
        if held is None:
            is_alphabet = name.name in ("LETTERS", "letters")
            return accepted(name, is_setting=True) if is_alphabet else with_built_ins(name)
        is_plain = held.is_atomic and not held.classes
        too_long = min(_LONGEST_SETTING + 1, self.row_count or math.inf)
        return to_tree(held) if is_plain and len(held.node.content) < too_long else name

    def _indexed_column(self, call: Call) -> str | None:
        """The column in `d$Age`, `d[["Age"]]` or `d[, "Age"]`."""
        if self.table is None or call.arguments[:1] != (Name(self.table),):
            return None
        match call.function, call.arguments[1:]:
            case "$", (Name(column),):
                return column
            case "$" | "[[", (Constant(str(column)),):
                return column
            case "[", (rows, Constant(str(column))) if rows == EMPTY:
                return column
        return None


def names_in(node: Node) -> list[str]:
    return list(dict.fromkeys(part.name for part, _ in walk(node) if isinstance(part, Name)))


def own_function(name: str, term: str) -> InputError:
    return InputError(
        f"The term {term} calls {name}(), a function of the script that fitted the model or of a "
        "package, which is never run here. Compute that term as a column of the data, and fit "
        "the model again."
    )


def own_variable(name: str, term: str) -> InputError:
    return InputError(
        f"The term {term} reads {name}, which is no column of the data. If it is a variable of "
        "the script that fitted the model, write its value in the formula, or save both with "
        f"save(model, {name}, file = ...)."
    )
