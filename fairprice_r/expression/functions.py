"""The functions and operators that an expression may call.

Checking, evaluating, freezing and the messages all read `FUNCTIONS`, so a new function is one entry
there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.expression import arithmetic, categories, operations, vectors
from fairprice_r.expression.arguments import Argument
from fairprice_r.expression.matching import DOTS, match_arguments
from fairprice_r.expression.syntax import NULL, Call, Node, deparse

Kind: TypeAlias = Literal["number", "category"]
Break: TypeAlias = Literal["jump", "bend"]


class Bound(NamedTuple):
    """A call's arguments, by what they are for."""

    operands: list[Node]
    """Those that may have a value on each row."""
    settings: dict[str, Node]
    """Those that are the same for all rows, by R's name."""

    @property
    def nodes(self) -> list[Node]:
        return [*self.operands, *self.settings.values()]


@dataclass(frozen=True)
class Function:
    """All that is known about one function of R."""

    compute: Callable[..., Any]
    """Takes an `Argument` for each operand in order, and one for each setting by its name."""
    operands: str = "x"
    """R's first parameters, which may have a value on each row."""
    settings: str = ""
    """R's other parameters."""
    required: int = 1
    """How many of the parameters, from the first, must be given."""
    refused: tuple[str, ...] = ()
    """The settings that are not offered."""
    gives: Literal["rows", "summary", "list"] = "rows"
    """A value on each row; a summary of the rows; or a list made of constants and summaries."""
    reads: Kind | Literal["as its result"] | None = None
    """What the call implies that a column among its operands is. None implies nothing."""
    reads_ranks: bool = False
    """Whether its value depends on the order and the number of a factor's levels."""
    is_condition: bool = False
    """Whether it gives TRUE or FALSE."""
    breaks: Break | None = None
    """What its value does at a number that is written in the call, as `pmin(x, 5)` bends at 5."""

    def bind(self, call: Call) -> Bound:
        """Match the arguments as R does. A setting that is NULL has its default."""
        parameters = [*self.operands.split(), *self.settings.split()]
        named, dots = match_arguments(call, parameters)
        unsupported = [name for name in self.refused if name in named]
        if call.function != "c":  # The names in a list change none of its values.
            unsupported += [name for name, _ in dots if name]
        if unsupported:
            raise InputError(
                f"In {deparse(call)}, {unsupported[0]} = is not supported. Remove it, or prepare "
                "such a column in the data."
            )
        named = {name: node for name, node in named.items() if node != NULL}
        for name in parameters[: self.required]:
            if not (dots if name == DOTS else name in named):
                missing = "an argument" if name == DOTS else f"its argument {name}"
                raise InputError(f"{deparse(call)} lacks {missing}. Add it.")
        operands = [named.pop(name) for name in self.operands.split() if name in named]
        return Bound([*operands, *(node for _, node in dots)], named)


def _numeric(on_arrays: Callable[..., Any], operands: str = "x", **traits: Any) -> Function:
    """A function from numbers to a number."""

    def compute(*arguments: Argument) -> Any:
        return on_arrays(*[argument.numbers() for argument in arguments])

    return Function(compute, operands, reads="number", **traits)


def _condition(compute: Callable[..., Any], operands: str = "x", **traits: Any) -> Function:
    return Function(compute, operands, required=len(operands.split()), is_condition=True, **traits)


def _equality(compare: np.ufunc) -> Function:
    return _condition(partial(operations.equality, compare), "x y", breaks="jump")


def _ordering(compare: np.ufunc) -> Function:
    compute = partial(operations.ordering, compare)
    return _condition(compute, "x y", reads="number", reads_ranks=True, breaks="jump")


def _summary(compute: Callable[..., Any], operands: str, settings: str, **traits: Any) -> Function:
    return Function(compute, operands, settings, gives="summary", reads="number", **traits)


_SEQUENCE = Function(vectors.seq, "", "from to by length.out", required=0, gives="list")

