"""A tariff whose learner was given the groups' own effect as an offset."""

import functools

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.tariff import soundness
from tests.support import policies, worst_gap

DATA = policies(4000)
FORMULA = "Poisson ~ Gender + Type + Age"
NATIVE = {"params": {"engine": "python"}}
QUICK_EBM = {"interactions": 0, "outer_bags": 1, "max_rounds": 40, "max_bins": 16}


def fit(formula=FORMULA, data=DATA, **settings):
    spec = {"formula": formula, "exposure": "Years", "protected": "Gender", "model": "tree"}
    return fp.fit_spec(data, spec | settings)


def offset(tariff, data=DATA, part="frequency"):
    model, rows = tariff._model_and_rows("best_estimate", data)
    return model.offsets[part].rate(rows)


def in_group(gender, data=DATA):
    return data.with_columns(Gender=pl.lit(gender))


def log_ratio(tariff, data=DATA):
    men, women = (tariff.price(in_group(g, data), "best_estimate") for g in ("Male", "Female"))
    return np.log((men / women).to_numpy().ravel())


@functools.cache
def varying():
    """Men claim three times as often at 18, and as often as women at 80."""
    data = policies(10_000)
    effect = (data["Gender"] == "Male") * 1.1 * (80 - data["Age"]) / 62
    mean = data["Years"] * np.exp(effect + 0.5 * (data["Type"] == "B"))
    return data.with_columns(Poisson=np.random.default_rng(0).poisson(mean))


def test_the_offset_is_the_reported_effect_and_follows_age():
    data = varying()
    tariff = fit(data=data)
    men, women = (offset(tariff, in_group(gender, data)) for gender in ("Male", "Female"))
    effect = np.log(men / women)
    reported = tariff.summary().table("group_effect").row(1, named=True)
    assert np.average(effect, weights=data["Years"]) == pytest.approx(
        np.log(reported["relativity"])
    )
    assert reported["note"] == "on average; it varies with Age"
    assert reported["low"] < np.exp(0.56) < reported["high"]
    assert np.abs(effect - 1.1 * (80 - data["Age"].to_numpy()) / 62).mean() < 0.06
    cells = tariff.summary().table("offset").filter(term="Gender")
    assert cells["score"].diff()[1] == pytest.approx(np.log(reported["relativity"]), abs=0.01)


def test_the_offset_keeps_to_the_bands_and_caps_of_the_formula():
    data = varying()
    tariff = fit("Poisson ~ Gender + Type + pmin(Age, 50) + factor(Doors)", data)
    ages = in_group("Male", data[[0] * 4]).with_columns(Age=pl.Series([20, 50, 60, 79]))
    young, *older = tariff.price(ages, "best_estimate").to_series()
    assert young > 1.3 * older[0]
    assert len(set(older)) == 1


def test_a_monotone_constraint_survives_the_offset():
    params = {"monotone": {"Age": 1}, "n_estimators": 10, "early_stopping": False}
    ages = in_group("Male", DATA[[0] * 60]).with_columns(Age=np.arange(18, 78))
    with pytest.warns(fp.FairpriceWarning, match="flat"):  # The truth falls with age.
        tariff = fit(data=varying(), model="lightgbm", params=params)
    assert tariff.price(ages, "best_estimate").to_series().diff().min() >= 0


def test_frequency_and_severity_each_get_an_offset_inside_their_part():
    params = {"n_estimators": 10, "early_stopping": False}
    money = {"severity_formula": "Amount ~ Gender + Power", "severity_params": params}
    tariff = fit("Claims ~ Gender + Type", model="lightgbm", params=params, **money)
    parts = tariff.parts(DATA)
    assert parts.columns == ["frequency", "severity"]
    best = tariff.price(DATA, "best_estimate").to_series()
    assert worst_gap(parts["frequency"] * parts["severity"], best) < 1e-12
    reported = tariff.summary(part="severity").table("group_effect").row(1, named=True)
    assert reported["low"] < np.exp(0.2) < reported["high"] < 1.5


def test_a_debiased_glm_has_the_estimate_and_no_protected_term_of_its_own():
    tariff = fit(model="glm", group_effect="debiased", **NATIVE)
    plain = fit(model="glm", **NATIVE)
    assert "group_effect" not in plain.summary().tables
    assert "Gender" not in tariff.summary().formula
    assert log_ratio(tariff).mean() == pytest.approx(log_ratio(plain).mean(), abs=0.03)
    ours, theirs = (t.summary().table("coefficients").filter(name="TypeB") for t in (tariff, plain))
    assert ours["estimate"].item() == pytest.approx(theirs["estimate"].item(), abs=0.03)
    with pytest.raises(fp.InputError, match='not if fitted with `group_effect="debiased"`'):
        tariff.standard_errors(DATA)


