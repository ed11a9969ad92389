"""What is tried, and which candidate wins. Every choice here rests on the training rows alone.

1. The baseline is blended with each fairer premium, and each feature is dropped and coarsened.
2. The changes that lower the measure most cheaply are combined, one more at a time.
3. The best set of changes is blended too, if it leaves any disparity.
4. If a price may read the group, features are repaired.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fairprice_r import progress
from fairprice_r.auditing.alternatives import changes
from fairprice_r.auditing.alternatives.candidate import Candidate
from fairprice_r.auditing.alternatives.changes import Change
from fairprice_r.auditing.alternatives.comparison import ROUNDING, Figures
from fairprice_r.auditing.alternatives.trials import Trials
from fairprice_r.data.features import Category, Feature
from fairprice_r.errors import FairpriceError
from fairprice_r.fairness import PREMIUMS

KINDS = ("drop", "coarsen", "blend", "repair")
"""From the simplest to explain and to run."""
_BLEND_SHARES = (0.25, 0.5, 0.75, 1.0)
_REPAIR_STRENGTHS = (0.5, 1.0)
_MOST_COMBINED = 4
_LONGEST_NAME = 100


@dataclass(frozen=True)
class Tried:
    """A candidate and its figures. It has none if it failed."""

    candidate: Candidate
    in_training: Figures | None = None
    held_out: Figures | None = None
    """Kept for the outcome. The search never reads it."""
    note: str | None = None


class Search:
    def __init__(self, trials: Trials, baseline: Candidate, tolerance: float) -> None:
        self.trials = trials
        self.baseline = baseline
        self.tolerance = tolerance
        self.held_out_rows = trials.is_compared & trials.portfolio.held_out
        self.training_rows = trials.is_compared & ~trials.portfolio.held_out
        self.on_held_out = trials.comparison(self.held_out_rows)
        self.on_training = trials.comparison(self.training_rows)
        self.tried: list[Tried] = []
        self._try(baseline)

    def run(self, features: Sequence[Feature], kinds: Collection[str], targets: list[str]) -> None:
        """Try changes of these kinds to these features. `targets` are the premiums to blend in."""
        self._try_all(self._blends(self.baseline, targets), "Blending premiums")
        single = list(self._changes(features, kinds))
        candidates = [self._changed([change]) for change in single]
        results = self._try_all(candidates, "Changing one feature at a time")
        useful = _cheapest_first(single, results)[:_MOST_COMBINED]
        combined = [self._changed(useful[:count]) for count in range(2, len(useful) + 1)]
        self._try_all(combined, "Combining changes")

        refitted = [one for one in self.tried if one.candidate.kind not in ("baseline", "blend")]
        best = self._best(refitted)
        # With no disparity left, blends would be near copies that only widen the others' intervals.
        if best and best.in_training and best.in_training.disparity.interval()[0] > ROUNDING:
            self._try_all(self._blends(best.candidate, targets), "Blending the best")

    def repair(self, features: Sequence[Feature], named: Sequence[str], strength: float) -> None:
        """Repair the named features, or else those with an order: singly, and then together.

        `strength` is the spec's, which is tried beside the usual ones.
        """
        ordered = list(named) or [feature.name for feature in features if _has_order(feature)]
        sets = [[name] for name in ordered] + ([ordered] if len(ordered) > 1 else [])
        strengths = sorted({*_REPAIR_STRENGTHS, strength})
        for names, share in progress.track(list(product(sets, strengths)), "Repairing features"):
            repaired = Candidate(
                name=f"repair-{'+'.join(names)}-{100 * share:.0f}",
                kind="repair",
                description=f"repair {', '.join(names)} by {share:.0%}",
                settings=self.baseline.settings | {"repair": names, "repair_lambda": share},
                shares={"repaired": 1.0},
                steps=len(names),
            )
            self._try(repaired)

    def winner(self) -> Candidate | None:
        best = self._best(self.tried)
        return None if best is None else best.candidate

    def _best(self, tried: Sequence[Tried]) -> Tried | None:
        """The simplest of the fairest, among those shown to be fairer and about as accurate.

        The fairest are those within a standard error of the lowest measure: the rule by which
        Breiman and others (1984) prune a tree. Of equally simple ones, the most accurate wins.
        """
        eligible = [
            (one, one.in_training)
            for one in tried
            if one.in_training and one.in_training.verdict(self.tolerance) == "alternative"
        ]
        if not eligible:
            return None
        lowest = min(figures.disparity for _, figures in eligible)
        limit = lowest.value + lowest.standard_error + ROUNDING
        fairest = [pair for pair in eligible if pair[1].disparity.value <= limit]
        return min(fairest, key=lambda pair: (_complexity(pair[0].candidate), pair[1].deviance))[0]

    def _try_all(self, candidates: Sequence[Candidate], label: str) -> list[Tried]:
        return [self._try(one) for one in progress.track(candidates, label)] if candidates else []

    def _try(self, candidate: Candidate) -> Tried:
        candidate = replace(candidate, name=self._free_name(candidate.name))
        try:
            price, warned = self.trials.price(candidate)
        except FairpriceError as error:
            tried = Tried(candidate, note=str(error))
        else:
            tried = Tried(
                candidate,
                self.on_training.figures(price[self.training_rows]),
                self.on_held_out.figures(price[self.held_out_rows]),
                note=" ".join(warned) or None,
            )
        self.tried.append(tried)
        return tried

    def _free_name(self, wanted: str) -> str:
        """A name that can be a file's, even where case does not tell files apart."""
        stem = re.sub(r"[^\w+-]", "_", wanted, flags=re.ASCII)[:_LONGEST_NAME]
        taken = {one.candidate.name.lower() for one in self.tried}
        numbered = (f"{stem}_{number}" for number in range(2, len(taken) + 2))
        return next(name for name in (stem, *numbered) if name.lower() not in taken)

    def _changes(self, features: Sequence[Feature], kinds: Collection[str]) -> Iterator[Change]:
        portfolio = self.trials.portfolio
        training = portfolio.training
        price = self.trials.baseline_price[~portfolio.held_out]
        price = np.where(np.isnan(price), np.nanmean(price), price)
        for feature in features:
            if "drop" in kinds:
                yield changes.dropping(feature, portfolio.spec.as_in_r)
            if "coarsen" in kinds:
                yield from changes.coarsenings(feature, training, price)

    def _changed(self, made: Sequence[Change]) -> Candidate:
        settings = self.baseline.settings
        for change in made:
            settings = change.apply(settings)
        shares = dict(self.baseline.shares)
        if "repair" in self.baseline.settings and "repair" not in settings:
            # With every repaired feature dropped, the repaired price is the unaware one.
            shares["unaware"] = shares.get("unaware", 0) + shares.pop("repaired")
        return Candidate(
            name="+".join(change.name for change in made),
            kind=made[0].kind if len(made) == 1 else "combination",
            description="; ".join(change.description for change in made),
            settings=settings,
            shares=shares,
            steps=len(made),
        )

    def _blends(self, start: Candidate, targets: Sequence[str]) -> list[Candidate]:
        """Prices that go part or all of the way from a candidate's premium to each target."""
        blends = []
        for target in targets:
            for share in _BLEND_SHARES:
                shares = {name: (1 - share) * part for name, part in start.shares.items()}
                shares[target] = shares.get(target, 0) + share
                shares = {name: part for name, part in shares.items() if part > 0}
                name = f"blend-{target}-{100 * share:.0f}"
                description = f"blend in {share:.0%} of the {_in_words(target)} price"
                if share == 1:
                    name, description = target, f"charge the {_in_words(target)} price"
                blend = Candidate(name, "blend", description, start.settings, shares)
                blends.append(blend if start.kind == "baseline" else _after(start, blend))
        return blends


