"""The audit's verdicts on prices whose true effects are known."""

from dataclasses import replace
from functools import cache

import polars as pl

import fairprice_r as fp
from benchmarks.calibration.portfolios import Scenario, portfolio, proxy_effect
from fairprice_r.auditing.effects import Effect, Tolerance
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import direct_uses
from fairprice_r.auditing.proxy import ProxyEstimator


def verdicts(scenario: Scenario, seed: int, with_direct: bool) -> list[dict[str, object]]:
    """A row for each price and kind of effect, from the audit's own steps on one portfolio.

    Direct use takes most of the time, and its estimate has little noise, so it is optional.
    """
    data = portfolio(scenario, seed)
    columns = ["Fair", "Unaware", "Direct"] if with_direct else ["Fair", "Unaware"]
    evidence = Evidence.read(_benchmark(scenario), data, None, columns)
    tolerance = Tolerance()
    prices = {name: evidence.prices[name] for name in columns}

    rows = []
    scatter = dict.fromkeys(columns, 0.0)
    if with_direct:
        for name, use in direct_uses(evidence, tolerance.direct).items():
            assert use.blind_price is not None  # The groups are known.
            prices[name] = use.blind_price
            scatter[name] = use.scatter
            loadings = data.group_by("Group").agg((pl.col("Direct") / pl.col("Fair")).mean())
            loading = dict(loadings.rows())
            truth = loading[use.effect.group] / loading[use.effect.other] - 1
            rows.append(_row(name, "direct", use.effect, truth if name == "Direct" else 0.0))

    estimator = ProxyEstimator(evidence, tolerance.proxy)
    for name, price in prices.items():
        effect = estimator.use(name, price, scatter[name]).effect
        segment = data
        if effect.among:
            segment = _segment(data, effect.among)
        true_price = segment["Fair" if name == "Direct" else name]
        truth = proxy_effect(segment, true_price, effect.group, effect.other)
        rows.append(_row(name, "proxy", effect, truth))
    return rows


@cache
def _benchmark(scenario: Scenario) -> fp.Tariff:
    """The audit takes the features from its benchmark, and no estimate. So any tariff serves."""
    small = replace(scenario, policies=20_000)
    return fp.fit_spec(portfolio(small, seed=2**31), scenario.glm_spec())


def _segment(data: pl.DataFrame, among: str) -> pl.DataFrame:
    """The policies that a finding such as "Region East" or "Age 18 to 33" is about."""
    feature, level = among.split(" ", 1)
    if not data[feature].dtype.is_numeric():
        return data.filter(pl.col(feature) == level)
    low, high = map(float, level.split(" to "))
    return data.filter(pl.col(feature).is_between(low, high))


def _row(price: str, kind: str, effect: Effect, truth: float) -> dict[str, object]:
    return {
        "price": price,
        "effect": kind,
        "truth": truth,
        "size": effect.size,
        "low": effect.low,
        "high": effect.high,
        "level": effect.level,
        "verdict": effect.verdict,
    }
