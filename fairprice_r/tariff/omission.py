"""The rows that R leaves out of a fit: those outside `subset`, and those with a missing value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fairprice_r.data import cells, features
from fairprice_r.data.features import Feature
from fairprice_r.data.problems import Problem, row_name
from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.variables import columns_of
from fairprice_r.tariff import selection
from fairprice_r.tariff.policies import Policies
from fairprice_r.tariff.spec import Spec


def removed_columns(spec: Spec) -> list[str]:
    """Those that only a minus sign names, which R's model frame holds all the same."""
    if not spec.as_in_r:
        return []
    removed = [variable for formula in spec.formulas for variable in formula.removed]
    return [column for variable in removed for column in columns_of(variable)]


def kept_rows(
    policies: Policies, learnt: Sequence[Feature], problems: Sequence[Problem]
) -> np.ndarray:
    """Which rows stay. `problems` are those of the exposure, the weights and the left side."""
    spec = policies.spec
    kept = np.ones(len(policies), dtype=bool)
    if spec.subset is not None and len(policies):
        kept = selection.meets(spec.subset, policies.table, "subset", as_in_r=spec.as_in_r)
        if not kept.any():
            raise InputError(f"No row meets the subset {spec.subset}. Loosen it.")
    if not spec.as_in_r or spec.na_action == "fail":
        return kept

    gaps = {name: rows & kept for name, rows in _gaps(policies, learnt, problems).items()}
    lacking = [name for name, rows in gaps.items() if rows.any()]
    if not lacking:
        return kept
    is_incomplete = np.any([gaps[name] for name in lacking], axis=0)
    if is_incomplete[kept].all():
        raise InputError(f"Every row lacks a value for one of {listing(lacking)}. Check them.")
    first = row_name(policies.positions[is_incomplete][0])
    warn(
        f"As R does, this leaves out {counted(int(is_incomplete.sum()))} with no value for "
        f"{listing(lacking)} (the first is {first})."
    )
    return kept & ~is_incomplete


def _gaps(
    policies: Policies, learnt: Sequence[Feature], problems: Sequence[Problem]
) -> dict[str, np.ndarray]:
    """For each variable of R's model frame, the rows on which it is NA."""
    spec = policies.spec
    formula = spec.formulas[0]
    size = len(policies)
    gaps: dict[str, np.ndarray] = {}
    in_frame = {spec.weights, *(formula.left.variables if formula.left else ())}
    for problem in problems:
        if problem.fault == "is missing" and problem.column in in_frame:
            gaps[problem.column] = _mask(problem, size)

    rows, found = features.prepare(learnt, policies.table, "the portfolio")
    # A cell that holds something wrong is no gap: it is refused later.
    is_wrong = np.zeros(size, dtype=bool)
    for problem in found:
        if problem.fault != "is missing":
            is_wrong[problem.positions] = True
    variables = list(formula.offsets)
    if spec.na_action == "omit":
        variables += formula.variables
        for variable in formula.removed:
            if all(cells.has(policies.table, name) for name in columns_of(variable)):
                condition = f"is.na({variable})"
                gaps[variable] = selection.meets(condition, policies.table, "fit", as_in_r=True)
    for variable in variables:
        if set(columns_of(variable)) <= rows.columns.keys():
            values = evaluate(variable, rows)
            is_na = values.codes < 0 if isinstance(values, Factor) else np.isnan(values)
            gaps[variable] = is_na & ~is_wrong
    return gaps


def _mask(problem: Problem, size: int) -> np.ndarray:
    mask = np.zeros(size, dtype=bool)
    mask[problem.positions] = True
    return mask


def among(problems: Sequence[Problem], kept: np.ndarray) -> list[Problem]:
    """The problems of the rows that stay, numbered among those."""
    new_position = np.cumsum(kept) - 1
    remaining = []
    for problem in problems:
        stays = kept[problem.positions]
        if stays.any():
            values = None if problem.values is None else problem.values.filter(stays)
            positions = new_position[problem.positions[stays]]
            remaining.append(replace(problem, positions=positions, values=values))
    return remaining


def allowing_gaps(learnt: Sequence[Feature], policies: Policies) -> list[Feature]:
    """Mark the features whose empty cells the model takes: by a branch, or a term with is.na()."""
    spec = policies.spec
    if not spec.as_in_r or spec.na_action == "fail":
        return list(learnt)
    formula = spec.formulas[0]
    if spec.na_action == "pass":
        allowed = set(formula.columns) - set(formula.offset_columns)
    else:
        _, found = features.prepare(learnt, policies.table, "the portfolio")
        lacking = {problem.column for problem in found if problem.fault == "is missing"}
        read = {*formula.columns, *formula.offset_columns}
        allowed = {f.name for f in learnt if f.source in lacking and f.name in read}
    allowed -= set(spec.protected)
    return [f.replace(may_be_missing=True) if f.name in allowed else f for f in learnt]