def _cheapest_first(made: Sequence[Change], results: Sequence[Tried]) -> list[Change]:
    """Each feature's cheapest change of those that clearly lower the measure.

    The cost is the accuracy lost for each unit by which the measure falls. Of changes that lose
    none, the largest fall comes first.
    """
    costs = []
    for change, tried in zip(made, results, strict=True):
        figures = tried.in_training
        if figures is not None and figures.disparity_change.interval()[1] < -ROUNDING:
            fall = -figures.disparity_change.value
            costs.append(((max(figures.accuracy_loss.value, 0) / fall, -fall), change))
    by_feature: dict[str, Change] = {}
    for _, change in sorted(costs, key=lambda pair: pair[0]):
        by_feature.setdefault(change.feature, change)
    return list(by_feature.values())


def _after(first: Candidate, second: Candidate) -> Candidate:
    return replace(
        second,
        name=f"{first.name}+{second.name}",
        kind="combination",
        description=f"{first.description}; {second.description}",
        steps=first.steps + second.steps,
    )


def _complexity(candidate: Candidate) -> tuple[bool, int, int, int]:
    """Of two blends, that of premiums which come earlier in their list needs less machinery."""
    kind = KINDS.index(candidate.kind) if candidate.kind in KINDS else len(KINDS)
    last_premium = max(map(list(PREMIUMS).index, candidate.shares))
    return candidate.reads_group, candidate.steps, kind, last_premium


def _has_order(feature: Feature) -> bool:
    if not isinstance(feature, Category):
        return True
    return bool(feature.steps.reads_numbers or feature.steps.levels)


def _in_words(premium: str) -> str:
    return premium.replace("discrimination_free", "discrimination-free").replace("_", " ")
