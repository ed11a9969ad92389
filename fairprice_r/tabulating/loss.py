"""What is lost when tables replace a premium, measured on rows that they were not fitted on."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from fairprice_r.auditing.alternatives.measures import MEASURES
from fairprice_r.data.membership import Membership
from fairprice_r.record import Floats
from fairprice_r.stats import deviance
from fairprice_r.stats.means import weighted_mean

_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LIMITS = (0.01, 0.03, 0.05, 0.1)
# A shift between groups counts if it is larger than this, and than so many standard errors.
_NOTABLE_SHIFT = 0.005
_STANDARD_ERRORS = 3


class Shift(NamedTuple):
    """How far the tables move one group's prices against another's."""

    raised: str
    lowered: str
    size: float
    is_proxy: bool
    """Whether it is notable, and goes with the group's own effect or widens the gap in price."""
    is_notable: bool
    """Whether it is too large to be chance or to be ignored, whichever group it favours."""


@dataclass(frozen=True)
class Loss:
    before: Floats
    after: Floats
    years: Floats
    observed: Floats | None
    """Each policy's claims, if the data has them."""
    power: float
    membership: Membership | None
    """None if the tariff has no groups, or the data does not give them."""
    labels: list[str]
    by_group: Floats | None
    """The best estimate mu(x, d), with a row for each group, if the tariff has one."""

    @cached_property
    def changes(self) -> Floats:
        return self.after / self.before - 1

    def change_for(self, share: float) -> float:
        """The change, up or down, that this share of the policies stays within."""
        return float(np.quantile(np.abs(self.changes), share, method="higher"))

    def spread(self) -> pl.DataFrame:
        figures = {"lowest": self.changes.min()}
        figures |= {f"{q:.0%} quantile": np.quantile(self.changes, q) for q in _QUANTILES}
        figures["highest"] = self.changes.max()
        return pl.DataFrame({"point": list(figures), "change": list(figures.values())})

    def within(self) -> pl.DataFrame:
        masks = [np.abs(self.changes) <= limit for limit in _LIMITS]
        return pl.DataFrame(
            {
                "within": _LIMITS,
                "policies": [mask.mean() for mask in masks],
                "exposure": [np.average(mask, weights=self.years) for mask in masks],
            }
        )

    def deviance(self) -> pl.DataFrame | None:
        """The mean deviance for a year of exposure. Its change is taken row by row."""
        if self.observed is None or (self.power >= 2 and not (self.observed > 0).all()):
            return None
        rates = self.observed / self.years
        before, after = (
            np.average(deviance.unit_deviance(rates, price, self.power), weights=self.years)
            for price in (self.before, self.after)
        )
        rise = deviance.rise(rates, self.before, self.after, self.years, self.power)
        figures = {"before": before, "after": after, "change": after - before}
        return pl.DataFrame([figures | {"std_error": rise.standard_error}])

    def fairness(self) -> pl.DataFrame | None:
        if self.membership is None:
            return None
        by_group = np.empty(0) if self.by_group is None else self.by_group
        lines = []
        for name, measure in MEASURES.items():
            if measure.needs_best_estimate and self.by_group is None:
                continue
            before, after = (
                measure.of(price, self.membership, by_group)(self.years)
                for price in (self.before, self.after)
            )
            lines.append({"measure": name, "before": before, "after": after})
        return pl.DataFrame(lines)

    def groups(self) -> pl.DataFrame | None:
        """Each group's mean price before and after, and its policies' mean change."""
        if self.membership is None:
            return None
        lines = []
        for code, label in enumerate(self.labels):
            weights = self.membership.column(code) * self.years
            is_member = weights > 0
            if is_member.sum() < 2:
                continue
            change = weighted_mean(self.changes[is_member], weights[is_member])
            lines.append(
                {
                    "group": label,
                    "before": np.average(self.before, weights=weights),
                    "after": np.average(self.after, weights=weights),
                    "mean_change": change.value,
                    "std_error": change.standard_error,
                }
            )
        return pl.DataFrame(lines) if lines else None

    def shift(self) -> Shift | None:
        """The largest shift between two groups; or the largest that brings a proxy back.

        A table that leaves a feature out passes its effect to the features that go with it, and so
        can move price to a group although it reads none.
        """
        groups = self.groups()
        if groups is None or len(groups) < 2:
            return None
        labels = groups["group"].to_list()
        change, error, after = (groups[x].to_numpy() for x in ("mean_change", "std_error", "after"))
        sizes = np.subtract.outer(change, change)
        is_notable = sizes > np.maximum(
            _STANDARD_ERRORS * np.hypot.outer(error, error), _NOTABLE_SHIFT
        )
        is_dearer = np.greater.outer(after, after)
        if self.by_group is not None:
            own = (self.by_group @ self.years)[[self.labels.index(label) for label in labels]]
            is_dearer |= np.greater.outer(own, own)
        is_proxy = is_notable & is_dearer
        counted = np.where(is_proxy, sizes, -np.inf) if is_proxy.any() else sizes.copy()
        np.fill_diagonal(counted, -np.inf)
        up, down = np.unravel_index(counted.argmax(), counted.shape)
        return Shift(
            raised=labels[up],
            lowered=labels[down],
            size=float(sizes[up, down]),
            is_proxy=bool(is_proxy.any()),
            is_notable=bool(is_notable[up, down]),
        )
