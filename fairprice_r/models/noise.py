"""How noisy a task's rates are, so that defaults suit counts and money, few rows and many."""

import numpy as np

from fairprice_r.models.feature_learner import Task


def dispersion(task: Task) -> float:
    """The variance's free factor, about the portfolio's mean: near 1 for claim counts.

    It is a ratio of sums, because one claim on a day's cover would swamp Pearson's mean of ratios.
    """
    mean = task.mean
    squares = np.sum((task.weight * (task.rate / mean - 1)) ** 2)
    return float(max(squares / task.weight.sum(), 1e-12) * mean ** (2 - task.power))


def credible_rows(task: Task) -> int:
    """How many average rows give a rate with a standard error of 20%; at most a tenth of all."""
    rows = dispersion(task) / (task.mean ** (2 - task.power) * task.weight.mean() * 0.2**2)
    return int(max(1, min(max(rows, 5), len(task.rate) / 10)))


def leaf_rows(task: Task, given: int | None) -> int:
    """The fewest rows in a leaf: as many of the user's as are `given`, or else credible ones."""
    return task.leaf_rows(given) if given else credible_rows(task)
