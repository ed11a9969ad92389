"""The numbers of `fp.disparity`, against statsmodels and closed forms."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import fairprice_r as fp
from benchmarks.calibration import disparity as simulation
from fairprice_r.stats import least_squares


def book(rows=900, seed=0):
    random = np.random.default_rng(seed)
    group = random.choice(3, rows, p=[0.5, 0.3, 0.2])
    risk = np.exp(random.normal(0.2 * group, 0.5))
    region = random.integers(4, size=rows)
    noise = random.normal(0, 0.1 + 0.1 * group)
    price = 400 * risk**0.5 * np.exp(0.08 * (group == 1) + 0.1 * region + noise)
    return pl.DataFrame(
        {
            "g": np.array(list("ABC"))[group],
            "risk": risk,
            "region": np.array(list("nesw"))[region],
            "year": random.integers(2018, 2025, rows),
            "zip": random.integers(90, size=rows),
            "w": random.uniform(0.2, 1, rows),
            "firm": random.choice(["x", "y"], rows),
            "paid": random.exponential(300, rows),
            "price": price,
        }
    )


def run(data, control=("log(risk)", "region"), **settings):
    return fp.disparity(data, price_column="price", protected="g", control=control, **settings)


def witness(data, terms, weights=None, cluster=None):
    frame = data.to_pandas()
    model = smf.wls(f"np.log(price) ~ {terms}", frame, weights=frame[weights] if weights else 1.0)
    if cluster:
        return model.fit(cov_type="cluster", cov_kwds={"groups": frame[cluster]})
    return model.fit(cov_type="HC3")


def assert_equal(gaps, fit):
    names = [f"g[T.{group}]" for group in gaps["group"]]
    np.testing.assert_allclose(gaps["log_gap"], fit.params[names], rtol=1e-9)
    np.testing.assert_allclose(gaps["standard_error"], fit.bse[names], rtol=1e-9)


@pytest.fixture
def short_stretches(monkeypatch):
    monkeypatch.setattr(least_squares, "_ENTRIES_AT_ONCE", 1)
    monkeypatch.setattr(least_squares, "_FEWEST_ROWS_AT_ONCE", 80)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "zip"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("log(risk) * region", "np.log(risk) * region"),
        ("risk + factor(zip)", "risk + C(zip)"),
        ("year + I(year^2)", "I(year - 2021) + I((year - 2021)**2)"),
    ],
)
def test_gaps_and_errors_equal_statsmodels(ours, theirs, weights, cluster):
    gaps = run(book(), ours, weights=weights, cluster=cluster).table("gaps")
    assert_equal(gaps, witness(book(), f"g + {theirs}", weights, cluster))


@pytest.mark.usefixtures("short_stretches")
@pytest.mark.parametrize("cluster", [None, "zip"])
def test_a_shift_has_the_error_of_the_difference_of_two_influence_functions(cluster):
    data = book()
    weights = data["w"].to_numpy()
    report = run(data, weights="w", cluster=cluster)
    coefficients, influences = [], []
    for terms in ("np.log(risk) + region", "g + np.log(risk) + region"):
        fit = witness(data, terms, "w", cluster)
        design = fit.model.exog
        solver = np.linalg.solve(design.T * weights @ design, design.T * weights)
        coefficients.append(fit.params["np.log(risk)"])
        influences.append(solver[-1] * fit.resid.to_numpy())
    difference = influences[0] - influences[1]
    if cluster:
        difference = np.bincount(data["zip"], difference) * np.sqrt(90 / 89 * 899 / (900 - 7))
    shift = report.table("shifts").row(0, named=True)
    assert shift["shift"] == pytest.approx(coefficients[0] - coefficients[1], rel=1e-9)
    assert shift["standard_error"] == pytest.approx(np.linalg.norm(difference), rel=1e-9)
    assert_equal(report.table("gaps"), fit)


@pytest.mark.usefixtures("short_stretches")
def test_levels_and_knots_are_the_same_in_every_stretch_of_rows():
    data = book().sort("risk")
    gaps = run(data, ["factor(zip)", "bs(risk, 5)"], cluster="zip").table("gaps")
    assert_equal(gaps, witness(data, "g + C(zip) + bs(risk, df=5)", cluster="zip"))


def test_with_few_clusters_the_error_of_the_interval_is_welchs_on_their_means():
    data = book(240).with_columns(zip=pl.int_range(240) % 12).with_columns(g=pl.col("zip") < 3)
    data = data.with_columns(pl.col("price") * (1 + pl.col("g") * pl.col("zip")))
    with pytest.warns(fp.FairpriceWarning, match="few clusters"):
        row = run(data, (), cluster="zip").table("gaps").row(0, named=True)
    means = data.group_by("g", "zip").agg(pl.col("price").log().mean())
    variance = means.group_by("g").agg(pl.col("price").var() / pl.len())["price"].sum()
    margin = stats.t.ppf(0.95, row["degrees_of_freedom"]) * np.sqrt(variance)
    assert np.log1p(row["high"]) - row["log_gap"] == pytest.approx(margin)


def test_intervals_cover_and_a_gap_at_the_tolerance_seldom_passes():
    trials = 400
    covers, passes, _ = simulation.rates(simulation.CASES["100 areas, clustered"], trials)
    assert covers == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / trials))
    assert passes < 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials)


def test_the_plain_measures_are_their_formulas():
    data = book()
    report = run(data, reference="B", claims="paid")
    row = report.table("gaps").row(0, named=True)
    a, b = (data.filter(g=level) for level in "AB")
    squares = sum((len(side) - 1) * side["price"].var() for side in (a, b))
    pooled = np.sqrt(squares / (len(a) + len(b) - 2))
    expected = {
        "raw_gap": np.expm1(a["price"].log().mean() - b["price"].log().mean()),
        "ratio_of_means": a["price"].mean() / b["price"].mean(),
        "standardised_difference": (a["price"].mean() - b["price"].mean()) / pooled,
        "money_gap": np.expm1(row["log_gap"]) * b["price"].mean(),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    first, second = (side["paid"].sum() / side["price"].sum() for side in (a, b))
    assert report.table("loss_ratios")["loss_ratio_gap"][0] == pytest.approx(first - second)


@pytest.mark.parametrize(("factor", "verdict"), [(1.04, "pass"), (1.05, "inconclusive"),
    (1.051, "fail"), (0.951, "pass"), (0.95, "inconclusive"), (0.949, "fail")])  # fmt: skip
def test_an_exact_price_is_judged_on_both_sides_and_rounding_decides_nothing(factor, verdict):
    data = book().with_columns(price=pl.col("risk") * pl.when(g="B").then(factor).otherwise(1))
    assert run(data).table("gaps")["verdict"].to_list() == [verdict, "pass"]


def test_the_rows_needed_do_settle_the_verdict():
    data = book().filter(pl.col("g") != "B")
    row = run(data).table("gaps").row(0, named=True)
    tolerance = np.expm1(abs(row["log_gap"]) + 0.3 * row["standard_error"])
    needed = run(data, tolerance=tolerance).table("gaps")["rows_needed"][0]
    for share, verdict in ((0.8, "inconclusive"), (1.1, "pass")):
        more = pl.concat([data] * round(share * needed / len(data)))
        assert run(more, tolerance=tolerance).table("gaps")["verdict"][0] == verdict


def test_each_cell_is_its_own_regression_less_what_is_constant_or_aliased_in_it():
    data = book().with_columns(
        region=pl.when(firm="y").then(pl.lit("n")).otherwise("region"), twice=2 * pl.col("risk")
    )
    with pytest.warns(fp.FairpriceWarning, match="are left out"):
        gaps = run(data, ["risk", "twice", "region"], by="firm").table("gaps")
    assert_equal(gaps.filter(by="x"), witness(data.filter(firm="x"), "g + risk + region"))
    assert_equal(gaps.filter(by="y"), witness(data.filter(firm="y"), "g + risk"))


def test_rows_can_be_divided_by_a_date():
    data = book().with_columns(day=pl.date(2020 + pl.col("year") % 2, 1, 1))
    gaps = run(data, by="day").table("gaps")
    assert gaps["by"].unique().sort().to_list() == ["2020-01-01", "2021-01-01"]


def test_a_cell_that_lacks_a_group_is_listed_with_no_figure():
    data = book().filter((pl.col("firm") == "x") | (pl.col("g") == "A"))
    with pytest.warns(fp.FairpriceWarning, match="In y: No row is in the group"):
        gaps = run(data, by="firm").table("gaps").filter(by="y")
    assert gaps.select("log_gap", "verdict").rows() == [(None, "inconclusive")] * 2


def test_a_row_with_a_level_of_its_own_changes_nothing():
    data = book()
    data[0, "region"] = "alone"
    assert_equal(run(data).table("gaps"), witness(data[1:], "g + np.log(risk) + region"))


def test_a_group_in_one_row_or_cluster_gets_no_interval():
    data = book().with_columns(zip=pl.when(g="C").then(-1).otherwise("zip"))
    lone = pl.concat([data.filter(pl.col("g") != "C"), data.filter(g="C").head(1)])
    for quotes, cluster, unit in ((data, "zip", "cluster"), (lone, None, "row")):
        with pytest.warns(fp.FairpriceWarning) as caught:
            gaps = run(quotes, cluster=cluster).table("gaps")
        assert any(f"C rests on a single {unit}" in str(one.message) for one in caught)
        assert gaps["standard_error"].is_null().to_list() == [False, True]
        assert gaps["verdict"][1] == "inconclusive"


def test_a_control_that_is_a_group_takes_away_that_gap_alone():
    data = book().with_columns(copy=pl.col("g") == "C")
    with pytest.warns(fp.FairpriceWarning, match="tell C from A exactly"):
        gaps = run(data, ["risk", "copy"]).table("gaps")
    assert gaps["log_gap"][1] is None
    assert_equal(gaps[:1], witness(data, "g + risk"))
    with pytest.raises(fp.InputError, match="No gap can be estimated"):
        run(data.filter(pl.col("g") != "B"), ["risk", "copy"])


def test_groups_that_a_number_parts_are_warned_of():
    data = book().with_columns(g=pl.col("risk") > 1)
    with pytest.warns(fp.FairpriceWarning, match="barely overlap"):
        assert run(data, "log(risk)").table("overlap")["overlap"][0] == pytest.approx(0)


def test_rows_with_no_group_or_weight_are_left_out_aloud():
    data = book()
    data[0, "g"] = None
    data[1, "w"] = 0
    with pytest.warns(fp.FairpriceWarning, match="leaves out 1 row of 900") as caught:
        gaps = run(data, "risk", weights="w").table("gaps")
    assert len(caught) == 2
    assert_equal(gaps, witness(data[2:], "g + risk", "w"))


@pytest.mark.parametrize(
    ("column", "value", "settings", "message"),
    [
        ("price", 0, {}, "must be above 0.*row 4"),
        ("risk", 0, {}, r"log\(risk\) is not a finite number \(row 4"),
        ("region", None, {}, r"region is missing \(row 4"),
        ("zip", None, {"cluster": "zip"}, r"zip is missing \(row 4"),
        ("firm", None, {"by": "firm"}, r"firm is missing \(row 4"),
        ("w", -1, {"weights": "w"}, "must not be negative"),
        ("w", 1, {"control": "g:risk"}, "no `control` may read it"),
        ("w", 1, {"control": "log(price)"}, "no `control` may read it"),
        ("w", 1, {"control": "offset(risk)"}, "cannot be an offset"),
        ("w", 1, {"tolerance": 5}, "such as 5% or 0.05"),
        ("w", 1, {"reference": "D"}, "Choose from: A, B, C"),
    ],
)
def test_bad_input_is_refused(column, value, settings, message):
    data = book(20)
    data[3, column] = value
    with pytest.raises(fp.InputError, match=message):
        run(data, **settings)
