"""A sample of the audited policies, and what their ordinary features predict."""

from functools import cached_property

import numpy as np

from fairprice_r.auditing.evidence import Evidence
from fairprice_r.expression.factor import Factor
from fairprice_r.record import Floats

_MOST_ROWS = 50_000


class Sample:
    """Each half of the rows is predicted from the other."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.labels = evidence, evidence.group.levels
        order = np.random.default_rng(0).permutation(evidence.rows.size)
        codes, least = evidence.group.codes[order], _MOST_ROWS // 20
        wanted = np.arange(len(order)) < _MOST_ROWS
        for code in range(len(self.labels)):  # A small group must not drop out of the sample.
            wanted[np.flatnonzero(codes == code)[:least]] = True
        self.some = order[wanted]
        self.w, self.codes = evidence.years[self.some], codes[wanted]
        rows, first = evidence.rows.take(self.some), np.arange(len(self.some)) % 2 == 0
        columns = [rows[name] for name in evidence.ordinary.columns]
        self.halves = (first, ~first)
        self.levelled = [i for i, values in enumerate(columns) if isinstance(values, Factor)]
        self.values = np.column_stack(
            [v.codes if isinstance(v, Factor) else v for v in columns]
            + [np.log(evidence.prices["unaware"][self.some])]
        )

    def _boosted(self, target: Floats, half: np.ndarray, trees: int) -> Floats:
        import lightgbm

        params = {"num_leaves": 12, "learning_rate": 0.15, "min_child_samples": 40}
        params |= {"deterministic": True, "force_col_wise": True, "verbosity": -1}
        data = lightgbm.Dataset(
            self.values[half], target[half], weight=self.w[half], categorical_feature=self.levelled
        )
        return np.asarray(lightgbm.train(params, data, trees).predict(self.values[~half]))

    @cached_property
    def chances(self) -> Floats:
        """P(d | x), a line per group."""
        lines = np.empty((len(self.labels), len(self.w)))
        for code in range(1, len(lines)):
            for half in self.halves:
                lines[code, ~half] = self._boosted(1.0 * (self.codes == code), half, 40)
        lines[0] = 1 - lines[1:].sum(axis=0)
        return lines

    @cached_property
    def surprises(self) -> Floats:
        """What the features leave of each row's membership of each group."""
        return np.eye(len(self.labels))[self.codes] - self.chances.T

    def unexplained(self, logs: Floats) -> Floats:
        """What the features leave of a log price.

        Most prices are near a product of tables, which trees learn slowly where levels are many. So
        an additive fit goes first, and the trees take the rest.
        """
        from scipy import sparse
        from sklearn.linear_model import Ridge
        from sklearn.preprocessing import OneHotEncoder

        blocks = []
        for i, column in enumerate(self.values.T):
            if i in self.levelled:
                blocks.append(OneHotEncoder().fit_transform(column[:, None]))
            elif len(knots := np.unique(np.quantile(column, np.linspace(0, 1, 9)))) > 1:
                hats = [np.interp(column, knots, one) for one in np.eye(len(knots))]
                blocks.append(sparse.csr_matrix(np.column_stack(hats)))
        design = sparse.hstack([sparse.csr_matrix(np.ones((len(logs), 1))), *blocks], format="csr")
        rest = np.empty(len(logs))
        for half in self.halves:
            fit = Ridge(alpha=0.01, solver="lsqr", tol=1e-8).fit(design[half], logs[half])
            left = logs - fit.predict(design)
            rest[~half] = left[~half] - self._boosted(left, half, 200)
        return rest
