"""The levels that R's factors have and the training rows lack, where ranks depend on them.

A category keeps only the levels that it was fitted on, but R's `as.numeric(Area)` counts them all.
This is the first step of freezing, and the only one that needs the whole table.
"""

from collections.abc import Iterable, Sequence

import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.features import Category
from fairprice_r.data.names import safely_named
from fairprice_r.errors import listing, warn
from fairprice_r.expression import syntax
from fairprice_r.expression.arguments import LOGICAL_LEVELS, are_logical
from fairprice_r.expression.categories import FACTOR_FUNCTIONS
from fairprice_r.expression.functions import FUNCTIONS
from fairprice_r.expression.labels import label
from fairprice_r.expression.syntax import Call, Name, Node
from fairprice_r.formula.formula import Formula

_RANKING = ("as.numeric", "as.double", "as.integer", "[")
_READING_LEVELS = (*_RANKING, "relevel", "C")
_KEEPING_LEVELS = ("I", "(", "as.ordered")


def predvars(
    formulas: Iterable[Formula],
    categories: Sequence[Category],
    table: pl.DataFrame,
    filtered: bool = False,
) -> dict[str, str]:
    """The variables that `with_levels` changes, for `freezing.predvars` to go on from."""
    written = [variable for formula in formulas for variable in formula.written_variables]
    listed = {variable: with_levels(variable, categories, table, filtered) for variable in written}
    return {variable: text for variable, text in listed.items() if text != variable}


def with_levels(
    text: str, categories: Sequence[Category], table: pl.DataFrame, filtered: bool = False
) -> str:
    """The expression with R's levels listed, wherever a lost level would matter.

    `as.numeric(Area)` becomes `as.numeric(factor(Area, levels = c("A", "B", "C")))`. `table` has
    all rows. If R would have seen them `filtered`, `factor(Area)` is left to find its own levels.
    """
    by_name = {category.name: category for category in categories}

    tree = syntax.parse(text)
    syntax.refuse_deep(tree)
    calls = {node.function for node, _ in syntax.walk(tree) if isinstance(node, Call)}
    has_ranks = not calls.isdisjoint(_RANKING)

    def rewritten(node: Node, levels_count: bool) -> Node:
        if levels_count and not (filtered and _wrapper(node) == "factor"):
            listed = _listed(node, by_name, table, has_ranks)
            if listed is not None:
                return listed
        if not isinstance(node, Call):
            return node
        below = node.function in _READING_LEVELS or (
            levels_count and node.function in _KEEPING_LEVELS
        )
        return syntax.map_arguments(node, lambda argument: rewritten(argument, below))

    result = rewritten(tree, levels_count=False)
    return text if result == tree else syntax.deparse(result)


def _wrapper(node: Node) -> str | None:
    """Its function, if it is no more than `factor(x)` or `as.factor(x)`."""
    if isinstance(node, Call) and node.function in FACTOR_FUNCTIONS and len(node.in_order()) == 1:
        return node.function if node.arguments else None
    return None


def _listed(
    node: Node, categories: dict[str, Category], table: pl.DataFrame, has_ranks: bool
) -> Call | None:
    """The factor with R's levels; None if it is no category, or has them as it is."""
    wrapper = _wrapper(node)
    if wrapper and isinstance(node, Call):
        node = node.arguments[0]
        if _is_logical(node, table):
            return _factor(node, LOGICAL_LEVELS)
    if not (isinstance(node, Name) and node.name in categories):
        return None
    category = categories[node.name]
    column = safely_named(table[category.source])
    if column.dtype == pl.Boolean or (column.dtype.is_numeric() and not category.steps.bands):
        return None
    levels = _levels_in_r(category, column, drop_unused=wrapper == "factor")
    is_sorted_text = not (
        category.steps.levels or category.steps.bands or isinstance(column.dtype, pl.Enum)
    )
    if has_ranks and is_sorted_text:
        _warn_of_locale(category.name, sorted(levels))
    if tuple(levels) == category.levels and not are_logical(category.levels):
        return None
    return _factor(node, levels, category.ordered)


def _is_logical(node: Node, table: pl.DataFrame) -> bool:
    if isinstance(node, Name):
        return table.schema.get(node.name) == pl.Boolean
    if isinstance(node, Call) and node.function in FUNCTIONS:
        return FUNCTIONS[node.function].is_condition
    return False


def _factor(node: Node, levels: Sequence[str], ordered: bool = False) -> Call:
    return Call("ordered" if ordered else "factor", (node,), (("levels", syntax.vector(levels)),))


def _levels_in_r(category: Category, column: pl.Series, drop_unused: bool) -> list[str]:
    """The category's levels in order, with those that it was not fitted on in their places."""
    steps = category.steps
    present = _spellings_present(category, column)
    if steps.levels:
        spellings = list(steps.levels)
    elif steps.bands:
        spellings = steps.band_labels()
    elif isinstance(column.dtype, pl.Enum):
        spellings = list(column.dtype.categories)
    else:
        spellings = present

    levels = _as_levels(category, spellings)
    if drop_unused:
        used = _as_levels(category, present)
        levels = [level for level in levels if level in used]
    if steps.reference is not None:
        reference = category.levels[0]
        levels = [reference, *(level for level in levels if level != reference)]
    return levels


def _spellings_present(category: Category, column: pl.Series) -> list[str]:
    steps = category.steps
    if not steps.bands:
        return sorted({label(value).strip() for value in column.drop_nulls().unique()})
    codes = steps.band_codes(steps.clip(cells.parse_numbers(column)[0]))
    return [band for code, band in enumerate(steps.band_labels()) if (codes == code).any()]


def _as_levels(category: Category, spellings: list[str]) -> list[str]:
    """Each spelling as the level that it is merged into, without those that mean "missing"."""
    levels = []
    codes = category.lookup.read(pl.Series(spellings, dtype=pl.String))
    for spelling, code in zip(spellings, codes, strict=True):
        if code >= 0:
            levels.append(category.levels[code])
        elif code == cells.UNKNOWN:
            levels.append(category.steps.merge.get(spelling, spelling))
    return list(dict.fromkeys(levels))


def _warn_of_locale(name: str, levels: list[str]) -> None:
    if levels != sorted(levels, key=str.casefold):
        warn(
            f"as.numeric({name}) ranks its levels in Unicode order, capitals first: "
            f"{listing(levels)}. R's order follows the locale, and may give other prices. To fix "
            f"the order, list it in columns.{name}.levels of a spec."
        )
