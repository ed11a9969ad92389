"""How many columns a formula makes, counted before any is built."""

import math
from collections.abc import Collection

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Part

MOST_COLUMNS = 5000
# A category is an identifier if it has over this many levels, and this many for each row.
_MANY_LEVELS, _LEVELS_PER_ROW = 100, 0.9


def full_codings(formula: Formula, factors: Collection[str]) -> list[list[bool]]:
    """For each part of each term, whether its reference level keeps a column.

    It does unless the term without that part lies within an earlier term. With no intercept, the
    first factor keeps it too.
    """
    earlier: list[set[Part]] = [set()]
    codings, absorbed = [], formula.intercept
    for term in formula.products:
        coding = []
        for part in term.parts:
            rest = set(term.parts) - {part}
            full = not any(rest <= other for other in earlier)
            if not absorbed and part.variable in factors:
                full = absorbed = True
            coding.append(full)
        codings.append(coding)
        earlier.append(set(term.parts))
    return codings


def _level_counts(formula: Formula, rows: Rows) -> dict[str, int]:
    values = ((variable, evaluate(variable, rows)) for variable in formula.variables)
    return {name: len(v.observed().levels) for name, v in values if isinstance(v, Factor)}


def check_width(formula: Formula, rows: Rows) -> None:
    """The limit holds for every learner: trees, tables and networks also keep a cell per level."""
    levels, sizes = _level_counts(formula, rows), {}
    for term, coding in zip(formula.products, full_codings(formula, levels), strict=True):
        sizes[term.label] = math.prod(
            levels[part.variable] - (not full) if part.variable in levels else part.degree or 1
            for part, full in zip(term.parts, coding, strict=True)
        )
    for smooth in formula.smooths:
        sizes[smooth.label] = levels.get(smooth.by or "", 1) * math.prod(
            math.prod(levels.get(variable, 1) for variable in variables) if basis == "re" else k
            for variables, basis, k in smooth.margins()
        )
    if (total := formula.intercept + sum(sizes.values())) > MOST_COLUMNS:
        widest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"A model may have {MOST_COLUMNS:,} coefficients at most, counting one for each level, "
            f"but this one has {total:,}, of which {widest} makes {sizes[widest]:,}. Take it out "
            "if it is an identifier, or merge its levels."
        )


def refuse_identifiers(formula: Formula, rows: Rows) -> None:
    """In a small portfolio, a policy number stays under the limit on columns."""
    for variable, count in _level_counts(formula, rows).items():
        if count > max(_MANY_LEVELS, _LEVELS_PER_ROW * rows.size):
            raise InputError(
                f"A category's levels must recur, but {variable} has {count:,} in {rows.size:,} "
                "rows. Take it out if it is an identifier, or merge its levels."
            )
