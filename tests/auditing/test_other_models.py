"""Audits of models that were fitted elsewhere: functions, estimators and imported tariffs."""

import json

import lightgbm
import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.subject import Request, Subject

pytestmark = pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")
PORTFOLIO = {"protected": "Gender", "exposure": "Years"}


@pytest.fixture(scope="module")
def data():
    """Men claim twice as often, in any car. They drive 80% of the sports cars, and 20% of others.

    So an unaware price is 1.8 to 1.2 by car. Men pay 1.68 and women 1.32: a proxy effect of 24%.
    """
    random = np.random.default_rng(0)
    size = 4000
    male = random.random(size) < 0.5
    sports = random.random(size) < np.where(male, 0.8, 0.2)
    years = random.uniform(0.2, 1, size)
    claims = random.poisson(0.5 * (1 + male) * years)
    columns = {
        "Gender": np.where(male, "Male", "Female"),
        "Car": np.where(sports, "Sports", "City"),
    }
    columns |= {"Age": random.integers(18, 80, size), "Years": years, "Claims": claims}
    return pl.DataFrame(columns | {"Amount": random.gamma(4 * claims, 250)})


def figures(report, name):
    return report.table("figures").filter(premium=name).row(0, named=True)


def covers(report, name, truth):
    effect = report.table("effects").filter(premium=name, effect="proxy").row(0, named=True)
    return effect["low"] < truth < effect["high"]


def test_functions_are_probed_and_judged_against_a_benchmark_of_what_they_read(data):
    models = {
        "by_car": lambda d: d["Years"] * np.where(d["Car"] == "Sports", 180, 120),
        "by_gender": lambda d: np.where(d["Gender"] == "Male", 200, 100),
    }
    frame = data.to_pandas().set_axis(range(len(data), 0, -1))
    report = fp.audit(models, frame, claims="Claims", fail_if=["direct", "proxy"], **PORTFOLIO)
    assert report.failures == ["by_car: proxy", "by_gender: direct"]
    assert figures(report, "by_gender")["direct_effect"] == pytest.approx(1)
    assert figures(report, "by_car")["direct_effect"] == 0
    assert figures(report, "by_car")["proxy"]
    assert covers(report, "by_car", 0.24)
    assert report.table("features")["feature"].to_list() == ["Gender", "Car"]
    assert report.table("groups")["by_gender"].to_list() == pytest.approx([100, 200])


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({}, "with `protected`"),
        (PORTFOLIO, "with `claims`"),
        (PORTFOLIO | {"claims": "Claim"}, "Did you mean Claims"),
        ({"benchmark": "motor.tariff"}, "must be a Tariff"),
    ],
)
def test_a_benchmark_says_what_it_needs(data, settings, said):
    with pytest.raises(fp.InputError, match=said):
        fp.audit(lambda d: d["Age"], data, **settings)


def test_a_model_is_not_asked_about_rows_whose_group_is_not_known(data):
    data = data.head(600).clone()
    data[0, "Gender"], data[1, "Gender"] = None, "Not stated"
    loading = {"Female": 1.0, "Male": 1.5}
    with pytest.warns(fp.FairpriceWarning, match="leaves out 2 rows whose group is not known"):
        report = fp.audit(
            lambda d: [loading[g] for g in d["Gender"]], data, claims="Claims", **PORTFOLIO
        )
    assert figures(report, "model")["direct_effect"] == pytest.approx(0.5)


def test_stored_prices_are_no_function(data):
    with pytest.raises(fp.InputError, match="Pass stored prices as a column"):
        fp.audit(lambda _: data["Age"], data, claims="Claims", **PORTFOLIO)


def as_fitted(data, formula, family="poisson", **settings):
    """A tariff of one model with no refit, which is what an import or a pasted call gives."""
    spec = {"formula": formula, "model": "glm", "params": {"engine": "python", "family": family}}
    return fp.fit_spec(data, spec | {"refit": False, "as_in_r": True} | settings)


def test_a_model_that_reads_the_group_is_its_own_benchmark(data):
    tariff = as_fitted(data, "Claims ~ Gender + Car + offset(log(Years))", **PORTFOLIO)
    report = fp.audit(tariff, data.rename({"Claims": "N"}), claims="N", **PORTFOLIO)
    assert report.title == "Audit of the imported price, for Gender"
    female, male = tariff.by_group(data.head(1)).row(0)
    assert figures(report, "imported")["direct_effect"] == pytest.approx(male / female - 1)
    assert figures(report, "imported")["balance"] == pytest.approx(1)
    assert report.table("figures")["premium"].to_list() == tariff.premiums


