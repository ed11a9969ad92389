"""Walks a checked tree and calls its functions."""

import keyword
from functools import lru_cache
from typing import Any

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.expression.arguments import Argument, Logical, Text, given
from fairprice_r.expression.factor import Columns
from fairprice_r.expression.functions import FUNCTIONS
from fairprice_r.expression.syntax import Call, Constant, Name, Node, Nothing, deparse


def computed(node: Node, rows: Columns) -> Argument:
    """The tree's value, in the type that R gives it."""
    with np.errstate(all="ignore"):
        return _computed(node, rows)


def _computed(node: Node, rows: Columns) -> Argument:
    if isinstance(node, Name):
        return Argument(node, rows[node.name])
    if isinstance(node, Constant):
        value = _missing(node) if isinstance(node.value, Nothing) else given(node.value).value
        return Argument(node, value, per_row=False)
    if node.function == "c" and _lists_numbers_or_texts(node):
        return _listed(node)
    return _called(node, rows)


def _lists_numbers_or_texts(call: Call) -> bool:
    """TRUE and 1L are left out, since they would share a place in the cache with 1."""
    return not call.options and all(
        isinstance(node, Constant) and type(node.value) in (float, str) and not node.spelling
        for node in call.arguments
    )


@lru_cache(maxsize=1024)
def _listed(call: Call) -> Argument:
    """A list of constants, such as a band's edges. Building it takes longer than pricing a row."""
    return _called(call, {})


def _called(node: Call, rows: Columns) -> Argument:
    function = FUNCTIONS[node.function]
    bound = function.bind(node)
    operands = [_computed(operand, rows) for operand in bound.operands]
    settings = {keyword_of(name): _computed(value, rows) for name, value in bound.settings.items()}
    per_row = function.gives == "rows" and any(operand.per_row for operand in operands)
    if function.gives == "rows" and node.function != "[":
        refuse_recycling(node, operands, per_row)
    return Argument(node, function.compute(*operands, **settings), per_row)


def _missing(node: Constant) -> Any:
    if node.spelling == "NA_character_":
        return Text.of([None])
    return np.float64(np.nan) if node.spelling else Logical(np.float64(np.nan))


def keyword_of(name: str) -> str:
    """The name in Python of one of R's parameters."""
    return f"{name}_" if keyword.iskeyword(name) else name.replace(".", "_")


def refuse_recycling(call: Call, operands: list[Argument], per_row: bool) -> None:
    """R repeats a short list along the rows, so that a row's value would depend on its place."""
    lists = [operand for operand in operands if not operand.per_row and operand.size != 1]
    if per_row and lists:
        raise InputError(
            f"In {deparse(call)}, a list of {lists[0].size} values stands where one should be, "
            "and R would repeat it down the rows. To look for any of them, write %in%."
        )
    if len({operand.size for operand in lists}) > 1:
        raise InputError(f"{deparse(call)} joins lists of different lengths. Make them equal.")
