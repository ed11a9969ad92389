"""Tabulating, against the tariff's own prices and against portfolios whose truth is known."""

import json
import pickle
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import fairprice_r as fp
from fairprice_r.auditing.benchmark_fit import Inputs
from fairprice_r.cli import main
from fairprice_r.studies.lin import gam as lin_gam
from fairprice_r.tabulating import bandings

FREE = "discrimination_free"


@pytest.fixture(scope="module")
def policies():
    random = np.random.default_rng(1)
    size = 4000
    is_male = random.random(size) < 0.5
    area = random.choice(["N", "S; 'E'", "Ö"], size)
    age = random.integers(18, 80, size)
    power = random.uniform(40, 250, size)
    is_sport = random.random(size) < np.where(is_male, 0.8, 0.2)
    years = random.uniform(0.2, 1, size)
    logs = 0.4 * is_male + 0.3 * (area == "N") + power / 200 + 0.6 * (age < 30) * is_sport
    return pl.DataFrame(
        {
            "Gender": np.where(is_male, "M", "F"),
            "Area": area,
            "Car": np.where(is_sport, "Sport", "City"),
            "Age": age,
            "Power": power,
            "Years": years,
            "Claims": random.poisson(years * np.exp(logs)),
        }
    )


def glm(policies, terms, **settings):
    spec = {"formula": f"Claims ~ {terms}", "exposure": "Years", "protected": "Gender"}
    return fp.fit_spec(policies, spec | {"model": "glm", "params": {"engine": "python"}} | settings)


@pytest.fixture(scope="module")
def sloped(policies):
    return glm(policies, "Gender + Area + Power + I(Age < 30) * Car")


def changes(tables, tariff, policies, premium=FREE):
    after = tables.price(policies)["imported"].to_numpy()
    return after / tariff.price(policies, premium)[premium].to_numpy() - 1


@pytest.mark.parametrize("ending", ["csv", "xlsx", "tariff"])
def test_a_glm_of_factors_comes_back_exactly_also_where_the_data_has_no_policy(
    policies, tmp_path, ending
):
    terms = "Gender * (Area + Car) + cut(Age, c(17, 25, 60, 99)) + I(Power >= 100):Car"
    tariff = glm(policies, terms)
    path = tmp_path / f"rates.{ending}"
    assert fp.tabulate(tariff, policies.filter(Area="N").head(5), FREE, out=path).is_exact

    back = fp.Tariff.load(path) if ending == "tariff" else fp.import_model(path)
    beside_edges = policies.with_columns(
        Age=np.resize([25, 25.000001, 59.5, 60, 60.5], len(policies)),
        Power=np.resize([99.9999, 100, 100.0001], len(policies)),
    )
    for rows in (policies, beside_edges):
        assert np.abs(changes(back, tariff, rows)).max() < 1e-12


def test_a_slope_in_whole_numbers_is_exact_at_those_and_says_so(policies):
    tariff = glm(policies, "Gender + Age * Car")
    tables = fp.tabulate(tariff, policies)
    assert "at whole numbers. That holds for Age from 18 to 79" in repr(tables)
    assert np.abs(changes(tables, tariff, policies)).max() < 1e-12


@pytest.mark.real_data
def test_lins_price_in_200_cells_is_within_3_per_cent_for_95_per_cent_of_new_policies():
    training, quotes = fp.load_dataset("pg15training"), fp.load_dataset("pg15pricing")
    tariff = lin_gam.native(training)
    tables = fp.tabulate(tariff, training, FREE, cells=200)
    assert tables.cells <= 200
    assert np.quantile(np.abs(changes(tables, tariff, quotes)), 0.95) < 0.03


def test_an_offset_stays_a_formula(policies):
    tariff = glm(policies, "Gender + Area + offset(log(Power / 100))")
    tables = fp.tabulate(tariff, policies)
    assert tables.is_exact
    assert tables.cells == 3
    assert np.abs(changes(tables, tariff, policies)).max() < 1e-12


def test_exact_tables_over_the_budget_give_way_to_it(policies):
    with pytest.warns(fp.FairpriceWarning) as warned:
        tables = fp.tabulate(glm(policies, "Gender + Area + Car"), policies, cells=3)
    assert "exact with `cells=5`" in str(warned[0].message)
    assert tables.cells <= 3
    assert not tables.is_exact


@pytest.mark.parametrize("cells", [20, 40])
def test_fitted_tables_keep_the_budget_and_the_total_and_find_the_pair(sloped, policies, cells):
    tables = fp.tabulate(sloped, policies, cells=cells)
    lines = tables.relativities.filter(pl.col("factor").is_not_null())
    assert len(lines) == tables.cells <= cells
    pair = lines.filter(pl.col("factor_2").is_not_null())
    assert set(pair["factor"]) | set(pair["factor_2"]) == {"Age", "Car"}
    assert (lines.filter(factor="Power")["from"].drop_nulls() % 1 == 0).all()

    before = sloped.price(policies)[FREE]
    after = tables.price(policies)["imported"]
    assert after.dot(policies["Years"]) == pytest.approx(before.dot(policies["Years"]), rel=1e-12)
    # Even bands on a straight line miss by half a band's rise at most. 11 cells go elsewhere.
    rise = np.ptp(
        np.log(sloped.price(policies.with_columns(Area=pl.lit("N"), Age=50))[FREE].to_numpy())
    )
    assert np.quantile(np.abs(after / before - 1), 0.95) < 0.6 * rise / (cells - 11)


