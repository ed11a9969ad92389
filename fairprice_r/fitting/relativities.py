"""Relativities that a spec imposes, such as a bonus-malus scale. They are applied, never fitted."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.evaluation import absent_levels
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Dummies, Powers
from fairprice_r.tariff.spec import Spec


def imposed(spec: Spec, rows: Rows) -> Additive | None:
    """The product of the spec's relativities as a scorer, or None if it has none."""
    if not spec.relativities:
        return None
    terms = []
    blocks = []
    for name, rule in spec.relativities.items():
        if isinstance(rule, str):
            term, block = _from_expression(name, rule, rows)
        else:
            term, block = _from_table(name, rule, rows)
        terms.append(term)
        blocks.append(block)
    coefficients = np.concatenate(blocks)
    no_uncertainty = np.zeros((len(coefficients), len(coefficients)))
    return Additive(terms=tuple(terms), coefficients=coefficients, covariance=no_uncertainty)


def _from_expression(name: str, expression: str, rows: Rows) -> tuple[Term, Floats]:
    """An offset: the expression's log, with a coefficient of 1."""
    complaint = next(iter(absent_levels(expression, rows)), None)
    if complaint is not None:
        raise InputError(f"In relativities.{name}, {complaint}")
    return Term(label=name, bases=(Powers(variable=f"log({expression})"),)), np.ones(1)


def _from_table(name: str, by_level: Mapping[str, float], rows: Rows) -> tuple[Term, Floats]:
    """A column for every level, whose coefficient is the log of the level's relativity."""
    values = rows[name]
    if not isinstance(values, Factor):
        raise InputError(
            f"relativities.{name} is a table, but {name} is used as a number. Prepare a "
            "category from it under another name, with columns.NAME.source."
        )
    levels = values.levels
    listed = cells.Levels({level: i for i, level in enumerate(by_level)}, among=levels)
    positions = listed.read(pl.Series(levels))
    absent = [level for level, position in zip(levels, positions, strict=True) if position < 0]
    if absent:
        raise InputError(f"relativities.{name} must cover every level. Add: {listing(absent)}.")
    basis = Dummies(variable=deparse(Name(name)), levels=levels, kept=tuple(range(len(levels))))
    log_relativities = np.log(list(by_level.values()))
    return Term(label=name, bases=(basis,)), log_relativities[positions]
