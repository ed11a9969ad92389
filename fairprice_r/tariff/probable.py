"""A protected attribute that is known only as probabilities, and so has no column of its own."""

from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import polars as pl

from fairprice_r.data import cells, probabilities
from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category
from fairprice_r.data.probabilities import Probabilities
from fairprice_r.data.problems import numbered
from fairprice_r.data.rows import Rows, to_series
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.factor import Factor
from fairprice_r.tariff.policies import Policies
from fairprice_r.tariff.spec import Spec

_DEFAULT_NAME = "Group"
# From this share of the way from chance to full agreement, a feature may be the group itself.
_AGREEMENT = 0.05


def named(spec: Spec, columns: Sequence[str]) -> Spec:
    """The spec with a name for the attribute in `protected`, which none of the `columns` has."""
    if not spec.probability:
        return spec
    if spec.protected:
        (name,) = spec.protected
        if cells.is_among(name, columns):
            raise InputError(
                f"Beside `probability`, `protected` only names the group for the formula, but the "
                f"data has a column {name}, which would be ignored. Leave out one of the two, or "
                "give `protected` a name that no column has."
            )
        return spec
    name = _name_in_formulas(spec, columns) or _DEFAULT_NAME
    while cells.is_among(name, columns):
        name = f"Probable{name}"
    return spec.replace(protected=(name,))


def _name_in_formulas(spec: Spec, columns: Sequence[str]) -> str | None:
    """The one name in the formulas that is no column, unless it looks like a column mistyped."""
    used = dict.fromkeys(name for formula in spec.formulas for name in formula.columns)
    absent = [name for name in used if not cells.is_among(spec.source(name), columns)]
    if len(absent) != 1 or absent == [_DEFAULT_NAME]:
        return None
    (name,) = absent
    ordinary = [c.casefold() for c in columns if not cells.is_among(c, spec.probability.values())]
    if get_close_matches(name.casefold(), ordinary, cutoff=0.7):
        return None
    warn(
        f"The data has no column {name}, so the formula's {name} is taken for the group that "
        f'`probability` describes. To say so yourself, give `protected="{name}"`.'
    )
    return name


def with_probabilities(policies: Policies, levels: Sequence[str] | None = None) -> Policies:
    """Read the probabilities, with a tariff's `levels` if they are given.

    The table gains the attribute's column. It is empty wherever the group is not certain, so that
    nothing can take a likely group for the true one.
    """
    spec = policies.spec
    if not spec.probability:
        return policies
    if len(spec.protected) != 1:
        raise InputError(
            "`probability` describes one protected attribute, but this tariff has "
            f"{listing(spec.protected) or 'none'}. Give each policy's own group."
        )
    with numbered(policies.positions):
        found = probabilities.read(policies.table, spec.probability)
    if levels is None:
        found = found.observed()
        levels = _in_stated_order(found.levels, spec)
    elif len(spec.probability) == 1 and len(levels) == 2:
        others = [level for level in levels if level != found.levels[1]]
        found = replace(found, levels=(others[0], found.levels[1]))
    found = _with_levels(found, tuple(levels))
    is_certain = found.matrix.max(axis=1, initial=0) == 1
    codes = np.where(is_certain, found.matrix.argmax(axis=1), -1)
    column = to_series(spec.source(spec.protected[0]), Factor(codes, found.levels))
    table = policies.table.with_columns(column.cast(pl.String))
    return replace(policies, table=table, probabilities=found)


def feature(policies: Policies) -> Category:
    """The attribute as a feature, with every level that some policy may have."""
    assert policies.probabilities is not None
    levels = policies.probabilities.levels
    return Category(name=policies.spec.protected[0], steps=Column(levels=levels), levels=levels)


def warn_of_true_group(found: Probabilities, rows: Rows, attribute: str) -> None:
    """Warn of an ordinary feature that has the groups' own levels, and agrees with them."""
    for name, values in rows.columns.items():
        is_other_category = name != attribute and isinstance(values, Factor)
        if not is_other_category or set(rows.factor(name).levels) != set(found.levels):
            continue
        codes = rows.factor(name).codes_in(found.levels)
        known = np.flatnonzero(codes >= 0)
        by_chance = found.matrix.mean(axis=0)[codes[known]].mean()
        if found.matrix[known, codes[known]].mean() - by_chance > _AGREEMENT * (1 - by_chance):
            warn(
                f"{name} looks like the group itself, but is fitted as an ordinary feature, so "
                "every premium reads it. Take it out of the formula, or give "
                f'`protected="{name}"` in place of `probability`.'
            )


def check_training_rows(found: Probabilities) -> None:
    """Refuse groups that the training rows cannot compare."""
    possible = found.observed().levels
    if len(possible) < max(len(found.levels), 2):
        raise InputError(
            "A fit needs two groups or more, each with a probability above 0 on some training "
            f"row, but those rows have only {listing(possible)}. Check `probability` and the split."
        )


def _in_stated_order(levels: tuple[str, ...], spec: Spec) -> list[str]:
    (name,) = spec.protected
    steps = spec.columns.get(name, Column())
    reference = steps.reference or levels[0]
    if steps.replace(reference=None, categorical=False) != Column() or reference not in levels:
        raise InputError(
            f"{name} is known only as probabilities, so columns.{name} can set just its reference, "
            f"to one of {listing(levels)}. To merge groups, add up their columns."
        )
    return [reference, *(level for level in levels if level != reference)]


def _with_levels(found: Probabilities, levels: tuple[str, ...]) -> Probabilities:
    """The same probabilities, with a column for each of these levels in turn."""
    found = found.observed()
    unknown = [level for level in found.levels if level not in levels]
    if unknown:
        raise InputError(
            f"`probability` names {listing(unknown)}, but this tariff's groups are "
            f"{listing(levels)}. Spell them as the tariff does."
        )
    matrix = np.zeros((len(found.matrix), len(levels)))
    matrix[:, [levels.index(level) for level in found.levels]] = found.matrix
    return Probabilities(levels, matrix)
