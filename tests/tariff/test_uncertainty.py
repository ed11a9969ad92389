"""Standard errors and intervals by the delta method."""

import json

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import rscript, worst_gap

NATIVE = {"model": "glm", "params": {"engine": "python", "family": "poisson"}}
CELLS = pl.DataFrame(
    {
        "Group": ["A"] * 3 + ["B"] * 3 + ["C"] * 3,
        "Zone": ["X", "Y", "Z"] * 3,
        "Size": [0.0, 1, 2] * 3,
        "Years": np.array([9.0, 3, 1, 2, 5, 2, 1, 2, 8]) * 1e7,
        "N": np.array([9.0, 4, 2, 3, 9, 5, 2, 7, 41]) * 1e6,
    }
)
SPEC = {"formula": "N ~ Group * Size", "exposure": "Years", "protected": "Group"} | NATIVE
CLOSED = ["best_estimate", "unaware", "discrimination_free", "no_protected_effect"]


def book(size=1500):
    random = np.random.default_rng(0)
    is_man = random.random(size) < 0.4
    age = random.integers(20, 70, size) - 2.0 * is_man
    claims = random.poisson(np.exp(0.4 * is_man - 0.02 * age))
    return pl.DataFrame(
        {
            "Gender": np.where(is_man, "M", "F"),
            "Age": age,
            "Years": 1.0,
            "N": claims,
            "Paid": random.gamma(2 * claims, 500 + 200 * is_man),
        }
    )


BOOK = book()
BY_GENDER = {"formula": "N ~ Gender + Age", "exposure": "Years", "protected": "Gender"} | NATIVE


@pytest.fixture(scope="module")
def tariff():
    return fp.fit_spec(BOOK, BY_GENDER | {"premiums": "corrective", "balance": "proportional"})


@pytest.mark.filterwarnings("ignore::fairprice_r.errors.FairpriceWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"balance": "proportional"},
        {"balance": "uniform", "mix": "equal"},
        {"balance": "tilt", "mix": "equal"},
        {"balance": "uniform", "mix": "equal", "total": 5e7},
        {"balance": "tilt", "total": 5e7},
        {"total": 5e7},
    ],
    ids=str,
)
def test_an_error_is_what_poisson_claims_do_to_the_whole_fit(settings):
    """The variance is the sum over the cells of (d price / d claims)² times the expected claims."""
    spec = SPEC | settings | {"premiums": "no_protected_effect"}
    fitted = fp.fit_spec(CELLS, spec)
    prices = fitted.price(CELLS, CLOSED, interval=0.95)
    slopes = []
    for step in 100 * np.eye(len(CELLS)):
        moved = fp.fit_spec(CELLS.with_columns(N=pl.col("N") + step), spec)
        slopes.append((moved.price(CELLS, CLOSED) - prices[CLOSED]).to_numpy() / 100)
    for place, name in enumerate(CLOSED):
        rates = fitted.parts(CELLS, "unaware" if name == "unaware" else "best_estimate")
        expected = (rates["frequency"] * CELLS["Years"]).to_numpy()
        errors = np.sqrt(expected @ np.array(slopes)[:, :, place] ** 2)
        assert worst_gap(prices[f"{name}_std_error"], errors) < 1e-4, name


