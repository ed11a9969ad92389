"""The value of a variable on each row, as R would compute it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.factor import Columns, Factor, Values
from fairprice_r.expression.labels import as_code, label, loose, twin_codes
from fairprice_r.expression.syntax import COMPARISONS, Call, Constant, Name, Node, deparse, walk
from fairprice_r.expression.variables import FACTOR, constants, tree
from fairprice_r.record import Floats

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?(?![:.\d])|(?<=:\d\d)[+-]\d\d:\d\d$")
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
    "round": np.round,
    "trunc": np.trunc,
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


@dataclass(frozen=True)
class _Logical:
    """R's three-valued logic, as 0, 1 and NaN."""

    values: Any


def evaluate(variable: str, rows: Columns) -> Values:
    """The value for each row. Where R would give NA or NaN it is NaN or the code -1."""
    return evaluate_tree(tree(variable), rows)


def evaluate_tree(node: Node, rows: Columns) -> Values:
    if isinstance(node, Name):
        return rows[node.name]
    with np.errstate(all="ignore"):
        value = _evaluate(node, rows)
    return _factor(value) if isinstance(value, _Logical) else value


def numbers(variable: str, rows: Columns) -> Floats:
    values = evaluate(variable, rows)
    return _numbers(values, tree(variable))


def holds(variable: str, rows: Columns) -> Floats:
    """1 where the condition holds, 0 where it does not, NaN where a gap leaves it open."""
    values = evaluate(variable, rows)
    if not (isinstance(values, Factor) and set(values.levels) <= set(_LOGICAL_LEVELS)):
        raise InputError(f"{variable} must be a condition, such as Age >= 18.")
    return _numbers(values, tree(variable))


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


def _matching(levels: tuple[str, ...], choices: list[Any]) -> set[str]:
    """The levels meant: each choice itself, or else its other spellings."""
    if set(levels) <= set(_LOGICAL_LEVELS):  # In R, TRUE == 1.
        choices = [bool(choice) if choice in (0, 1) else choice for choice in choices]
    texts = [label(choice) for choice in choices]
    others = [text for text in texts if text not in levels]
    if not others:
        return set(texts)
    key = as_code if twin_codes(levels) else loose
    astray = set(map(key, others))
    return {level for level in levels if level in texts or key(level) in astray}


def absent_levels(variable: str, rows: Columns) -> list[str]:
    """A sentence for each level that a comparison names but the rows lack: often a typing slip."""
    found = []
    for node, _ in walk(tree(variable)):
        if isinstance(node, Call) and node.function in ("==", "!=", "%in%"):
            for column, other in (node.arguments, node.arguments[::-1]):
                if isinstance(column, Name) and isinstance(values := rows[column.name], Factor):
                    found += [
                        f'{column.name} has no level "{label(choice)}". '
                        f"Its levels: {listing(values.levels)}."
                        for choice in constants(other) or []
                        if not _matching(values.levels, [choice])
                    ]
    return found


def _codes(value: Any, node: Node) -> Any:
    """R's `as.numeric`, which gives a factor's level numbers."""
    if not isinstance(value, Factor) or set(value.levels) <= set(_LOGICAL_LEVELS):
        return _numbers(value, node)
    if all(re.fullmatch(r"[-+.\deE]*\d", level) for level in value.levels):
        plain = node.arguments[0] if isinstance(node, Call) and node.function in FACTOR else node
        listed = deparse(Call("c", tuple(map(Constant, value.levels))))
        raise InputError(
            f"as.numeric({deparse(node)}) could mean the levels' own numbers or, as in R, their "
            f"ranks. For their own numbers, write I({deparse(plain)} + 0). For their ranks, write "
            f"match({deparse(node)}, {listed})."
        )
    return np.where(value.codes < 0, np.nan, value.codes + 1.0)


