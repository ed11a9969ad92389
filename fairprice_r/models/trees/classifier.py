"""Learns P(d | x) by boosting, whichever learner fits the claims."""

from collections.abc import Sequence

import numpy as np

from fairprice_r import progress
from fairprice_r.data.membership import Membership
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models.cells import part_counts
from fairprice_r.models.feature_learner import Cells, Task, constant
from fairprice_r.models.trees.lightgbm import LightGBM
from fairprice_r.record import Floats
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.inputs import Input, matrix

# A group with fewer rows gets its overall share everywhere.
_FEWEST = 10


def classify(
    rows: Rows,
    columns: Sequence[str],
    membership: Membership,
    weights: Floats,
    are_cells: bool = False,
) -> Classifier:
    """Each group against the rest, by the logistic loss, with early stopping."""
    group = membership.codes()
    origin = None
    if are_cells:
        parts = part_counts(weights)
        cell = np.repeat(np.arange(rows.size), parts)
        rows = rows.take(cell)
        group = group[cell]
        weights = (weights / parts)[cell]
        origin = Cells(len(parts), int(parts.max()), float(weights.mean()))
    inputs = tuple(
        Input(
            variable=deparse(Name(name)),
            levels=values.observed().levels if isinstance(values := rows[name], Factor) else None,
        )
        for name in columns
    )
    formula = parse_formula("~ " + (" + ".join(one.variable for one in inputs) or "1"))
    values, count, odds = matrix(inputs, rows), group.max() + 1, []
    learner = LightGBM(n_estimators=1000, n_iter_no_change=20, subsample=1.0)
    if origin and origin.row_weight > 2:
        # Parts of many years each show the shares well, and holding some out only adds noise.
        learner = LightGBM(n_estimators=200, early_stopping=False, subsample=1.0)
    codes = range(int(count == 2), count)
    for code in progress.track(codes, "Learning the groups from the features"):
        member = (group == code).astype(float)
        task = Task(
            formula, inputs, values, member, weights / weights.mean(), "binary", 1.0, origin
        )
        if inputs and _FEWEST <= member.sum() <= len(member) - _FEWEST:
            with progress.shown_by(progress.silent):
                odds.append(learner.solve(task).scorer)
        else:
            odds.append(constant(task.mean / (1 - task.mean)))
    return Classifier(odds=tuple(odds))
