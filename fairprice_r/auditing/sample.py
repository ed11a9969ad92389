"""A sample of the audited policies, and what their ordinary features x predict.

The estimators need two conditional means: the propensity E[d | x], which is the probability of
each group, and E[y | x] for a log price y. Both are cross-fitted on two folds.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from fairprice_r.auditing.evidence import Evidence
from fairprice_r.expression.factor import Factor
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.cross_fitting import cross_fit

_SAMPLE_SIZE = 50_000
_LEAST_PER_GROUP = 2_500
_PROPENSITY_TREES = 40
_OUTCOME_TREES = 200
_BOOSTER = {
    "num_leaves": 12,
    "learning_rate": 0.15,
    "min_child_samples": 40,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
_KNOTS = 9
_RIDGE_PENALTY = 0.01


class Sample:
    """About 50,000 of the audited policies at most, in random order.

    Attributes:
        positions: Each sampled policy's place in the evidence.
        years: Its exposure.
        group: Its protected group.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.positions = _sampled_positions(evidence.group)
        self.size = len(self.positions)
        self.years = evidence.portfolio.years[self.positions]
        self.group = evidence.group[self.positions]

        rows = evidence.portfolio.rows.take(self.positions)
        columns: list[np.ndarray] = []
        self._categorical: list[int] = []
        for index, name in enumerate(evidence.ordinary.columns):
            values = rows[name]
            if isinstance(values, Factor):
                self._categorical.append(index)
                columns.append(values.codes)
            else:
                columns.append(values)
        # The unaware price is a function of x alone, and sums up how the features bear on risk.
        columns.append(np.log(evidence.prices["unaware"][self.positions]))
        self._features = np.column_stack(columns)

    @cached_property
    def propensity(self) -> Floats:
        """P(d | x), with a row for each group and a column for each policy.

        Each group's indicator is fitted by least squares, and the first group takes the remainder.
        So the values sum to 1, but one may lie a little outside 0 to 1.
        """
        propensity = np.empty((len(self.group.levels), self.size))
        for code in range(1, len(propensity)):
            indicator = (self.group.codes == code).astype(float)
            predict = partial(self._boosted, indicator, trees=_PROPENSITY_TREES)
            propensity[code] = cross_fit(predict, self.size)
        propensity[0] = 1 - propensity[1:].sum(axis=0)
        return propensity

    @cached_property
    def group_residual(self) -> Floats:
        """d - E[d | x], with a row for each policy and a column for each group."""
        indicators = np.eye(len(self.group.levels))[self.group.codes]
        return indicators - self.propensity.T

    def overlap(self, rows: np.ndarray) -> Floats:
        """For each group, about how many of its policies in a mask look like another group's.

        It is the sum over these policies of 1 - P(their own group | x), which is 0 where the
        features give the group away.
        """
        group = self.group[rows]
        return group.counts(self.group_residual[np.flatnonzero(rows), group.codes])

    def outcome_residual(self, log_price: Floats) -> Floats:
        """y - E[y | x], for the log price y of each sampled policy.

        Most prices are near a product of tables, which trees learn slowly where levels are many. So
        an additive fit goes first, and trees are fitted to its residuals.
        """
        from sklearn.linear_model import Ridge

        design = self._additive_design()

        def held_out_residual(training: np.ndarray, held_out: np.ndarray) -> Floats:
            additive = Ridge(alpha=_RIDGE_PENALTY, solver="lsqr", tol=1e-8)
            additive.fit(design[training], log_price[training])
            residual = log_price - additive.predict(design)
            boosted = self._boosted(residual, training, held_out, trees=_OUTCOME_TREES)
            return residual[held_out] - boosted

        return cross_fit(held_out_residual, self.size)

    def _additive_design(self) -> Any:
        """A sparse matrix: a constant, each category's indicators, and each number's spline."""
        from scipy import sparse
        from sklearn.preprocessing import OneHotEncoder

        blocks = [sparse.csr_matrix(np.ones((self.size, 1)))]
        for index, column in enumerate(self._features.T):
            if index in self._categorical:
                blocks.append(OneHotEncoder().fit_transform(column[:, None]))
                continue
            knots = np.unique(np.quantile(column, np.linspace(0, 1, _KNOTS)))
            if len(knots) > 1:
                linear_basis = [np.interp(column, knots, peak) for peak in np.eye(len(knots))]
                blocks.append(sparse.csr_matrix(np.column_stack(linear_basis)))
        return sparse.hstack(blocks, format="csr")

    def _boosted(
        self, target: Floats, training: np.ndarray, held_out: np.ndarray, *, trees: int
    ) -> Floats:
        """LightGBM's predictions for the held-out rows, from least squares on the training rows."""
        import lightgbm

        data = lightgbm.Dataset(
            self._features[training],
            target[training],
            weight=self.years[training],
            categorical_feature=self._categorical,
        )
        booster = lightgbm.train(_BOOSTER, data, trees)
        return np.asarray(booster.predict(self._features[held_out]))


def _sampled_positions(group: Factor) -> Integers:
    """A simple random sample, topped up so that a small group does not drop out of it."""
    shuffled = np.random.default_rng(0).permutation(len(group.codes))
    codes = group.codes[shuffled]
    is_sampled = np.arange(len(shuffled)) < _SAMPLE_SIZE
    for code in range(len(group.levels)):
        is_sampled[np.flatnonzero(codes == code)[:_LEAST_PER_GROUP]] = True
    return shuffled[is_sampled]
