"""What each group would pay under a price free of proxies, estimated from the audited claims.

The estimate takes nothing from the tariff's models, so it judges every learner's prices alike, the
tariff's own discrimination-free price among them. `stats.proxy_free` has the method.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fairprice_r.auditing.evidence import Evidence
from fairprice_r.data.probabilities import Probabilities, as_matrix
from fairprice_r.expression.factor import Factor
from fairprice_r.fairness.premium import Mixture
from fairprice_r.models import cells
from fairprice_r.models.training import Training
from fairprice_r.record import Floats, Integers
from fairprice_r.stats.group_effect import GroupEffect, Obstacle, estimate_group_effect
from fairprice_r.stats.means import means_by_level
from fairprice_r.stats.proxy_free import RelativeMeans, neutral_factor, proxy_free_means

# Beyond this standard error of a group's log effect, a normal interval is not to be trusted.
_LARGEST_ERROR = 0.75
# Assumed where there are neither claims nor a model of their number.
_USUAL_FREQUENCY = 0.1


@dataclass(frozen=True)
class Benchmark:
    effect: GroupEffect
    positions: Integers
    """Each of the effect's rows, as a place in the evidence. A tariff cell has several."""
    group: Factor | Probabilities
    """Their groups, which are those that can be compared."""
    mix: Floats
    """P*: each group's share in the price that is free of proxies."""
    stand_in: Floats | None
    """With no claims, the tariff's own discrimination-free price must stand in for the estimate."""

    @classmethod
    def of(cls, evidence: Evidence) -> tuple[Self | None, dict[int, Obstacle]]:
        """The benchmark, if two groups can be compared; and why any group cannot."""
        training = _claims(evidence)
        effect, obstacles = estimate_group_effect(
            {name: training.rows[name] for name in evidence.feature_names},
            evidence.group[training.positions],
            training.rate,
            training.weight,
            # At a power of 1 the error in the groups' effects cancels most against that of their
            # totals, which gives the narrowest interval, for amounts too.
            power=1,
            largest_error=_LARGEST_ERROR,
        )
        if effect is None:
            return None, obstacles
        positions = training.positions[effect.rows]
        mix = _tariffs_mix(evidence)[effect.groups]
        has_claims = evidence.actual is not None
        benchmark = cls(
            effect=effect,
            positions=positions,
            group=evidence.group[positions].observed(),
            mix=mix / mix.sum(),
            stand_in=None if has_claims else evidence.free_price[positions],
        )
        return benchmark, obstacles

    @property
    def weights(self) -> Floats:
        return self.effect.weights

    @cached_property
    def membership(self) -> Floats:
        """The groups, with a column for each."""
        return as_matrix(self.group)

    @cached_property
    def rate(self) -> Floats:
        """Claims per year, with each policy's own group's effect replaced by the average one."""
        return self.noisy_rate if self.stand_in is None else self.stand_in

    @cached_property
    def noisy_rate(self) -> Floats:
        """The same, but with no claims it is of those drawn from the tariff. Errors rest on it."""
        return self.effect.rate * neutral_factor(self.effect, self.mix)

    @cached_property
    def overall_means(self) -> RelativeMeans:
        return self.means(np.ones(len(self.positions), dtype=bool))

    def means(self, rows: np.ndarray) -> RelativeMeans:
        """Each group's proxy-free mean over that of all groups, on the rows of a mask."""
        estimate = proxy_free_means(self.effect, self.mix, rows)
        if self.stand_in is None:
            return estimate
        return replace(estimate, means=self.relative_means(self.stand_in, rows))

    def relative(self, values: Floats) -> Floats:
        """Values of the benchmark's rows, over their mean."""
        return values / np.average(values, weights=self.weights)

    def relative_means(self, values: Floats, rows: np.ndarray) -> Floats:
        """Each group's mean of some values over that of all groups, on the rows of a mask."""
        means = means_by_level(self.group[rows], values[rows], self.weights[rows])
        return means / np.average(values[rows], weights=self.weights[rows])


def _claims(evidence: Evidence) -> Training:
    portfolio = evidence.portfolio
    training = Training(
        rows=evidence.rows,
        total=_rate(evidence) * portfolio.years,
        weight=portfolio.years,
        positions=np.arange(len(portfolio)),
    )
    if not training.are_cells:
        return training
    spec = evidence.contents.spec
    parts = cells.part_counts(training.weight)
    return cells.divide(spec.formulas[0], training, parts, spec.deviance_power, seed=0)


def _rate(evidence: Evidence) -> Floats:
    """Claims per year. Amounts are capped as in the fit, which spreads the excess evenly."""
    if evidence.actual is None:
        return _drawn_from_the_tariff(evidence)
    outcomes = evidence.portfolio.outcomes
    if outcomes is None or outcomes.amounts is None:
        return evidence.actual
    return outcomes.amounts.capped / evidence.portfolio.years


def _drawn_from_the_tariff(evidence: Evidence) -> Floats:
    """Claims per year at random from the best estimate, as noisy as those that it was fitted on.

    They say nothing about the truth. They serve only to show how uncertain the tariff's own
    discrimination-free price is. Amounts are exponential.
    """
    portfolio = evidence.portfolio
    model = evidence.contents.models["best_estimate"]
    fit = evidence.contents.provenance
    known_years = fit.years * (1 - fit.imputed_rows / fit.training_rows)
    years = portfolio.years * (known_years / portfolio.years.sum())
    rows = portfolio.rows
    if portfolio.probable is not None:
        # Claims that are drawn at random need a true group behind each policy's probabilities.
        rows = rows.replace({evidence.attribute: portfolio.probable.drawn(seed=1)})
    factors = model.factors(rows)
    expected_counts = years * factors.get("frequency", _USUAL_FREQUENCY)

    random = np.random.default_rng(0)
    outcome = random.poisson(expected_counts).astype(float)
    if "severity" in factors or "frequency" not in factors:
        outcome = random.gamma(outcome)
    return model.rate(rows) * outcome / expected_counts


def _tariffs_mix(evidence: Evidence) -> Floats:
    """Each audited group's share in the tariff's discrimination-free price."""
    groups = evidence.contents.groups
    premium = next(p for p in evidence.contents.premiums if p.name == "discrimination_free")
    assert isinstance(premium, Mixture)
    by_label = dict(zip(groups.labels, premium.shares, strict=True))
    named = [by_label.get(label, np.nan) for label in evidence.group.levels]
    return np.nan_to_num(named, nan=max(1 - np.nansum(named), 1e-9))  # The joined small groups.
