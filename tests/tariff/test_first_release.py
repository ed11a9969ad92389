"""A tariff that the first release fitted and priced, with spellings that now mean what R's do."""

from pathlib import Path

import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.tariff.prepared import prepare_as_fitted
from tests.support import worst_gap

FOLDER = Path(__file__).with_name("first_release")
PREMIUMS = ["best_estimate", "discrimination_free", "hyperaware"]
PRICED = pl.read_csv(FOLDER / "policies.csv", schema_overrides={"Code": pl.String})
POLICIES = PRICED.drop(PREMIUMS)

pytestmark = pytest.mark.filterwarnings("ignore:Priced .* beyond")


@pytest.fixture(scope="module")
def tariff():
    return fp.Tariff.load(FOLDER / "spellings.tariff")


def test_it_keeps_its_prices_also_when_saved_again(tariff, tmp_path):
    tariff.save(tmp_path / "again.tariff")
    for opened in (tariff, fp.Tariff.load(tmp_path / "again.tariff")):
        assert worst_gap(opened.price(POLICIES, PREMIUMS), PRICED[PREMIUMS]) < 1e-12


def test_its_filter_and_split_find_the_rows_that_they_found(tariff):
    portfolio = prepare_as_fitted(POLICIES, tariff._contents, None, ())
    assert len(portfolio) == len(POLICIES)
    assert portfolio.held_out.sum() == tariff.provenance["test_rows"] > 0


def test_its_spec_repeats_the_fit(tariff):
    refitted = fp.fit_spec(POLICIES, tariff.spec)
    names = PREMIUMS[:2]
    assert worst_gap(refitted.price(POLICIES, names), PRICED[names]) < 1e-8


def test_todays_tariffs_are_not_respelt(tmp_path):
    formula = "Claims ~ Gender + factor(ifelse(Age > 40, TRUE, FALSE))"
    spec = {"formula": formula, "exposure": "Years", "protected": "Gender", "model": "glm"}
    fitted = fp.fit_spec(POLICIES, spec | {"params": {"engine": "python"}})
    fitted.save(tmp_path / "new.tariff")
    opened = fp.Tariff.load(tmp_path / "new.tariff")
    assert opened.spec["formula"] == formula
    assert opened.price(POLICIES).equals(fitted.price(POLICIES))
