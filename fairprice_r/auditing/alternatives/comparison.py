"""Prices set against the baseline's on the same rows, so that the noise they share cancels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fairprice_r.auditing.alternatives.measures import Measure
from fairprice_r.data.membership import Membership
from fairprice_r.record import Floats
from fairprice_r.stats.deviance import unit_deviance
from fairprice_r.stats.intervals import student_critical_value
from fairprice_r.stats.jackknife import Jackknife, standard_error

LEVEL = 0.95
# Figures that differ by less than this differ by rounding.
ROUNDING = 1e-9


class Figure(NamedTuple):
    value: float
    standard_error: float
    degrees_of_freedom: int

    def interval(self, comparisons: int = 1) -> tuple[float, float]:
        """One of so many intervals that hold all at once, by Bonferroni's correction."""
        level = 1 - (1 - LEVEL) / comparisons
        margin = student_critical_value(level, self.degrees_of_freedom) * self.standard_error
        return self.value - margin, self.value + margin


class Figures(NamedTuple):
    """Those of one price. `Outcome.candidates` says what each means."""

    deviance: float
    accuracy_loss: Figure
    loss_within_groups: Figure
    disparity: Figure
    disparity_change: Figure

    @property
    def with_intervals(self) -> Mapping[str, Figure]:
        return {name: f for name, f in self._asdict().items() if isinstance(f, Figure)}

    def verdict(self, tolerance: float, comparisons: int = 1) -> str:
        """What the intervals show. An alternative must be shown both fairer and as accurate."""
        least_loss, most_loss = self.accuracy_loss.interval(comparisons)
        least_change, most_change = self.disparity_change.interval(comparisons)
        if most_change < -ROUNDING and most_loss <= tolerance:
            return "alternative"
        if least_change >= -ROUNDING:
            return "no fairer"
        if least_loss > tolerance:
            return "less accurate"
        return "inconclusive"


@dataclass(frozen=True)
class Comparison:
    """Policies that no fit behind these prices has seen."""

    baseline: Floats
    rates: Floats
    """The observed claims per year."""
    years: Floats
    power: float
    """Of the Tweedie deviance."""
    membership: Membership
    by_group: Floats
    """The baseline's best estimate for each group, if the measure needs it."""
    measure: Measure
    jackknife: Jackknife

    def figures(self, price: Floats) -> Figures:
        deviance, within_groups, disparity = self._replicates(price)
        base_deviance, base_within_groups, base_disparity = self._of_baseline
        return Figures(
            deviance=float(deviance[0] / self.years.sum()),
            accuracy_loss=_figure(deviance / base_deviance - 1),
            loss_within_groups=_figure(within_groups / base_within_groups - 1),
            disparity=_figure(disparity),
            disparity_change=_figure(disparity - base_disparity),
        )

    @cached_property
    def _of_baseline(self) -> tuple[Floats, Floats, Floats]:
        return self._replicates(self.baseline)

    def _replicates(self, price: Floats) -> tuple[Floats, Floats, Floats]:
        """Those of the deviance, of the deviance within the groups, and of the measure."""
        measure = self.measure.of(price, self.membership, self.by_group)
        return (
            self._deviance(price),
            self._deviance(self._rescaled_by_group(price)),
            self.jackknife.replicates(measure, self.years),
        )

    def _deviance(self, price: Floats) -> Floats:
        return self.jackknife.totals(self.years * unit_deviance(self.rates, price, self.power))

    def _rescaled_by_group(self, price: Floats) -> Floats:
        """The price m times the sum over d of p(d) f(d), with a factor f(d) for each group.

        The factors solve sum of w p(d) m^(1 - power) (y - m p'f) = 0. For known groups they
        minimise the deviance, so their own error adds nothing to its error, to first order. Groups
        that are only probable may give a factor below 0, and then there is no such price.
        """
        members = self.membership
        shape = (members.policy_count, members.group_count)
        p = sparse.csr_array((members.weights, (members.policies, members.groups)), shape)
        weights = self.years * price ** (1 - self.power)
        expected = (p.T @ p.multiply((weights * price)[:, None])).toarray()
        factors = np.linalg.lstsq(expected, members.totals(weights * self.rates), rcond=None)[0]
        if factors.min() < -ROUNDING:
            return np.full(len(price), np.nan)
        is_in_a_group = p.sum(axis=1) > 0
        # A group with no claims has the factor 0, at which the deviance is only a limit.
        return price * np.where(is_in_a_group, np.maximum(p @ factors, ROUNDING), 1)


def _figure(replicates: Floats) -> Figure:
    blocks = len(replicates) - 1
    return Figure(float(replicates[0]), standard_error(replicates), blocks - 1)
