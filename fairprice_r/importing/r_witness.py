"""Checked trees and rows as r_scripts/imported.R receives them.

R rebuilds each call from its tree and parses no text. Only trees that the formula grammar has
accepted come here, so R calls nothing that a file chose.
"""

from collections.abc import Collection, Sequence
from typing import Any

import polars as pl

from fairprice_r.errors import InputError, RError
from fairprice_r.expression.syntax import Constant, Name, Node, Nothing
from fairprice_r.importing.r_training import LOGICAL_LEVELS
from fairprice_r.importing.r_variables import RVariable
from fairprice_r.r import bridge


def run(function: str, /, **arguments: Any) -> Any:
    """Call a function of r_scripts/imported.R. If R stops, the model's numbers are at fault."""
    bridge.versions()  # Raises if there is no R.
    try:
        return bridge.run("imported.R", function, **arguments)
    except RError as error:
        raise InputError(
            f"R cannot predict from the model's numbers and terms, so it may be damaged. Save it "
            f"again.\n{error}"
        ) from error


def encoded(variable: RVariable) -> dict[str, Any]:
    return _encoded(variable.node, variable.ordered_columns)


def _encoded(node: Node, ordered: Collection[str]) -> dict[str, Any]:
    if isinstance(node, Name):
        return {"kind": "ordered" if node.name in ordered else "name", "name": node.name}
    if isinstance(node, Constant):
        if isinstance(node.value, Nothing):
            return {"kind": node.value.name}
        return {"kind": "value", "value": node.value}
    written = node.in_order()
    return {
        "kind": "call",
        "name": node.function,
        "arguments": [_encoded(argument, ordered) for _, argument in written],
        "names": [name for name, _ in written],
    }


def as_r_has_them(frame: pl.DataFrame) -> pl.DataFrame:
    """The rows with each category of FALSE and TRUE as a logical, on which R can do arithmetic."""
    return frame.with_columns(
        pl.col(name).cast(pl.String) == "TRUE"
        for name, dtype in frame.schema.items()
        if isinstance(dtype, pl.Enum) and set(dtype.categories) == set(LOGICAL_LEVELS)
    )


def evaluated(variables: Sequence[RVariable], frame: pl.DataFrame) -> list[Any]:
    """R's value of each variable on the rows: an array of numbers, or a list of levels."""
    trees = [encoded(variable) for variable in variables]
    return run("plain_values", trees=trees, data=as_r_has_them(frame))
