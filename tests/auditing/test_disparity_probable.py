"""The test of disparity, where groups are known only as probabilities."""

import json

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from polars.testing import assert_frame_equal

import fairprice_r as fp
from fairprice_r.data.probabilities import ASSUMPTION

PROBABLE = {level: f"p{level}" for level in "ABC"}
SETTINGS = {"price_column": "price", "control": "x", "weights": "w"}


@pytest.fixture(scope="module")
def quotes():
    random = np.random.default_rng(0)
    size = 900
    p = random.dirichlet([0.4, 0.4, 0.4], size)
    codes = (random.random(size)[:, None] > p.cumsum(axis=1)).sum(axis=1)
    x = p[:, 1] + random.normal(size=size)
    return pl.DataFrame(
        {
            "group": np.array(list("ABC"))[codes],
            **{f"p{level}": p[:, code] for code, level in enumerate("ABC")},
            **{f"is{level}": 1.0 * (codes == code) for code, level in enumerate("ABC")},
            "x": x,
            "price": 100 * np.exp(0.3 * codes + 0.2 * x + random.normal(0, 0.1, size)),
            "claims": random.gamma(2, 30, size),
            "w": random.uniform(0.5, 1, size),
            "area": random.integers(100, size=size),
            "firm": random.choice(["a", "b"], size),
        }
    )


