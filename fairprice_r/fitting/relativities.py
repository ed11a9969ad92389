"""Relativities that a spec imposes, such as a bonus-malus scale. They are applied, never fitted."""

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.evaluation import absent_levels
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Dummies, Powers
from fairprice_r.tariff.spec import Spec


def imposed(spec: Spec, rows: Rows) -> Additive | None:
    terms, logs = [], []
    for name, rule in spec.relativities.items():
        if isinstance(rule, str):
            for absent_level in absent_levels(rule, rows):
                raise InputError(f"In relativities.{name}, {absent_level}")
            terms.append(Term(label=name, bases=(Powers(variable=f"log({rule})"),)))
            logs.append(np.ones(1))
            continue
        values = rows[name]
        if not isinstance(values, Factor):
            raise InputError(
                f"relativities.{name} is a table, but {name} is used as a number. Prepare a "
                "category from it under another name, with columns.NAME.source."
            )
        listed = cells.Levels({level: i for i, level in enumerate(rule)}, among=values.levels)
        lines = listed.read(pl.Series(values.levels))
        if absent := [level for level, i in zip(values.levels, lines, strict=True) if i < 0]:
            raise InputError(f"relativities.{name} must cover every level. Add: {listing(absent)}.")
        kept = tuple(range(len(lines)))
        basis = Dummies(variable=deparse(Name(name)), levels=values.levels, kept=kept)
        terms.append(Term(label=name, bases=(basis,)))
        logs.append(np.log(list(rule.values()))[lines])
    if not terms:
        return None
    coefficients = np.concatenate(logs)
    certain = np.zeros((len(coefficients),) * 2)
    return Additive(terms=tuple(terms), coefficients=coefficients, covariance=certain)
