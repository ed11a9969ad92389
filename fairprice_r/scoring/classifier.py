"""The chance that a policy is in each protected group, given its other features."""

from functools import reduce

import numpy as np

from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.record import Floats, Record
from fairprice_r.scoring.model import AnyScorer


class Classifier(Record):
    """One model for each group against all the others, scaled so that the chances sum to 1."""

    odds: tuple[AnyScorer, ...]
    """For each group, the odds of being in it, as a rate. With two, only the second's."""

    @property
    def columns(self) -> frozenset[str]:
        return frozenset().union(*(scorer.columns for scorer in self.odds))

    def propensities(self, rows: Rows) -> Floats:
        """P(d | x), a line per group."""
        all_odds = [scorer.rate(rows) for scorer in self.odds]
        if len(all_odds) == 1:
            unscaled = [np.ones(rows.size), all_odds[0]]
        else:
            unscaled = [odds / (1 + odds) for odds in all_odds]
        # Added one by one, so that the order of the sum does not depend on the batch's shape.
        return np.array(unscaled) / reduce(np.add, unscaled)

    def problems(self, rows: Rows) -> list[Problem]:
        return self.odds[0].problems(rows)