@pytest.mark.r
def test_a_discrimination_free_pure_premium_has_the_error_that_r_works_out():
    spec = BY_GENDER | {
        "formula": "N ~ Gender + s(Age, bs='cr', k=5, sp=30)",
        "model": "gam",
        "severity_formula": "Paid ~ Gender",
        "severity_model": "glm",
        "severity_params": {"engine": "r", "tolerance": 1e-14},
    }
    ours = fp.fit_spec(BOOK, spec).standard_errors(BOOK[:20], "discrimination_free", interval=0.9)
    theirs = rscript(
        """
        f <- mgcv::gam(N ~ Gender + s(Age, bs='cr', k=5, sp=30), poisson, d)
        s <- glm(Paid / N ~ Gender, Gamma("log"), d[d$N > 0, ], weights = N, epsilon = 1e-14)
        rate <- by_f <- by_s <- 0
        for (g in c("F", "M")) {
          new <- transform(d[1:20, ], Gender = g)
          mu <- mean(d$Gender == g) *
            as.numeric(predict(f, new, type = "response") * predict(s, new, type = "response"))
          rate <- rate + mu
          by_f <- by_f + mu * predict(f, new, type = "lpmatrix")
          by_s <- by_s + outer(mu, c(1, g == "M"))
        }
        se <- sqrt(rowSums(by_f %*% vcov(f) * by_f) + rowSums(by_s %*% vcov(s) * by_s))
        factor <- exp(qt(0.95, s$df.residual) * se / rate)
        result <- data.frame(rate, std_error = se, low = rate / factor, high = rate * factor)
        """,
        d=BOOK,
    )
    assert worst_gap(ours, theirs) < 1e-6


def test_a_continuous_attribute_averages_the_gradient_over_its_points():
    spec = BY_GENDER | {"protected": "Age", "formula": "N ~ Gender + Age"}
    fitted = fp.fit_spec(BOOK, spec)
    errors = fitted.standard_errors(BOOK[:5], "discrimination_free")["std_error"]
    scorer = fitted._contents.models["best_estimate"].parts["frequency"]
    is_man = (BOOK["Gender"][:5] == "M").to_numpy()
    designs = np.array([[[1, man, age] for age in BOOK["Age"]] for man in is_man])
    gradients = (np.exp(designs @ scorer.coefficients)[:, :, None] * designs).mean(axis=1)
    assert worst_gap(errors, np.sqrt(np.diag(gradients @ scorer.covariance @ gradients.T))) < 1e-4


def test_a_sample_of_the_rows_gives_the_balance_of_them_all(tariff, monkeypatch):
    monkeypatch.setattr("fairprice_r.fairness.sensitivity._SAMPLE_ROWS", 1000)
    sampled = fp.fit_spec(BOOK, tariff.spec)
    errors = [
        t.standard_errors(BOOK, "discrimination_free")["std_error"] for t in (sampled, tariff)
    ]
    assert 0 < worst_gap(*errors) < 0.01


def test_a_models_name_gives_its_rate_before_any_total():
    plain, scaled = (fp.fit_spec(BOOK, BY_GENDER | more) for more in ({}, {"total": 5.0}))
    assert scaled.standard_errors(BOOK, "unaware").equals(plain.standard_errors(BOOK, "unaware"))


@pytest.mark.parametrize(
    ("family", "formula", "link"),
    [
        ("binomial", "I(N > 0) ~ Gender + Age", lambda p: np.log(p / (1 - p))),
        ("gaussian", "N ~ Gender + Age", lambda mean: mean),
        ("poisson", "N ~ Gender + Age", np.log),
    ],
)
def test_an_interval_is_symmetric_on_the_scale_of_the_link(family, formula, link):
    spec = {"formula": formula, "model": "glm", "params": {"engine": "python", "family": family}}
    found = fp.fit_spec(BOOK, spec).standard_errors(BOOK[:9], interval=0.95)
    low, rate, high = (link(found[name].to_numpy()) for name in ("low", "rate", "high"))
    assert worst_gap(high - rate, rate - low) < 1e-9
    assert worst_gap(found["high"] - found["low"], 2 * 1.96 * found["std_error"]) < 0.01


@pytest.mark.filterwarnings("ignore::fairprice_r.errors.FairpriceWarning")
def test_a_level_with_no_claims_has_no_upper_bound_and_spoils_no_other():
    zoned = BOOK.with_columns(Idle=(pl.col("N") == 0) & (pl.int_range(pl.len()) < 30))
    spec = BY_GENDER | {"formula": "N ~ Gender + Idle", "balance": "proportional"}
    quotes = pl.DataFrame({"Idle": [True, False]})
    found = fp.fit_spec(zoned, spec).standard_errors(quotes, "discrimination_free", interval=0.95)
    assert found.select("low", "high").row(0) == (0, np.inf)
    assert found["std_error"][1] / found["rate"][1] == pytest.approx(BOOK["N"].sum() ** -0.5, 0.01)


