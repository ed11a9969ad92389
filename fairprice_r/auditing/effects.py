"""Estimates of how much a price owes to the group itself, and how much to proxies for it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from statistics import NormalDist

import numpy as np

from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.sample import Sample
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats

LEVEL = 0.99
# Smaller effects raise no alarm, however certain.
LEAST_DIRECT, LEAST_LOCAL, LEAST_PROXY = 0.01, 0.03, 0.005
# Two folds that train on each other share their noise, which can double a variance.
_SHARED_NOISE, _TELLS_APART = np.sqrt(2), 4.0
# About this many of a group's policies must look like another group's, for a comparison.
_LEAST_OVERLAP, _LEAST_LOCAL_OVERLAP = 5, 25


@dataclass(frozen=True)
class Effect:
    """How much more `group` pays than `other`, as a share."""

    group: str
    other: str
    size: float
    low: float
    high: float
    found: bool
    among: str | None = None
    """The policies that it holds for, if not all."""


def _margin(groups: int, searches: int = 1) -> float:
    return NormalDist().inv_cdf(1 - (1 - LEVEL) / (groups * (groups - 1) * searches))


def _pairs(sizes: Floats) -> Iterable[tuple[int, int]]:
    """Every two groups, the higher first."""
    return combinations(np.argsort(-sizes, kind="stable").tolist(), 2)


def _clearest(effects: list[Effect]) -> Effect:
    """The widest gap may be a small group's noise, and must not hide one that is certain."""
    return max(effects, key=lambda e: (e.found, e.low if e.found else e.size))


def _mean(values: Floats, w: Floats) -> tuple[float, float]:
    """With its standard error."""
    mean = np.average(values, weights=w)
    return float(mean), float(np.linalg.norm(w * (values - mean)) / w.sum())


