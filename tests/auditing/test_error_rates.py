"""The audit on simulated portfolios: a slice of the calibration study, and each learner alike."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom

import fairprice_r as fp
from benchmarks.calibration.audits import verdicts
from benchmarks.calibration.portfolios import BASE, portfolio, proxy_effect
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.proxy import ProxyEstimator

PORTFOLIOS = 20
# A check fails at most this often if the audit is as good as it should be.
CHANCE = 0.002


def most(rate):
    """The most events in the portfolios that a true rate makes credible."""
    return binom.isf(CHANCE, PORTFOLIOS, rate)


@pytest.fixture(scope="module")
def study():
    rows = [row for seed in range(PORTFOLIOS) for row in verdicts(BASE, seed, with_direct=False)]
    return pl.DataFrame(rows)


@pytest.mark.parametrize("price", ["Fair", "Unaware"])
def test_intervals_cover_the_truth(study, price):
    rows = study.filter(price=price)
    misses = ~rows["truth"].is_between(rows["low"], rows["high"])
    assert misses.sum() <= most(1 - rows["level"].min())


def test_a_fair_price_raises_few_alarms(study):
    assert len(study.filter(price="Fair", verdict="above")) <= most(0.02)


def test_the_unaware_prices_proxy_is_mostly_found(study):
    assert PORTFOLIOS - len(study.filter(price="Unaware", verdict="above")) <= most(0.15)


def judged(data, spec, name, columns=()):
    evidence = Evidence.read(fp.fit_spec(data, spec), data, None, columns)
    effect = ProxyEstimator(evidence, 0.005).use(name, evidence.prices[name]).effect
    return effect, proxy_effect(data, evidence.prices[name], effect.group, effect.other)


def test_the_estimate_is_the_same_whichever_learner_is_the_benchmark():
    data = portfolio(replace(BASE, policies=8000), seed=0)
    specs = BASE.glm_spec(), BASE.spec("lightgbm"), BASE.spec("xgboost", group_effect="plain")
    glm, *others = (judged(data, spec, "Unaware", ["Unaware"])[0] for spec in specs)
    for effect in others:
        assert (effect.size, effect.low) == pytest.approx((glm.size, glm.low), abs=1e-3)


def test_a_booster_that_keeps_a_proxy_is_caught_by_its_own_audit():
    """Sampling the features makes trees split on the proxies where they would on the group."""
    data = portfolio(replace(BASE, policies=40_000), seed=0)
    rate = data["Fair"].to_numpy() * 2.5 ** (data["Group"] == "B").to_numpy()
    data = data.with_columns(Claims=np.random.default_rng(0).poisson(rate * data["Years"]))
    spec = BASE.spec("lightgbm", params={"options": {"colsample_bytree": 0.2}})
    plain, kept = judged(data, spec | {"group_effect": "plain"}, "discrimination_free")
    assert kept > 0.1
    assert plain.found
    assert plain.low < kept < plain.high
    default, kept = judged(data, spec, "discrimination_free")
    assert abs(kept) < 0.05
    assert not default.found
