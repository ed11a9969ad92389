"""On real databases, the SQL gives the prices of `price` and rejects the rows that it rejects."""

import os
import tomllib
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.exporting.made_up_policies import made_up_policies
from tests.support import ROOT, policies

FREE = "discrimination_free"
NATIVE = {"engine": "python"}
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 4))


def booster(trees):
    return {"n_estimators": trees, "early_stopping": False}


def assert_same_prices(database, tariff, premiums, frame, table="policies"):
    frame = frame.with_columns(position=pl.int_range(len(frame)))
    sql = fp.export(tariff, database.dialect, table=table, premium=premiums)
    found = database.run(sql, **{table: frame}).sort("position")
    assert found.columns == [*frame.columns, *premiums, "reason"]

    is_rejected = np.zeros(len(frame), dtype=bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairpriceWarning)
        is_rejected[tariff.rejects(frame, premiums)["row"].to_numpy() - 1] = True
        expected = tariff.price(frame.filter(~is_rejected), premiums)
    assert is_rejected.mean() < 0.8
    np.testing.assert_array_equal(found["reason"].is_not_null(), is_rejected)
    for name in premiums:
        np.testing.assert_array_equal(found[name].is_null(), is_rejected)
        np.testing.assert_allclose(found[name].drop_nulls(), expected[name], rtol=1e-9, atol=0)


@cache
def lins_tariff(model):
    spec = tomllib.loads((ROOT / "data/specs/lin.toml").read_text(encoding="utf-8"))
    spec["params"] = NATIVE
    if model == "lightgbm":
        features = "Gender Type Category Occupation Adind Group2 Group1 Density Poldur Age Bonus"
        spec["formula"] = "Numtppd ~ " + " + ".join(features.split())
        spec |= {"model": model, "params": booster(400)}
    return fp.fit_spec(fp.load_dataset("pg15training").gather_every(5), spec)


@pytest.mark.real_data
@pytest.mark.parametrize(("model", "step"), [("gam", 4), ("lightgbm", 18)])
def test_lins_models_on_the_pricing_game(database, model, step):
    """With FUZZ_ROUNDS set, every policy is priced."""
    tariff = lins_tariff(model)
    if model == "lightgbm":
        assert len(tariff._contents.models["best_estimate"].parts["frequency"].roots) == 400
    step = 1 if "FUZZ_ROUNDS" in os.environ else step
    assert_same_prices(database, tariff, [FREE], fp.load_dataset("pg15pricing").gather_every(step))


@cache
def oddly_named(model):
    names = {"Type": 'Fahrzeug "Größe"; --', "Age": "l'âge %s ?", "Gender": "性别"}
    labels = {"A": "O'Brien'); DROP TABLE x; --", "B": 'Škoda "\\" /* é', "C": "東京;\n%s :a $1"}
    frame = policies(600).with_columns(pl.col("Type").replace(labels)).rename(names)
    formula = "Claims ~ " + " + ".join(f"`{name}`" for name in names.values())
    params = NATIVE if model == "glm" else booster(10)
    spec = {"formula": formula, "model": model, "params": params}
    return fp.fit_spec(frame, spec | {"exposure": "Years", "protected": "性别"}), frame


@pytest.mark.parametrize("model", ["glm", "lightgbm"])
def test_quotes_semicolons_and_other_letters_stay_text(database, model):
    tariff, frame = oddly_named(model)
    assert_same_prices(database, tariff, [FREE, "best_estimate"], frame, table="Verträge; 'neu'")


