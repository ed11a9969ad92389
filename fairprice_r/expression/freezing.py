"""Writes out what an expression learns from its rows, so that no price depends on its batch.

R computes `mean(Age)`, the edges of `cut(Age, 5)` and the ranks in `as.integer(factor(Size))` anew
for each batch that it predicts. A tariff keeps those of the training rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression import arithmetic, categories
from fairprice_r.expression.arguments import Argument, Made, Text
from fairprice_r.expression.computing import computed
from fairprice_r.expression.dependence import (
    LEVEL_FINDERS,
    finds_levels,
    ranks_matter_below,
    reads_columns,
)
from fairprice_r.expression.dependence import learns as learns
from fairprice_r.expression.factor import Columns
from fairprice_r.expression.functions import bound
from fairprice_r.expression.syntax import NA, Call, Constant, Node, deparse, map_arguments, vector
from fairprice_r.expression.variables import accepted, is_per_row, tree


def frozen(node: Node, columns: Columns) -> Node:
    """The tree with all that it learns from these rows written out as constants.

    >>> import numpy as np
    >>> from fairprice_r.expression.syntax import parse
    >>> deparse(frozen(parse("(x - mean(x)) * as.integer(factor(x))"), {"x": np.array([2.0, 5.0])}))
    '(x - 3.5) * as.integer(factor(x, levels = c("2", "5")))'
    """
    node = accepted(node)
    result = _frozen(node, columns, ranks_matter=False)
    return result if is_per_row(result) else _spelt(computed(result, columns).listed())


def frozen_variable(variable: str, columns: Columns) -> str:
    """As `frozen`, from text to text."""
    return deparse(frozen(tree(variable), columns))


def _frozen(node: Node, columns: Columns, ranks_matter: bool) -> Node:
    if not isinstance(node, Call) or not reads_columns(node):
        return node
    if node.function == "relevel":
        return _with_named_reference(node, columns, ranks_matter)
    below = ranks_matter_below(node, ranks_matter)
    call = map_arguments(node, lambda argument: _frozen(argument, columns, below))
    if not is_per_row(call):
        return _spelt(computed(call, columns).listed())
    if call.function == "ifelse":
        _refuse_unused_text(call, columns)
    if call.function == "cut":
        return _with_edges(call, columns)
    if call.function == "scale":
        return _with_centre_and_spread(call, columns)
    if finds_levels(call) and (ranks_matter or "labels" in bound(call).settings):
        return _with_levels(call, columns)
    return call


def _spelt(values: Sequence[Any]) -> Node:
    constants = tuple(NA if value is None else Constant(value) for value in values)
    return constants[0] if len(constants) == 1 else Call("c", constants)


def _with(call: Call, **changes: Node) -> Call:
    operands, settings = bound(call)
    return Call(call.function, tuple(operands), tuple((settings | changes).items()))


def _operand(call: Call, columns: Columns) -> Argument:
    return computed(bound(call).operands[0], columns)


def _refuse_unused_text(call: Call, columns: Columns) -> None:
    """R's `ifelse` turns the numbers of one side into text only if some row takes the other."""
    test, yes, no = (computed(operand, columns) for operand in bound(call).operands)
    for text, other, truth in ((yes, no, 1), (no, yes, 0)):
        is_mixed = isinstance(text.value, Text) and not isinstance(other.value, Text)
        is_number = isinstance(other.value, Made) or not other.is_category
        if is_mixed and is_number and not (test.truth() == truth).any():
            raise InputError(
                f"In {deparse(call)}, no row takes {deparse(text.node)}, so R would give no text "
                "here and text on other rows. Correct the condition, or remove the ifelse()."
            )


def _with_edges(call: Call, columns: Columns) -> Call:
    breaks = computed(bound(call).settings["breaks"], columns)
    if breaks.size != 1:
        return call
    return _with(call, breaks=vector(categories.edges_of(_operand(call, columns), breaks).tolist()))


def _with_centre_and_spread(call: Call, columns: Columns) -> Call:
    settings = {name: computed(node, columns) for name, node in bound(call).settings.items()}
    shift, spread = arithmetic.scaling(_operand(call, columns), **settings)
    return _with(call, center=Constant(shift), scale=Constant(spread))


def _with_named_reference(call: Call, columns: Columns, ranks_matter: bool) -> Call:
    (operand,), settings = bound(call)
    ref = computed(_frozen(settings["ref"], columns, ranks_matter=False), columns)
    # Only a reference that is given by its place depends on which levels there are.
    x = computed(_frozen(operand, columns, ranks_matter or not ref.is_category), columns)
    level = categories.reference_of(x, ref)
    if level is None:
        raise InputError(
            f"In {deparse(call)}, ref must be a level in quotes, or a level's place. Choose one "
            f"of: {listing(x.factor().levels, 25)}."
        )
    operand = _frozen(operand, columns, ranks_matter)
    if (
        ref.is_category
        and operand == bound(call).operands[0]
        and not reads_columns(settings["ref"])
    ):
        return call
    return Call("relevel", (operand,), (("ref", Constant(level)),))


def _with_levels(call: Call, columns: Columns) -> Call:
    """The same factor, with its levels listed."""
    if call.function == "interaction":
        made = computed(call, columns).value
        return Call("factor", (call,), (("levels", vector(made.levels)),))
    x = _operand(call, columns)
    source = categories.as_factor_in_r(x)
    if call.function != "as.factor" and not (call.function == "as.ordered" and source.ordered):
        source = source.observed()
    if not isinstance(x.value, Made):
        _warn_of_locale(call, source.levels)
    levels = source.levels
    if not (x.is_category or x.is_logical):
        # R finds a number by its own spelling of it, which for 100000 is 1e+05.
        levels = tuple(Argument(x.node, np.array(levels, dtype=float)).labels())
    options = bound(call).settings | {"levels": vector(levels)}
    return Call(LEVEL_FINDERS[call.function], (x.node,), tuple(options.items()))


def _warn_of_locale(call: Call, levels: tuple[str, ...]) -> None:
    if list(levels) == sorted(levels) != sorted(levels, key=str.casefold):
        warn(
            f"{deparse(call)} has its levels in Unicode order, capitals first: {listing(levels)}. "
            "R's order follows the locale, and may give other prices. To fix the order, list it "
            "in levels = c(...)."
        )
