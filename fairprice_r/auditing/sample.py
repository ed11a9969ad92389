"""A sample of the audited policies, on which the direct effects of prices are estimated.

A price has no noise, unlike claims, so a sample gives its effects precisely enough.
"""

from functools import cached_property

import numpy as np

from fairprice_r.auditing.evidence import Evidence
from fairprice_r.data.probabilities import Probabilities, as_matrix
from fairprice_r.expression.factor import Factor
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.identification import left_out, probabilities_vary
from fairprice_r.stats.nuisance import Nuisances

SAMPLE_SIZE = 50_000
_LEAST_PER_GROUP = 2_500


class Sample:
    """About 50,000 of the audited policies at most, in random order.

    Attributes:
        positions: Each sampled policy's place in the evidence.
        years: Its exposure.
        group: Its protected group, or its probabilities.
        membership: The same, with a column for each group.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.positions = _sampled_positions(evidence.group)
        self.size = len(self.positions)
        self.years = evidence.portfolio.years[self.positions]
        self.group = evidence.group[self.positions]
        self.membership = as_matrix(self.group)

        rows = evidence.rows.take(self.positions)
        features = {name: rows[name] for name in evidence.feature_names}
        # The unaware price is a function of x alone, and sums up how the features bear on risk.
        blind_price = evidence.prices.get("unaware", evidence.prices["discrimination_free"])
        features[""] = np.log(blind_price[self.positions])
        self._nuisances = Nuisances(features, self.years)

    @cached_property
    def group_residual(self) -> Floats:
        """d - E[d | x], with a row for each policy and a column for each group."""
        return self.membership - self._nuisances.propensity(self.group)

    def overlap(self, rows: np.ndarray) -> Floats:
        """For each group, about how many of its policies in a mask look like another group's.

        It is the sum over these policies of 1 - P(their own group | x), which is 0 where the
        features give the group away. For probabilities it is their sum of squares given x, which
        is as much information. But it is 0 if they barely vary given x, since what is left of them
        is then mostly the error of the fit.
        """
        membership = self.membership[rows]
        residual = self.group_residual[rows]
        if isinstance(self.group, Factor):
            return (membership * residual).sum(axis=0)
        features = {name: values[rows] for name, values in self._nuisances.features.items()}
        years = self.years[rows]
        varies = probabilities_vary(membership, membership - residual, features, years)
        squares = (residual**2).sum(axis=0)
        _, flat_groups = left_out(varies, years @ membership)
        squares[flat_groups] = 0
        return squares

    def outcome_residual(self, log_price: Floats) -> Floats:
        """y - E[y | x], for the log price y of each sampled policy."""
        return log_price - self._nuisances.mean(log_price)


def _sampled_positions(group: Factor | Probabilities) -> Integers:
    """A simple random sample, topped up so that a small group does not drop out of it."""
    membership = as_matrix(group)
    shuffled = np.random.default_rng(0).permutation(len(membership))
    is_sampled = np.arange(len(shuffled)) < SAMPLE_SIZE
    for column in membership.T:
        is_likely = column[shuffled] > column.max() / 2
        is_sampled[np.flatnonzero(is_likely)[:_LEAST_PER_GROUP]] = True
    return shuffled[is_sampled]
