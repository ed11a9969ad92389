"""The figures on which an audit's answers rest, for every price."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from fairprice_r import metrics
from fairprice_r.auditing.direct import DirectUse, direct_use
from fairprice_r.auditing.effects import Tolerance, Verdict
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.mixing import departure
from fairprice_r.auditing.proxy import ProxyEstimator, ProxyUse, is_flat
from fairprice_r.auditing.sample import Sample
from fairprice_r.fairness import PREMIUMS
from fairprice_r.metrics.policies import gap_table
from fairprice_r.metrics.predictors import LEAST_GAP
from fairprice_r.metrics.redistribution import shifts_in
from fairprice_r.record import Floats
from fairprice_r.stats.bootstrap import Bootstrap
from fairprice_r.stats.deviance import rise, unit_deviance
from fairprice_r.stats.group_effect import Obstacle
from fairprice_r.stats.intervals import Z_95

RESAMPLES = 100
UNBOUNDED = "proxy_discrimination_unbounded"
WEIGHTED_FIGURES = ("ratio", "masp", "demographic_unfairness")
"""With probable groups, these rest on the weighted estimator."""
# From this many groups on, proxy_discrimination is too slow to resample.
_TOO_MANY_GROUPS = 20
# individual_fairness prices each policy once in every group. This caps the number of prices.
_MOST_REPRICINGS = 50_000


class Cost(NamedTuple):
    """A relative rise in deviance, and the half width of its 95% interval."""

    rise: float
    margin: float


@dataclass(frozen=True)
class Findings:
    evidence: Evidence
    judged: list[str]
    """The prices that the user asked about. The others are shown as remedies."""
    tolerance: Tolerance
    direct: dict[str, DirectUse]
    """Estimated, for columns of prices. Any other price is simply worked out again."""
    proxy: dict[str, ProxyUse]
    """For the prices that do not read the group, or have been freed of it."""
    obstacles: dict[int, Obstacle]
    """By its code, why a group's own effect on claims could not be estimated."""
    tables: dict[str, pl.DataFrame]
    """The measures of `fp.metrics`, with their intervals."""

    @classmethod
    def of(cls, evidence: Evidence, judged: list[str], tolerance: Tolerance) -> Self:
        direct = direct_uses(evidence, tolerance.direct)
        prices = blind_prices(evidence, direct)
        estimator = ProxyEstimator(evidence, tolerance.proxy)
        proxy = {
            name: estimator.use(name, price, direct[name].scatter if name in direct else 0.0)
            for name, price in prices.items()
        }

        by_group = evidence.contents.pricing_models.by_group(evidence.portfolio.rows)
        tables = _group_measures(evidence, judged[0])
        tables |= _proxy_measures(evidence, prices, by_group)
        tables["individual_fairness"] = _individual_fairness(evidence, len(by_group))
        attributed = [name for name in judged if name in prices]
        if attributed and evidence.ordinary.width:
            tables["proxy_attribution"] = pl.concat(
                _attribution(evidence, name, prices[name], by_group) for name in attributed
            )
        return cls(
            evidence=evidence,
            judged=judged,
            tolerance=tolerance,
            direct=direct,
            proxy=proxy,
            obstacles=estimator.obstacles,
            tables=tables,
        )

    @property
    def audited(self) -> str:
        """The price that the page's charts are about."""
        return self.judged[0]

    @property
    def alternative(self) -> str:
        """The price that the audited one is most often set against."""
        is_free = self.audited == "discrimination_free"
        return self.evidence.unfair if is_free else "discrimination_free"

    def title(self, name: str) -> str:
        is_premium = name in PREMIUMS and name not in self.evidence.price_columns
        return f"the {name} price" if is_premium else name

    def row(self, table: str, premium: str) -> dict[str, Any]:
        """A price's row in one of `tables`. It is empty if the price was not measured there."""
        rows = self.tables[table].filter(premium=premium).to_dicts()
        return rows[0] if rows else {}

    def direct_size(self, name: str) -> float | None:
        """The size of a price's direct effect, or None if it cannot be estimated."""
        if name not in self.direct:
            return self.row("individual_fairness", name)["mean_gap"]
        effect = self.direct[name].effect
        return None if effect.is_unknown else effect.size

    def direct_verdict(self, name: str) -> Verdict:
        if name in self.direct:
            return self.direct[name].effect.verdict
        gap = self.row("individual_fairness", name)["mean_gap"]
        return "above" if gap > max(self.tolerance.known_direct, LEAST_GAP) else "within"

    def is_gap_understated(self, name: str) -> bool:
        """Whether a price is found to read a probable group, as the weighted estimator forbids."""
        return self.evidence.is_probable and self.direct_verdict(name) == "above"

    def has_proxy(self, name: str) -> bool:
        return name in self.proxy and self.proxy[name].effect.found

    def is_flat(self, name: str) -> bool:
        return is_flat(self.evidence.prices[name])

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
        return shifts_in(evidence.group, reference, prices, evidence.portfolio.years)

    @cached_property
    def figures(self) -> pl.DataFrame:
        """A row for each price, and a column for each figure that a threshold can test."""
        rows = [self._figures_of(name) for name in self.evidence.prices]
        maybe_empty = dict.fromkeys(("proxy_effect", "gini", "balance"), pl.Float64)
        return pl.DataFrame(rows, schema_overrides=maybe_empty)

    def _figures_of(self, name: str) -> dict[str, Any]:
        price = self.evidence.prices[name]
        means = self.evidence.group_means(price)
        proxy = self.proxy[name].effect if name in self.proxy else None
        figures = {
            "premium": name,
            "direct": self.direct_verdict(name) == "above",
            "direct_effect": self.direct_size(name),
            "proxy": None if proxy is None else proxy.found,
            "proxy_effect": None if proxy is None else self.proxy[name].size,
            "ratio": float(means.max() / means.min()),
        }
        for measure in ("masp", "demographic_unfairness", "proxy_discrimination", UNBOUNDED):
            figures[measure] = self.row(measure, name).get(measure)
        if self.is_gap_understated(name):
            figures |= dict.fromkeys(WEIGHTED_FIGURES)

        figures |= {"gini": None, "balance": None}
        experience = self.evidence.experience
        if experience is not None:
            accuracy = metrics.accuracy(
                experience.actual, price[experience.rows], weights=experience.years
            )
            figures["gini"] = accuracy["gini"].item()
            if name not in self.evidence.foreign:  # Those may be in other units than the claims.
                figures["balance"] = accuracy["balance"].item()
        figures["direct_verdict"] = self.direct_verdict(name)
        figures["proxy_verdict"] = None if proxy is None else proxy.verdict
        return figures

    def effects(self) -> pl.DataFrame:
        rows = []
        for name, direct in self.direct.items():
            rows.append({"premium": name, "effect": "direct", **asdict(direct.effect)})
        for name, proxy in self.proxy.items():
            rows.append({"premium": name, "effect": "proxy", **asdict(proxy.effect)})
        table = pl.DataFrame(rows, schema_overrides={"among": pl.String, "rows_needed": pl.Int64})
        estimates = pl.col("size", "low", "high")
        return table.with_columns(pl.when(estimates.is_finite()).then(estimates))


