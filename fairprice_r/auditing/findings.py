"""The figures on which an audit's answers rest, for every price."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from fairprice_r import metrics
from fairprice_r.auditing.effects import LEVEL, Effect, Estimator
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.mixing import departure
from fairprice_r.fairness import PREMIUMS
from fairprice_r.metrics import pooling
from fairprice_r.record import Floats
from fairprice_r.stats.deviance import rise, unit_deviance

RESAMPLES = 100
UNBOUNDED = "proxy_discrimination_unbounded"
_MOST_FLIPS = 50_000


def _attribution(
    name: str, price: Floats, rest: Floats, features: pl.DataFrame, w: Floats
) -> pl.DataFrame:
    """The departure from a proxy-free price by feature, as shares of the price's variance."""
    table = metrics.proxy_attribution(
        {name: rest}, np.ones(len(w)), features, weights=w, resamples=0
    )
    whole = (price / np.average(price, weights=w) - 1) ** 2 @ w
    share = rest**2 @ w / whole if whole > 1e-20 * w.sum() else 0.0
    return table.drop("low", "high").with_columns(pl.col("contribution") * share)


@dataclass(frozen=True)
class Findings:
    evidence: Evidence
    judged: list[str]
    direct: dict[str, Effect]
    """Estimated, for the prices from elsewhere."""
    proxy: dict[str, Effect]
    """For the prices that do not read the group, or have been freed of it."""
    tables: dict[str, pl.DataFrame]

    @classmethod
    def of(cls, evidence: Evidence, judged: list[str]) -> Self:
        tariff, w, group, prices = evidence.tariff, evidence.years, evidence.group, evidence.prices
        by_group = evidence.contents.pricing_models.by_group(evidence.rows)
        estimator, direct, blind = Estimator(evidence), {}, {}
        for name, price in prices.items():
            if name in evidence.foreign:
                direct[name], blind[name] = estimator.direct(price)
            elif not PREMIUMS[name].reads_protected:
                blind[name] = price
        added: dict[str, float] = {one.name: one.shift for one in evidence.contents.premiums}
        parts = evidence.contents.models["best_estimate"].parts.values()
        shrunk = any(part.kind != "additive" for part in parts)
        rests = {
            name: departure(
                price - added.get(name, 0), by_group, w, name in evidence.foreign, shrunk
            )
            for name, price in blind.items()
        }
        proxy = {n: estimator.proxy(rest, n in evidence.foreign) for n, rest in rests.items()}

        means = pooling.means(group, prices[judged[0]], w)
        top, *_, bottom = (group.levels[code] for code in np.argsort(-means, kind="stable"))
        drawn: dict[str, Any] = {"weights": w, "resamples": RESAMPLES}
        rates = {str(code): line for code, line in enumerate(by_group)}
        mixes: dict[str, Any] = drawn | {"resamples": RESAMPLES if len(rates) < 20 else 0}
        flipped = np.random.default_rng(0).permutation(len(w))[: _MOST_FLIPS // len(by_group)]
        tables = {
            "ratio": metrics.disparate_impact(
                prices, group, numerator=top, denominator=bottom, **drawn
            ),
            "masp": metrics.masp(prices, group, **drawn),
            "demographic_unfairness": metrics.demographic_unfairness(prices, group, **drawn),
            "proxy_discrimination": metrics.proxy_discrimination(
                {name: prices[name] for name in blind}, rates, **mixes
            ),
            UNBOUNDED: metrics.proxy_discrimination(blind, rates, bounded=False, **mixes).rename(
                {"proxy_discrimination": UNBOUNDED}
            ),
            "individual_fairness": metrics.individual_fairness(
                tariff, evidence.frame[flipped], weights=w[flipped], resamples=RESAMPLES
            ),
        }
        features, own = evidence.ordinary, [name for name in judged if name in blind]
        if own and features.width:
            tables["proxy_attribution"] = pl.concat(
                _attribution(name, blind[name], rests[name], features, w) for name in own
            )
        return cls(evidence, judged, direct, proxy, tables)

    @property
    def pair(self) -> tuple[str, str]:
        """The price under audit and the one that it is most often set against."""
        free = "discrimination_free"
        return self.judged[0], "unaware" if self.judged[0] == free else free

    def title(self, name: str) -> str:
        return name if name in self.evidence.foreign else f"the {name} price"

    def line(self, table: str, premium: str) -> dict[str, Any]:
        rows = self.tables[table].filter(premium=premium).to_dicts()
        return rows[0] if rows else {}

    def direct_effect(self, name: str) -> float | None:
        if name in self.direct:
            return None if np.isnan(size := self.direct[name].size) else float(size)
        return self.line("individual_fairness", name)["mean_gap"]

    def is_flat(self, name: str) -> bool:
        price = self.evidence.prices[name]
        return bool(np.ptp(price) <= 1e-9 * price.max())

    def uses_group(self, name: str) -> bool:
        if name in self.direct:
            return self.direct[name].found
        return self.line("individual_fairness", name)["mean_gap"] > 1e-12

    def carriers(self, name: str) -> list[tuple[str, float]]:
        """The features with over a seventh of the proxy discrimination, if a proxy was found."""
        if not (name in self.proxy and self.proxy[name].found):
            return []
        own = self.tables["proxy_attribution"].filter(premium=name)
        own = own.select("feature", share=pl.col("contribution") / pl.sum("contribution")).head(-1)
        return own.filter(pl.col("share") > 1 / 7).sort("share", descending=True).head(3).rows()

    def cost(self, before: str, after: str) -> tuple[float, float] | None:
        """The relative rise in deviance at the observed total, and its margin of error."""
        evidence = self.evidence
        if evidence.actual is None:
            return None
        rows, power = evidence.tested, evidence.contents.spec.deviance_power
        prices, w = evidence.at_total_of(evidence.actual, rows), evidence.years[rows]
        y, old = evidence.actual[rows], prices[before]
        change, error = rise(y, old, prices[after], w, power)
        level = float(np.average(unit_deviance(y, old, power), weights=w))
        return change / level, 1.96 * error / level

    def shifts(self, before: str) -> pl.DataFrame:
        """By group, at the same total."""
        evidence = self.evidence
        prices = evidence.at_total_of(evidence.prices[before])
        return metrics.premium_shifts(
            prices.pop(before), prices, evidence.group, weights=evidence.years
        )

    @cached_property
    def figures(self) -> pl.DataFrame:
        """A row for each price, and a column for each figure that a threshold can test."""
        evidence, lines = self.evidence, []
        for name, price in evidence.prices.items():
            proxy, means = (
                self.proxy.get(name),
                pooling.means(evidence.group, price, evidence.years),
            )
            line = {
                "premium": name,
                "direct": self.uses_group(name),
                "direct_effect": self.direct_effect(name),
                "proxy": proxy and proxy.found,
                "proxy_effect": proxy and float(proxy.size),
                "ratio": float(means.max() / means.min()),
            }
            measures = ("masp", "demographic_unfairness", "proxy_discrimination", UNBOUNDED)
            line |= {measure: self.line(measure, name).get(measure) for measure in measures}
            line |= {"gini": None, "balance": None}
            if evidence.actual is not None:
                rows = evidence.tested
                found = metrics.accuracy(
                    evidence.actual[rows], price[rows], weights=evidence.years[rows]
                )
                line["gini"] = found["gini"].item()
                line["balance"] = None if name in evidence.foreign else found["balance"].item()
            lines.append(line)
        return pl.DataFrame(lines, schema_overrides=dict.fromkeys(("gini", "balance"), pl.Float64))

    def effects(self) -> pl.DataFrame:
        lines = [
            {"premium": name, "effect": kind, **vars(effect), "level": LEVEL}
            for kind, effects in (("direct", self.direct), ("proxy", self.proxy))
            for name, effect in effects.items()
        ]
        return pl.DataFrame(lines, schema_overrides={"among": pl.String})
