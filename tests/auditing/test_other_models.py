"""Audits of models that were fitted elsewhere: functions, estimators and imported tariffs."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp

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
    report = fp.audit(models, frame, claims="Claims", fail_if="direct", **PORTFOLIO)
    assert report.failures == ["by_gender: direct"]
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


def test_stored_prices_are_no_function(data):
    with pytest.raises(fp.InputError, match="Pass stored prices as a column"):
        fp.audit(lambda _: data["Age"], data, claims="Claims", **PORTFOLIO)
