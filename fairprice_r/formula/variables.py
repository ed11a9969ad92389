"""The expressions that may stand in a term, such as `log(Density)`, and their values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Annotated, Any, NoReturn

import numpy as np
from pydantic import AfterValidator

from fairprice_r.data.features import Kind
from fairprice_r.data.frames import label
from fairprice_r.data.rows import Factor, Rows, Values
from fairprice_r.errors import InputError, listing
from fairprice_r.formula.syntax import COMPARISONS, Call, Constant, Name, Node, deparse, parse, walk
from fairprice_r.record import Floats

_LOGICAL_LEVELS = ("FALSE", "TRUE")
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": lambda a, b=0.0: a + b,
    "-": lambda a, b=None: -a if b is None else a - b,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "ceiling": np.ceil,
    "as.numeric": lambda x: x,
    "pmin": lambda *xs: reduce(np.minimum, xs),
    "pmax": lambda *xs: reduce(np.maximum, xs),
}
_COMPARE = dict(
    zip(
        COMPARISONS,
        (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
        strict=True,
    )
)
_FACTOR = ("factor", "as.factor")
_ARITY = {
    **dict.fromkeys([*_ARITHMETIC, *_FACTOR, "I", "(", "!", "is.na"], (1,)),
    **dict.fromkeys([*COMPARISONS, "*", "/", "^", "&", "|", "%in%"], (2,)),
    **dict.fromkeys(["+", "-", "log"], (1, 2)),
    **dict.fromkeys(["pmin", "pmax"], tuple(range(2, 10))),
    "ifelse": (3,),
}
_INSTEAD = {
    "offset": "State the exposure with --exposure, and any other fixed effect as a relativity.",
    "cut": "Band the column in a spec, with columns.NAME.bands.",
    "relevel": "Set the reference level in a spec, with columns.NAME.reference.",
    "ns": 'Write s(x, bs="cr", fx=TRUE) for a natural spline.',
    "bs": 'Write s(x, bs="ps", fx=TRUE) for a B-spline.',
    **dict.fromkeys(["s", "te", "ti", "poly"], "It must be the outermost call of its term."),
}


def refuse_call(node: Call) -> NoReturn:
    allowed = ["s", "te", "ti", "poly", *(name for name in _ARITY if name[0].isalpha())]
    remedy = _INSTEAD.get(node.function, f"Use one of: {listing(allowed, 40)}.")
    shown = node.function + "()" * node.function[0].isalpha()
    raise InputError(f"{shown} is not a modelling term that may stand here. {remedy}")


def constants(node: Node) -> list[Any] | None:
    """The values of a constant or of `c(...)` of constants, else None."""
    if isinstance(node, Constant):
        return [node.value]
    if isinstance(node, Call) and not node.options:
        parts = [constants(argument) for argument in node.arguments]
        values = [value for part in parts for value in part or [None]]
        if node.function == "c" and values and None not in values:
            return values
        if node.function == "-" and len(values) == 1 and isinstance(values[0], float):
            return [-values[0]]
    return None


def _check(node: Node) -> None:
    if not isinstance(node, Call):
        return
    if node.function not in _ARITY:
        refuse_call(node)
    if node.options or len(node.arguments) not in _ARITY[node.function]:
        counts = " or ".join(map(str, _ARITY[node.function][:2]))
        raise InputError(
            f"{deparse(node)}: {node.function} takes {counts} unnamed argument(s) here."
        )
    if node.function == "%in%" and constants(node.arguments[1]) is None:
        raise InputError(f'{deparse(node)}: list the values after %in%, as in c("A", "B").')
    for argument in node.arguments[: 1 if node.function == "%in%" else None]:
        _check(argument)


@lru_cache(maxsize=4096)
def _tree(variable: str) -> Node:
    node = parse(variable)
    deparse(node)  # bounds the depth before anything recurses
    _check(node)
    if not any(isinstance(part, Name) for part, _ in walk(node)):
        raise InputError(f"{variable} reads no column. Remove it, or put a name in backticks.")
    return node


def checked(variable: str) -> str:
    """The expression as R would print it, once it is known to call nothing else than the above."""
    return deparse(_tree(variable))


Variable = Annotated[str, AfterValidator(checked)]


def columns_of(variable: str) -> list[str]:
    return list(dict.fromkeys(n.name for n, _ in walk(_tree(variable)) if isinstance(n, Name)))


def uses(variable: str, kind: Kind | None = None) -> list[tuple[str, Kind | None]]:
    """Each column with the kind that its use implies, where the whole is used as `kind`."""

    def visit(node: Node, kind: Kind | None) -> list[tuple[str, Kind | None]]:
        if not isinstance(node, Call):
            return [(node.name, kind)] if isinstance(node, Name) else []
        if node.function in _FACTOR:
            kind = "category"
        elif node.function in (*_ARITHMETIC, *COMPARISONS[2:]):
            kind = "number"
        elif node.function not in ("I", "("):
            kind = None
        return [use for argument in node.arguments for use in visit(argument, kind)]

    return visit(_tree(variable), kind)


@dataclass(frozen=True)
class _Logical:
    """R's three-valued logic, as 0, 1 and NaN."""

    values: Any


