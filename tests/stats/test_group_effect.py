"""The estimate of a group's own effect, against closed forms, statsmodels and a known truth."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from fairprice_r.expression.factor import Factor
from fairprice_r.stats.group_effect import estimate_group_effect

EFFECT = 0.3


def estimate(features, codes, rate, weights, power=1.0):
    group = Factor(codes.astype(np.intp), tuple("ABCD"[: codes.max() + 1]))
    return estimate_group_effect(features, group, rate, weights, power=power, largest_error=0.35)


def confounded(size, seed=0):
    """x predicts both the group and the risk, so the raw ratio is far from the group's effect."""
    random = np.random.default_rng(seed)
    x = random.normal(size=size)
    chance = expit(1.5 * x)
    codes = (random.random(size) < chance).astype(int)
    return random, x, chance, codes, 0.5 * np.exp(0.5 * x), random.uniform(0.3, 1, size)


def assert_near(effect, truth, largest_error, pair=(1, 0)):
    found, error = effect.mean_difference(*pair)
    assert error < largest_error
    assert abs(found - truth) < 3 * error


def test_with_no_features_it_is_the_ratio_of_the_groups_rates():
    random, _, _, codes, _, years = confounded(8000)
    claims = random.poisson(0.5 * years * np.exp(EFFECT * codes))
    effect, _ = estimate({}, codes, claims / years, years)
    counts = np.bincount(codes, claims)
    rates = counts / np.bincount(codes, years)
    found, error = effect.mean_difference(1, 0)
    # Cross-fitting moves it by a hundredth of its error.
    assert found == pytest.approx(np.log(rates[1] / rates[0]), abs=2e-3)
    assert error == pytest.approx(np.sqrt((1 / counts).sum()), rel=0.03)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_it_is_as_good_as_the_right_glm_for_counts_amounts_and_severities(power):
    random, x, _, codes, _, weights = confounded(12_000)
    mean = 0.5 * np.exp(x + EFFECT * codes)  # So steep that the wrong weights would cost precision.
    if power == 1:
        rate = random.poisson(mean * weights) / weights
    elif power == 2:
        rate = 2000 * random.gamma(weights, mean / weights)
    else:
        claims = random.poisson(weights * np.sqrt(mean))
        rate = 2000 * random.gamma(claims, np.sqrt(mean)) / weights
    family = sm.families.Tweedie(var_power=power, link=sm.families.links.Log())
    family = sm.families.Poisson() if power == 1 else family
    design = np.column_stack([codes, np.ones_like(x), x])
    glm = sm.GLM(rate, design, family, var_weights=weights).fit(scale="X2")

    effect, obstacles = estimate({"x": x}, codes, rate, weights, power)
    found, error = effect.mean_difference(1, 0)
    assert not obstacles
    assert not effect.modifiers
    assert found == pytest.approx(glm.params[0], abs=0.5 * glm.bse[0])
    assert error == pytest.approx(glm.bse[0], rel=0.1)
    assert_near(effect, EFFECT, 0.05)


def test_it_is_right_if_either_the_propensity_or_the_baseline_is():
    random, x, chance, codes, baseline, years = confounded(30_000)
    rate = random.poisson(years * baseline * np.exp(EFFECT * codes)) / years
    effect, _ = estimate({"x": x}, codes, rate, years)
    true_propensity = np.column_stack([1 - chance, chance])
    true_baseline = baseline * np.exp(EFFECT * effect.shares[1])  # Effects are centred.
    flat_propensity = np.tile(effect.shares, (len(x), 1))
    flat_baseline = np.full(len(x), rate.mean())

    def solved(propensity, baseline):
        return replace(effect, propensity=propensity, baseline=baseline).solved()

    assert_near(solved(true_propensity, flat_baseline), EFFECT, 0.03)
    assert_near(solved(flat_propensity, true_baseline), EFFECT, 0.03)
    assert solved(flat_propensity, flat_baseline).mean_difference(1, 0)[0] > EFFECT + 0.3


def test_several_groups_and_one_with_too_few_claims():
    random, x, _, _, baseline, years = confounded(20_000)
    codes = np.digitize(x + random.logistic(size=len(x)), [-1, 1])
    codes[:8] = 3
    effects = np.array([0, 0.4, -0.3, 0])
    rate = random.poisson(years * baseline * np.exp(effects[codes])) / years
    effect, obstacles = estimate({"x": x}, codes, rate, years)
    assert obstacles == {3: "too few claims"}
    assert_near(effect, 0.4, 0.04, pair=(1, 0))
    assert_near(effect, -0.3, 0.04, pair=(2, 0))


def test_an_effect_that_falls_with_age_is_followed():
    random, x, _, codes, baseline, years = confounded(30_000)
    age = random.uniform(18, 80, len(x))
    truth = 0.8 - 0.015 * (age - 18)
    rate = random.poisson(years * baseline * np.exp(truth * codes)) / years
    effect, _ = estimate({"x": x, "Age": age}, codes, rate, years)
    assert [modifier.feature for modifier in effect.modifiers] == ["Age"]
    assert np.abs(np.diff(effect.by_group).ravel() - truth).mean() < 0.06


def test_features_that_give_the_group_away_leave_no_estimate():
    random, x, _, _, baseline, years = confounded(4000)
    rate = random.poisson(years * baseline) / years
    title = Factor((x > 0).astype(np.intp), ("Mr", "Ms"))
    effect, obstacles = estimate({"Title": title}, title.codes, rate, years)
    assert effect is None
    assert obstacles == dict.fromkeys([0, 1], "given away by the features")
