from itertools import combinations, permutations

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import fairprice_r as fp
from fairprice_r import metrics
from tests.support import policies

DATA = policies(6000)
SPEC = {"exposure": "Years", "protected": "Gender", "model": "glm", "params": {"engine": "python"}}


@pytest.fixture(scope="module")
def tariff():
    return fp.fit_spec(
        DATA, SPEC | {"formula": "Poisson ~ Gender + Type + Age + Power + Region + Garage"}
    )


@given(
    st.lists(st.tuples(st.integers(0, 9), st.sampled_from("FMX"), st.integers(1, 3)), max_size=30)
)
def test_masp_is_the_largest_two_sample_statistic(rows):
    rows = [*rows, (1, "F", 1), (2, "M", 1)]
    price, group, weight = zip(*rows, strict=True)
    samples = [[p for p, g, w in rows if g == own for _ in range(w)] for own in set(group)]
    with np.errstate(all="ignore"):
        theirs = max(
            stats.ks_2samp(*pair, method="asymp").statistic for pair in combinations(samples, 2)
        )
    assert metrics.masp(price, group, weights=weight, resamples=0)["masp"].item() == pytest.approx(
        theirs
    )


def test_conditional_masp():
    table = metrics.conditional_masp(
        DATA["Power"], DATA["Gender"], DATA["Type", "Garage"], resamples=20
    )
    cell = DATA.filter(Type="B", Garage=True).partition_by("Gender")
    expected = stats.ks_2samp(*(part["Power"] for part in cell)).statistic
    assert table.filter(given="B, TRUE")["masp"].item() == pytest.approx(expected)
    assert table["rows"].sum() == len(DATA)
    alone = metrics.conditional_masp(DATA["Power"], DATA["Gender"], DATA["Gender"], resamples=20)
    assert alone["masp"].null_count() == 2


def test_intervals_cover_the_truth_about_as_often_as_they_say():
    random, covered = np.random.default_rng(0), 0
    for _ in range(100):
        male = random.random(400) < 0.5
        price = random.gamma(4, np.where(male, 1.2, 1))
        low, high = metrics.disparate_impact(price, male, level=0.8, resamples=100)[
            "low", "high"
        ].row(0)
        covered += low < 1.2 < high
    assert 70 <= covered <= 90


def test_demographic_unfairness_is_the_r_squared_of_the_groups(tariff):
    price = tariff.price(DATA)["unaware"]
    ours = metrics.demographic_unfairness({"p": price, "flat": [1] * len(DATA)}, DATA["Gender"])
    assert ours["demographic_unfairness"].to_list() == pytest.approx(
        [stats.pearsonr(price, DATA["Gender"] == "Male")[0] ** 2, 0]
    )


def test_proxy_discrimination_and_its_attribution(tariff):
    prices, by_group = tariff.price(DATA), tariff.by_group(DATA)
    table = metrics.proxy_discrimination(prices, by_group, weights=DATA["Years"])
    unaware, fair = table.rows(named=True)
    assert fair["high"] < 1e-20
    assert 0.01 < unaware["low"] < unaware["proxy_discrimination"] < unaware["high"]

    features = DATA["Age", "Power", "Type", "Region", "Garage"]
    shares = metrics.proxy_attribution(
        prices["unaware"], by_group, features, weights=DATA["Years"], resamples=20
    )
    assert shares["contribution"].sum() == pytest.approx(unaware["proxy_discrimination"])
    feature, contribution = shares.sort("contribution")["feature", "contribution"].row(-1)
    assert feature == "Type"
    assert contribution > 0.7 * unaware["proxy_discrimination"]


def test_a_loading_is_a_proxy_only_under_the_bounds(tariff):
    loaded, by_group = tariff.price(DATA)["discrimination_free"] * 2 + 1, tariff.by_group(DATA)
    bounded, free = (
        metrics.proxy_discrimination(loaded, by_group, bounded=b, resamples=0)[
            "proxy_discrimination"
        ].item()
        for b in (True, False)
    )
    assert bounded > 0.1
    assert free < 1e-20


