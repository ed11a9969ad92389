"""Estimates of how much a price owes to the group itself, and how much to proxies for it."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from fairprice_r.auditing.evidence import Evidence
from fairprice_r.data.rows import Factor
from fairprice_r.metrics.proxies import Projection
from fairprice_r.record import Floats

LEVEL = 0.99
# Smaller effects raise no alarm, however certain.
LEAST_DIRECT, LEAST_PROXY = 0.01, 0.005
_MOST_ROWS = 50_000
# Two folds that train on each other share their noise, so the usual 2.6 errors would be too few.
_TELLS_APART = 4.0


@dataclass(frozen=True)
class Effect:
    """How much more `group` pays than `other`, as a share."""

    group: str
    other: str
    size: float
    low: float
    high: float
    found: bool


def _margin(comparisons: int) -> float:
    return NormalDist().inv_cdf(1 - (1 - LEVEL) / 2 / comparisons)


def _gap(values: Floats, member: np.ndarray, w: Floats) -> tuple[float, float]:
    """The members' mean less the others', and its standard error."""
    means, variance = [], 0.0
    for side in (member, ~member):
        means.append(np.average(values[side], weights=w[side]))
        variance += np.sum((w[side] * (values[side] - means[-1])) ** 2) / w[side].sum() ** 2
    return float(means[0] - means[1]), float(np.sqrt(variance))


class Estimator:
    def __init__(self, evidence: Evidence, by_group: Floats) -> None:
        self.evidence, self.by_group, self.labels = evidence, by_group, evidence.group.levels
        order = np.random.default_rng(0).permutation(evidence.rows.size)
        codes, least = evidence.group.codes[order], _MOST_ROWS // 20
        wanted = np.arange(len(order)) < _MOST_ROWS
        for code in range(len(self.labels)):  # A small group must not drop out of the sample.
            wanted[np.flatnonzero(codes == code)[:least]] = True
        self.some = order[wanted]
        self.w, self.codes = evidence.years[self.some], codes[wanted]

    def expected(self, target: Floats, trees: int) -> Floats:
        """E[target | ordinary features], each half of the rows predicted from the other."""
        import lightgbm

        rows, names = self.evidence.rows.take(self.some), self.evidence.ordinary().columns
        columns = [v.codes if isinstance(v := rows[name], Factor) else v for name in names]
        values = np.column_stack([*columns, np.log(self.evidence.prices["unaware"][self.some])])
        levelled = [i for i, name in enumerate(names) if isinstance(rows[name], Factor)]
        params = {"num_leaves": 12, "learning_rate": 0.15, "min_child_samples": 40}
        params |= {"deterministic": True, "force_col_wise": True, "verbosity": -1}
        first, found = np.arange(len(target)) % 2 == 0, np.empty(len(target))
        for half in (first, ~first):
            data = lightgbm.Dataset(
                values[half], target[half], weight=self.w[half], categorical_feature=levelled
            )
            found[~half] = lightgbm.train(params, data, trees).predict(values[~half])
        return found

    @cached_property
    def chances(self) -> Floats:
        """P(d | x), a line per group."""
        lines = [self.expected(1.0 * (self.codes == c), 40) for c in range(1, len(self.labels))]
        return np.array([1 - np.sum(lines, axis=0), *lines])

    def direct(self, price: Floats) -> tuple[Effect, Floats]:
        """The widest gap between groups alike in all features, and the price without the gaps.

        What the features leave of the log price is regressed on what they leave of the groups.
        """
        logs, count = np.log(price[self.some]), len(self.labels)
        rest = logs - self.expected(logs, 200)
        design = (np.eye(count)[self.codes] - self.chances.T)[:, 1:]
        inverse = np.linalg.pinv((design.T * self.w) @ design)
        effects = inverse @ design.T @ (self.w * rest)
        scores = design * (self.w * (rest - design @ effects))[:, None] @ inverse
        effects, scores = np.append(0, effects), np.pad(scores, ((0, 0), (1, 0)))
        top, *_, bottom = np.argsort(-effects, kind="stable")
        margin = _margin(count * (count - 1) // 2) * np.linalg.norm(
            scores[:, top] - scores[:, bottom]
        )
        size, low, high = np.expm1(effects[top] - effects[bottom] + np.array([0, -margin, margin]))
        found = bool(low > 0 and size >= LEAST_DIRECT)
        blind = price / np.exp(effects[self.evidence.group.codes]) if found else price
        return Effect(self.labels[top], self.labels[bottom], size, low, high, found), blind

    def proxy(self, price: Floats) -> Effect:
        """The group on which the part of the price that no proxy-free price explains falls most."""
        w, codes, count = self.evidence.years, self.evidence.group.codes, len(self.labels)
        (rest,) = Projection({"": price}, self.by_group, w, bounded=False).residuals(w)
        mean = np.average(price, weights=w)
        rest = rest * np.sqrt(np.average((price - mean) ** 2, weights=w)) / mean
        gaps = [_gap(rest, codes == code, w) for code in range(count)]
        code = int(np.argmax([gap for gap, _ in gaps]))
        (size, error), member = gaps[code], self.codes == code
        separation, noise = _gap(self.chances[code], member, self.w)
        # An error in the group's own effect passes into the benchmark's other features, as far as
        # they tell the groups apart.
        error = np.hypot(error, separation * self._error_of_effect(member - self.chances[code]))
        low, high = size + np.array([-error, error]) * _margin(count if count > 2 else 1)
        found = bool(low > 0 and size >= LEAST_PROXY and separation > _TELLS_APART * noise)
        other = self.labels[1 - code] if count == 2 else "the other groups"
        return Effect(self.labels[code], other, size, low, high, found)

    def _error_of_effect(self, surprise: Floats) -> float:
        """The standard error of a group's own effect on log claims, at the size of the fit."""
        evidence = self.evidence
        if evidence.actual is None:
            return 0.0
        fitted = evidence.prices["best_estimate"][self.some]
        scores = self.w * (evidence.actual[self.some] - fitted) * surprise
        error = np.linalg.norm(scores) / ((self.w * fitted) @ surprise**2 + 1e-300)
        return float(error * np.sqrt(self.w.sum() / evidence.contents.provenance.years))
