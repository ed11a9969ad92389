"""The groups' proxy-free means and their covariance, against a known truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from fairprice_r.expression.factor import Factor
from fairprice_r.stats.group_effect import estimate_group_effect
from fairprice_r.stats.proxy_free import neutral_factor, proxy_free_means

SIZE = 20_000
MIX = np.array([0.5, 0.5])
GAP = np.array([-1.0, 1.0])
RANDOM = np.random.default_rng(0)
MALE = (RANDOM.random(SIZE) < 0.5).astype(int)
SPORTS = (RANDOM.random(SIZE) < 0.2 + 0.5 * MALE).astype(int)
YEARS = RANDOM.uniform(0.3, 1, SIZE)
FAIR = 0.3 * 1.4**SPORTS
EVERYONE = np.ones(SIZE, dtype=bool)


def estimated(claims, rows=slice(None)):
    effect, _ = estimate_group_effect(
        {"Car": Factor(SPORTS[rows], ("City", "Sports"))},
        Factor(MALE[rows], ("Female", "Male")),
        claims / YEARS[rows],
        YEARS[rows],
        power=1,
        largest_error=1,
        constant_in=["Car"],
    )
    return effect


def true_gap(rows=slice(None)):
    fair, male, years = FAIR[rows], MALE[rows], YEARS[rows]
    means = np.bincount(male, fair * years) / np.bincount(male, years)
    return GAP @ means / np.average(fair, weights=years)


def test_the_estimate_and_its_error_are_those_of_the_right_glm():
    claims = np.random.default_rng(1).poisson(YEARS * FAIR * 1.5**MALE)
    design = np.column_stack([np.ones(SIZE), SPORTS, MALE])
    glm = sm.GLM(claims, design, sm.families.Poisson(), exposure=YEARS).fit()
    # With a relativity r and a share s of sports cars, the mean fair price is 1 + s (r - 1).
    relativity = np.exp(glm.params[1])
    shares = np.bincount(MALE, SPORTS * YEARS) / np.bincount(MALE, YEARS)
    mean = 1 + np.average(SPORTS, weights=YEARS) * (relativity - 1)
    gap = GAP @ shares * (relativity - 1) / mean
    error = GAP @ shares * relativity / mean**2 * glm.bse[1]

    ours = proxy_free_means(estimated(claims), MIX, EVERYONE)
    assert GAP @ ours.means == pytest.approx(gap, abs=error / 4)
    assert np.sqrt(GAP @ ours.covariance @ GAP) == pytest.approx(error, rel=0.05)


def test_the_error_holds_for_overdispersed_claims():
    random, rows, draws = np.random.default_rng(2), slice(3000), 60
    expected = (YEARS * FAIR * 1.5**MALE)[rows]
    scores = []
    for _ in range(draws):
        claims = random.poisson(expected * random.gamma(0.2, 5, len(expected)))
        free = proxy_free_means(estimated(claims, rows), MIX, EVERYONE[rows])
        scores.append((GAP @ free.means - true_gap(rows)) / np.sqrt(GAP @ free.covariance @ GAP))
    # Each check fails one time in a thousand if the scores are standard normal.
    low, high = stats.chi2.interval(0.999, draws)
    assert low < np.sum(np.square(scores)) < high
    assert abs(np.mean(scores)) < 3.29 / np.sqrt(draws)


def test_each_groups_effect_is_replaced_by_that_of_the_mix():
    effect = estimated(YEARS * FAIR * 2.0**MALE)
    factor = neutral_factor(effect, np.array([0.75, 0.25]))
    assert factor == pytest.approx(1.25 / 2.0**MALE, rel=0.01)