@pytest.mark.filterwarnings("ignore:Priced .* beyond the training range")
def test_the_report_is_of_the_rows_that_were_held_out(policies):
    tariff = glm(policies, "Gender + Area + Power", split={"where": "Age > 70"})
    held_out = policies.filter(pl.col("Age") > 70)
    tables = fp.tabulate(tariff, policies, cells=12)
    before = tariff.price(held_out)[FREE].to_numpy()
    after = tables.price(held_out)["imported"].to_numpy()
    assert tables.report.table("changes")["change"][-1] == pytest.approx((after / before - 1).max())

    claims, years = held_out["Claims"].to_numpy(), held_out["Years"].to_numpy()
    rise = 2 * (claims * np.log(before / after) + years * (after - before)).sum() / years.sum()
    assert tables.report.table("deviance")["change"].item() == pytest.approx(rise)
    is_male = (held_out["Gender"] == "M").to_numpy()
    means = [np.average(after, weights=years * mask) for mask in (is_male, ~is_male)]
    gap = tables.report.table("fairness").filter(measure="mean_gap")["after"].item()
    assert gap == pytest.approx(max(means) / min(means) - 1)


def test_a_proxy_that_comes_back_is_warned_of(policies):
    """Women live in the dear places, and men cost more. Tables without the places help women."""
    random = np.random.default_rng(2)
    is_dear = random.random(len(policies)) < np.where(policies["Gender"] == "F", 0.8, 0.2)
    places = is_dear * 10 + random.integers(10, size=len(policies))
    claims = random.poisson(
        policies["Years"] * np.exp(2 + 0.1 * is_dear + 0.4 * (policies["Gender"] == "M").to_numpy())
    )
    policies = policies.with_columns(Place=np.char.add("p", places.astype(str)), Claims=claims)
    tariff = glm(policies, "Gender + Place + Power")
    with pytest.warns(fp.FairpriceWarning, match="A proxy came back.*of M by"):
        tables = fp.tabulate(tariff, policies, cells=10)
    assert "No table reads Place" in tables.report.lead
    assert not any(
        one["alarm"] for one in fp.tabulate(tariff, policies).report.to_dict()["statements"]
    )


def test_a_shift_to_the_cheaper_group_is_not_passed_over(policies):
    """Men drive the dear cars, so tables without the car move price to women."""
    with pytest.warns(fp.FairpriceWarning):
        tables = fp.tabulate(glm(policies, "Gender + Car * I(Age < 30)"), policies, cells=1)
    assert "No, but price moves between the groups" in repr(tables)
    assert "raise the prices of F" in repr(tables)


def test_tabulate_and_show_join_the_same_features(policies):
    tariff = glm(policies, "Gender * (Area + Car) + I(Age < 30)")
    sheets = fp.explain.rating_tables(tariff)
    (shown,) = (sheets[name] for name in sheets if "interaction" in name and FREE in sheets[name])
    pair = fp.tabulate(tariff, policies).relativities.drop_nulls("factor_2")
    assert set(pair["factor"]) | set(pair["factor_2"]) == {"Area", "Car"}
    assert {"Area", "Car"} == set(shown.columns) & set(policies.columns)


def test_a_product_plus_an_amount_is_exact_in_one_two_way_table(policies):
    tariff = glm(policies, "Gender + Area + Car", balance="uniform")
    tables = fp.tabulate(tariff, policies)
    assert tables.is_exact
    assert np.abs(changes(tables, tariff, policies)).max() < 1e-12


def test_a_level_that_the_data_lacks_gets_its_own_relativity(sloped, policies, tmp_path):
    quotes = policies.filter(pl.col("Area") != "N").drop("Gender", "Claims")
    tables = fp.tabulate(sloped, quotes, out=tmp_path / "rates.tariff")
    assert (
        np.abs(
            changes(fp.Tariff.load(tmp_path / "rates.tariff"), sloped, policies.filter(Area="N"))
        ).max()
        < 0.02
    )
    assert "fairness was not measured" in tables.report.lead


