"""What a formula's variables learn from the training rows, written out as R's `predvars` are.

R keeps the knots of `ns(Age, 4)`, but works `I(Age - mean(Age))` out anew on each batch. Here both
are frozen, so that a policy's price does not depend on the others that are priced with it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.expression.evaluation import numbers, settings
from fairprice_r.expression.freezing import frozen, frozen_variable
from fairprice_r.expression.syntax import Call, deparse
from fairprice_r.expression.variables import tree
from fairprice_r.formula.expansions import Expansion, Polynomial
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Part
from fairprice_r.record import Floats


def predvars(
    formula: Formula,
    rows: Rows,
    keeps_ties: Callable[[], bool] = lambda: False,
    known: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """The frozen form of each variable that needs one, under its name as it was written.

    Args:
        formula: As it was written.
        rows: The rows to learn from.
        keeps_ties: Whether a spline's knot may stay on its boundary, as it does before R 4.3.
        known: What has been frozen already, wholly or in part, on other rows.

    >>> from fairprice_r.formula.formula import parse_formula
    >>> rows = Rows({"Age": np.array([20.0, 30, 70])}, 3)
    >>> predvars(parse_formula("N ~ log(Age) + ns(Age, 2)"), rows)
    {'ns(Age, 2)': 'splines::ns(Age, knots = c(30), Boundary.knots = c(20, 70))'}
    """
    known = known or {}
    found = {}
    for part in formula.parts:
        learnt = _learnt(part.frozen(known), rows, keeps_ties)
        if learnt != part:
            found[part.label] = learnt.write()
    in_smooths = [variable for smooth in formula.smooths for variable in smooth.variables]
    for variable in (*in_smooths, *formula.offsets):
        text = frozen_variable(known.get(variable, variable), rows)
        if text != variable:
            found[variable] = text
    return found


def _learnt(part: Part, rows: Rows, keeps_ties: Callable[[], bool]) -> Part:
    if part.contrast is not None:
        return replace(part, variables=(_with_listed_levels(part.variable, rows),))
    part = replace(part, variables=tuple(frozen_variable(v, rows) for v in part.variables))
    if part.expansion is None or part.expansion.is_learnt:
        return part
    columns = [_known_numbers(variable, rows) for variable in part.variables]
    expansion: Expansion
    if isinstance(part.expansion, Polynomial):
        expansion = part.expansion.learnt(columns, part.label)
    else:
        summaries = {name: settings(node, rows) for name, node in part.expansion.summaries}
        expansion = part.expansion.with_summaries(summaries, part.label)
        expansion = expansion.learnt(columns[0], part.label, keeps_ties)
    return replace(part, expansion=expansion)


def _with_listed_levels(variable: str, rows: Rows) -> str:
    """Contrasts depend on a factor's levels just as its ranks do, so it is frozen as they are."""
    ranks = frozen(Call("as.integer", (tree(variable),)), rows)
    assert isinstance(ranks, Call)
    return deparse(ranks.arguments[0])


def _known_numbers(variable: str, rows: Rows) -> Floats:
    """Without the gaps. A row that has one is refused or dropped elsewhere."""
    values = numbers(variable, rows)
    values = values[np.isfinite(values)]
    if not values.size:
        raise InputError(f"{variable} is a finite number on no row. Change the term.")
    return values
