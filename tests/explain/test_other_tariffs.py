"""Explanations of tariffs with offsets or other links, or with no exposure or protected column."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r import explain
from tests.explain.test_rating import DATA, NEW, by_hand, show
from tests.support import worst_gap


def fit(formula, params=None, **settings):
    params = {"engine": "python"} | (params or {})
    return fp.fit_spec(DATA, {"formula": formula, "model": "glm", "params": params} | settings)


@pytest.fixture(scope="module")
def with_offsets():
    formula = "Claims ~ C(Type, sum) + ns(Age, 3) + offset(log(Years)) + offset(Month / 20)"
    return fit(formula, exposure="Years", refit=False)


def test_an_offset_gets_a_table_and_the_exposure_none(with_offsets, tmp_path):
    sheets = show(with_offsets, tmp_path)
    assert set(sheets["relativities"]["feature"]) == {"Type", "Age", "Month"}
    assert "protected" not in sheets["premiums"]["note"][0]
    prices = with_offsets.price(NEW, "imported").to_series()
    assert worst_gap(by_hand(sheets, "imported"), prices) < 1e-12


def test_every_explanation_defaults_to_the_imported_premium(with_offsets):
    policies = NEW.drop("Years")
    steps = explain.breakdown(with_offsets, policies[0])
    assert set(steps["feature"][1:]) == {"Type", "Age", "Month"}
    assert steps["price"][-1] == pytest.approx(with_offsets.price(policies[0]).item())
    by_month = explain.partial_dependence(with_offsets, policies, "Month")["price"]
    np.testing.assert_allclose(by_month.log().diff()[1:], 1 / 20)
    assert explain.interactions(with_offsets, policies, rows=30)["h"].max() < 1e-9
    curve = explain.smooths(with_offsets)["relativity"]
    by_age = explain.relativities(with_offsets).filter(feature="Age")["relativity"]
    np.testing.assert_allclose(curve / curve[0], by_age / by_age[0])


def test_effects_under_another_link_do_not_multiply(tmp_path):
    tariff = fit("I(Claims > 0) ~ Type + ns(Age, 2)", {"family": "binomial"})
    sheets = show(tariff, tmp_path)
    assert "relativities" not in sheets
    assert "Under the logit link" in sheets["premiums"]["note"][0]
    assert "no annual rate" in sheets["premiums"]["note"][0]
    base_age = sheets["base policy"].filter(feature="Age")["number"].item()
    by_type = sheets["one at a time"].filter(feature="Type")
    policies = pl.DataFrame({"Type": by_type["level"], "Age": base_age})
    assert worst_gap(by_type["price"], tariff.price(policies).to_series()) < 1e-12
    with pytest.raises(fp.InputError, match="only under a log link"):
        explain.smooths(tariff)


@pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")
def test_prices_below_zero_are_averaged_and_have_no_factors():
    tariff = fit("I(Claims - 1) ~ Type + Age", {"family": "gaussian", "link": "identity"})
    at_a = tariff.price(NEW.with_columns(Type=pl.lit("A"))).to_series().mean()
    assert at_a < 0
    by_type = explain.partial_dependence(tariff, NEW, "Type")
    assert by_type.filter(level="A")["price"].item() == pytest.approx(at_a)
    assert explain.permutation_importance(tariff, DATA, DATA["Claims"] - 1)["rise"].min() > 0
    with pytest.raises(fp.InputError, match="need prices above 0"):
        explain.breakdown(tariff, NEW[0])


def test_a_broken_line_is_listed_at_its_knots():
    tariff = fit("Claims ~ bs(Power, knots = 77.77, degree = 1)", exposure="Years")
    assert explain.rating_tables(tariff)["premiums"]["largest_error"].max() < 1e-9


def test_a_tariff_with_no_feature_has_a_base_rate_alone():
    sheets = explain.rating_tables(fit("Claims ~ 1", exposure="Years"))
    rate = DATA["Claims"].sum() / DATA["Years"].sum()
    assert sheets["premiums"]["base_rate"].item() == pytest.approx(rate)


def test_an_offset_that_holds_the_exposure_is_shuffled_with_it():
    """The earlier model's rate is the same for all, so it cannot matter. Month is on its own."""
    data = DATA.with_columns(Expected=0.3 * pl.col("Years"))
    formula = "Claims ~ Type + offset(log(Expected)) + offset(Month / 20)"
    spec = {"formula": formula, "model": "glm", "params": {"engine": "python"}, "refit": False}
    tariff = fp.fit_spec(data, spec | {"exposure": "Years"})
    actual = data["Claims"] / data["Years"]
    found = dict(explain.permutation_importance(tariff, data, actual)["feature", "rise"].rows())
    plain = fit("Claims ~ Type + offset(log(Years)) + offset(Month / 20)", exposure="Years")
    expected = dict(explain.permutation_importance(plain, data, actual)["feature", "rise"].rows())
    assert found == pytest.approx(expected | {"Expected": 0}, abs=1e-8)
