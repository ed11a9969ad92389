import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import fairprice_r as fp
from fairprice_r import metrics
from fairprice_r.charts.canvas import svg
from fairprice_r.cli import main
from fairprice_r.cli.flags import in_flags
from tests.support import policies, true_rate

DATA = policies(4000)
W, Y = DATA["Years"].to_numpy(), (DATA["Poisson"] / DATA["Years"]).to_numpy()
TRUE = true_rate(DATA)
PRICES = pl.DataFrame({"true": TRUE, "flat": np.full(len(W), np.average(TRUE, weights=W))})


@given(st.integers(0, 10**6))
def test_curves_ignore_row_order_and_enclose_the_gini_index(seed):
    random = np.random.default_rng(seed)
    y, price, order = (
        random.poisson(1, 50) + (np.arange(50) == 0),
        random.integers(1, 5, 50),
        random.permutation(50),
    )
    curve = metrics.concentration(y, price, points=50)
    np.testing.assert_allclose(
        metrics.concentration(y[order], price[order], points=50)["claims"], curve["claims"]
    )
    best = metrics.concentration(y, y, points=50)
    ours, perfect = (0.5 - np.trapezoid(c["claims"], c["share"]) for c in (curve, best))
    assert ours / perfect == pytest.approx(metrics.accuracy(y, price)["gini"].item(), abs=1e-12)


def test_actual_against_expected_is_a_weighted_group_by():
    ours = metrics.actual_expected(Y, PRICES["true"], by=DATA["Region"], weights=W)
    theirs = DATA.with_columns(mu=TRUE * W).group_by("Region").agg(pl.sum("Poisson") / pl.sum("mu"))
    np.testing.assert_allclose(ours["ratio"], theirs.sort("Region")["Poisson"])
    bands = metrics.actual_expected(Y, PRICES["true"], bands=40, weights=W)
    assert bands.select(pl.col("expected").is_between("low", "high").mean()).item() >= 0.85


def test_no_cell_is_of_a_few_policies():
    names = [f"person {i}" if i < 3 else f"L{i % 500}" if i % 2 else "big" for i in range(len(Y))]
    table = metrics.actual_expected(Y, TRUE, by=names)
    assert len(table) <= 20
    assert table["weight"].min() >= 10
    assert table["weight"].sum() == len(Y)
    assert "(other)" in table["level"]
    rare = metrics.premium_shifts(TRUE, TRUE, ["a", "b"] * 1999 + ["c", "d"])
    assert rare["weight"].min() >= 10


def test_double_lift_has_equal_exposure_and_favours_the_truth():
    table = metrics.double_lift(Y, PRICES, weights=W)
    assert table["weight"].max() / table["weight"].min() < 1.03
    misses = table.group_by("premium", maintain_order=True).agg(
        (pl.col("actual") - pl.col("expected")).abs().mean()
    )
    assert misses["actual"][0] < misses["actual"][1] / 3
    assert len(metrics.double_lift(Y, {"a": TRUE, "b": 3 * TRUE})) == 2


def test_bands_of_fidelity_average_to_the_whole():
    other = TRUE**1.1
    bands = metrics.grouped_fidelity(TRUE, other, weights=W)
    whole = metrics.fidelity(TRUE, other, weights=W)["r_squared"].item()
    assert np.average(bands["r_squared"], weights=bands["weight"]) == pytest.approx(whole)


def test_shifts_at_one_total_cancel():
    table = metrics.premium_shifts(TRUE, PRICES["flat"], DATA["Gender", "Type"], weights=W)
    assert len(table) == 6
    assert table["total"].sum() == pytest.approx(0, abs=1e-9)
    assert table["total"].abs().sum() > 100


def test_adverse_selection_by_hand():
    claims, rival = [1.0] * 20 + [3.0] * 20, [1.0] * 20 + [3.0] * 20
    table = metrics.adverse_selection(claims, [2.0] * 40, rival, by=["good"] * 20 + ["bad"] * 20)
    assert table.drop("competitor").rows() == [
        ("(all)", 0.5, 1.0, 0.5, 1.5),
        ("bad", 0.0, 1.5, None, 1.5),
        ("good", 1.0, 0.5, 0.5, None),
    ]
    assert metrics.adverse_selection(claims, [2.0] * 40, rival, margin=0.5)["lost"].item() == 0


def test_trade_off_and_distributions():
    table = metrics.trade_off(Y, PRICES, DATA["Gender"], numerator="Male", weights=W)
    assert table["within_band"].to_list() == [False, True]
    assert table["deviance"][0] < table["deviance"][1]
    assert "Male over Female" in svg(fp.charts.trade_off(table))
    medians = metrics.price_distribution(TRUE, DATA["Gender"], points=1)
    assert medians["price"][1] == pytest.approx(np.median(TRUE[DATA["Gender"] == "Male"]), rel=1e-3)


def test_the_interval_of_actual_claims_is_a_weighted_means():
    table = metrics.actual_expected(Y, TRUE, by=DATA["Gender"], weights=W)
    indicators = DATA["Gender"].to_dummies().to_numpy()
    theirs = sm.WLS(Y, indicators, weights=W).fit(cov_type="HC0")
    # Ours takes z as 1.96, and theirs as 1.95996.
    assert table["low", "high"].to_numpy() == pytest.approx(theirs.conf_int(), rel=1e-5)


def test_weighted_curves_by_hand():
    # The cheap policy has 3 of 4 years, 3 of 8 claims, and 3 of 5 units of premium.
    table = metrics.concentration([1, 5], [1, 2], weights=[3, 1], points=4)
    assert table.filter(share=0.75)["claims", "lorenz"].row(0) == pytest.approx((3 / 8, 3 / 5))


def test_only_a_move_of_over_one_per_cent_is_paying_more_or_less():
    after = [98, 99.5, 100, 100.5, 102] * 2
    table = metrics.premium_shifts([100] * 10, after, ["a"] * 10, weights=[1, 2, 2, 2, 3] * 2)
    assert table["pay_more", "pay_less"].row(0) == pytest.approx((0.3, 0.1))


def test_adverse_selection_with_exposure_by_hand():
    rates = [1, 3] * 10
    table = metrics.adverse_selection(rates, [2] * 20, rates, weights=[0.75, 0.25] * 10)
    assert table["lost", "before", "taken", "left"].row(0) == pytest.approx((0.75, 0.75, 0.5, 1.5))


def test_specs_whose_splits_differ_are_refused_in_the_words_of_python_and_of_the_shell():
    spec = {"formula": "Poisson ~ Gender", "exposure": "Years", "protected": "Gender"}
    specs = {"a": spec | {"split": {"test": 0.1}}, "b": spec | {"split": {"test": 0.3}}}
    with pytest.raises(fp.InputError, match="its `test` share") as refusal:
        fp.compare(DATA, specs)
    assert "its --test share" in in_flags(str(refusal.value), main.commands["compare"], [])
