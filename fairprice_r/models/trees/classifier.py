"""Learns P(d | x) by boosting, whichever learner fits the claims."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from fairprice_r import progress
from fairprice_r.data.membership import Membership
from fairprice_r.data.rows import Rows
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.syntax import Name, deparse
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models.cells import part_counts
from fairprice_r.models.feature_learner import Cells, Task, constant
from fairprice_r.models.trees.lightgbm import LightGBM
from fairprice_r.record import Floats
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.inputs import Input, matrix
from fairprice_r.scoring.model import AnyScorer

# A group with fewer members, or fewer outsiders, gets its overall share everywhere.
_FEWEST_ROWS = 10


def classify(
    rows: Rows,
    columns: Sequence[str],
    membership: Membership,
    exposure: Floats,
    are_cells: bool = False,
) -> Classifier:
    """Learn each group's propensity from `columns`, one group against all the others.

    Each fit minimises the exposure-weighted cross-entropy -m log p - (1 - m) log(1 - p), where m is
    a policy's weight in the group. So the groups may be known or only probable.
    """
    source_row = np.arange(rows.size)
    cells = None
    if are_cells:
        parts = part_counts(exposure)
        source_row = np.repeat(source_row, parts)
        rows = rows.take(source_row)
        exposure = (exposure / parts)[source_row]
        cells = Cells(len(parts), int(parts.max()), float(exposure.mean()))

    inputs = tuple(_input(rows, column) for column in columns)
    right_side = " + ".join(one.variable for one in inputs) or "1"
    formula = parse_formula(f"~ {right_side}")
    values = matrix(inputs, rows)
    weight = exposure / exposure.mean()
    # LightGBM's binary loss would read every probability above 0 as a 1.
    objective = "binary" if (membership.weights == 1).all() else "cross_entropy"

    # Of two groups, the second one's odds say everything.
    groups = [1] if membership.group_count == 2 else list(range(membership.group_count))
    odds = []
    for group in progress.track(groups, "Learning the groups from the features"):
        in_group = membership.column(group)[source_row]
        task = Task(formula, inputs, values, in_group, weight, objective, power=1.0, cells=cells)
        odds.append(_fit_odds(task))
    return Classifier(odds=tuple(odds))


def _input(rows: Rows, column: str) -> Input:
    """A gap, which only an imported model allows, is a level of its own or the lowest number."""
    name = variable = deparse(Name(column))
    values = rows[column]
    if not isinstance(values, Factor):
        if np.isnan(values).any():
            below_all = np.floor(np.nanmin(np.append(values, 0))) - 1
            variable = f"ifelse(is.na({name}), {below_all:.17g}, {name})"
        return Input(variable=variable)
    if (values.codes < 0).any():
        variable = f'ifelse(is.na({name}), "(missing)", as.character({name}))'
        values = cast(Factor, evaluate(variable, rows))
    return Input(variable=variable, levels=values.observed().levels)


def _fit_odds(task: Task) -> AnyScorer:
    """The odds of being in one group. The task's rate is each row's weight in that group."""
    members = task.rate.sum()
    outsiders = len(task.rate) - members
    if not task.inputs or min(members, outsiders) < _FEWEST_ROWS:
        return constant(task.mean / (1 - task.mean))
    if task.cells and task.cells.row_weight > 2:
        # Parts of many years each show the shares well, and holding some out only adds noise.
        learner = LightGBM(n_estimators=200, early_stopping=False, subsample=1.0)
    else:
        learner = LightGBM(n_estimators=1000, n_iter_no_change=20, subsample=1.0)
    with progress.shown_by(progress.silent):
        return learner.solve(task).scorer