def _position(value: Any, choices: list[Any], node: Node) -> Floats:
    """R's `match`: the place of each value among the choices, from 1; NaN if it is not there."""
    if isinstance(value, _Logical):
        value = _factor(value)
    if isinstance(value, Factor):
        places = np.full(len(value.levels) + 1, np.nan)
        for place, choice in reversed(list(enumerate(choices, 1))):
            wanted = _matching(value.levels, [choice])
            places[:-1][[level in wanted for level in value.levels]] = place
        return places[value.codes]
    found = np.full(np.shape(value), np.nan)
    for place, choice in reversed(list(enumerate(choices, 1))):
        found[_among(value, [choice], node, gap=0.0).values == 1] = place
    return found


def _cut(numbers: Floats, call: Call) -> Factor:
    """R's `cut(x, breaks, labels, right, include.lowest = TRUE)`, as a column's bands call it."""
    options = dict(call.options)
    breaks = constants(options["breaks"]) or []
    labels = constants(options["labels"]) or []
    is_past = np.greater if options["right"] == Constant(True) else np.greater_equal
    codes = np.zeros(len(numbers), dtype=np.intp)
    for edge in breaks[1:-1]:
        codes += is_past(numbers, edge)
    inside = (numbers >= breaks[0]) & (numbers <= breaks[-1])
    return Factor(codes if inside.all() else np.where(inside, codes, -1), tuple(labels))


def _compare_days(function: str, moments: Factor, day: str) -> _Logical:
    """Dates in this spelling sort as text does. A day stands for its midnight, as in R."""
    spelt = np.array([_MIDNIGHT.sub("", level) for level in moments.levels])
    holds = _COMPARE[function](spelt, _MIDNIGHT.sub("", day))
    return _Logical(np.append(holds, np.nan)[moments.codes])


def _choose_level(test: Floats, *branches: Any) -> Factor:
    """`ifelse` between two texts."""
    if not all(isinstance(branch, str) for branch in branches):
        raise InputError("ifelse must choose between two numbers or two texts in quotes.")
    levels = tuple(sorted(set(branches)))
    codes = np.where(test != 0, *(levels.index(branch) for branch in branches))
    return Factor(np.where(np.isnan(test), -1, codes), levels)


def _among(value: Any, choices: list[Any], node: Node, gap: float) -> _Logical:
    """`gap` is the answer for a missing value: R's `%in%` says FALSE, and `==` says NA."""
    if isinstance(value, Factor):
        wanted = _matching(value.levels, choices)
        return _Logical(np.array([*(v in wanted for v in value.levels), gap], float)[value.codes])
    if any(isinstance(choice, str) for choice in choices):
        raise InputError(f"{deparse(node)} is a number. Compare it with numbers, without quotes.")
    value = _numbers(value, node)
    return _Logical(np.where(np.isnan(value), gap, np.isin(value, choices)))


def _evaluate(node: Node, rows: Columns) -> Any:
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
    if function in FACTOR:
        return _factor(first)
    if function == "is.na":
        gaps = first.codes < 0 if isinstance(first, Factor) else np.isnan(_numbers(first, node))
        return _Logical(gaps.astype(float))
    if function == "%in%":
        return _among(first, constants(arguments[1]) or [], arguments[0], gap=0.0)
    if function == "cut":
        return _cut(_numbers(first, arguments[0]), node)
    if function == "match":
        return _position(first, constants(arguments[1]) or [], arguments[0])
    if function == "as.numeric":
        return _codes(first, arguments[0])
    values = [first, *(_evaluate(argument, rows) for argument in arguments[1:])]
    if function in ("==", "!="):
        for side in (0, 1):
            if isinstance(values[side], Factor) and (fixed := constants(arguments[1 - side])):
                same = _among(values[side], fixed, arguments[side], gap=np.nan).values
                return _Logical(same if function == "==" else 1 - same)
    if function == "ifelse" and any(isinstance(value, str) for value in values[1:]):
        return _choose_level(_numbers(first, arguments[0]), *values[1:])
    dated = function in _COMPARE and isinstance(first, Factor) and isinstance(values[1], str)
    if dated and all(map(_DATE.match, [*first.levels, values[1]])):
        return _compare_days(function, first, values[1])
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