FUNCTIONS: dict[str, Function] = {
    # Brackets
    "I": Function(operations.identity, reads="as its result"),
    "(": Function(operations.identity, reads="as its result"),
    # Arithmetic
    "+": _numeric(arithmetic.plus, "x y"),
    "-": _numeric(arithmetic.minus, "x y"),
    "*": _numeric(np.multiply, "x y", required=2),
    "/": _numeric(np.divide, "x y", required=2),
    "^": _numeric(np.power, "x y", required=2),
    "%%": _numeric(np.mod, "x y", required=2),
    "%/%": _numeric(np.floor_divide, "x y", required=2),
    "log": _numeric(arithmetic.log, "x base"),
    "log2": _numeric(np.log2),
    "log10": _numeric(np.log10),
    "log1p": _numeric(np.log1p),
    "exp": _numeric(np.exp),
    "expm1": _numeric(np.expm1),
    "sqrt": _numeric(np.sqrt),
    "abs": _numeric(np.abs, breaks="bend"),
    "sign": _numeric(np.sign, breaks="jump"),
    "floor": _numeric(np.floor),
    "ceiling": _numeric(np.ceil),
    "trunc": _numeric(np.trunc),
    "round": Function(arithmetic.rounded, "x", "digits", reads="number"),
    "signif": Function(arithmetic.signif, "x", "digits", reads="number"),
    "sin": _numeric(np.sin),
    "cos": _numeric(np.cos),
    "tan": _numeric(np.tan),
    "asin": _numeric(np.arcsin),
    "acos": _numeric(np.arccos),
    "atan": _numeric(np.arctan),
    "atan2": _numeric(np.arctan2, "y x", required=2),
    "sinh": _numeric(np.sinh),
    "cosh": _numeric(np.cosh),
    "tanh": _numeric(np.tanh),
    "asinh": _numeric(np.arcsinh),
    "pmin": Function(arithmetic.pmin, DOTS, "na.rm", reads="number", breaks="bend"),
    "pmax": Function(arithmetic.pmax, DOTS, "na.rm", reads="number", breaks="bend"),
    "scale": Function(arithmetic.scaled, "x", "center scale", reads="number"),
    "findInterval": Function(
        arithmetic.find_interval,
        settings="vec rightmost.closed all.inside left.open",
        required=2,
        reads="number",
        breaks="jump",
    ),
    "seq_along": Function(arithmetic.seq_along),
    # Categories
    "factor": Function(
        categories.factor,
        settings="levels labels exclude ordered nmax",
        refused=("exclude", "nmax"),
        reads="category",
    ),
    "as.factor": Function(Argument.factor, reads="category"),
    "ordered": Function(categories.ordered, settings="levels labels", reads="category"),
    "as.ordered": Function(categories.ordered, reads="category"),
    "relevel": Function(categories.relevel, settings="ref", required=2, reads="category"),
    "droplevels": Function(categories.droplevels, reads="category"),
    "interaction": Function(categories.interaction, DOTS, "drop sep lex.order", reads="category"),
    "cut": Function(
        categories.cut,
        settings="breaks labels include.lowest right dig.lab ordered_result",
        required=2,
        reads="number",
        breaks="jump",
    ),
    # Texts
    "as.character": Function(Argument.text),
    "paste": Function(categories.paste, DOTS, "sep"),
    "paste0": Function(categories.paste0, DOTS),
    "substr": Function(categories.substr, settings="start stop", required=3),
    "toupper": Function(partial(categories.respelt, str.upper), reads="category"),
    "tolower": Function(partial(categories.respelt, str.lower), reads="category"),
    # Conditions
    "==": _equality(np.equal),
    "!=": _equality(np.not_equal),
    "<": _ordering(np.less),
    "<=": _ordering(np.less_equal),
    ">": _ordering(np.greater),
    ">=": _ordering(np.greater_equal),
    "!": _condition(operations.logical_not),
    "&": _condition(operations.logical_and, "x y"),
    "|": _condition(operations.logical_or, "x y"),
    "xor": _condition(operations.logical_xor, "x y"),
    "%in%": Function(operations.is_in, "x", "table", required=2, is_condition=True, breaks="jump"),
    "is.na": _condition(operations.is_na),
    "is.finite": _condition(operations.is_finite, reads="number"),
    "as.logical": _condition(categories.as_logical),
    # From categories and conditions to values
    "as.numeric": Function(categories.as_numeric, reads_ranks=True),
    "as.double": Function(categories.as_numeric, reads_ranks=True),
    "as.integer": Function(categories.as_integer, reads_ranks=True),
    "match": Function(operations.match, settings="table nomatch", required=2),
    "ifelse": Function(categories.ifelse, "test yes no", required=3, reads_ranks=True),
    "[": Function(categories.lookup, "x i", required=2, reads_ranks=True),
    # Lists
    "c": Function(vectors.combined, DOTS, required=0, gives="list"),
    ":": Function(vectors.colon, "from to", required=2, gives="list"),
    "seq": _SEQUENCE,
    "seq.int": _SEQUENCE,
    "seq_len": Function(vectors.seq_len, "length.out", gives="list"),
    "rep": Function(vectors.rep, "x", "times length.out each", gives="list"),
    "rev": Function(vectors.rev, gives="list"),
    "sort": Function(vectors.sort, "x", "decreasing", gives="list"),
    # Summaries
    "mean": _summary(vectors.mean, "x", "trim na.rm"),
    "weighted.mean": _summary(vectors.weighted_mean, "x w", "na.rm", required=2),
    "median": _summary(vectors.summary(np.median), "x", "na.rm"),
    "quantile": _summary(vectors.quantile, "x", "probs na.rm names type"),
    "sd": _summary(vectors.summary(lambda x: np.sqrt(vectors.variance(x))), "x", "na.rm"),
    "var": _summary(vectors.summary(vectors.variance), "x", "y na.rm", refused=("y",)),
    "min": _summary(vectors.summary(np.min), DOTS, "na.rm"),
    "max": _summary(vectors.summary(np.max), DOTS, "na.rm"),
    "range": _summary(vectors.extremes, DOTS, "na.rm"),
    "sum": _summary(vectors.summary(vectors.total), DOTS, "na.rm"),
    "length": Function(vectors.length, gives="summary"),
    "unique": Function(vectors.unique, gives="summary"),
    "levels": Function(vectors.levels, gives="summary", reads="category", reads_ranks=True),
    "nlevels": Function(vectors.nlevels, gives="summary", reads="category", reads_ranks=True),
}


def bound(call: Call) -> Bound:
    """The arguments of a call of one of `FUNCTIONS`."""
    return FUNCTIONS[call.function].bind(call)
