"""Warnings where a model is spelt as in R, but means something else here and gives other prices."""

import polars as pl

from fairprice_r.data.ordered import is_ordered
from fairprice_r.data.rows import Rows
from fairprice_r.errors import warn
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.formula.formula import Formula
from fairprice_r.models.width import full_codings
from fairprice_r.tariff.spec import Spec

_ADDITIVE = ("gam", "glm")


def warn_of_differences(spec: Spec, table: pl.DataFrame, rows: Rows) -> None:
    """Warn of each category that R would fit otherwise.

    `table` has the raw columns, and `rows` the features prepared from them.
    """
    models = (spec.model, spec.severity_model or spec.model)
    for formula, model in zip(spec.formulas, models, strict=False):
        for name in formula.columns:
            if not isinstance(rows[name], Factor):
                continue
            column = table[spec.source(name)]
            if is_ordered(column):
                _warn_of_ordered_factor(name, formula, model)
            is_declared = name in spec.columns and spec.columns[name].is_category
            if name in spec.protected and column.dtype.is_numeric() and not is_declared:
                _warn_of_numbered_groups(name, formula, model, rows)


def _warn_of_ordered_factor(name: str, formula: Formula, model: str) -> None:
    """Polynomial and treatment contrasts give the same prices, so only these two uses differ."""
    variable = deparse(Name(name))
    remedy = f"To accept that, make it a plain factor: factor({variable}, ordered = FALSE) in R."
    spellings = (variable, f"factor({variable})", f"as.factor({variable})")
    for smooth in formula.smooths:
        if smooth.by in spellings:
            warn(
                f"{name} is an ordered factor, for which mgcv leaves the first level out of "
                f"{smooth.text}. Here every level gets a smooth, so prices differ. For "
                f"mgcv's model, write by=ordered({variable}). {remedy}"
            )
    if model == "gbm" and any(spelling in formula.variables for spelling in spellings):
        warn(
            f"{name} is an ordered factor, which R's gbm splits along its order. Here its levels "
            f"are split in any order, so prices differ. For R's trees, write "
            f"as.numeric({variable})."
        )


def _warn_of_numbered_groups(name: str, formula: Formula, model: str, rows: Rows) -> None:
    """A protected column of a few numbers is a category here, and a number in R."""
    variable = deparse(Name(name))
    if variable not in formula.variables:
        return
    if len(rows.factor(name).levels) > 2:
        differs = model in (*_ADDITIVE, "gbm")
    else:
        differs = model in _ADDITIVE and _keeps_both_levels(variable, formula, rows)
    if differs:
        warn(
            f"The protected {name} holds numbers, but is fitted as a category, with a coefficient "
            "for each value. R would fit it as a number, and give other prices. For R's model "
            f"write I({variable} + 0) in its place; to keep this one, write factor({variable})."
        )


def _keeps_both_levels(variable: str, formula: Formula, rows: Rows) -> bool:
    """Against a reference level, a category of two is the same as a number of two values."""
    if any(variable in smooth.variables for smooth in formula.smooths):
        return True
    factors = [name for name in formula.variables if isinstance(evaluate(name, rows), Factor)]
    for term, coding in zip(formula.products, full_codings(formula, factors), strict=True):
        for part, is_full in zip(term.parts, coding, strict=True):
            if part.variable == variable and is_full:
                return True
    return False
