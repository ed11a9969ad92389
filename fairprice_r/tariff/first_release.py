"""Respells the expressions in a tariff of the first release, so that they keep their values.

A few spellings did not have R's meaning there. Each is replaced by one that says in R's language
what the tariff was fitted on. The names of terms and coefficients stay as they were.
"""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any, TypeAlias

from fairprice_r.expression.arguments import are_logical
from fairprice_r.expression.categories import FACTOR_FUNCTIONS
from fairprice_r.expression.functions import FUNCTIONS
from fairprice_r.expression.labels import label, loose
from fairprice_r.expression.operations import DATE, matching_levels
from fairprice_r.expression.syntax import (
    COMPARISONS,
    Call,
    Constant,
    Name,
    Node,
    constants,
    deparse,
    map_arguments,
    parse,
    vector,
)

# The levels of each feature that is a category.
Levels: TypeAlias = Mapping[str, Sequence[str]]

_BRACKETS = ("I", "(")
_ORDERINGS = ("<", "<=", ">", ">=")


def respell(document: dict[str, Any]) -> None:
    """Change the contents of a `tariff.json` in place, if the first release wrote them."""
    if "is_annual" in document:  # Every later release writes it.
        return
    levels = {f["name"]: f["levels"] for f in document["features"] if "levels" in f}
    spec = document["spec"]
    for key in ("formula", "severity_formula"):
        _respell_entry(spec, key, levels)
    for name in spec.get("relativities", ()):
        _respell_entry(spec["relativities"], name, levels)
    # These two read the raw columns, whose levels the tariff does not record.
    _respell_entry(spec, "filter", {})
    _respell_entry(spec.get("split") or {}, "where", {})
    _respell_scorers([document["models"], document["premiums"]], levels)


def _respell_scorers(part: Any, levels: Levels) -> None:
    if isinstance(part, dict):
        _respell_entry(part, "variable", levels)
        if isinstance(part.get("variables"), list):
            part["variables"] = [respelt(text, levels) for text in part["variables"]]
    if isinstance(part, dict | list):
        for item in part.values() if isinstance(part, dict) else part:
            _respell_scorers(item, levels)


def _respell_entry(holder: dict[str, Any], key: str, levels: Levels) -> None:
    if isinstance(holder.get(key), str):
        holder[key] = respelt(holder[key], levels)


def respelt(text: str, levels: Levels) -> str:
    """An expression or a formula of the first release, in today's spelling.

    >>> respelt("factor(ifelse(Age > 40, TRUE, FALSE))", {})
    'factor(as.numeric(ifelse(Age > 40, TRUE, FALSE)))'
    >>> respelt("Start <= '2024-12-31'", {})
    'Start < "2025-01-01"'
    """
    node = parse(text)
    changed = _respelt(node, levels)
    return text if changed == node else deparse(changed)


def _respelt(node: Node, levels: Levels) -> Node:
    if not isinstance(node, Call):
        return node
    call = map_arguments(node, lambda argument: _respelt(argument, levels))
    if call.function in ("ifelse", *_ORDERINGS):
        call = map_arguments(call, _without_factor)
    if call.function == "ifelse" and all(_is_logical(x, levels) for x in call.arguments[1:]):
        return Call("as.numeric", (call,))  # It gave 1 and 0.
    if call.function in COMPARISONS:
        call = map_arguments(call, _bracketed_comparison)
    if call.function in ("<=", ">"):
        return _with_whole_day(call)
    if call.function in ("==", "!=", "%in%"):
        return _with_exact_levels(call, levels)
    return call


def _without_factor(node: Node) -> Node:
    """In an ordering or in `ifelse`, `factor` changed nothing. R would take its ranks."""
    if isinstance(node, Call) and node.function in FACTOR_FUNCTIONS:
        return _without_factor(node.arguments[0])
    if isinstance(node, Call) and node.function in _BRACKETS:
        return map_arguments(node, _without_factor)
    return node


def _is_logical(node: Node, levels: Levels) -> bool:
    if isinstance(node, Name):
        return node.name in levels and are_logical(tuple(levels[node.name]))
    if isinstance(node, Constant):
        return isinstance(node.value, bool)
    if node.function in _BRACKETS:
        return _is_logical(node.arguments[0], levels)
    return FUNCTIONS[node.function].is_condition


def _bracketed_comparison(node: Node) -> Node:
    """`a < x < b` was read as `(a < x) < b`."""
    is_comparison = isinstance(node, Call) and node.function in COMPARISONS
    return Call("(", (node,)) if is_comparison else node


def _with_whole_day(call: Call) -> Call:
    """A day took in all its hours. In R it stands for its midnight."""
    times, limit = call.arguments
    if not (isinstance(limit, Constant) and DATE.fullmatch(str(limit.value))):
        return call
    try:
        next_day = date.fromisoformat(str(limit.value)) + timedelta(days=1)
    except (ValueError, OverflowError):  # Such as 2023-02-31, or 9999-12-31 for "no end".
        return call
    return Call("<" if call.function == "<=" else ">=", (times, Constant(next_day.isoformat())))


def _with_exact_levels(call: Call, levels: Levels) -> Call:
    """The choice 1 found the level 01, also among codes whose zeros count."""
    for column, other in (call.arguments, call.arguments[::-1]):
        inner, choices = column, constants(other)
        while isinstance(inner, Call) and inner.function in (*_BRACKETS, *FACTOR_FUNCTIONS):
            inner = inner.arguments[0]
        if not (isinstance(inner, Name) and inner.name in levels and choices):
            continue
        known = tuple(levels[inner.name])
        texts = [label(choice) for choice in choices]
        inexact = {loose(text) for text in texts if text not in known}
        found = [level for level in known if level in texts or loose(level) in inexact]
        if found and set(found) != matching_levels(known, choices):
            test = Call("%in%", (column, vector(found)))
            return Call("I", (Call("!", (test,)) if call.function == "!=" else test,))
    return call
