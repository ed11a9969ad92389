"""The chance that a policy is in each protected group, given its other features."""

from functools import reduce

import numpy as np

from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.record import Floats, Record
from fairprice_r.scoring.model import AnyScorer


class Classifier(Record):
    odds: tuple[AnyScorer, ...]
    """For each group, the odds of being in it, as a rate. With two, only the second's."""

    @property
    def columns(self) -> frozenset[str]:
        return frozenset().union(*(scorer.columns for scorer in self.odds))

    def propensities(self, rows: Rows) -> Floats:
        """P(d | x), a line per group."""
        odds = [scorer.rate(rows) for scorer in self.odds]
        chances = (
            [odd / (1 + odd) for odd in odds] if len(odds) > 1 else [np.ones(rows.size), *odds]
        )
        return np.array(chances) / reduce(np.add, chances)

    def problems(self, rows: Rows) -> list[Problem]:
        return self.odds[0].problems(rows)
