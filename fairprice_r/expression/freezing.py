"""Writes out what an expression learns from its rows, so that no price depends on its batch."""

from fairprice_r.expression.factor import Columns
from fairprice_r.expression.syntax import Node, deparse
from fairprice_r.expression.variables import tree


def frozen(node: Node, columns: Columns) -> Node:
    """The tree with all that it learns from these rows written out. No function learns yet."""
    return node


def frozen_variable(variable: str, columns: Columns) -> str:
    """As `frozen`, from text to text."""
    return deparse(frozen(tree(variable), columns))