@pytest.mark.parametrize("seed", range(8))
def test_proxy_discrimination_is_a_general_optimisers_minimum(seed):
    random = np.random.default_rng(seed)
    rates = random.gamma(3, 1, (200, 3))
    price = rates @ random.uniform(-0.3, 1, 3) + random.normal(size=200)
    theirs = optimize.minimize(
        lambda v: np.var(price - rates @ v) / np.var(price),
        np.zeros(3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "ineq", "fun": lambda v: 1 - v.sum()},
        tol=1e-14,
    )
    ours = metrics.proxy_discrimination(price, pl.DataFrame(rates), resamples=0)
    assert ours["proxy_discrimination"].item() == pytest.approx(theirs.fun, rel=1e-6)


def test_attribution_is_the_shapley_value_of_exact_conditional_means():
    a, b, c = np.random.default_rng(0).integers(2, size=(3, 40_000))
    frame = pl.DataFrame({"a": a, "b": np.where(c, a, b), "c": c})
    frame = frame.with_columns(price=pl.col("a") * (1 + 2 * pl.col("c")) + 0.5 * pl.col("b"))

    def worth(names):
        means = (
            frame.select(pl.mean("price").over(names)).to_series() if names else pl.Series([0.0])
        )
        return means.var(ddof=0) / frame["price"].var(ddof=0)

    expected = [
        np.mean(
            [worth(o[: o.index(name) + 1]) - worth(o[: o.index(name)]) for o in permutations("abc")]
        )
        for name in "abc"
    ]
    flat = {"F": np.ones(len(frame)), "M": np.full(len(frame), 2)}
    ours = metrics.proxy_attribution(frame["price"], flat, frame.drop("price"), resamples=0)
    assert ours["contribution"].to_list() == pytest.approx([*expected, 0], abs=1e-4)


def test_individual_fairness_and_vulnerability(tariff):
    gap = np.expm1(
        tariff.summary().table("coefficients").filter(name="GenderMale")["estimate"].item()
    )
    table = metrics.individual_fairness(tariff, DATA.drop("Gender"), resamples=20)
    assert table["mean_gap"].to_list() == pytest.approx([gap, 0, 0])
    assert table["share_affected"].to_list() == pytest.approx([1, 0, 0])
    frame = DATA.to_pandas().set_index("Power", drop=False)
    vulnerability = metrics.proxy_vulnerability(tariff, frame)
    assert vulnerability.index.equals(frame.index)
    by_type = vulnerability.groupby(frame["Type"])["relative"].mean()
    assert by_type["B"] > 0.05 > -0.05 > by_type["A"]


def test_calibration(tariff):
    prices, rate = tariff.price(DATA, tariff.premiums), DATA["Poisson"] / DATA["Years"]
    table = metrics.calibration(rate, prices, DATA["Gender"], weights=DATA["Years"])
    assert table.filter(premium="best_estimate")["ratio"].to_list() == pytest.approx([1, 1])
    assert table.filter(premium="discrimination_free", group="Male")["low"].item() > 1
    banded = metrics.calibration(
        rate, prices["unaware"], DATA["Gender"], bands=4, weights=DATA["Years"], resamples=0
    )
    assert banded.group_by("band").agg(pl.sum("weight"))["weight"].to_list() == pytest.approx(
        [DATA["Years"].sum() / 4] * 4, rel=0.01
    )


def test_groups_may_be_several_or_continuous_but_not_unknown():
    assert len(metrics.disparate_impact(DATA["Power"], DATA["Gender", "Garage"], resamples=0)) == 3
    assert len(metrics.disparate_impact(DATA["Power"], DATA["Age"], resamples=0)) == 9
    with pytest.raises(fp.InputError, match="not known is no group"):
        metrics.masp([1, 2, 3], ["F", "M", "Unknown"])


def test_weighted_demographic_unfairness_by_hand():
    # The mean is 2. The groups' means, 1.5 and 2.5, vary by 0.25, and the prices by 1.
    table = metrics.demographic_unfairness(
        [0, 2, 2, 4] * 20, ["F", "F", "M", "M"] * 20, weights=[1, 3, 3, 1] * 20, resamples=0
    )
    assert table["demographic_unfairness"].item() == pytest.approx(0.25)