def test_bad_rows_and_exposure_carry_over_to_the_intervals(tariff):
    quotes = pl.DataFrame({"Age": [30, None, 50], "Years": [0.5, 1, 0]}).to_pandas()
    with pytest.warns(fp.FairpriceWarning, match="Left 1 row unpriced"):
        found = tariff.price(quotes, "unaware", bad_rows="null", for_exposure=True, interval=0.95)
    assert found.loc[1].isna().all()
    assert found["unaware_for_exposure_high"][[0, 2]].to_list() == [found["unaware_high"][0] / 2, 0]
    assert tariff.price(BOOK[:0], interval=0.95).shape == (0, 8)


def test_the_command_writes_what_python_gives(tariff, run):
    tariff.save("t.tariff")
    BOOK[:50].select("Age").write_csv("q.csv")
    done = run("price", "t.tariff", "q.csv", "--out", "p.csv", "--interval", "90%", "--json")
    summary = json.loads(done.stdout)
    assert summary["interval"] == {"level": 0.9, "method": "delta method"}
    assert list(summary["totals"]) == ["unaware", "discrimination_free"]
    expected = tariff.price(BOOK[:50], interval=0.9)
    assert worst_gap(pl.read_csv("p.csv")[expected.columns], expected) < 1e-12

    for level in ("95", "0.95%", "wide", "100%", "nan"):
        done = run("price", "t.tariff", "q.csv", "--out", "x.csv", "--interval", level)
        assert (done.exit_code, "as 95% or 0.95" in done.output) == (2, True)


def test_what_has_no_closed_form_is_refused(tariff):
    with pytest.raises(fp.InputError, match=r"corrective needs refits.*fairprice bootstrap"):
        tariff.standard_errors(BOOK, "corrective")
    with pytest.raises(fp.InputError, match="confidence level between 0 and 1"):
        tariff.price(BOOK, interval=95)
    from_a_release = fp.Tariff(tariff._contents.replace(sensitivities={}))
    with pytest.raises(fp.InputError, match="does not record how its balance depends"):
        from_a_release.price(BOOK, interval=0.95)


def test_intervals_after_a_choice_of_terms_come_with_a_warning():
    fitted = fp.fit_spec(BOOK, BY_GENDER | {"eliminate": 0.05})
    with pytest.warns(fp.FairpriceWarning, match="though the data chose them"):
        fitted.price(BOOK, interval=0.95)


@pytest.mark.parametrize(
    ("model", "engine"),
    [("glm", "python"), ("gam", "python"), pytest.param("gam", "r", marks=pytest.mark.r)],
)
def test_poisson_intervals_warn_of_overdispersed_claims(model, engine):
    def fitted(data, family):
        params = {"engine": engine, "family": family}
        return fp.fit_spec(data, BY_GENDER | {"model": model, "params": params})

    # Claims that come in threes have 3 times the Poisson's variance.
    in_threes = BOOK.with_columns(N=pl.col("N") * 3)
    tariff = fitted(in_threes, "poisson")
    assert tariff.summary().statistics["overdispersion"] == pytest.approx(3, rel=0.15)
    with pytest.warns(fp.FairpriceWarning, match="times the variance.*quasipoisson"):
        tariff.price(BOOK, interval=0.95)
    with pytest.warns(fp.FairpriceWarning, match="times the variance"):
        tariff.standard_errors(BOOK, interval=0.95)
    # Any warning from these fails the test.
    tariff.price(BOOK)
    fitted(in_threes, "quasipoisson").price(BOOK, interval=0.95)
    fitted(BOOK, "poisson").price(BOOK, interval=0.95)
