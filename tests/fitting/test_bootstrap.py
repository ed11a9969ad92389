"""Standard errors from refits. benchmarks/calibration measures the coverage of their intervals."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.fitting.resampling import Resampler
from tests.support import worst_gap
from tests.tariff.test_uncertainty import BOOK, BY_GENDER, CELLS, SPEC

QUOTES = BOOK[:200]
FREE = "discrimination_free"


def errors(tariff, premium=FREE):
    return tariff.standard_errors(QUOTES, premium)["std_error"].to_numpy()


def ratio(first, second):
    return np.sqrt(np.mean((first / second) ** 2))


def within_noise(expected, resamples=100):
    """Three times the standard error of a standard deviation."""
    return pytest.approx(expected, rel=3 / np.sqrt(2 * resamples))


@pytest.fixture(scope="module")
def tariff():
    return fp.fit_spec(BOOK, BY_GENDER)


def test_resamples_agree_with_the_delta_method_on_a_balanced_pure_premium():
    spec = BY_GENDER | {"severity_formula": "Paid ~ Gender", "balance": "proportional"}
    fitted = fp.fit_spec(BOOK, spec)
    resampled = fp.bootstrap(fitted, BOOK)
    assert resampled.price(QUOTES).equals(fitted.price(QUOTES))
    assert ratio(errors(resampled), errors(fitted)) == within_noise(1)


def test_resamples_see_the_variance_that_the_family_denies():
    """Claims that come in fours have four times the variance of Poisson ones."""
    book = BOOK.with_columns(N=4 * pl.col("N"))
    fitted = fp.fit_spec(book, BY_GENDER)
    with pytest.warns(fp.FairpriceWarning, match="4.0 times the variance"):
        by_the_family = errors(fitted)
    resampled = errors(fp.bootstrap(fitted, book, resamples=50))
    assert ratio(resampled, by_the_family) == within_noise(2, 50)


def test_clusters_make_repeated_rows_count_once(tariff):
    repeated = pl.concat([BOOK.with_row_index("Holder")] * 4)
    fitted = fp.fit_spec(repeated, BY_GENDER)
    resampled = fp.bootstrap(fitted, repeated, resamples=50, clusters="Holder")
    assert ratio(errors(resampled), errors(tariff)) == within_noise(1, 50)


def test_resamples_of_a_gam_allow_for_the_bias_of_smoothing():
    """Under so heavy a penalty, nearly all of the curvature's Bayesian variance is that bias."""
    spec = BY_GENDER | {"formula": "N ~ Gender + s(Age, bs='cr', k=5, sp=1e5)", "model": "gam"}
    fitted = fp.fit_spec(BOOK, spec)
    scorer = fitted._contents.models["best_estimate"].parts["frequency"]
    resamples = fp.bootstrap(fitted, BOOK, resamples=50)._contents.resamples
    draws = np.array([draw.coefficients["best_estimate"]["frequency"] for draw in resamples.draws])
    variances, directions = np.linalg.eigh(scorer.covariance)
    ratios = (draws @ directions).std(axis=0, ddof=1) / np.sqrt(variances)
    assert ratios == within_noise(np.ones(len(ratios)), 50)


def test_the_loading_for_large_claims_has_its_error():
    book = BOOK.with_row_index("Id").with_columns(N=pl.col("N").clip(0, 1))
    claims = book.filter(N=1).select("Id", Cost=100.0 + 1e5 * (pl.col("Id") % 40 == 0))
    claims = claims.with_columns(pl.col("Cost") + pl.col("Id") % 7)
    capped = {"severity_formula": "Cost ~ 1", "policy_id": "Id", "claim_cap": 200}
    fitted = fp.fit_spec(book, BY_GENDER | capped, claims=claims)
    with pytest.raises(fp.InputError, match="the loading for claims above the cap"):
        errors(fitted)
    resampled = fp.bootstrap(fitted, book, claims=claims, resamples=50)
    found = resampled.standard_errors(QUOTES, FREE)
    large = (claims["Cost"] > 200).sum()
    assert (found["std_error"] / found["rate"]).mean() == within_noise(large**-0.5, 50)


