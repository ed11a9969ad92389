"""Parity of pasted calls, imported models and formulas with offsets."""

import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies, rscript

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")]
DATA = policies(400)
CALL = "glm(Claims ~ Gender + ns(Age, 2), poisson, d, subset = Power > 60, offset = log(Years))"
ROLES = {"exposure": "Years", "protected": "Gender"}


@pytest.mark.parametrize(
    "spec",
    [
        {"r_call": CALL, "balance": "proportional"} | ROLES,
        {"r_call": "gbm(Claims ~ Age + Type + offset(log(Years)), 'poisson', d, n.trees = 5)"},
        {"formula": "Claims > 0 ~ Age", "model": "glm", "params": {"family": "binomial"}},
        {"r_call": CALL, "severity_formula": "Amount ~ Gender + Power"} | ROLES,
        {
            "formula": "Claims ~ Age + offset(log(Years))",
            "severity_formula": "Amount / Claims ~ Power",
            "model": "glm",
        }
        | ROLES,
    ],
    ids=["pasted", "trees", "no exposure", "whole amounts", "averages"],
)
def test_r_agrees_on_the_rows_and_the_premiums(spec):
    result = fp.parity.check_spec(DATA, spec)
    assert result.stages.filter(status="passed")["stage"].to_list() == ["data", "premiums"]


def test_an_import_passes_on_its_training_data_and_differs_on_other_claims(run, tmp_path):
    code = f"library(splines); fit <- {CALL}; saveRDS(fit, '{tmp_path / 'fit.rds'}')"
    own = rscript(f"{code}; result <- data.frame(p = predict(fit, d, type = 'response'))", d=DATA)
    DATA.write_csv("data.csv")
    tariff = fp.import_model("fit.rds")
    tariff.save("fit.tariff")
    done = run("parity", "data.csv", "--tariff", "fit.tariff")
    assert done.exit_code == 0, done.output
    other = DATA.with_columns(Claims=pl.col("Claims").shift(1, fill_value=0))
    assert fp.parity.check_tariff(tariff, other).first_difference == "premiums"
    assert fp.parity.check_prices(tariff, DATA.with_columns(own), "p").passed


def test_a_job_that_r_cannot_repeat_is_refused():
    with pytest.raises(fp.InputError, match="Parity covers `relativities` only"):
        fp.parity.check_spec(DATA, {"r_call": CALL, "relativities": {"known": "Power / 80"}})


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    boosted = "gbm::gbm(Claims ~ Age + Type + offset(log(Years)), 'poisson', d, n.trees = 5"
    models = {
        "glm": CALL,
        "gbm": f"{boosted}, bag.fraction = 1)",
        "random": f"{boosted})",
        "total": "glm(Amount ~ Gender + ns(Power, 2) + offset(log(Claims)), Gamma('log'), paid)",
        "average": "glm(Amount / Claims ~ ns(Power, 2), Gamma('log'), d, Claims, Claims > 0)",
        "pruned": "prune(rpart(Amount / Claims ~ Power + Age, paid, Claims, cp = 0), cp = 0.02)",
    }
    lines = ["library(splines); library(rpart); paid <- subset(d, Claims > 0); result <- d[1, ]"]
    lines += [f"saveRDS({call}, '{folder / name}.rds')" for name, call in models.items()]
    rscript("\n".join(lines), d=DATA)
    return lambda name: folder / f"{name}.rds"


@pytest.mark.parametrize(
    ("frequency", "severity", "compared"),
    [("glm", "average", 3), ("gbm", "pruned", 2)],
)
def test_an_imported_pair_is_fitted_again(saved, frequency, severity, compared):
    tariff = fp.import_model(saved(frequency), DATA, severity=saved(severity), **ROLES)
    stages = fp.parity.check_tariff(tariff, DATA).stages
    assert stages["status"].to_list() == ["passed"] * 5
    rows = DATA.filter(pl.col("Claims") > 0, (pl.col("Power") > 60) | (frequency == "gbm"))
    assert stages["compared"][-1] == compared * len(rows)


def test_a_pair_differs_in_the_model_whose_data_changed(saved, run, tmp_path):
    tariff = fp.import_model(saved("glm"), DATA, severity=saved("total"), **ROLES)
    tariff.save("pair.tariff")
    DATA.write_csv("data.csv")
    done = run("parity", "data.csv", "--tariff", "pair.tariff", "--out", "for-r")
    assert done.exit_code == 0, done.output
    assert (tmp_path / "for-r" / "severity" / "parity.R").exists()
    dearer = DATA.with_columns(pl.col("Amount") * 1.001)
    stages = fp.parity.check_tariff(tariff, dearer).stages
    assert stages.filter(status="differs")["stage"].to_list() == ["severity", "premiums"]


def test_a_model_of_a_pair_that_r_cannot_repeat_is_named(saved):
    tariff = fp.import_model(saved("random"), severity=saved("total"))
    with pytest.raises(fp.InputError, match=r"frequency model \(gbm::gbm\).*random numbers"):
        fp.parity.check_tariff(tariff, DATA)
