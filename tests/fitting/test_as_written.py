"""Offsets, weights and left sides in the pipeline. Two ways of saying one model must agree."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, rscript, worst_gap

DATA = policies(1200).with_columns(
    Days=pl.col("Years") * 365,
    LogYears=pl.col("Years").log(),
    Freq=pl.col("Claims") / pl.col("Years"),
    Daily=pl.col("Claims") / pl.col("Years") / 365,
    Average=(pl.col("Amount") / pl.col("Claims")).fill_nan(0),
    Had=(pl.col("Claims") > 0).cast(pl.Int64),
)
X = "Gender + Type + Age"
YEARS = "offset(log(Years))"
PREMIUMS = ["best_estimate", "unaware", "discrimination_free"]
DAYS = {"exposure": "Days", "exposure_unit": "days"}
TREES = {"model": "lightgbm", "params": {"n_estimators": 10}}


def fit(formula, data=DATA, **settings):
    spec = {"formula": formula, "exposure": "Years", "protected": "Gender", "model": "glm"}
    spec |= settings
    if spec["model"] in ("glm", "gam"):
        spec["params"] = {"engine": "python"} | spec.get("params", {})
    return fp.fit_spec(data, {name: value for name, value in spec.items() if value is not None})


def prices(tariff, premiums=PREMIUMS, data=DATA):
    return tariff.price(data, premiums).to_numpy()


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        (f"Claims ~ {X} + {YEARS}", {}),
        (f"Claims ~ {X} + offset(LogYears)", {}),
        (f"Claims ~ {X} + offset(log(Days))", {"exposure": "Days", "exposure_unit": "days"}),
        (f"Claims / Years ~ {X}", {}),
        (f"Claims / Years ~ {X}", {"params": {"family": "poisson"}}),
        (f"Claims / Days ~ {X}", {"exposure": "Days", "exposure_unit": "days"}),
        (f"Freq ~ {X}", {"weights": "Years"}),
        (f"pmin(Claims, 99) ~ {X}", {}),
        (f"Freq ~ {X}", DAYS | {"weights": "Days"}),
        (f"Daily ~ {X}", DAYS | {"weights": "Days"}),
        (f"Claims / Years ~ {X}", DAYS | {"weights": "Days"}),
        (f"Claims / Days * 365 ~ {X}", DAYS),
        (f"365 * Claims / Days ~ {X}", DAYS),
        (f"pmin(Claims / Days * 365, 999) ~ {X}", DAYS),
        (f"pmin(Claims / Years, 999) ~ {X}", {}),
        ("Claims ~ Type + Age", {}),
    ],
)
def test_each_spelling_of_a_frequency_gives_the_same_annual_premiums(formula, settings):
    features_only = DATA.select("Gender", "Type", "Age")
    ours = prices(fit(formula, **settings), data=features_only)
    assert worst_gap(ours, prices(fit(f"Claims ~ {X}"))) < 1e-9


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"group_effect": "debiased"},
        {"eliminate": 0.05, "params": {"family": "poisson"}},
        {"model": "gam"},
        TREES,
        {"model": "network", "group_effect": "plain", "params": {"max_iter": 3}},
    ],
    ids=str,
)
def test_another_offset_is_an_imposed_relativity_beside_the_exposure(settings):
    imposed = prices(fit(f"Claims ~ {X}", relativities={"known": "Power / 80"}, **settings))
    for formula in (
        f"Claims ~ {X} + offset(log(Power / 80))",
        f"Claims ~ {X} + offset(log(Years * Power / 80))",
    ):
        assert worst_gap(prices(fit(formula, **settings)), imposed) < 1e-6


@pytest.mark.r
def test_an_exposure_offset_is_rs_model_and_not_the_weighted_one():
    theirs = rscript(
        f"fit <- glm(Amount ~ {X} + {YEARS}, statmod::tweedie(1.5, 0), d)\n"
        "result <- list(rate = predict(fit, transform(d, Years = 1), type = 'response'))",
        d=DATA,
    )
    params = {"engine": "r", "family": "tweedie", "power": 1.5}
    offset = prices(fit(f"Amount ~ {X} + {YEARS}", params=params))[:, 0]
    weighted = prices(fit(f"Amount ~ {X}", params=params))[:, 0]
    assert worst_gap(offset, theirs["rate"]) < 1e-9
    assert worst_gap(offset, weighted) > 0.01


@pytest.mark.r
def test_reml_takes_a_poisson_rate_as_it_does_the_counts():
    settings = {"model": "gam", "params": {"engine": "r", "family": "poisson", "method": "REML"}}
    counts = prices(fit("Claims ~ s(Age, k = 4)", **settings))
    assert worst_gap(prices(fit("Claims / Years ~ s(Age, k = 4)", **settings)), counts) < 1e-4


def test_a_tree_meets_a_tweedie_offset_as_a_glm_does():
    """With one category, both fit each level's own optimum."""
    params = {"family": "tweedie", "power": 1.5}
    alone = {"protected": None}
    glm = fit(f"Amount ~ Gender + {YEARS}", params=params, **alone)
    steps = {"n_estimators": 60, "learning_rate": 0.5, "subsample": 1, "early_stopping": False}
    trees = fit(f"Amount ~ Gender + {YEARS}", model="lightgbm", params=params | steps, **alone)
    assert worst_gap(prices(trees, "best_estimate"), prices(glm, "best_estimate")) < 1e-4