def evaluate(variable: str, rows: Rows) -> Values:
    """The value for each row. Where R would give NA or NaN it is NaN or the code -1."""
    node = _tree(variable)
    if isinstance(node, Name):
        return rows[node.name]
    with np.errstate(all="ignore"):
        value = _evaluate(node, rows)
    return _factor(value) if isinstance(value, _Logical) else value


def numbers(variable: str, rows: Rows) -> Floats:
    values = evaluate(variable, rows)
    return _numbers(values, _tree(variable))


def condition(variable: str, rows: Rows) -> Floats:
    """1 where the condition holds, 0 where it does not, NaN where a gap leaves it open."""
    values = evaluate(variable, rows)
    if not (isinstance(values, Factor) and set(values.levels) <= set(_LOGICAL_LEVELS)):
        raise InputError(f"{variable} must be a condition, such as Age >= 18.")
    return _numbers(values, _tree(variable))


def _numbers(value: Any, node: Node) -> Any:
    if isinstance(value, _Logical):
        return value.values
    if isinstance(value, Factor) and set(value.levels) <= set(_LOGICAL_LEVELS):
        return np.array([0.0, 1.0, np.nan])[value.codes_in(_LOGICAL_LEVELS)]
    if isinstance(value, Factor | str):
        raise InputError(
            f"{deparse(node)} is a category, but is used as a number. Use it as a term of its "
            'own, in by=, or in a comparison such as I(Type == "A").'
        )
    return value


def _factor(value: Any) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, _Logical):
        return Factor(np.nan_to_num(value.values, nan=-1).astype(np.intp), _LOGICAL_LEVELS)
    distinct, codes = np.unique(np.atleast_1d(value), return_inverse=True)
    spelt = Factor(codes, tuple(map(label, distinct)))
    levels = tuple(level for level in dict.fromkeys(spelt.levels) if level != "nan")
    return Factor(spelt.codes_in(levels), levels)


def _among(value: Any, choices: list[Any], node: Node, gap: float) -> _Logical:
    """`gap` is the answer for a missing value: R's `%in%` says FALSE, and `==` says NA."""
    if isinstance(value, Factor):
        wanted = [label(choice) for choice in choices]
        if absent := [level for level in wanted if level not in value.levels]:
            raise InputError(
                f'{deparse(node)} has no level "{absent[0]}". Its levels: {listing(value.levels)}.'
            )
        return _Logical(np.array([*(v in wanted for v in value.levels), gap], float)[value.codes])
    if any(isinstance(choice, str) for choice in choices):
        raise InputError(f"{deparse(node)} is a number. Compare it with numbers, without quotes.")
    value = _numbers(value, node)
    return _Logical(np.where(np.isnan(value), gap, np.isin(value, choices)))


def _evaluate(node: Node, rows: Rows) -> Any:
    if isinstance(node, Name):
        return rows[node.name]
    if isinstance(node, Constant):
        if isinstance(node.value, str):
            return node.value
        number = np.float64(node.value)
        return _Logical(number) if isinstance(node.value, bool) else number
    function, arguments = node.function, node.arguments
    first = _evaluate(arguments[0], rows)
    if function in ("I", "("):
        return first
    if function in _FACTOR:
        return _factor(first)
    if function == "is.na":
        gaps = first.codes < 0 if isinstance(first, Factor) else np.isnan(_numbers(first, node))
        return _Logical(gaps.astype(float))
    if function == "%in%":
        return _among(first, constants(arguments[1]) or [], arguments[0], gap=0.0)
    values = [first, *(_evaluate(argument, rows) for argument in arguments[1:])]
    if function in ("==", "!="):
        for side in (0, 1):
            if isinstance(values[side], Factor) and (fixed := constants(arguments[1 - side])):
                same = _among(values[side], fixed, arguments[side], gap=np.nan).values
                return _Logical(same if function == "==" else 1 - same)
    return _apply(function, [_numbers(v, a) for v, a in zip(values, arguments, strict=True)])


def _apply(function: str, values: list[Any]) -> Any:
    if function in _ARITHMETIC:
        return _ARITHMETIC[function](*values)
    if function in _COMPARE:
        gaps = np.isnan(values[0]) | np.isnan(values[1])
        return _Logical(np.where(gaps, np.nan, _COMPARE[function](*values)))
    truth = [np.abs(np.sign(value)) for value in values]
    if function == "ifelse":
        return np.where(np.isnan(truth[0]), np.nan, np.where(truth[0] == 1, *values[1:]))
    if function == "!":
        return _Logical(1 - truth[0])
    decisive = float(function == "|")
    settled = (truth[0] == decisive) | (truth[1] == decisive)
    return _Logical(np.where(settled, decisive, (truth[0] + truth[1]) / 2))
