"""How many columns a formula makes, counted before any is built."""

import math
from collections.abc import Collection

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.contrasts import Contrast
from fairprice_r.formula.formula import Formula
from fairprice_r.formula.terms import Part, Product, Smooth

MOST_COLUMNS = 5000
# A category is an identifier if it has over this many levels, and this many for each row.
_MANY_LEVELS = 100
_LEVELS_PER_ROW = 0.9


def full_codings(formula: Formula, factors: Collection[str]) -> list[list[bool]]:
    """For each part of each term, whether its reference level keeps a column.

    This is the rule of R's `model.matrix`. The reference level keeps a column unless the term
    without that part, its margin, lies within an earlier term. With no intercept, the first factor
    keeps it too.
    """
    earlier_terms: list[set[Part]] = [set()]
    spans_constant = formula.intercept
    codings = []
    for term in formula.products:
        coding = []
        for part in term.parts:
            margin = set(term.parts) - {part}
            is_full = not any(margin <= earlier for earlier in earlier_terms)
            if not spans_constant and part.variable in factors and part.expansion is None:
                is_full = True
                spans_constant = True
            coding.append(is_full)
        codings.append(coding)
        earlier_terms.append(set(term.parts))
    return codings


def _level_counts(formula: Formula, rows: Rows) -> dict[str, int]:
    """The number of levels that occur, for each variable that is a category."""
    counts = {}
    for variable in formula.variables:
        values = evaluate(variable, rows)
        if isinstance(values, Factor):
            counts[variable] = len(values.observed().levels)
    return counts


def _product_width(term: Product, coding: list[bool], levels: dict[str, int]) -> int:
    width = 1
    for part, is_full in zip(term.parts, coding, strict=True):
        if part.expansion is not None:
            width *= part.expansion.size
        elif part.variable not in levels:
            continue
        elif is_full:
            width *= levels[part.variable]
        else:
            width *= (part.contrast or Contrast()).size(levels[part.variable])
    return width


def _smooth_width(smooth: Smooth, levels: dict[str, int]) -> int:
    """The size of the basis before any constraint, once for each level of a factor in `by`."""
    width = levels.get(smooth.by, 1) if smooth.by else 1
    for variables, basis, k in smooth.margins():
        width *= math.prod(levels.get(variable, 1) for variable in variables)
        if basis != "re":
            width *= k
    return width


def check_width(formula: Formula, rows: Rows) -> None:
    """Refuse a formula that makes too many columns.

    The limit holds for every learner: trees, tables and networks also keep a cell per level.
    """
    levels = _level_counts(formula, rows)
    sizes = {}
    for term, coding in zip(formula.products, full_codings(formula, levels), strict=True):
        sizes[term.label] = _product_width(term, coding, levels)
    for smooth in formula.smooths:
        sizes[smooth.label] = _smooth_width(smooth, levels)
    total = sum(sizes.values())
    if formula.intercept:
        total += 1
    if total > MOST_COLUMNS:
        widest = max(sizes, key=lambda label: sizes[label])
        raise InputError(
            f"A model may have {MOST_COLUMNS:,} coefficients at most, counting one for each level, "
            f"but this one has {total:,}, of which {widest} makes {sizes[widest]:,}. Take it out "
            "if it is an identifier, or merge its levels."
        )


def refuse_identifiers(formula: Formula, rows: Rows) -> None:
    """Refuse a policy number, which in a small portfolio stays under the limit on columns."""
    for variable, count in _level_counts(formula, rows).items():
        if count > max(_MANY_LEVELS, _LEVELS_PER_ROW * rows.size):
            raise InputError(
                f"A category's levels must recur, but {variable} has {count:,} in {rows.size:,} "
                "rows. Take it out if it is an identifier, or merge its levels."
            )
