"""Tariff cells divided into parts that behave like policies.

Learners count, draw and hold out rows. A cell is the sum of many policies, so holding it out hides
a whole class of risk, and a leaf of 50 rows may be more than the table has.
"""

from dataclasses import replace

import numpy as np

from fairprice_r.formula.formula import Formula
from fairprice_r.models.margins import are_counts, margins
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers

_MOST_PARTS = 20_000
_MOST_PARTS_OF_A_CELL = 250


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
    if are_counts(training, power):
        claims = training.total
    else:
        # Too much noise would hide real differences, so where in doubt the tails are light.
        claims = training.weight / margins(formula, training, power, prior=0.1).variance
    random = np.random.default_rng(seed)
    totals = []
    for total, worth, count in zip(training.total, claims, parts, strict=True):
        if power == 2:
            # The Gamma deviance has no value at 0, which a small shape can reach by underflow.
            shares = np.maximum(random.dirichlet(np.full(count, worth / count)), 1e-6 / count)
        else:
            shares = random.multinomial(max(round(worth), 1), np.full(count, 1 / count))
        totals.append(shares * (total / shares.sum()))
    cell = np.repeat(np.arange(len(parts)), parts)
    weight = (training.weight / parts)[cell]
    return replace(training.take(cell), total=np.concatenate(totals), weight=weight)