def test_prior_weights_count_a_row_that_many_times():
    data = DATA.with_columns(Copies=pl.col("Month") % 3)
    repeated = data[np.repeat(np.arange(len(data)), data["Copies"])]
    formula = f"Claims ~ {X} + {YEARS}"
    weighted = prices(fit(formula, data, weights="Copies"), PREMIUMS[:2])
    assert worst_gap(weighted, prices(fit(formula, repeated), PREMIUMS[:2])) < 1e-9


def test_a_formula_without_the_protected_column_is_the_unaware_model():
    formula = "Claims ~ 0 + log(Age)"
    tariff = fit(formula)
    own = prices(fit(formula, protected=None), "best_estimate")
    assert worst_gap(prices(tariff, "unaware"), own) < 1e-12
    assert "Gender" in tariff.summary("best_estimate").formula


def test_with_no_refit_the_formulas_own_model_is_the_price():
    tariff = fit("Claims ~ Type + Age", refit=False)
    unaware = prices(fit("Claims ~ Type + Age"), "unaware")
    assert worst_gap(prices(tariff, "imported"), unaware) < 1e-12
    trees = prices(fit(f"Claims ~ {X}", refit=False, **TREES), "imported")
    assert worst_gap(trees, prices(fit(f"Claims ~ {X}", **TREES), "best_estimate")) < 1e-12


def test_without_exposure_the_prices_add_up_to_the_claims():
    tariff = fit(f"Claims ~ {X} + {YEARS}", exposure=None, protected=None)
    assert prices(tariff, "best_estimate").sum() == pytest.approx(DATA["Claims"].sum())


def test_a_ratio_that_is_not_weighted_says_so():
    with pytest.warns(fp.FairpriceWarning, match='`weights="Years"`'):
        tariff = fit("Claims / Years ~ 1", exposure=None, protected=None)
    assert prices(tariff, "best_estimate")[0, 0] == pytest.approx(DATA["Freq"].mean())


@pytest.mark.parametrize("severity", ["Amount / Claims ~ Type", "pmin(Amount, 1e9) ~ Type"])
def test_each_spelling_of_a_severity_is_weighted_by_the_claims(severity):
    ours = fit(f"Claims ~ {X} + {YEARS}", severity_formula=severity)
    plain = fit(f"Claims ~ {X}", severity_formula="Amount ~ Type")
    assert worst_gap(prices(ours), prices(plain)) < 1e-9


def test_a_severity_with_an_offset_is_not_weighted_and_is_priced_for_one_claim():
    ours = fit(f"Claims ~ {X}", severity_formula="Amount ~ Type + offset(log(Claims))")
    equal = fit(f"Claims ~ {X}", severity_formula="Amount ~ Type", severity_weights="equal")
    assert worst_gap(prices(ours, data=DATA.drop("Claims")), prices(equal)) < 1e-6


