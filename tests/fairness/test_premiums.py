import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fairprice_r as fp
from fairprice_r.fairness.discrimination_free import tilt
from tests.support import policies, worst_gap

# Two types by two genders, with rates 0.1, 0.2 (type A) and 0.3, 0.6 (type B), female first.
CELLS = pl.DataFrame(
    {
        "Type": ["A", "A", "A", "B", "B", "B"],
        "Gender": ["F", "F", "M", "F", "M", "M"],
        "Years": [300.0, 300.0, 100.0, 100.0, 100.0, 100.0],
        "Claims": [25, 35, 20, 30, 50, 70],
    }
).vstack(pl.DataFrame({"Type": ["B"], "Gender": ["M"], "Years": [200.0], "Claims": [120]}))
TYPES = pl.DataFrame({"Type": ["A", "B"]})
FEMALE, MALE, YEARS, TOTAL = np.array([0.1, 0.3]), np.array([0.2, 0.6]), np.array([700, 500]), 350


def fit(data=CELLS, formula="Claims ~ Gender * Type", protected="Gender", **settings):
    portfolio = fp.Portfolio(data, exposure="Years", protected=protected)
    return fp.fit(portfolio, fp.GAM(formula), **settings)


@pytest.mark.r
@pytest.mark.parametrize(
    ("mix", "women"), [("exposure", 7 / 12), ("rows", 3 / 7), ("equal", 1 / 2)]
)
def test_closed_form(mix, women):
    tariff = fit(mix=mix)
    prices = tariff.price(TYPES)
    fair = women * FEMALE + (1 - women) * MALE
    assert prices.columns == ["unaware", "discrimination_free"]
    assert worst_gap(prices["discrimination_free"], fair) < 1e-9
    assert worst_gap(prices["unaware"], [80 / 700, 270 / 500]) < 1e-9
    assert tariff.overview()["bias"].to_list() == pytest.approx(
        [0, 0, fair @ YEARS / TOTAL - 1], abs=1e-9
    )
    assert (
        worst_gap(tariff.groups()["discrimination_free"], [fair @ [6, 1] / 7, fair @ [1, 4] / 5])
        < 1e-9
    )


@pytest.mark.r
@pytest.mark.parametrize("balance", ["proportional", "uniform", "tilt"])
def test_balance_in_closed_form(balance):
    fair = 7 / 12 * FEMALE + 5 / 12 * MALE
    women = (TOTAL - MALE @ YEARS) / ((FEMALE - MALE) @ YEARS)
    expected = {
        "proportional": fair * TOTAL / (fair @ YEARS),
        "uniform": fair + (TOTAL - fair @ YEARS) / 1200,
        "tilt": women * FEMALE + (1 - women) * MALE,
    }
    assert (
        worst_gap(fit(balance=balance).price(TYPES)["discrimination_free"], expected[balance])
        < 1e-9
    )


@pytest.mark.r
def test_balancing_that_cannot_work_is_refused():
    # The dear group is rare in the dear type, so an equal mix collects far too much.
    skewed = CELLS.with_columns(Years=pl.Series([3e4, 3e4, 1e4, 1e4, 1, 1, 2]))
    with pytest.raises(fp.InputError, match=r'stay above 0\. Use `balance="proportional"`'):
        fit(skewed, mix="equal", balance="uniform")
    # Each type is dear for the gender that holds most of it, so no mix collects enough.
    crossed = CELLS.with_columns(Claims=pl.Series([150, 160, 10, 10, 50, 55, 100]))
    with pytest.raises(fp.InputError, match="No mix of the groups balances"):
        fit(crossed, balance="tilt")


@given(st.lists(st.floats(1, 100), min_size=3, max_size=6, unique=True), st.floats(0.05, 0.95))
def test_tilt_is_exponential_in_the_totals(totals, where):
    totals = np.array([*totals, 0.5, 101])
    shares = np.arange(1, len(totals) + 1) / sum(range(len(totals) + 1))
    target = 0.5 + where * 100.5
    tilted = tilt(shares, totals, target)
    assert tilted @ totals == pytest.approx(target, rel=1e-10)
    ratio = np.log(tilted / shares)
    np.testing.assert_allclose(np.polyval(np.polyfit(totals, ratio, 1), totals), ratio, atol=1e-8)


@pytest.mark.r
def test_two_attributes_mix_by_their_joint_shares():
    data = policies()
    tariff = fit(data, "Claims ~ Gender * Garage + Type", ["Gender", "Garage"])
    expected = 0
    for gender, garage, years in data.group_by("Gender", "Garage").agg(pl.sum("Years")).rows():
        as_if = data.with_columns(Gender=pl.lit(gender), Garage=garage)
        expected += tariff.price(as_if, "best_estimate").to_series() * years / data["Years"].sum()
    assert worst_gap(tariff.price(data.select("Type"))["discrimination_free"], expected) < 1e-12