def direct_uses(evidence: Evidence, tolerance: float) -> dict[str, DirectUse]:
    """For each column of prices from another system."""
    if not evidence.price_columns:
        return {}
    sample = Sample(evidence)
    return {
        name: direct_use(sample, evidence.prices[name], tolerance)
        for name in evidence.price_columns
    }


def blind_prices(evidence: Evidence, direct: dict[str, DirectUse]) -> dict[str, Floats]:
    """The prices that do not read the group, or have been freed of it."""
    prices = {name: use.blind_price for name, use in direct.items() if use.blind_price is not None}
    for name, gaps in evidence.probed.items():
        if gaps.max() <= LEAST_GAP:
            prices[name] = evidence.prices[name]
    for premium in evidence.contents.premiums:
        if premium.name not in evidence.contents.direct_premiums:
            prices[premium.name] = evidence.prices[premium.name]
    return prices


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
    evidence: Evidence, blind: dict[str, Floats], by_group: Floats
) -> dict[str, pl.DataFrame]:
    """The bounded measure is of prices as given; the unbounded one, with direct use divided out."""
    best_estimates = {str(code): rates for code, rates in enumerate(by_group)}
    options: dict[str, Any] = {
        "weights": evidence.portfolio.years,
        "resamples": RESAMPLES if len(by_group) < _TOO_MANY_GROUPS else 0,
    }
    as_given = {name: evidence.prices[name] for name in blind}
    bounded = metrics.proxy_discrimination(as_given, best_estimates, **options)
    unbounded = metrics.proxy_discrimination(blind, best_estimates, bounded=False, **options)
    return {
        "proxy_discrimination": bounded,
        UNBOUNDED: unbounded.rename({"proxy_discrimination": UNBOUNDED}),
    }


def _individual_fairness(evidence: Evidence, group_count: int) -> pl.DataFrame:
    portfolio = evidence.portfolio
    shuffled = np.random.default_rng(0).permutation(len(portfolio))
    sampled = shuffled[: _MOST_REPRICINGS // group_count]
    own = metrics.individual_fairness(
        evidence.tariff,
        portfolio.table[sampled],
        weights=portfolio.years[sampled],
        resamples=RESAMPLES,
    )
    if not evidence.probed:
        return own
    return pl.concat(
        [gap_table(evidence.probed, portfolio.years, Bootstrap(RESAMPLES, 0.95, 0)), own]
    )


def _attribution(evidence: Evidence, name: str, price: Floats, by_group: Floats) -> pl.DataFrame:
    """A price's departure from a proxy-free one by feature, as shares of the price's variance."""
    years = evidence.portfolio.years
    departures = departure(
        price - evidence.balancing_shift(name),
        by_group,
        years,
        fixed_charge=name in evidence.foreign,
    )
    # The mix is already taken out, so flat best estimates leave the departure as it is.
    flat = np.ones(len(years))
    table = metrics.proxy_attribution(
        {name: departures}, flat, evidence.ordinary, weights=years, resamples=0
    )
    price_squares = (price / np.average(price, weights=years) - 1) ** 2 @ years
    share_of_variance = 0.0 if is_flat(price) else departures**2 @ years / price_squares
    return table.drop("low", "high").with_columns(pl.col("contribution") * share_of_variance)