def test_tuning_scores_an_offset_as_it_does_the_exposure():
    tuning = {"grid": {"gamma": [1.0, 8.0]}, "folds": 2, "jobs": 1}
    smooth = "Claims ~ s(Age, bs = 'cr', k = 5)"
    found = []
    for formula in (smooth, f"{smooth} + {YEARS}"):
        tariff = fit(
            formula, model="gam", params={"family": "poisson"}, tuning=tuning, protected=None
        )
        found.append(tariff.summary().table("tuning")["deviance"].to_numpy())
    # The one is a mean for each year, and the other for each row.
    np.testing.assert_allclose(found[0] * DATA["Years"].mean(), found[1], rtol=1e-6)


@pytest.mark.r
def test_tuning_scores_rparts_time_and_events_as_a_rate():
    """A tree that may not split is the constant rate, which is the Poisson GLM of an intercept."""
    alone = {"protected": None, "exposure": None}
    folds = {"folds": 2, "jobs": 1}
    tree = fit(
        "cbind(Years, Claims) ~ Age",
        model="rpart",
        as_in_r=True,
        tuning=folds | {"grid": {"cp": [0.9, 1.0]}},
        **alone,
    )
    glm = fit("Claims ~ 1", protected=None, tuning=folds | {"grid": {"max_iterations": [50, 60]}})
    ours, theirs = (one.summary().table("tuning")["deviance"][0] for one in (tree, glm))
    assert ours == pytest.approx(theirs, rel=0.01)


def test_imputation_under_the_logit_link_keeps_the_groups_effect():
    """A draw that ignored the claims would halve the planted log odds of 2."""
    random = np.random.default_rng(0)
    male = random.random(4000) < 0.5
    data = pl.DataFrame(
        {
            "Gender": np.where(male, "M", "F"),
            "Age": random.integers(18, 80, 4000),
            "Had": (random.random(4000) < 1 / (1 + np.exp(0.5 - 2 * male))).astype(int),
        }
    ).with_columns(Gender=pl.when(pl.int_range(4000) % 2 == 0).then("Gender"))
    settings = {"exposure": None, "missing_protected": "impute", "params": {"family": "binomial"}}
    with pytest.warns(fp.FairpriceWarning, match="imputed"):
        tariff = fit("Had ~ Gender + Age", data, **settings)
    estimates = dict(tariff.summary().table("coefficients")["name", "estimate"].rows())
    assert estimates["GenderM"] == pytest.approx(2, abs=0.25)  # The standard error is 0.1.


def test_flatness_is_seen_through_an_offset():
    data = DATA.with_columns(Claims=pl.col("Claims") * pl.when(Type="B").then(5).otherwise(1))
    frozen = {"model": "lightgbm", "params": {"n_estimators": 1, "learning_rate": 1e-4}}
    with pytest.warns(fp.FairpriceWarning, match="is flat"):
        fit(f"Claims ~ Type + {YEARS}", data, protected=None, **frozen)


def test_a_short_policy_is_not_free_insurance():
    short = pl.int_range(len(DATA)) == DATA["Claims"].arg_min()
    data = DATA.with_columns(Years=pl.when(short).then(1e-5).otherwise("Years"))
    assert prices(fit(f"Claims ~ {X} + {YEARS}", data)).min() > 0.1  # Warnings are errors here.


@pytest.mark.filterwarnings("ignore:Amounts beyond the claim count")
@pytest.mark.parametrize(
    ("frequency", "weights", "left"),
    [
        ("Claims", None, "pmin(Amount / Claims, 900)"),
        ("pmin(Claims, 1)", None, "Amount / Claims"),
        ("Freq", "Years", "Amount / Claims"),
    ],
)
def test_a_severity_per_claim_is_weighted_by_the_claims(frequency, weights, left):
    formula = f"{frequency} ~ {X}"
    money = fit(formula, weights=weights, severity_formula=f"{left} ~ Type")
    severity = prices(money, ["unaware"]) / prices(fit(formula, weights=weights), ["unaware"])
    cap = 900 if "pmin" in left else np.inf
    paid = pl.col("Average").clip(upper_bound=cap) * pl.col("Claims")
    means = DATA.select((paid.sum() / pl.col("Claims").sum()).over("Type"))
    assert worst_gap(severity, means.to_numpy()) < 1e-6


