import json

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from scipy.stats import sem
from sklearn.metrics import mean_poisson_deviance

import fairprice_r as fp
from fairprice_r.cli import main
from fairprice_r.fitting.checks import checked_portfolio
from fairprice_r.fitting.learners import load_spec
from fairprice_r.fitting.targets import targets
from fairprice_r.fitting.tuning import folds
from fairprice_r.tariff.search_space import Tuning
from tests.support import policies

DATA = policies(2000).with_columns(Policy=pl.int_range(2000) // 4)
FORMULA = "Claims ~ Gender + Type + s(Age, bs='cr', k=20)"
SPEC = {
    "formula": FORMULA,
    "exposure": "Years",
    "protected": "Gender",
    "params": {"engine": "python"},
}
GRID = {"grid": {"sp": [{"s(Age)": value} for value in (1e-3, 1e4, 1e10)]}, "folds": 3, "jobs": 1}
TRAINING = targets(checked_portfolio(DATA, load_spec(SPEC)))["frequency"].training


@pytest.mark.parametrize("relativities", [{}, {"Load": "Power / 80"}], ids=["plain", "imposed"])
def test_deviances_are_those_of_a_loop_written_out(relativities):
    summary = fp.fit_spec(DATA, SPEC | {"tuning": GRID, "relativities": relativities}).summary()
    # Under the Poisson deviance, an imposed relativity acts as more exposure.
    load = DATA["Power"].to_numpy() / 80 if relativities else 1
    rate = TRAINING.rate / load
    exposure = TRAINING.weight * load
    fold = folds(Tuning(**GRID), TRAINING)
    totals = np.zeros((3, 3))
    for i, sp in enumerate(GRID["grid"]["sp"]):
        for k in range(3):
            held = fold == k
            model = fp.GAM(FORMULA, engine="python", sp=sp)
            model.fit(DATA.filter(~held), rate[~held], exposure[~held])
            predicted = model.predict(DATA.filter(held))
            mean = mean_poisson_deviance(rate[held], predicted, sample_weight=exposure[held])
            totals[i, k] = mean * exposure[held].sum()
    years = np.bincount(fold, TRAINING.weight)
    deviances = totals.sum(axis=1) / years.sum()
    best = np.argmin(deviances)
    gap_errors = sem((totals - totals[best]) / years, axis=1)

    table = summary.table("tuning")
    assert table["deviance"].to_list() == pytest.approx(deviances, rel=1e-9)
    assert table["gap_std_error"].to_list() == pytest.approx(gap_errors, rel=1e-5)
    assert summary.tuned == {"sp": GRID["grid"]["sp"][best]}
    assert dict(summary.table("smoothing").rows()) == summary.tuned["sp"]


def test_it_never_sees_the_test_rows_and_two_processes_agree_with_one():
    spec = SPEC | {"split": {"where": "Month > 9"}}
    other = DATA.with_columns(Claims=pl.when(pl.col("Month") > 9).then(50).otherwise("Claims"))
    one = fp.fit_spec(DATA, spec | {"tuning": GRID}).summary("unaware").table("tuning")
    two = (
        fp.fit_spec(other, spec | {"tuning": GRID | {"jobs": 2}}).summary("unaware").table("tuning")
    )
    assert one["deviance"].to_list() == pytest.approx(two["deviance"].to_list(), rel=1e-12)


def test_folds_are_stratified_or_grouped():
    fold = folds(Tuning(**GRID), TRAINING)
    for count in np.unique(TRAINING.total):
        assert np.ptp(np.bincount(fold[TRAINING.total == count], minlength=3)) <= 1
    grouped = folds(Tuning(**GRID), TRAINING, DATA["Policy"].to_numpy())
    assert (np.ptp(grouped.reshape(-1, 4), axis=1) == 0).all()
    assert len(set(grouped)) == 3


def test_random_search():
    grid = {"a": {"low": 1, "high": 3}, "b": {"low": 0.001, "high": 10.0, "log": True}, "c": ["x"]}
    points = pl.DataFrame(Tuning(grid=grid, draws=300).points())
    assert set(points["a"]) == {1, 2, 3}
    assert 0.05 < points["b"].median() < 0.2
    assert len({str(p) for p in Tuning(grid={"a": [1, 2, 3], "b": [1, 2]}, draws=5).points()}) == 5


@pytest.mark.parametrize(
    ("tuning", "message"),
    [
        ({}, "either a grid"),
        ({"grid": {"gama": [1]}}, "Did you mean gamma"),
        ({"grid": {"gamma": [1, -1]}}, "greater than 0, not -1"),
        ({"grid": {"gamma": {"low": 1, "high": 2}}}, "draws = 20"),
        ({"grid": {"gamma": [1]}, "group": "Gender"}, "only 2 groups with claims"),
        ({"grid": {"gamma": [1]}, "group": "Polcy"}, "Did you mean Policy"),
    ],
)
def test_bad_searches(tuning, message):
    with pytest.raises(fp.InputError, match=message):
        fp.fit_spec(DATA, SPEC | {"tuning": tuning})


def test_compare_measures_every_spec_on_the_same_held_out_rows():
    flat = SPEC | {"model": "glm", "formula": "Claims ~ Gender"}
    table = fp.compare(DATA, {"flat": flat, "smooth": SPEC}, split={"where": "Month > 8"})
    test = DATA.filter(pl.col("Month") > 8)
    price = fp.fit_spec(DATA.filter(pl.col("Month") <= 8), SPEC).price(test)["unaware"]
    line = table.filter(spec="smooth", premium="unaware").row(0, named=True)
    loss = mean_poisson_deviance(test["Claims"] / test["Years"], price, sample_weight=test["Years"])
    assert line["deviance"] == pytest.approx(loss)
    assert line["balance"] == pytest.approx(price.dot(test["Years"]) / test["Claims"].sum())
    assert line["groups"] == "Male / Female"
    blind = table.filter(spec="flat", premium="discrimination_free")
    assert blind.select("gini", "ratio").row(0) == pytest.approx((0, 1), abs=1e-12)
    with pytest.raises(fp.InputError, match="outcome is Claims in a and Poisson in b"):
        fp.compare(DATA, {"a": flat, "b": flat | {"formula": "Poisson ~ Gender"}})


def test_compare_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.write_csv("d.csv")
    for name, terms in {"a": "Gender", "b": "Gender + Age"}.items():
        (tmp_path / f"{name}.toml").write_text(
            f'formula = "Claims ~ {terms}"\nexposure = "Years"\nprotected = "Gender"\n'
            'params.engine = "python"'
        )
    result = CliRunner().invoke(main, ["compare", "d.csv", "--spec", "a.toml", "b.toml", "--json"])
    assert [line["spec"] for line in json.loads(result.stdout)] == [*"aaabbb"]
