"""Weighted sums of chi-squared variables, against the cases that have a closed form."""

import numpy as np
import pytest
from scipy import stats

from fairprice_r.stats.chi_squares import upper_tail

TAILS = [1 - 1e-9, 0.99, 0.6, 0.4, 0.05, 1e-6, 1e-100]


@pytest.mark.parametrize("df", [1, 2, 7, 1000])
def test_equal_weights_give_a_chi_squared(df):
    found = [upper_tail(3 * x, np.full(df, 3.0), np.ones(df)) for x in stats.chi2.isf(TAILS, df)]
    np.testing.assert_allclose(found, TAILS, rtol=1e-8)


@pytest.mark.parametrize("df", [1, 9, 500])
@pytest.mark.parametrize("residual_df", [1, 30, 700_000])
def test_a_negative_weight_gives_an_f(df, residual_df):
    for f in [1e-20, 1e-6, 0.5, 1, 1.1, 3, 40, 1e6]:
        weights = np.array([1 / df, -f / residual_df])
        found = upper_tail(0, weights, np.array([df, residual_df], dtype=float))
        assert found == pytest.approx(stats.f.sf(f, df, residual_df), rel=1e-7, abs=1e-300)


@pytest.mark.parametrize("x", [0, 1e-30, 0.3, 4, 90, 1e20])
def test_two_unequal_exponentials(x):
    expected = (2 * np.exp(-x / 4) - 0.1 * np.exp(-x / 0.2)) / 1.9
    found = upper_tail(x, np.array([2, 0.1]), np.array([2.0, 2.0]))
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-300)