def test_money_that_is_weighted_by_days_is_taken_for_annual():
    data = DATA.with_columns(Cost=pl.col("Amount") / pl.col("Years"))
    with pytest.warns(fp.FairpriceWarning, match="Cost is taken for a rate per year"):
        tariff = fit(f"Cost ~ {X}", data, weights="Days", **DAYS)
    assert prices(tariff)[:, 0] @ DATA["Years"].to_numpy() == pytest.approx(DATA["Amount"].sum())


def test_a_quotient_inside_the_left_side_is_not_divided_again():
    with pytest.warns(fp.FairpriceWarning, match="no account of Years"):
        tariff = fit(f"Claims / Years * 2 ~ {X}")
    assert prices(tariff)[:, 0].mean() == pytest.approx(2 * DATA["Freq"].mean())


def test_each_spelling_of_a_frequency_compares_alike(run):
    DATA.with_columns(Prior=pl.col("Years") * 0.3).write_csv("d.csv")
    spellings = {
        "plain": f'formula = "Claims ~ {X}"',
        "offset": f'formula = "Claims ~ {X} + {YEARS}"',
        "prior": f'formula = "Claims ~ {X} + offset(log(Prior))"',
        "rate": f'formula = "Claims / Years ~ {X}"',
    }
    specs = {name: f'{line}\nmodel = "glm"' for name, line in spellings.items()}
    specs["pasted"] = f'r_call = "glm(Claims ~ {X} + {YEARS}, poisson, d)"'
    for name, text in specs.items():
        Path(f"{name}.toml").write_text(f'{text}\nexposure = "Years"\nparams.engine = "python"')
    run("compare", "d.csv", "--spec", *(f"{name}.toml" for name in specs), "--out", "t.csv")
    table = pl.read_csv("t.csv")
    assert table["spec"].to_list() == list(specs)
    assert table["ratio"].is_null().all()
    for measure in ("deviance", "balance"):
        assert table[measure].to_list() == pytest.approx([table[measure][0]] * 5, rel=1e-6)


LOGIT = {"params": {"family": "binomial"}}


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        (f"Freq ~ {X} + {YEARS}", {}, "Put Claims on the left"),
        (f"pmin(Freq, 4) ~ {X}", {}, "Put Claims on the left"),
        (f"Claims ~ {X}", {"severity_formula": "pmin(Average, 900) ~ Type"}, "Put Amount on"),
        (f"Claims ~ {X}", {"severity_formula": "log(Amount) ~ Type"}, "whole amount"),
        (f"Claims ~ {X}", {"severity_formula": "Amount / Years ~ Type"}, "whole amount"),
        (f"log1p(Claims) ~ {X}", {"severity_formula": "Amount ~ Type"}, "number of claims"),
        (
            f"Claims / Years ~ {X}",
            {"exposure": None, "severity_formula": "Amount ~ Type"},
            "number of claims",
        ),
        (f"Had ~ {X} + Years", LOGIT | {"group_effect": "debiased"}, "needs the log link"),
        (
            f"Had ~ {X} + Years",
            LOGIT | {"relativities": {"known": "Power / 80"}},
            "needs the log link",
        ),
        (f"Had ~ {X} + Years", LOGIT | {"model": "lightgbm"}, "has no binomial loss"),
        (f"Claims ~ {X}", {"params": {"family": "nb", "link": "sqrt"}}, "needs the log link"),
        (f"Claims ~ {X}", {"severity_formula": "log(Amount + 1) ~ Type"}, "whole amount"),
        (f"Claims ~ {X} + offset(log(Years) + (Gender == 'Male'))", {}, "two offsets"),
        (
            f"Claims ~ {X} + {YEARS}",
            {"exposure": None, "weights": "Doors", "severity_formula": "Amount ~ Type"},
            "each row's number of claims",
        ),
        (f"Claims ~ {X} + offset(log(Age - 18))", {}, "not a finite number"),
    ],
)
def test_refusals(formula, settings, message):
    with pytest.raises(fp.InputError, match=message):
        fit(formula, **settings)
