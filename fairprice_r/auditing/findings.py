"""The figures on which an audit's answers rest, for every price."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from fairprice_r import metrics
from fairprice_r.auditing.direct import direct_effect
from fairprice_r.auditing.effects import LEVEL, Effect
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.mixing import departure
from fairprice_r.auditing.proxy import ProxyEstimator
from fairprice_r.auditing.sample import Sample
from fairprice_r.fairness import PREMIUMS
from fairprice_r.metrics.policies import LEAST_GAP
from fairprice_r.record import Floats
from fairprice_r.stats.deviance import rise, unit_deviance
from fairprice_r.stats.intervals import Z_95

RESAMPLES = 100
UNBOUNDED = "proxy_discrimination_unbounded"
# From this many groups on, proxy_discrimination is too slow to resample.
_TOO_MANY_GROUPS = 20
# individual_fairness prices each policy once in every group. This caps the number of prices.
_MOST_REPRICINGS = 50_000
_LEAST_CARRIER_SHARE = 1 / 7
_MOST_CARRIERS = 3


class Cost(NamedTuple):
    """A relative rise in deviance, and the half width of its 95% interval."""

    rise: float
    margin: float


@dataclass(frozen=True)
class Findings:
    evidence: Evidence
    judged: list[str]
    """The prices that the user asked about. The others are shown as remedies."""
    direct: dict[str, Effect]
    """Estimated, for the prices from another system. A tariff's own are simply priced again."""
    proxy: dict[str, Effect]
    """For the prices that do not read the group, or have been freed of it."""
    tables: dict[str, pl.DataFrame]
    """The measures of `fp.metrics`, with their intervals."""

    @classmethod
    def of(cls, evidence: Evidence, judged: list[str]) -> Self:
        sample = Sample(evidence)
        by_group = evidence.contents.pricing_models.by_group(evidence.portfolio.rows)

        direct = {}
        blind_prices = {}
        for name, price in evidence.prices.items():
            if name in evidence.foreign:
                direct[name], blind_prices[name] = direct_effect(sample, price)
            elif not PREMIUMS[name].reads_protected:
                blind_prices[name] = price

        departures = _departures(evidence, blind_prices, by_group)
        estimator = ProxyEstimator(sample)
        proxy = {
            name: estimator.effect(values, is_foreign=name in evidence.foreign)
            for name, values in departures.items()
        }

        tables = _group_measures(evidence, judged[0])
        tables |= _proxy_measures(evidence, blind_prices, by_group)
        tables["individual_fairness"] = _individual_fairness(evidence, len(by_group))
        attributed = [name for name in judged if name in blind_prices]
        if attributed and evidence.ordinary.width:
            tables["proxy_attribution"] = pl.concat(
                _attribution(evidence, name, blind_prices[name], departures[name])
                for name in attributed
            )
        return cls(evidence=evidence, judged=judged, direct=direct, proxy=proxy, tables=tables)

    @property
    def audited(self) -> str:
        """The price that the page's charts are about."""
        return self.judged[0]

    @property
    def alternative(self) -> str:
        """The price that the audited one is most often set against."""
        return "unaware" if self.audited == "discrimination_free" else "discrimination_free"

    def title(self, name: str) -> str:
        return name if name in self.evidence.foreign else f"the {name} price"

    def row(self, table: str, premium: str) -> dict[str, Any]:
        """A price's row in one of `tables`. It is empty if the price was not measured there."""
        rows = self.tables[table].filter(premium=premium).to_dicts()
        return rows[0] if rows else {}

    def direct_size(self, name: str) -> float | None:
        """The size of a price's direct effect, or None if it cannot be estimated."""
        if name not in self.direct:
            return self.row("individual_fairness", name)["mean_gap"]
        size = self.direct[name].size
        return None if np.isnan(size) else float(size)

    def uses_group(self, name: str) -> bool:
        if name in self.direct:
            return self.direct[name].found
        return self.row("individual_fairness", name)["mean_gap"] > LEAST_GAP

    def has_proxy(self, name: str) -> bool:
        return name in self.proxy and self.proxy[name].found

    def is_flat(self, name: str) -> bool:
        price = self.evidence.prices[name]
        return bool(np.ptp(price) <= 1e-9 * price.max())

    def carriers(self, name: str) -> list[tuple[str, float]]:
        """The features that carry most of a proxy that was found, each with its share of it."""
        if not self.has_proxy(name):
            return []
        attribution = self.tables["proxy_attribution"].filter(premium=name)
        share = pl.col("contribution") / pl.sum("contribution")
        shares = attribution.select("feature", share=share).head(-1)  # The last is unattributed.
        large = shares.filter(pl.col("share") > _LEAST_CARRIER_SHARE)
        return large.sort("share", descending=True).head(_MOST_CARRIERS).rows()

    def cost(self, before: str, after: str) -> Cost | None:
        """What a change of price does to the fit to claims, with both prices in balance."""
        experience = self.evidence.experience
        if experience is None:
            return None
        old = experience.balanced_prices[before]
        new = experience.balanced_prices[after]
        change = rise(experience.actual, old, new, experience.years, experience.power)
        old_losses = unit_deviance(experience.actual, old, experience.power)
        old_deviance = float(np.average(old_losses, weights=experience.years))
        return Cost(change.value / old_deviance, Z_95 * change.standard_error / old_deviance)

    def shifts(self, before: str) -> pl.DataFrame:
        """What moving from one price to each other does to each group, at the same total."""
        evidence = self.evidence
        prices = evidence.prices_at_total_of(evidence.prices[before])
        reference = prices.pop(before)
        return metrics.premium_shifts(
            reference, prices, evidence.group, weights=evidence.portfolio.years
        )

    @cached_property
    def figures(self) -> pl.DataFrame:
        """A row for each price, and a column for each figure that a threshold can test."""
        rows = [self._figures_of(name) for name in self.evidence.prices]
        return pl.DataFrame(rows, schema_overrides={"gini": pl.Float64, "balance": pl.Float64})

    def _figures_of(self, name: str) -> dict[str, Any]:
        price = self.evidence.prices[name]
        means = self.evidence.group_means(price)
        proxy = self.proxy.get(name)
        figures = {
            "premium": name,
            "direct": self.uses_group(name),
            "direct_effect": self.direct_size(name),
            "proxy": None if proxy is None else proxy.found,
            "proxy_effect": None if proxy is None else proxy.size,
            "ratio": float(means.max() / means.min()),
        }
        for measure in ("masp", "demographic_unfairness", "proxy_discrimination", UNBOUNDED):
            figures[measure] = self.row(measure, name).get(measure)

        figures |= {"gini": None, "balance": None}
        experience = self.evidence.experience
        if experience is not None:
            accuracy = metrics.accuracy(
                experience.actual, price[experience.rows], weights=experience.years
            )
            figures["gini"] = accuracy["gini"].item()
            if name not in self.evidence.foreign:  # Those may be in other units than the claims.
                figures["balance"] = accuracy["balance"].item()
        return figures

    def effects(self) -> pl.DataFrame:
        rows = []
        for kind, effects in {"direct": self.direct, "proxy": self.proxy}.items():
            for name, effect in effects.items():
                rows.append({"premium": name, "effect": kind, **asdict(effect), "level": LEVEL})
        return pl.DataFrame(rows, schema_overrides={"among": pl.String})


