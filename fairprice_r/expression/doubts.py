"""Checks, before a fit, for what has a value here but might have another in its writer's mind."""

import numpy as np

from fairprice_r.errors import InputError, counted, warn
from fairprice_r.expression.arguments import Logical, Made, Text
from fairprice_r.expression.categories import unknown_type
from fairprice_r.expression.computing import computed
from fairprice_r.expression.dependence import needs_freezing, reads_columns
from fairprice_r.expression.factor import Columns, Factor
from fairprice_r.expression.freezing import frozen
from fairprice_r.expression.functions import bound
from fairprice_r.expression.labels import is_numeral
from fairprice_r.expression.operations import DATE, matching_levels
from fairprice_r.expression.syntax import COMPARISONS, Call, Constant, Node, deparse, walk
from fairprice_r.expression.variables import is_per_row, tree

# These keep the groups of rows that their operand makes, and read no label.
_KEEP_GROUPS = ("I", "(", "factor", "as.factor", "interaction")


def refuse_doubts(variable: str, rows: Columns, as_in_r: bool) -> None:
    """Without `as_in_r`, a level may be spelt loosely."""
    if not (as_in_r or "ifelse" in variable or DATE.search(variable)):
        return
    node = tree(variable)
    node = frozen(node, rows) if needs_freezing(node) else node
    _refuse_unknown_type(node, rows, words=set(), only_groups=True)
    check = _refuse_respelling if as_in_r else _warn_of_midnight
    for part, _ in walk(node):
        if isinstance(part, Call):
            check(part, rows)


def warn_of_logical_choice(variable: str, rows: Columns) -> None:
    """For a variable in an interaction or in `by`, where a number makes other columns."""
    node = tree(variable)
    while isinstance(node, Call) and node.function in ("I", "("):
        node = bound(node).operands[0]
    is_choice = isinstance(node, Call) and node.function == "ifelse"
    if is_choice and isinstance(computed(frozen(node, rows), rows).value, Logical):
        warn(
            f"{variable} is a category of FALSE and TRUE, as in R. The first release read it as 0 "
            "and 1, which in an interaction or in by= may give other prices. Put as.numeric() "
            "around it for that meaning, or as.logical() for this one."
        )


def _warn_of_midnight(call: Call, rows: Columns) -> None:
    if call.function not in ("<=", ">"):
        return
    column, limit = call.arguments
    if not (isinstance(limit, Constant) and DATE.fullmatch(day := str(limit.value))):
        return
    times = computed(column, rows).value
    if not isinstance(times, Factor):
        return
    is_that_day = times.per_row([level.startswith(day) for level in times.levels], 0) == 1
    is_after = computed(Call(">", call.arguments), rows).numbers() == 1
    count = int(np.sum(is_that_day & is_after))
    if count:
        warn(
            f"In {deparse(call)}, the day stands for its midnight, as in R, which is before "
            f"{counted(count)} of that day. To take in the whole day, compare with the next day "
            f'by < or >=. To mean midnight, write "{day} 00:00".'
        )


def _refuse_unknown_type(node: Node, rows: Columns, words: set[str], only_groups: bool) -> None:
    """R's `ifelse` gives a factor's ranks, but a text column's texts, and a table has only levels.

    Both make the same groups of rows, unless a level meets one of the `words` of another branch.
    """
    if not isinstance(node, Call):
        return
    operands, settings = bound(node)
    if node.function != "ifelse":
        keeps_groups = only_groups and node.function in _KEEP_GROUPS and "levels" not in settings
        for operand in operands:
            _refuse_unknown_type(operand, rows, words, keeps_groups)
        return
    _refuse_unknown_type(operands[0], rows, set(), only_groups=False)
    yes, no = (computed(operand, rows) for operand in operands[1:])
    for branch, other in ((yes, no), (no, yes)):
        beside = words | set(other.factor().levels) if other.is_category else words
        if branch.is_category and not isinstance(branch.value, Made | Text):
            meets_word = not beside.isdisjoint(branch.value.levels) or any(map(is_numeral, beside))
            if meets_word or not only_groups:
                raise unknown_type(branch.node)
        _refuse_unknown_type(branch.node, rows, beside, only_groups)


def _refuse_respelling(call: Call, rows: Columns) -> None:
    """Here "diesel" finds the level Diesel. In R it finds no row."""
    operands, settings = bound(call)
    listed = settings.get("table") or settings.get("levels")
    if listed is not None:
        operands = [operands[0], listed]
    elif call.function not in COMPARISONS:
        return
    for column, choices in (operands, operands[::-1]):
        if not is_per_row(column) or reads_columns(choices):
            continue
        values = computed(column, rows)
        levels = values.value.levels if values.is_category else ()
        for choice in computed(choices, rows).listed():
            if not isinstance(choice, str) or choice in levels or is_numeral(choice):
                continue
            for level in matching_levels(levels, [choice]) & set(levels):
                raise InputError(
                    f'{deparse(column)} has the level "{level}", but no "{choice}", which in R '
                    f'matches no row. Write "{level}", or take the test out.'
                )
