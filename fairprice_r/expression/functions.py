"""The functions and operators that an expression may call.

Checking, evaluating and the messages all read `FUNCTIONS`, so a new function is one entry there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from fairprice_r.expression import operations
from fairprice_r.expression.operations import Argument
from fairprice_r.expression.syntax import Call, Node

Kind: TypeAlias = Literal["number", "category"]
Break: TypeAlias = Literal["jump", "bend"]


@dataclass(frozen=True)
class Function:
    """All that is known about one function of R."""

    compute: Callable[..., Any]
    """Takes an `Argument` for each unnamed argument, and each named one as a list of constants."""
    arity: tuple[int, ...] = (1,)
    """How many unnamed arguments it may have."""
    reads: Kind | Literal["as its result"] | None = None
    """What the call implies that a column among its arguments is. None implies nothing."""
    lists_choices: bool = False
    """Whether its last argument lists constants. `compute` gets those as `choices`."""
    is_condition: bool = False
    """Whether it gives TRUE or FALSE."""
    breaks: Break | None = None
    """What its value does at a number that is written in the call, as `pmin(x, 5)` bends at 5."""
    in_formulas: bool = True
    """False for a function that only the preparation of a column calls."""

    def operands(self, call: Call) -> tuple[Node, ...]:
        """The arguments that have a value on each row."""
        return call.arguments[:-1] if self.lists_choices else call.arguments


def _numeric(
    on_arrays: Callable[..., Any], arity: tuple[int, ...] = (1,), breaks: Break | None = None
) -> Function:
    """A function from numbers to a number."""

    def compute(*arguments: Argument) -> Any:
        return on_arrays(*[argument.numbers() for argument in arguments])

    return Function(compute, arity, reads="number", breaks=breaks)


def _equality(compare: np.ufunc) -> Function:
    compute = partial(operations.equality, compare)
    return Function(compute, arity=(2,), is_condition=True, breaks="jump")


def _ordering(compare: np.ufunc) -> Function:
    compute = partial(operations.comparison, compare)
    return Function(compute, arity=(2,), reads="number", is_condition=True, breaks="jump")


_TWO_TO_NINE = tuple(range(2, 10))

FUNCTIONS: dict[str, Function] = {
    # Arithmetic
    "+": _numeric(operations.plus, arity=(1, 2)),
    "-": _numeric(operations.minus, arity=(1, 2)),
    "*": _numeric(np.multiply, arity=(2,)),
    "/": _numeric(np.divide, arity=(2,)),
    "^": _numeric(np.power, arity=(2,)),
    "log": _numeric(operations.log, arity=(1, 2)),
    "log2": _numeric(np.log2),
    "log10": _numeric(np.log10),
    "log1p": _numeric(np.log1p),
    "exp": _numeric(np.exp),
    "sqrt": _numeric(np.sqrt),
    "abs": _numeric(np.abs, breaks="bend"),
    "floor": _numeric(np.floor),
    "ceiling": _numeric(np.ceil),
    "round": _numeric(np.round),
    "trunc": _numeric(np.trunc),
    "pmin": _numeric(operations.pmin, arity=_TWO_TO_NINE, breaks="bend"),
    "pmax": _numeric(operations.pmax, arity=_TWO_TO_NINE, breaks="bend"),
    # Categories
    "factor": Function(Argument.factor, reads="category"),
    "as.factor": Function(Argument.factor, reads="category"),
    "cut": Function(operations.cut, reads="number", breaks="jump", in_formulas=False),
    # Brackets
    "I": Function(operations.identity, reads="as its result"),
    "(": Function(operations.identity, reads="as its result"),
    # Conditions
    "==": _equality(np.equal),
    "!=": _equality(np.not_equal),
    "<": _ordering(np.less),
    "<=": _ordering(np.less_equal),
    ">": _ordering(np.greater),
    ">=": _ordering(np.greater_equal),
    "!": Function(operations.logical_not, is_condition=True),
    "&": Function(operations.logical_and, arity=(2,), is_condition=True),
    "|": Function(operations.logical_or, arity=(2,), is_condition=True),
    "%in%": Function(
        operations.is_in, arity=(2,), lists_choices=True, is_condition=True, breaks="jump"
    ),
    "is.na": Function(operations.is_na, is_condition=True),
    # From categories and conditions to values
    "as.numeric": Function(operations.as_numeric),
    "match": Function(operations.match, arity=(2,), lists_choices=True),
    "ifelse": Function(operations.ifelse, arity=(3,)),
}