def _departures(
    evidence: Evidence, blind_prices: dict[str, Floats], by_group: Floats
) -> dict[str, Floats]:
    """Each price's departure from the nearest price that is free of proxies."""
    # What a tariff adds to every price to balance a premium is known, and is no proxy.
    shifts: dict[str, float] = {
        premium.name: premium.shift for premium in evidence.contents.premiums
    }
    scorers = evidence.contents.models["best_estimate"].parts.values()
    is_flatter_than_risk = any(scorer.kind != "additive" for scorer in scorers)
    return {
        name: departure(
            price - shifts.get(name, 0),
            by_group,
            evidence.portfolio.years,
            fixed_charge=name in evidence.foreign,
            free_constant=is_flatter_than_risk,
        )
        for name, price in blind_prices.items()
    }


def _group_measures(evidence: Evidence, audited: str) -> dict[str, pl.DataFrame]:
    """Every price ratio is of the same two groups: the audited price's dearest and cheapest."""
    prices = evidence.prices
    group = evidence.group
    descending = np.argsort(-evidence.group_means(prices[audited]), kind="stable")
    dearest = group.levels[descending[0]]
    cheapest = group.levels[descending[-1]]
    options: dict[str, Any] = {"weights": evidence.portfolio.years, "resamples": RESAMPLES}
    return {
        "ratio": metrics.disparate_impact(
            prices, group, numerator=dearest, denominator=cheapest, **options
        ),
        "masp": metrics.masp(prices, group, **options),
        "demographic_unfairness": metrics.demographic_unfairness(prices, group, **options),
    }


def _proxy_measures(
    evidence: Evidence, blind_prices: dict[str, Floats], by_group: Floats
) -> dict[str, pl.DataFrame]:
    """The bounded measure is of prices as given; the unbounded one, with direct use divided out."""
    best_estimates = {str(code): rates for code, rates in enumerate(by_group)}
    options: dict[str, Any] = {
        "weights": evidence.portfolio.years,
        "resamples": RESAMPLES if len(by_group) < _TOO_MANY_GROUPS else 0,
    }
    as_given = {name: evidence.prices[name] for name in blind_prices}
    bounded = metrics.proxy_discrimination(as_given, best_estimates, **options)
    unbounded = metrics.proxy_discrimination(blind_prices, best_estimates, bounded=False, **options)
    return {
        "proxy_discrimination": bounded,
        UNBOUNDED: unbounded.rename({"proxy_discrimination": UNBOUNDED}),
    }


def _individual_fairness(evidence: Evidence, group_count: int) -> pl.DataFrame:
    portfolio = evidence.portfolio
    shuffled = np.random.default_rng(0).permutation(len(portfolio))
    sampled = shuffled[: _MOST_REPRICINGS // group_count]
    return metrics.individual_fairness(
        evidence.tariff,
        portfolio.table[sampled],
        weights=portfolio.years[sampled],
        resamples=RESAMPLES,
    )


def _attribution(evidence: Evidence, name: str, price: Floats, departures: Floats) -> pl.DataFrame:
    """A price's departure from a proxy-free one by feature, as shares of the price's variance."""
    years = evidence.portfolio.years
    # The mix is already taken out, so flat best estimates leave the departure as it is.
    flat = np.ones(len(years))
    table = metrics.proxy_attribution(
        {name: departures}, flat, evidence.ordinary, weights=years, resamples=0
    )
    price_squares = (price / np.average(price, weights=years) - 1) ** 2 @ years
    is_flat = price_squares <= 1e-20 * years.sum()
    share_of_variance = 0.0 if is_flat else departures**2 @ years / price_squares
    return table.drop("low", "high").with_columns(pl.col("contribution") * share_of_variance)
