"""Imposed relativities, against the closed form of a model with one rate."""

import polars as pl
import pytest

import fairprice_r as fp
from tests.support import policies

DATA = policies()
# Not in the order of the levels.
BY_TYPE = {"C": 0.5, "A": 1.0, "B": 3.0}


@pytest.mark.parametrize("model", ["glm", "gam"])
@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_the_base_rate_is_claims_over_years_times_relativities(model, family):
    spec = {
        "formula": "Claims ~ Gender",
        "exposure": "Years",
        "protected": "Gender",
        "model": model,
        "params": {"engine": "python", "family": family},
        "relativities": {"Type": BY_TYPE},
    }
    prices = fp.fit_spec(DATA, spec).price(pl.DataFrame({"Type": list(BY_TYPE)}), "unaware")
    base = DATA["Claims"].sum() / DATA["Years"].dot(DATA["Type"].replace_strict(BY_TYPE))
    expected = [base * relativity for relativity in BY_TYPE.values()]
    assert prices.to_series().to_list() == pytest.approx(expected, rel=1e-7)
