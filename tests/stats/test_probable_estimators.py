"""The estimators and bounds for probable groups, against statsmodels and a linear programme."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog

from fairprice_r.stats import probable_groups as probable


@pytest.fixture
def sample():
    random = np.random.default_rng(0)
    p = random.dirichlet([0.5, 0.5, 0.5], 120)
    p[:12] = np.tile(np.eye(3), (4, 1))
    return random.gamma(3, size=120), p, random.uniform(0.1, 1, 120)


def test_both_estimators_equal_regressions_in_statsmodels(sample):
    y, p, w = sample
    linear = sm.WLS(y, p, w).fit(cov_type="HC0")
    clustered = {"groups": np.repeat(np.arange(len(y)), 3), "use_correction": False}
    repeated = sm.WLS(np.repeat(y, 3), np.tile(np.eye(3), (len(y), 1)), (p * w[:, None]).ravel())
    weighted = repeated.fit(cov_type="cluster", cov_kwds=clustered)
    for estimator, witness in [
        (probable.linear_means, linear),
        (probable.weighted_means, weighted),
    ]:
        estimate = estimator(y, p, w)
        np.testing.assert_allclose(estimate.coefficients, witness.params, rtol=1e-9)
        np.testing.assert_allclose(estimate.covariance, witness.cov_params(), rtol=1e-9)


def test_the_weighted_gap_is_the_linear_one_times_the_share_of_variance(sample):
    y, p, w = sample
    p = np.column_stack([1 - p[:, 0], p[:, 0]])
    mean = np.average(p[:, 1], weights=w)
    share = np.cov(p[:, 1], aweights=w, ddof=0) / (mean * (1 - mean))
    weighted, _ = probable.weighted_means(y, p, w).difference(1, 0)
    linear, _ = probable.linear_means(y, p, w).difference(1, 0)
    assert weighted == pytest.approx(share * linear)


def test_the_bounds_are_those_of_a_linear_programme(sample):
    y, p, w = sample
    pair = p[:, :2]
    tenths = np.where(pair == 1, 11, np.ceil(pair * 10))
    in_band = np.array([(tenths == band).all(axis=1) for band in np.unique(tenths, axis=0)]) * w
    totals = w @ pair
    gap = np.append(-w * y / totals[0], w * y / totals[1])
    constraints = {
        "A_eq": np.kron(np.eye(2), in_band),
        "b_eq": (in_band @ pair).T.ravel(),
        "A_ub": np.hstack([np.eye(len(y))] * 2),
        "b_ub": np.ones(len(y)),
    }
    expected = linprog(gap, **constraints).fun, -linprog(-gap, **constraints).fun
    assert probable.gap_bounds(y, p, w, 1, 0) == pytest.approx(expected)


def test_the_bounds_close_on_known_groups(sample):
    y, p, w = sample
    known = np.eye(3)[p.argmax(axis=1)]
    means = (w * y) @ known / (w @ known)
    np.testing.assert_allclose(probable.mean_bounds(y, known, w), [means, means])
    np.testing.assert_allclose(probable.ratio_bounds(y, known, w, 2, 1), means[2] / means[1])


def test_probabilities_that_do_not_vary_give_no_linear_estimate(sample):
    y, p, w = sample
    assert np.isnan(probable.linear_means(y, np.full_like(p, 1 / 3), w).coefficients).all()