def test_a_debiased_gams_curves_hold_the_groups_effect():
    formula = "Poisson ~ Gender + Type + s(Age, bs='cr', k=4)"
    tariff = fit(formula, varying(), model="gam", group_effect="debiased", **NATIVE)
    curves = fp.explain.smooths(tariff)
    men, women = (curves.filter(group=gender) for gender in ("Male", "Female"))
    ages = DATA[[0] * len(men)].with_columns(Age=men["number"])
    assert (
        worst_gap(men["relativity"] / women["relativity"], np.exp(log_ratio(tariff, ages))) < 1e-9
    )


def test_an_ebms_terms_and_rating_tables_hold_the_offset():
    tariff = fit("Poisson ~ Gender + Type", model="ebm", params=QUICK_EBM)
    terms = fp.explain.ebm_terms(tariff).filter(pl.col("term").str.starts_with("Gender"))
    scores = dict(terms.group_by("level").agg(pl.sum("score")).rows())
    effect = log_ratio(tariff)[0]
    assert effect > 0.2
    assert scores["Male"] - scores["Female"] == pytest.approx(effect)
    sheet = fp.explain.rating_tables(tariff)["relativities"].filter(feature="Gender")
    assert np.ptp(np.log(sheet["best_estimate"].to_numpy())) == pytest.approx(effect)


def test_split_importance_says_what_it_does_not_count():
    table = fp.explain.split_importance(fit())
    assert table.filter(pl.col("note") != "")["feature"].sort().to_list() == ["Gender", "Type"]
    labels = [
        label.get_text() for label in fp.charts.split_importance(table).axes[0].get_yticklabels()
    ]
    assert any("offset" in label for label in labels)


def test_features_that_give_the_group_away_together_get_a_warning():
    is_male = pl.col("Gender") == "Male"
    data = DATA.with_columns(Key=is_male ^ (pl.col("Month") > 3), Late=pl.col("Month") > 3)
    with pytest.warns(fp.FairpriceWarning, match="give Gender away.*may keep all of it"):
        tariff = fit("Poisson ~ Gender + Key + Late", data)
    assert tariff.summary().table("group_effect")["relativity"].null_count() == 2


def test_a_tariff_that_has_lost_its_offset_is_unsound():
    contents = fit()._contents
    model = contents.models["best_estimate"]
    lost = model.replace(parts={"frequency": model.parts["frequency"]})
    with pytest.raises(ValueError, match="an offset is lost"):
        soundness.check(contents.replace(models=contents.models | {"best_estimate": lost}))


ODD = varying().rename({"Gender": "the sex", "Age": "if", "Type": "a:b"})
SOME_UNKNOWN = DATA.with_columns(Gender=pl.when(pl.col("Month") > 2).then("Gender"))
AWKWARD = {
    "only the protected column": {"formula": "Poisson ~ Gender"},
    "two protected columns": {"formula": f"{FORMULA} + Garage", "protected": ["Gender", "Garage"]},
    "a protected number": {"protected": "Age"},
    "a number and a category": {"protected": ["Age", "Gender"]},
    "72 groups": {
        "formula": f"{FORMULA} + Region + factor(Month)",
        "protected": ["Region", "Month"],
    },
    "12 policies": {"data": DATA.head(12).with_columns(Poisson=pl.Series([0, 1, 2] * 4))},
    "150 policies": {"data": DATA.head(150)},
    "no noise": {"data": DATA.with_columns(Poisson=1, Years=1.0)},
    "a constant": {"formula": f"{FORMULA} + One", "data": DATA.with_columns(One=1.5)},
    "1,200 levels": {
        "formula": f"{FORMULA} + factor(Code)",
        "data": DATA.with_columns(Code=np.arange(len(DATA)) % 1200),
    },
    "odd names": {
        "formula": "Poisson ~ `the sex` + `a:b` + `if`",
        "data": ODD,
        "protected": "the sex",
    },
    "a term in both": {"formula": "Poisson ~ Gender + I((Gender == 'Male') * Age)"},
    "imputation": {"data": SOME_UNKNOWN, "missing_protected": "impute"},
    "tuning": {"tuning": {"grid": {"max_depth": [1, 3]}, "folds": 2, "jobs": 1}},
    "relativities and a repair": {"relativities": {"Month": "0.5 + Month / 13"}, "repair": "Age"},
    "elimination": {
        "formula": f"{FORMULA} + Region",
        "model": "glm",
        "group_effect": "debiased",
        "eliminate": 0.05,
        **NATIVE,
    },
}


@pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")
@pytest.mark.parametrize("case", AWKWARD)
def test_an_awkward_job_is_priced_and_collects_its_claims(case, tmp_path):
    fit(**AWKWARD[case]).save(tmp_path / "t")
    tariff = fp.Tariff.load(tmp_path / "t")
    assert "group_effect" in tariff.summary().tables
    assert abs(tariff.overview().filter(premium="best_estimate")["bias"].item()) < 1e-6
    assert tariff.price(AWKWARD[case].get("data", DATA)).to_numpy().min() > 0