def two_groups(size, slope, noise=0.0):
    random = np.random.default_rng(0)
    p = np.tile([0.3, 0.7], size // 2)
    return pl.DataFrame({"p": p, "price": np.exp(slope * p + noise * random.normal(size=size))})


def test_certain_probabilities_give_every_table_of_known_groups(quotes):
    settings = SETTINGS | {"by": "firm", "cluster": "area", "claims": "claims"}
    known = fp.disparity(quotes, protected="group", **settings).tables
    certain = {level: f"is{level}" for level in "CBA"}
    probable = fp.disparity(quotes, probability=certain, **settings).tables
    assert probable.keys() == known.keys()
    for name, table in known.items():
        assert_frame_equal(probable[name], table, check_exact=True)


def test_both_estimators_equal_regressions_in_statsmodels(quotes):
    gaps = fp.disparity(quotes, probability=PROBABLE, cluster="area", **SETTINGS).table("gaps")

    def fitted(rows, columns, **cluster):
        design = sm.add_constant(rows.select(columns).to_numpy())
        model = sm.WLS(np.log(rows["price"].to_numpy()), design, rows["w"].to_numpy())
        return model.fit(cov_type="cluster", cov_kwds={"groups": rows["area"].to_numpy()} | cluster)

    linear = fitted(quotes, ["pB", "pC", "x"])
    np.testing.assert_allclose(gaps["log_gap"], linear.params[1:3], rtol=1e-9)
    np.testing.assert_allclose(gaps["standard_error"], linear.bse[1:3], rtol=1e-9)
    np.testing.assert_allclose(np.log1p(gaps["raw_gap"]), fitted(quotes, ["pB", "pC"]).params[1:])

    repeated = pl.concat(
        quotes.with_columns(B=float(own == "B"), C=float(own == "C"), w=pl.col("w") * pl.col(name))
        for own, name in PROBABLE.items()
    )
    weighted = fitted(repeated, ["B", "C", "x"], use_correction=False)
    errors = weighted.bse[1:3] * np.sqrt(100 / 99 * 899 / 896)
    np.testing.assert_allclose(gaps["weighted_log_gap"], weighted.params[1:3], rtol=1e-9)
    np.testing.assert_allclose(gaps["weighted_standard_error"], errors, rtol=1e-9)
    raw = fitted(repeated, ["B", "C"]).params[1:]
    np.testing.assert_allclose(np.log1p(gaps["weighted_raw_gap"]), raw)


def test_the_bounds_hold_the_raw_gap_of_the_true_groups(quotes):
    truth = fp.disparity(quotes, protected="group", **SETTINGS).table("gaps")
    bounds = fp.disparity(quotes, probability=PROBABLE, **SETTINGS).table("bounds")
    assert (bounds["lower_bound"] < truth["raw_gap"]).all()
    assert (truth["raw_gap"] < bounds["upper_bound"]).all()
    assert (bounds["ratio_lower_bound"] < truth["ratio_of_means"]).all()
    assert (truth["ratio_of_means"] < bounds["ratio_upper_bound"]).all()


def test_the_money_is_that_of_the_true_groups_where_the_linear_assumption_holds():
    data = pl.DataFrame({"p": [0.25] * 4 + [0.75] * 4, "price": [200] + [100] * 4 + [200] * 3})
    report = fp.disparity(pl.concat([data] * 20), price_column="price", probability={"A": "p"})
    assert report.table("gaps")["money_gap"].item() == pytest.approx(100)


def test_a_verdict_needs_both_estimators():
    def gap(slope):
        data = two_groups(200, slope)
        return fp.disparity(data, price_column="price", probability={"A": "p"}).to_dict()["gaps"][0]

    assert gap(0.02)["verdict"] == "pass"
    assert gap(1)["verdict"] == "fail"
    with pytest.warns(fp.FairpriceWarning, match="opposite verdicts"):
        split = gap(0.1)
    assert (split["linear_verdict"], split["weighted_verdict"]) == ("fail", "pass")
    assert (split["verdict"], split["rows_needed"]) == ("inconclusive", None)
    assert split["weighted_log_gap"] == pytest.approx(0.1 * 0.2**2 / 0.5**2)


def test_the_rows_that_would_settle_a_verdict_settle_it_for_both():
    data = two_groups(100, 0, noise=0.15)
    settings = {"price_column": "price", "probability": {"A": "p"}, "tolerance": 0.1}
    needed = fp.disparity(data, **settings).table("gaps")["rows_needed"].item()
    more = pl.concat([data] * (needed // 100 + 1))
    assert fp.disparity(more, **settings).table("gaps")["verdict"].item() == "pass"


def test_shares_of_areas_with_an_effect_for_each_area_give_no_figure(quotes):
    data = quotes.with_columns(share=(pl.col("area") / 100) + pl.col("x") * 1e-4 * pl.col("isA"))
    settings = {"price_column": "price", "probability": {"A": "share"}}
    data = data.with_columns(pl.col("share").clip(0, 1))
    with pytest.raises(fp.InputError, match="cannot identify their gap"):
        fp.disparity(data, control="factor(area)", **settings)

    data = quotes.with_columns(share=pl.when(firm="a").then(0.4).otherwise("pC"))
    with pytest.warns(fp.FairpriceWarning, match="In a: .* barely vary"):
        flat, varied = fp.disparity(data, by="firm", **settings).to_dict()["gaps"]
    figures = ["log_gap", "raw_gap", "weighted_gap", "weighted_raw_gap", "ratio_of_means"]
    assert [flat[name] for name in figures] == [None] * 5
    assert flat["verdict"] == "inconclusive"
    assert flat["lower_bound"] < 0 < flat["upper_bound"]
    assert varied["verdict"] == "fail"


@pytest.mark.parametrize(
    ("more", "message"),
    [({"control": "log(pB)"}, "pB is a group's probability"), ({"protected": "group"}, "both")],
)
def test_refusals(quotes, more, message):
    with pytest.raises(fp.InputError, match=message):
        fp.disparity(quotes, probability=PROBABLE, **SETTINGS | more)


def test_the_command_states_the_assumptions(quotes, run, tmp_path):
    quotes.write_csv(tmp_path / "quotes.csv")
    words = ["disparity", str(tmp_path / "quotes.csv"), "--price-column", "price"]
    words += ["--probability", ">=65=pC"]
    printed = " ".join(run(*words).output.split())
    for phrase in (ASSUMPTION, "linear estimator is right if", "weighted estimator is right if"):
        assert phrase in printed
    (gap,) = json.loads(run(*words, "--json").stdout)["gaps"]
    assert (gap["group"], gap["reference"], gap["verdict"]) == (">=65", "other", "fail")
    assert run(*words, "--probability", ">=65=pA").exit_code == 2
