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
