"""The measures, where groups are known only as probabilities."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fairprice_r as fp
from fairprice_r.data.probabilities import ASSUMPTION

MEASURES = {
    "disparate_impact": (["price"], {"resamples": 20}),
    "demographic_unfairness": (["price"], {"resamples": 20}),
    "masp": (["price"], {"resamples": 20}),
    "conditional_masp": (["price"], {"given": "zone", "resamples": 20}),
    "calibration": (["claims", "price"], {"bands": 2, "resamples": 20}),
    "trade_off": (["claims", "price"], {}),
    "price_distribution": (["price"], {"points": 7}),
    "premium_shifts": (["price", "claims"], {}),
}


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    size = 600
    p = random.dirichlet([0.6, 0.6, 0.6], size)
    codes = (random.random(size)[:, None] > p.cumsum(axis=1)).sum(axis=1)
    return pl.DataFrame(
        {
            "group": np.array(list("ABC"))[codes],
            **{f"p{level}": p[:, code] for code, level in enumerate("ABC")},
            **{f"is{level}": codes == code for code, level in enumerate("ABC")},
            "price": np.exp(0.3 * codes + random.normal(0, 0.3, size)),
            "claims": random.gamma(2, 0.7, size),
            "zone": random.choice(["x", "y"], size),
            "w": random.uniform(0.2, 1, size),
        }
    )


def measured(name, data, *groups, **more):
    columns, options = MEASURES[name]
    return getattr(fp.metrics, name)(*columns, *groups, weights="w", data=data, **options | more)


@pytest.mark.parametrize("name", MEASURES)
def test_certain_probabilities_give_the_table_of_known_groups(name, data):
    probable = measured(name, data, probability={level: f"is{level}" for level in "CAB"})
    assert_frame_equal(probable, measured(name, data, "group"), check_exact=True)


@pytest.mark.parametrize(
    ("name", "figure"),
    [
        ("disparate_impact", "ratio"),
        ("demographic_unfairness", "demographic_unfairness"),
        ("masp", "masp"),
        ("conditional_masp", "masp"),
        ("calibration", "ratio"),
        ("trade_off", "ratio"),
        ("price_distribution", "price"),
        ("premium_shifts", "change"),
    ],
)
def test_the_weighted_estimator_is_that_of_rows_repeated_for_each_group(name, figure, data):
    repeated = pl.concat(
        data.with_columns(group=pl.lit(level), w=pl.col("w") * pl.col(f"p{level}"))
        for level in "ABC"
    )
    probable = measured(name, data, probability={level: f"p{level}" for level in "ABC"})
    expected = measured(name, repeated, "group")
    np.testing.assert_allclose(probable[figure], expected[figure], rtol=1e-9)
    assert probable["assumption"].str.starts_with(ASSUMPTION).all()


def test_the_linear_estimator_recovers_means_that_are_linear_in_the_probabilities(data):
    price = 1 * data["pA"] + 2 * data["pB"] + 4 * data["pC"]
    given = {"probability": {level: data[f"p{level}"] for level in "ABC"}, "resamples": 0}
    impact = fp.metrics.disparate_impact(price, **given)
    np.testing.assert_allclose(impact["linear"], [2, 4])
    assert (impact["least"] < impact["ratio"]).all()
    assert (impact["ratio"] < impact["most"]).all()

    calibration = fp.metrics.calibration(price, np.full(len(data), 2.0), **given)
    np.testing.assert_allclose(calibration["linear"], [0.5, 1, 2])

    shares = data.select("pA", "pB", "pC").mean().to_numpy()[0]
    between = np.cov([1, 2, 4], aweights=shares, ddof=0)
    unfairness = fp.metrics.demographic_unfairness(price, **given)
    assert unfairness["linear"].item() == pytest.approx(between / price.var(ddof=0))


def test_a_trade_off_takes_no_side_where_the_estimators_disagree():
    p = np.tile([0.3, 0.7], 50)
    table = fp.metrics.trade_off(1 + p, 1 + p, probability={"A": p})
    assert table.select(pl.col("linear").round(9), "within_band").row(0) == (2, None)


def test_cells_in_which_the_probabilities_do_not_vary_have_no_figure():
    area = np.tile([0, 1], 200)
    given = {"probability": {"A": 0.2 + 0.6 * area}, "resamples": 0}
    assert fp.metrics.conditional_masp(1 + area, given=area, **given)["masp"].is_null().all()
    table = fp.metrics.calibration(1 + area, 1 + area, bands=2, **given)
    assert table.select("ratio", "linear", "actual").null_count().row(0) == (4, 4, 4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "neither is given"),
        ({"groups": ["A", "B"] * 50, "probability": {"A": [0.1, 0.9] * 50}}, "both are given"),
        ({"probability": {"A": [0.3] * 100}}, "barely vary"),
        ({"probability": {"A": [0.1, 0.9]}}, "has 2 rows, but must have 100"),
        ({"probability": {"A": "pA"}}, "Give its table as `data`"),
        ({"probability": [0.1, 0.9] * 50}, "must give each group its column"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(fp.InputError, match=message):
        fp.metrics.disparate_impact([1, 2] * 50, **given)
