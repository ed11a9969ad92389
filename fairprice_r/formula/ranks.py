"""R's `as.numeric` of a factor, which counts the levels that no training row has."""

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

_RANKING = ("as.numeric", "as.double", "as.integer")


def predvars(
    formulas: Iterable[Formula], categories: Sequence[Category], table: pl.DataFrame
) -> dict[str, str]:
    """The variables whose ranks `frozen` writes out, for `freezing.predvars` to go on from."""
    written = [variable for formula in formulas for variable in formula.written_variables]
    rewritten = {variable: frozen(variable, categories, table) for variable in written}
    return {variable: text for variable, text in rewritten.items() if text != variable}


def frozen(text: str, categories: Sequence[Category], table: pl.DataFrame) -> str:
    """An expression whose ranks are R's, whatever levels the training rows lack.

    A category keeps only the levels that it was fitted on. Where that would shift a rank,
    `as.numeric(Area)` becomes `match(Area, c("A", "B", "C"))`, which lists R's levels. `table` has
    all rows, since R too applies `subset` only after it has computed the variables.
    """
    if not any(function in text for function in _RANKING):
        return text
    by_name = {category.name: category for category in categories}

    def rewritten(node: Node) -> Node:
        if not isinstance(node, Call):
            return node
        if node.function in _RANKING and _has_one_argument(node):
            listed = _with_listed_levels(node.arguments[0], by_name, table)
            if listed is not None:
                return listed
        return syntax.map_arguments(node, rewritten)

    tree = syntax.parse(text)
    syntax.refuse_deep(tree)
    result = rewritten(tree)
    return text if result == tree else syntax.deparse(result)


def _with_listed_levels(
    argument: Node, categories: dict[str, Category], table: pl.DataFrame
) -> Call | None:
    """The `match` that gives R's ranks of `argument`; None where `as.numeric` gives them too."""
    wrapper = None
    if isinstance(argument, Call) and argument.function in FACTOR_FUNCTIONS:
        if not _has_one_argument(argument):
            return None
        wrapper = argument.function
        argument = argument.arguments[0]
    if wrapper and _is_logical(argument, table):
        return _match(argument, LOGICAL_LEVELS)
    if not (isinstance(argument, Name) and argument.name in categories):
        return None
    category = categories[argument.name]
    column = safely_named(table[category.source])
    if column.dtype == pl.Boolean or (column.dtype.is_numeric() and not category.steps.bands):
        return None
    levels = _levels_in_r(category, column, drop_unused=wrapper == "factor")
    ranks_agree = tuple(levels[: len(category.levels)]) == category.levels
    if ranks_agree and not are_logical(category.levels):
        return None
    return _match(argument, levels)


def _has_one_argument(call: Call) -> bool:
    return len(call.arguments) == 1 and not call.options


def _is_logical(node: Node, table: pl.DataFrame) -> bool:
    if isinstance(node, Name):
        return table.schema.get(node.name) == pl.Boolean
    if isinstance(node, Call) and node.function in FUNCTIONS:
        return FUNCTIONS[node.function].is_condition
    return False


def _match(argument: Node, levels: Sequence[str]) -> Call:
    return Call("match", (argument, syntax.vector(levels)))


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
        _warn_of_locale(category.name, spellings)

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