def test_every_premium_is_learnt_again_and_saved(run):
    extra = {"premiums": ["corrective", "hyperaware", "analytical_unaware"], "repair": "Age"}
    fitted = fp.fit_spec(BOOK, BY_GENDER | extra | {"split": {"test": 0.2}})
    fitted.save("t.tariff")
    BOOK.write_csv("book.csv")
    done = run("bootstrap", "t.tariff", "book.csv", "--out", "b.tariff", "--resamples", 20)
    assert done.exit_code == 0, done.output
    resampled = fp.Tariff.load("b.tariff")
    first, second = resampled._contents.resamples.draws[:2]
    for one, other in zip(first.premiums[2:], second.premiums[2:], strict=True):
        assert one.model_dump() != other.model_dump(), one.name
    # Every premium here has about the relative error of the unaware model.
    unaware = fitted.standard_errors(QUOTES, "unaware")
    for name in fitted.premiums:
        found = resampled.standard_errors(QUOTES, name)
        assert worst_gap(found["rate"], fitted.price(QUOTES, name)[name]) < 1e-12
        relative = [(one["std_error"] / one["rate"]).to_numpy() for one in (found, unaware)]
        assert 0.6 < ratio(*relative) < 1.8, name
    done = run("price", "b.tariff", "book.csv", "--out", "p.csv", "--interval", "95%")
    assert "95% intervals are by the bootstrap" in done.output


def test_a_seed_gives_the_same_file(tariff):
    made = [fp.bootstrap(tariff, BOOK, resamples=20, seed=seed) for seed in (1, 1, 2)]
    assert made[0].fingerprint == made[1].fingerprint
    assert (errors(made[0]) != errors(made[2])).all()


@pytest.mark.r
def test_a_tariff_from_r_is_refitted_as_r_fitted_it():
    call = "gam(N ~ Gender + s(Age, bs='cr', k=5) + offset(log(Years)), poisson, d)"
    fitted = fp.fit_spec(BOOK, {"r_call": call, "exposure": "Years"})
    contents = fp.bootstrap(fitted, BOOK, resamples=20)._contents
    refitted = fp.Tariff(contents.replace(models=contents.resamples.models))
    assert worst_gap(refitted.price(QUOTES), fitted.price(QUOTES)) < 1e-6


def test_an_estimated_shape_is_held():
    book = BOOK.with_columns(N=pl.col("N") * 2)
    spec = BY_GENDER | {"model": "gam", "params": {"engine": "python", "family": "nb"}}
    fitted = fp.fit_spec(book, spec)
    contents = fp.bootstrap(fitted, book, resamples=20)._contents
    refitted = fp.Tariff(contents.replace(models=contents.resamples.models))
    assert worst_gap(refitted.price(QUOTES), fitted.price(QUOTES)) < 1e-6


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (BOOK[1:], {}, "needs the data that the tariff was fitted on: 1,500 rows"),
        (BOOK.with_columns(pl.col("Age").reverse()), {}, "must first repeat the tariff's fit"),
        (BOOK, {"resamples": 5}, "from 20 to 10,000, not 5"),
        (BOOK, {"seed": -1}, "0 or more, not -1"),
        (BOOK, {"clusters": "Gender"}, "50 clusters or more, but Gender has 2 values"),
    ],
)
def test_wrong_data_and_settings_are_refused(tariff, data, settings, message):
    with pytest.raises(fp.InputError, match=message):
        fp.bootstrap(tariff, data, **settings)


@pytest.mark.filterwarnings("ignore::fairprice_r.errors.FairpriceWarning")
@pytest.mark.parametrize(
    ("data", "spec", "message"),
    [
        (CELLS, SPEC, "these rows are tariff cells"),
        (BOOK[:25], BY_GENDER, "has 25 rows for 3"),
        (BOOK, {"formula": "N ~ Age", "model": "tree"}, "Only GAMs and GLMs"),
    ],
)
def test_what_resamples_would_understate_is_refused(data, spec, message):
    with pytest.raises(fp.InputError, match=message):
        fp.bootstrap(fp.fit_spec(data, spec), data)


def test_a_level_with_few_claims_draws_a_warning():
    rare = (pl.col("N") > 0).cum_sum() <= 2
    book = BOOK.with_columns(Zone=pl.when(rare).then(pl.lit("Isle")).otherwise(pl.lit("Main")))
    fitted = fp.fit_spec(book, BY_GENDER | {"formula": "N ~ Gender + Zone"})
    with pytest.warns(fp.FairpriceWarning, match="too narrow: Zone Isle"):
        fp.bootstrap(fitted, book, resamples=20)


def test_failed_resamples_are_counted(tariff, monkeypatch):
    draw = Resampler.draw
    failing = []

    def sometimes(*arguments):
        if failing:
            raise failing.pop()
        return draw(*arguments)

    monkeypatch.setattr(Resampler, "draw", sometimes)
    failing.append(fp.FitError("No luck."))
    with pytest.warns(fp.FairpriceWarning, match="Left out 1 of 20 resamples.*No luck"):
        fp.bootstrap(tariff, BOOK, resamples=20)
    failing.extend([fp.FitError("No luck.")] * 2)
    with pytest.raises(fp.FitError, match="failed on 2 of the first 2 resamples"):
        fp.bootstrap(tariff, BOOK, resamples=20)
