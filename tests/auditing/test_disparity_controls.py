"""Each control is read by itself, whatever stands beside it."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import fairprice_r as fp


@pytest.fixture(scope="module")
def quotes():
    random = np.random.default_rng(0)
    group = random.random(300) < 0.4
    age, value = random.integers(18, 60, 300), random.normal(5 + group)
    price = np.exp(0.2 * value - 0.3 * (age > 30) + random.normal(0, 0.1, 300))
    return pl.DataFrame({"group": group, "age": age, "value": value, "price": price})


def log_gap(quotes, control):
    report = fp.disparity(quotes, price_column="price", protected="group", control=control)
    return report.table("gaps")["log_gap"].item()


@pytest.mark.parametrize(
    ("control", "terms"),
    [
        (["age > 30", "value"], "I(age > 30) + value"),
        (["value", "age > 30"], "I(age > 30) + value"),
        (["age > 30", "value > 5"], "I(age > 30) + I(value > 5)"),
        (["age:value", "age * value - age:value"], "age * value"),
    ],
)
def test_one_control_does_not_change_the_next(quotes, control, terms):
    fit = smf.ols(f"np.log(price) ~ group + {terms}", quotes.to_pandas()).fit()
    assert log_gap(quotes, control) == pytest.approx(fit.params["group[T.True]"], abs=1e-9)


def test_a_smooth_leaves_the_other_controls_as_they_are(quotes):
    others = ["age > 30", "(age > 45):value"]
    with pytest.warns(fp.FairpriceWarning, match="is taken as ns"):
        with_smooth = log_gap(quotes, [*others, "s(age, k=4)"])
    assert with_smooth == pytest.approx(log_gap(quotes, [*others, "ns(age, 3)"]), abs=1e-9)


def test_a_minus_sign_that_would_lose_a_column_is_refused(quotes):
    with pytest.raises(fp.InputError, match=r"would not control for value. Write I\(age - value\)"):
        log_gap(quotes, "age - value")
