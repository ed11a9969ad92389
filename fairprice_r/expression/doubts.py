"""Refuses, before a fit, what has a value here but might have another in the user's R session."""

from fairprice_r.errors import InputError
from fairprice_r.expression.arguments import Made, Text
from fairprice_r.expression.categories import unknown_type
from fairprice_r.expression.computing import computed
from fairprice_r.expression.dependence import needs_freezing, reads_columns
from fairprice_r.expression.factor import Columns
from fairprice_r.expression.freezing import frozen
from fairprice_r.expression.functions import bound
from fairprice_r.expression.labels import is_numeral
from fairprice_r.expression.operations import matching_levels
from fairprice_r.expression.syntax import COMPARISONS, Call, Node, deparse, walk
from fairprice_r.expression.variables import is_per_row, tree

# These keep the groups of rows that their operand makes, and read no label.
_KEEP_GROUPS = ("I", "(", "factor", "as.factor", "interaction")


def refuse_doubts(variable: str, rows: Columns, as_in_r: bool) -> None:
    """Without `as_in_r`, a level may be spelt loosely."""
    if not as_in_r and "ifelse" not in variable:
        return
    node = tree(variable)
    node = frozen(node, rows) if needs_freezing(node) else node
    _refuse_unknown_type(node, rows, words=set(), only_groups=True)
    if as_in_r:
        for part, _ in walk(node):
            if isinstance(part, Call):
                _refuse_respelling(part, rows)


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
