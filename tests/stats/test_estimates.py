"""The statistics layer, against statsmodels, scipy and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from fairprice_r.errors import InputError
from fairprice_r.expression.factor import Factor
from fairprice_r.stats import means, regression
from fairprice_r.stats.bootstrap import Bootstrap
from fairprice_r.stats.cross_fitting import cross_fit
from fairprice_r.stats.deviance import rise
from fairprice_r.stats.intervals import critical_value
from fairprice_r.stats.projection import NonNegativeProjection

RANDOM = np.random.default_rng(0)
SIZE = 300
WEIGHTS = RANDOM.uniform(0.1, 2, SIZE)
DESIGN = sm.add_constant(RANDOM.normal(size=(SIZE, 2)))
CODES = np.digitize(DESIGN[:, 1] + RANDOM.normal(size=SIZE), [-0.5, 0.7])
INDICATORS = np.eye(3)[CODES]
OUTCOME = DESIGN @ [1, 2, -1] + 0.5 * CODES + RANDOM.normal(size=SIZE) * (1 + CODES)


def wls(outcome, design):
    return sm.WLS(outcome, design, weights=WEIGHTS).fit(cov_type="HC0")


def test_a_mean_is_a_regression_on_a_constant():
    theirs = wls(OUTCOME, np.ones(SIZE))
    assert means.weighted_mean(OUTCOME, WEIGHTS) == pytest.approx((*theirs.params, *theirs.bse))
    variance = np.cov(OUTCOME, aweights=WEIGHTS, ddof=0)
    assert means.weighted_variance(OUTCOME, WEIGHTS) == pytest.approx(variance)


def test_means_by_level_are_a_regression_on_indicators():
    factor = Factor(CODES, ("a", "b", "c"))
    theirs = wls(OUTCOME, INDICATORS)
    assert means.means_by_level(factor, OUTCOME, WEIGHTS) == pytest.approx(theirs.params)
    assert means.standard_errors_by_level(factor, OUTCOME, WEIGHTS) == pytest.approx(theirs.bse)


def test_least_squares_has_whites_errors():
    ours = regression.weighted_least_squares(DESIGN, OUTCOME, WEIGHTS)
    theirs = wls(OUTCOME, DESIGN)
    assert ours.coefficients == pytest.approx(theirs.params)
    assert ours.covariance == pytest.approx(theirs.cov_params())
    contrast = theirs.t_test([0, -1, 1])
    assert ours.difference(2, 1) == pytest.approx((contrast.effect.item(), contrast.sd.item()))


def test_collinear_columns_share_a_coefficient():
    x = DESIGN[:, 1]
    twice = regression.weighted_least_squares(np.column_stack([x, x]), 3 * x, WEIGHTS)
    assert twice.coefficients == pytest.approx([1.5, 1.5])


def test_the_sandwich_of_a_poisson_regression():
    counts = np.random.default_rng(1).poisson(WEIGHTS * np.exp(0.3 * DESIGN[:, 1]))
    model = sm.GLM(counts, DESIGN, sm.families.Poisson(), exposure=WEIGHTS)
    theirs = model.fit(cov_type="HC0", tol=1e-12)
    ours = regression.sandwich_covariance(DESIGN, theirs.mu, counts - theirs.mu)
    assert ours == pytest.approx(theirs.cov_params())


def test_the_partial_effect_of_linear_residuals_is_the_full_regressions():
    """The theorem of Frisch, Waugh and Lovell."""
    group_residual = np.column_stack([wls(column, DESIGN).resid for column in INDICATORS.T])
    ours = regression.partial_effect(wls(OUTCOME, DESIGN).resid, group_residual, WEIGHTS)
    theirs = wls(OUTCOME, np.column_stack([INDICATORS[:, 1:], DESIGN]))
    assert ours.coefficients == pytest.approx([0, *theirs.params[:2]])
    assert ours.covariance[1:, 1:] == pytest.approx(theirs.cov_params()[:2, :2])
    assert ours.difference(0, 2) == pytest.approx((-theirs.params[1], theirs.bse[1]))


@pytest.mark.parametrize("folds", [2, 3])
def test_a_cross_fitted_value_comes_from_all_other_folds_and_not_its_own(folds):
    bits = 2 ** np.arange(7)

    def rows_seen(training, held_out):
        return np.full(held_out.sum(), bits[training].sum())

    seen = cross_fit(rows_seen, 7, folds)
    _, fold_of_row, sizes = np.unique(seen, return_inverse=True, return_counts=True)
    assert len(sizes) == folds
    assert np.ptp(sizes) <= 1
    assert seen.tolist() == [bits[fold_of_row != fold].sum() for fold in fold_of_row]


def test_critical_values_are_bonferronis():
    assert critical_value(0.99) == pytest.approx(stats.norm.interval(0.99)[1])
    assert critical_value(0.9, comparisons=10) == pytest.approx(critical_value(0.99))


@pytest.mark.parametrize("mix", [(0.2, 0.1, 0.3), (0.9, -0.4, 0.8), (-1, -1, -1)])
@pytest.mark.parametrize(("total", "kind"), [("free", None), ("at most 1", "ineq"), ("1", "eq")])
def test_a_projection_is_a_general_optimisers_minimum(mix, total, kind):
    random = np.random.default_rng(2)
    vectors = random.normal(size=(3, SIZE)) + random.normal(size=SIZE)
    values = mix @ vectors + random.normal(size=SIZE)
    weights = WEIGHTS / WEIGHTS.sum()
    theirs = optimize.minimize(
        lambda shares: (values - shares @ vectors) ** 2 @ weights,
        np.full(3, 1 / 3),
        method="SLSQP",
        bounds=[(0, None)] * 3,
        constraints=[{"type": kind, "fun": lambda shares: 1 - shares.sum()}] if kind else [],
        tol=1e-14,
    )
    projection = NonNegativeProjection(vectors, weights)
    assert projection.shares(values, total) == pytest.approx(theirs.x, abs=1e-6)
    assert projection.residual(values, total) ** 2 @ weights == pytest.approx(theirs.fun)


@pytest.mark.parametrize("total", ["free", "at most 1", "1"])
def test_a_projection_on_equal_vectors_or_on_zeros(total):
    x = DESIGN[:, 1]
    equal = NonNegativeProjection(np.array([x, x]), WEIGHTS)
    assert equal.residual(x, total) == pytest.approx(0, abs=1e-9)
    zeros = NonNegativeProjection(np.zeros((2, SIZE)), WEIGHTS)
    assert zeros.residual(x, total) == pytest.approx(x)


def test_the_bootstrap_of_a_mean_agrees_with_the_normal_interval():
    def measure(weights):
        return np.array([np.average(OUTCOME, weights=weights)])

    value, low, high = Bootstrap(2000, 0.8, seed=0).columns("mean", measure, WEIGHTS)
    mean, error = means.weighted_mean(OUTCOME, WEIGHTS)
    assert value.item() == mean
    expected = stats.norm.interval(0.8, mean, error)
    assert (low.item(), high.item()) == pytest.approx(expected, abs=0.15 * error)


def test_a_bootstrap_of_few_resamples_covers_a_further_one_at_its_level():
    # Of 39 uniform replicates, a 90% interval runs from the 2nd to the 38th: 36 / 40 on average.
    random = np.random.default_rng(0)
    bootstrap = Bootstrap(39, 0.9, seed=0)
    _, low, high = bootstrap.columns("uniform", lambda _: random.random(1000), WEIGHTS)
    assert (high - low).mean() == pytest.approx(0.9, abs=0.005)


def test_the_bootstrap_leaves_out_an_interval_that_most_resamples_lack():
    def measure(weights):
        # A resample has one given row 63% of the time, and three given rows 25% of the time.
        return np.array([weights[0] / weights[0], weights[:3].prod() / weights[:3].prod()])

    _, low, _ = Bootstrap(200, 0.95, seed=0).columns("one", measure, WEIGHTS)
    assert low.to_list() == [1, None]


@pytest.mark.parametrize(("resamples", "level"), [(19, 0.9), (-1, 0.9), (50.0, 0.9), (50, 95)])
def test_the_bootstrap_refuses_bad_settings(resamples, level):
    with pytest.raises(InputError, match=r"resamples must|level must"):
        Bootstrap(resamples, level, seed=0)


def test_a_rise_in_deviance_is_a_paired_difference():
    # The squared errors are 0, 0 under the old rates and 1, 9 under the new.
    actual = np.array([1.0, 2.0])
    change = rise(actual, actual, np.array([2.0, 5.0]), np.array([3.0, 1.0]), power=0)
    assert change == pytest.approx((3, np.hypot(3 * 2, 1 * 6) / 4))