def test_a_model_made_with_no_options_is_made_annual_and_judged_from_the_command_line(data, run):
    data = data.with_columns(LogYears=pl.col("Years").log())
    as_fitted(data, "Claims ~ Car + offset(LogYears)").save("t.tariff")
    data.rename({"Claims": "N"}).write_csv("d.csv")
    audit = ("audit", "t.tariff", "d.csv", "--out", "a.json", "--json", "--fail-if", "proxy")
    assert "with --protected" in run(*audit).stderr
    audit += ("--protected", "Gender", "--exposure", "Years")
    assert "lacks Claims. Name their column with --claims" in run(*audit).stderr
    done = run(*audit, "--claims", "N")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["failures"]) == (1, ["imported: proxy"])
    groups = result["tables"]["groups"]
    collected = sum(group["imported"] * group["years"] for group in groups)
    assert collected == pytest.approx(data["Claims"].sum())


def test_a_probability_with_no_exposure_counts_every_row_alike(data):
    data = data.with_columns(Claimed=pl.col("Claims") > 0)
    report = fp.audit(as_fitted(data, "Claimed ~ Car", "binomial", protected="Gender"), data)
    chances = data.group_by("Gender").agg(pl.col("Claimed").mean()).sort("Gender")
    assert report.table("groups")["observed"].to_list() == pytest.approx(list(chances["Claimed"]))
    assert figures(report, "imported")["proxy"]
    assert "a year" not in report.parts[0].statements[2].detail


def test_an_imported_booster_is_audited_with_its_empty_cells(data):
    frame = data.to_pandas().astype({"Gender": "category", "Car": "category", "Age": float})
    frame.loc[::20, "Age"] = frame.loc[::25, "Car"] = np.nan
    features = frame[["Gender", "Car", "Age"]]
    rates = lightgbm.Dataset(features, frame["Claims"] / frame["Years"], weight=frame["Years"])
    booster = lightgbm.train({"objective": "poisson", "verbose": -1, "num_threads": 1}, rates, 10)
    report = fp.audit(fp.import_model(booster, frame, response="Claims", **PORTFOLIO), frame)
    assert report.table("groups")["policies"].sum() == len(frame)
    assert report.table("actual_by_Age")["level"][-1] == "(missing)"
    probed = fp.metrics.individual_fairness(booster, frame, protected="Gender", weights="Years")
    assert figures(report, "imported")["direct_effect"] == pytest.approx(probed["mean_gap"].item())


def test_a_severity_is_judged_on_its_claims_and_the_other_rows_are_counted(data):
    data = data.with_columns(Average=(pl.col("Amount") / pl.col("Claims")).fill_nan(0))
    tariff = as_fitted(data, "Average ~ Car", "gamma", weights="Claims", subset="Claims > 0")
    with pytest.warns(
        fp.FairpriceWarning, match=f"leaves out {(data['Claims'] == 0).sum():,} rows"
    ):
        report = fp.audit(tariff, data, protected="Gender")
    groups = report.table("groups")
    assert groups["observed"].dot(groups["years"]) == pytest.approx(data["Amount"].sum())
    assert groups["years"].sum() == data["Claims"].sum()
    assert covers(report, "imported", 0)
    lift = fp.diff(tariff, lambda d: d["Age"], data).table("double_lift")
    assert lift["years"].sum() == data["Claims"].sum()


@pytest.mark.parametrize(
    ("settings", "standing"),
    [
        ({}, "its own training rows"),
        ({"split": {"where": "Age > 70"}}, "held out of the fit"),
        ({"exposure": None, "r_call": "glm(Claims ~ Gender + Car, poisson, d, Age - 18)"}, "own t"),
    ],
)
def test_a_call_that_ignores_the_exposure_knows_its_own_table(data, settings, standing):
    call = {"r_call": "glm(Claims ~ Gender + Car, poisson, d)", "params": {"engine": "python"}}
    tariff = fp.fit_spec(data, call | PORTFOLIO | settings)

    def standing_of(policies, claims=None):
        subject = Subject.of(tariff, Request(policies, [], [], claims, None, {}))
        return Evidence.read(subject.tariff, policies, None, [], None, subject.original).standing

    assert standing in standing_of(data)
    assert standing in standing_of(data, claims="Amount")
    assert "not the table" in standing_of(data.head(3000))
    assert "If the model was fitted on these" in standing_of(data.drop("Claims"), claims="Amount")