class Estimator:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.labels, self.sample = evidence, evidence.group.levels, Sample(evidence)

    def direct(self, price: Floats) -> tuple[Effect, Floats]:
        """The clearest gap between groups alike in all features, and the price without the gaps.

        What the features leave of the log price is regressed on what they leave of the groups: on
        all policies, and then on parts of them, as effects can cancel.
        """
        sample, everyone = self.sample, np.ones(len(self.sample.some), dtype=bool)
        logs, effects = np.log(price[sample.some]), np.zeros(len(self.labels))
        # Noise in the groups' chances shrinks an effect, so what was found goes out for a refit.
        for _ in range(3):
            rest = sample.unexplained(logs - effects[sample.codes]) + sample.surprises @ effects
            before, (gaps, effects) = effects, self._gaps(rest, everyone, _LEAST_OVERLAP, 1)
            if not any(gap.found for gap in gaps) or np.ptp(effects - before) < 1e-3:
                break
        if not gaps:
            return Effect(self.labels[0], self.labels[1], np.nan, -np.inf, np.inf, False), price
        if (overall := _clearest(gaps)).found:
            return overall, price / np.exp(effects[self.evidence.group.codes])
        parts = dict(self._parts())
        local = [
            replace(gap, among=name)
            for name, rows in parts.items()
            for gap in self._gaps(rest, rows, _LEAST_LOCAL_OVERLAP, len(parts))[0]
            if gap.low >= LEAST_LOCAL
        ]
        return _clearest([overall, *local]), price

    def _parts(self) -> Iterator[tuple[str, np.ndarray]]:
        for column in self.evidence.ordinary[self.sample.some]:
            cell = pooling.of(column.name, column, self.sample.w, 10)
            for code, level in enumerate(cell.levels):
                yield f"{column.name} {level}", cell.codes == code

    def _gaps(
        self, rest: Floats, rows: np.ndarray, overlap: int, searches: int
    ) -> tuple[list[Effect], Floats]:
        """For the groups that can be compared on these rows; and each group's log effect."""
        sample, count = self.sample, len(self.labels)
        surprises, w, rest = sample.surprises[rows], sample.w[rows], rest[rows]
        own = surprises[np.arange(len(w)), sample.codes[rows]]
        comparable = np.bincount(sample.codes[rows], own, count) >= overlap
        design = surprises[:, 1:]
        inverse = np.linalg.pinv((design.T * w) @ design)
        effects = inverse @ design.T @ (w * rest)
        scores = design * (w * (rest - design @ effects))[:, None] @ inverse
        effects, spread = np.append(0, effects), np.pad(scores.T @ scores, (1, 0))
        gaps = []
        for a, b in (pair for pair in _pairs(effects) if comparable[list(pair)].all()):
            error = np.sqrt(max(spread[a, a] + spread[b, b] - 2 * spread[a, b], 0))
            margin = _margin(count, searches) * _SHARED_NOISE * error
            size, low, high = np.expm1(effects[a] - effects[b] + np.array([0, -margin, margin]))
            found = bool(low > 0 and size >= LEAST_DIRECT)
            gaps.append(Effect(self.labels[a], self.labels[b], size, low, high, found))
        return gaps, effects

    def proxy(self, rest: Floats, foreign: bool) -> Effect:
        """The clearest gap between groups in a price's departure from a proxy-free one."""
        w, codes, count = self.evidence.years, self.evidence.group.codes, len(self.labels)
        means, errors = np.array([_mean(rest[codes == c], w[codes == c]) for c in range(count)]).T
        gaps = []
        for a, b in _pairs(means):
            shared, alone, apart = self._separations[min(a, b), max(a, b)]
            inherited = alone if foreign else shared
            size = means[a] - means[b]
            margin = _margin(count) * np.linalg.norm([errors[a], errors[b], inherited])
            found = bool(size > margin and size >= LEAST_PROXY and apart)
            ends = size - margin, size + margin
            gaps.append(Effect(self.labels[a], self.labels[b], size, *ends, found))
        return _clearest(gaps)

    @cached_property
    def _separations(self) -> dict[tuple[int, int], tuple[float, float, bool]]:
        """For two groups, the benchmark's error in their gap, and if features tell them apart.

        An error in the groups' own effects passes into the benchmark's other features, as far as
        these predict the groups. The tariff's own premiums share some of that error, and a price
        from elsewhere none: the first figure is for those, and the second for this.
        """
        sample, spread, found = self.sample, self._spread_of_effects(), {}
        members = [sample.codes == code for code in range(len(self.labels))]
        chances, w = [sample.chances[:, m] for m in members], [sample.w[m] for m in members]
        typical = [p @ own / own.sum() for p, own in zip(chances, w, strict=True)]
        for a, b in combinations(range(len(members)), 2):
            one, other = (_mean(chances[c][a] - chances[c][b], w[c]) for c in (a, b))
            apart = one[0] - other[0] > _TELLS_APART * np.hypot(one[1], other[1])
            shift = (typical[a] - typical[b])[1:]
            contrast = np.subtract(*np.eye(len(members))[[a, b], 1:])
            shared, own = (np.sqrt(max(v @ spread @ v, 0)) for v in (shift, contrast))
            found[a, b] = float(shared), float(np.sqrt(shared * own)), bool(apart)
        return found

    def _spread_of_effects(self) -> Floats:
        """The covariance of the groups' own effects on log claims, at the size of the fit."""
        evidence, some, w = self.evidence, self.sample.some, self.sample.w
        facts, design = evidence.contents.provenance, self.sample.surprises[:, 1:]
        fitted = evidence.prices["best_estimate"][some]
        parts = evidence.contents.models["best_estimate"].parts
        if evidence.actual is not None:
            fitted = evidence.at_total_of(evidence.actual)["best_estimate"][some]
            squares = (w * (evidence.actual[some] - fitted)) ** 2
        elif "frequency" in parts:  # Poisson counts, and amounts as wide as an exponential's.
            counts = parts["frequency"].rate(evidence.rows.take(some))
            squares = w * fitted**2 / counts * (2 if "severity" in parts else 1)
        else:
            squares = np.zeros(len(w))
        inverse = np.linalg.pinv((design.T * (w * fitted)) @ design)
        known = facts.years * (1 - facts.imputed_rows / facts.training_rows)
        return inverse @ ((design.T * squares) @ design) @ inverse * (w.sum() / known)