TERMS = {
    "Age": ["Age", "poly(Age, 2)", "pmin(Age, 60)", "cut(Age, c(17, 30, 50, 90))", "I(Age / 7)"],
    "Power": ["Power", "log(Power)", "sqrt(Power)", "I(Power > 80.1)", "ns(Power, df = 3)"],
    "Doors": ["Doors", "factor(Doors)", "I(1 / Doors)"],
    "Type": ["Type", "Type * Gender", "Type * Garage"],
    "Region": ["Region", "I(Region %in% c('R1', 'R4'))"],
}
STEPS = [
    {},
    {"Age": {"bands": [18, 25, 60, 80]}},
    {"Age": {"bands": [18, 40, 65, 79], "closed": "left", "cap": 70}},
    {"Power": {"log": True, "floor": 40, "cap": 150.5}},
    {"Region": {"merge": {"R6": "R5"}, "missing": ["unknown"]}},
]
LEARNERS = [
    ("glm", NATIVE),
    ("lightgbm", booster(15)),
    ("gam", NATIVE),
    ("xgboost", booster(15)),
]


@cache
def random_tariff(seed):
    random = np.random.default_rng(seed)
    model, params = LEARNERS[seed % len(LEARNERS)]
    steps = STEPS[random.integers(len(STEPS))]
    terms = {name: name for name in ("Gender", "Garage", *TERMS)}
    if params is NATIVE:
        terms |= {name: random.choice(TERMS[name]) for name in TERMS if name not in steps}
    if model == "gam":
        name = "Power" if "Age" in steps else "Age"
        terms[name] = f"s({name}, k=5, bs='{random.choice(['cr', 'tp', 'ps'])}')"
    spec = {
        "formula": "Claims ~ " + " + ".join(terms.values()),
        "model": model,
        "params": params,
        "columns": steps,
        "exposure": "Years",
        "protected": "Gender",
        "balance": str(random.choice(["none", "proportional"])),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairpriceWarning)
        return fp.fit_spec(policies(800, seed), spec)


def dirty_policies(seed):
    """Policies with a few bad or oddly spelt cells each, stored in one of several ways."""
    random = np.random.default_rng(seed)
    frame = policies(300, seed + 1000).select("Gender", "Garage", *TERMS)
    dirt = {
        "Gender": [None, "male", "FEMALE ", "X"],
        "Garage": [None],
        "Age": [None, -1, 0, 17, 18, 25, 60, 80, 81, 300],
        "Power": [None, np.nan, np.inf, -np.inf, 0.0, -3.5, 80.1, 150.5, 1e-30, 1e30],
        "Doors": [None, 0, 4],
        "Type": [None, "", " ", "a", "B ", " C", "D", "NA"],
        "Region": [None, "unknown", "r6", "R7"],
    }
    for name, values in dirt.items():
        rows = np.flatnonzero(random.random(len(frame)) < 0.1)
        chosen = [values[i] for i in random.integers(len(values), size=len(rows))]
        frame = frame.with_columns(
            frame[name].scatter(rows, pl.Series(chosen, dtype=frame[name].dtype))
        )
    storage = [{}, {"Age": pl.Int32, "Doors": pl.Float64}, {"Age": pl.String, "Doors": pl.String}]
    return frame.cast(storage[seed % len(storage)])


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_random_tariffs_on_dirty_and_made_up_policies(database, seed):
    tariff = random_tariff(seed)
    assert_same_prices(database, tariff, tariff.premiums, dirty_policies(seed))
    assert_same_prices(database, tariff, [FREE], made_up_policies(tariff, [FREE]))


def test_the_hand_over_from_export_to_diff(database, run):
    random_tariff(0).save("motor.tariff")
    words = ("export", "motor.tariff", "--dialect", database.dialect, "--out", "motor.sql")
    assert run(*words, "--test-policies", "motor.tariff").exit_code != 0
    assert not Path("motor.sql").exists()
    assert run(*words, "--test-policies", "tests.csv").exit_code == 0

    sql = Path("motor.sql").read_text(encoding="utf-8")
    fp.write_table(database.run(sql, policies=pl.read_csv("tests.csv")), "answers.csv")
    done = run("diff", f"expected_{FREE}", FREE, "answers.csv", "--test-policies", "tests.csv")
    assert done.exit_code == 0, done.output
    assert run("diff", f"expected_{FREE}", "unaware", "answers.csv").exit_code == 1
