"""How noisy a task's rates are, so that defaults suit counts and money, few rows and many."""

import numpy as np

from fairprice_r.models.feature_learner import Task

# A leaf is credible if its rate's relative standard error is this.
_CREDIBLE_ERROR = 0.2
_FEWEST_ROWS = 5
# However noisy the rates, there is room for this many credible leaves.
_FEWEST_LEAVES = 10
_LEAST_VARIANCE = 1e-12


def dispersion(task: Task) -> float:
    """The phi of Var(rate) = phi m^p / w, about the portfolio's mean m: near 1 for claim counts.

        phi = m^(2 - p) * sum of (w (rate / m - 1))² / sum of w

    It divides sums, because one claim on a day's cover would swamp Pearson's mean over rows.
    """
    mean = task.mean
    squares = np.sum((task.weight * (task.rate / mean - 1)) ** 2)
    relative_variance = max(squares / task.weight.sum(), _LEAST_VARIANCE)
    return float(relative_variance * mean ** (2 - task.power))


def credible_rows(task: Task) -> int:
    """How many average rows give a rate with a standard error of 20%; at most a tenth of all."""
    information_per_row = task.mean ** (2 - task.power) * task.weight.mean()
    rows = dispersion(task) / (information_per_row * _CREDIBLE_ERROR**2)
    rows = max(rows, _FEWEST_ROWS)
    rows = min(rows, len(task.rate) / _FEWEST_LEAVES)
    return int(max(1, rows))


def leaf_rows(task: Task, given: int | None) -> int:
    """The fewest rows in a leaf: as many of the user's as are `given`, or else credible ones."""
    return task.leaf_rows(given) if given else credible_rows(task)