def test_a_booster_with_a_branch_for_missing_values_keeps_it(policies, tmp_path):
    lightgbm = pytest.importorskip("lightgbm")
    ages = np.where(policies["Power"] > 220, np.nan, policies["Age"])
    data = pl.DataFrame({"Age": ages}).fill_nan(None)
    rates = np.where(np.isnan(ages), 3.0, np.where(ages < 30, 2.0, 1.0))
    model = lightgbm.LGBMRegressor(objective="poisson", n_estimators=5, verbose=-1, n_jobs=1)
    tariff = fp.import_model(model.fit(data.to_pandas(), rates))
    fp.tabulate(tariff, data, out=tmp_path / "rates.csv")
    back = fp.import_model(tmp_path / "rates.csv")
    assert np.abs(changes(back, tariff, data, "imported")).max() < 1e-6


def test_the_tables_are_a_tariff_like_any_other(sloped, policies):
    tables = pickle.loads(pickle.dumps(fp.tabulate(sloped, policies)))
    report = fp.diff(sloped, tables, policies, premium_a=FREE, fail_if="largest_change > 2%")
    assert not report.failures
    assert tables.groups()["group"].to_list() == ["F", "M"]


def test_tables_of_probable_groups_can_be_audited(policies):
    male = pl.when(pl.col("Gender") == "M").then(0.8).otherwise(0.2)
    policies = policies.head(600).with_columns(pM=male, pF=1 - male).drop("Gender")
    tariff = glm(policies, "Gender + Area", probability={"F": "pF", "M": "pM"})
    inputs = Inputs.of_tariff(fp.tabulate(tariff, policies), policies, None, {})
    assert inputs.columns == ["Area"]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "tariff"])
def test_diff_compares_tables_with_the_premium_that_they_were_made_from(policies, tmp_path, ending):
    tariff = glm(policies, "Gender + Car")
    path = tmp_path / f"rates.{ending}"
    fp.tabulate(tariff, policies, FREE, out=path)
    back = fp.Tariff.load(path) if ending == "tariff" else fp.import_model(path)

    def differ(a, b, **settings):
        return bool(fp.diff(a, b, policies, fail_if="changed", **settings).failures)

    assert not differ(tariff, back)
    assert not differ(back, tariff)
    assert not differ(tariff, back, premium=FREE)
    assert differ(tariff, back, premium_a="unaware")


def test_tables_of_the_fair_price_say_what_it_is_now_called(policies, tmp_path):
    path = tmp_path / "rates.tariff"
    tables = fp.tabulate(glm(policies, "Gender + Car"), policies, FREE, out=path)
    with pytest.raises(fp.InputError, match="their price is named imported"):
        tables.price(policies, FREE)
    shown = CliRunner().invoke(main, ["show", str(path)]).stdout
    assert f"made from the premium {FREE}" in shown
    assert f"There is no {FREE}" not in shown


def test_tables_that_read_the_group_say_so(policies, tmp_path):
    tariff = glm(policies, "Gender + Area")
    with pytest.warns(fp.FairpriceWarning, match="read Gender, so .* direct discrimination"):
        fp.tabulate(tariff, policies, "best_estimate", out=tmp_path / "rates.tariff")
    back = fp.Tariff.load(tmp_path / "rates.tariff")
    assert np.abs(changes(back, tariff, policies, "best_estimate")).max() < 1e-12


def test_the_bands_are_the_best_of_all_that_could_be_made():
    random = np.random.default_rng(3)
    weights = random.uniform(0.1, 1, 8)
    sums = weights * random.normal(size=8)

    def gain(starts):
        merged = [np.add.reduceat(x, [0, *starts]) for x in (sums, weights)]
        return (merged[0] ** 2 / merged[1]).sum()

    for banding in bandings.of_number(sums, weights):
        best = max(combinations(range(1, 8), banding.cells - 1), key=gain)
        assert banding.starts == (best,)
        assert banding.gain == pytest.approx(gain(best))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"premium": "fair"}, "no premium 'fair'"),
        ({"cells": 0}, "`cells` must be a whole number"),
        ({"out": "rates.txt"}, "xlsx"),
        ({"data": lambda data: data.drop("Power")}, "Power"),
        ({"data": lambda data: data.head(5)}, "20 policies or more"),
        ({"data": lambda data: data.with_columns(Area=pl.lit("W"))}, "not fitted on"),
    ],
)
def test_bad_input_is_refused(sloped, policies, settings, message):
    settings = settings | {"data": settings.get("data", lambda data: data)(policies)}
    with pytest.raises(fp.InputError, match=message):
        fp.tabulate(sloped, **settings)


def test_the_command_writes_the_tables_and_its_report(sloped, policies, tmp_path):
    tariff, data, out = (tmp_path / name for name in ("a.tariff", "data.csv", "rates.csv"))
    sloped.save(tariff)
    policies.write_csv(data)
    words = [
        "tabulate",
        tariff,
        data,
        "--premium",
        "unaware",
        "--cells",
        50,
        "--out",
        out,
        "--json",
    ]
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    printed = json.loads(result.stdout)
    assert (printed["premium"], printed["exact"]) == ("unaware", False)
    assert printed["cells"] <= 50
    assert np.abs(changes(fp.import_model(out), sloped, policies, "unaware")).max() < 0.03
