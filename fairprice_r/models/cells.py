"""Tariff cells divided into parts that behave like policies.

Learners count, draw and hold out rows. A cell is the sum of many policies, so holding it out hides
a whole class of risk, and a leaf of 50 rows may be more than the table has.
"""

from dataclasses import replace

import numpy as np

from fairprice_r.formula.formula import Formula
from fairprice_r.models.margins import are_counts, fit_margins
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers

_MOST_PARTS = 20_000
_MOST_PARTS_OF_A_CELL = 250
# Too much noise would hide real differences, so where in doubt the claims' tails are light.
_LIGHT_TAILS = 0.1
# The Gamma deviance has no value at 0, which a small shape can reach by underflow. So a part gets
# at least this much of an equal share.
_LEAST_SHARE = 1e-6


def part_counts(weight: Floats) -> Integers:
    """One part for each year of a cell (for severity, each claim), within limits for speed."""
    most = np.clip(_MOST_PARTS // len(weight), 1, _MOST_PARTS_OF_A_CELL)
    return np.clip(weight, 1, most).astype(np.intp)


def divide(
    formula: Formula, training: Training, parts: Integers, power: float, seed: int
) -> Training:
    """Split each row into equal exposures, and deal its total out among them at random.

    Given their sum, Poisson counts are multinomial and Gamma amounts are Dirichlet, so the parts
    are as independent and as noisy as the policies were. A Tweedie amount is dealt out as claims
    of equal size, as many as give its variance. Each cell keeps its exposure and its total.
    """
    claims = _equivalent_claims(formula, training, power)
    random = np.random.default_rng(seed)
    totals = []
    shares: np.ndarray
    for cell_total, cell_claims, count in zip(training.total, claims, parts, strict=True):
        if power == 2:
            shares = random.dirichlet(np.full(count, cell_claims / count))
            shares = np.maximum(shares, _LEAST_SHARE / count)
        else:
            shares = random.multinomial(max(round(cell_claims), 1), np.full(count, 1 / count))
        totals.append(shares * (cell_total / shares.sum()))
    cell_of_part = np.repeat(np.arange(len(parts)), parts)
    weight = (training.weight / parts)[cell_of_part]
    return replace(training.take(cell_of_part), total=np.concatenate(totals), weight=weight)


def _equivalent_claims(formula: Formula, training: Training, power: float) -> Floats:
    """For each cell, the Poisson count that is as noisy as its total: 1 / CV²."""
    if are_counts(training, power):
        return training.total
    return training.weight / fit_margins(formula, training, power, prior=_LIGHT_TAILS).variance
