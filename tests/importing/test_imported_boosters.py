"""Imported LightGBM and XGBoost models, against the libraries' predictions from pandas."""

import json

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost

import fairprice_r as fp
from tests.support import policies

pytestmark = pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")

FEATURES = ["Gender", "Type", "Driver age", "Power", "Doors", "Shift", "Garage", "Band"]


def portfolio(size, seed):
    """Text, numbered and ordered categories, a name with a space, zeros, and missing values."""
    random = np.random.default_rng(seed)
    frame = policies(size, seed).to_pandas().rename(columns={"Age": "Driver age"})
    frame["Shift"] = frame["Month"] // 2 - 3.0
    frame["Band"] = pd.cut(frame["Month"], [0, 3, 6, 9, 12], labels=["z", "y", "x", "w"])
    frame["Type"] = pd.Categorical(frame["Type"], ["C", "A", "B"])
    frame = frame.astype({"Gender": "category", "Doors": "category"})
    for name in ("Type", "Power", "Shift", "Band"):
        frame[name] = frame[name].mask(random.random(size) < 0.1)
    return frame


DATA = portfolio(800, 0)
NEW = portfolio(400, 1)
# No age was missing in training.
NEW["Driver age"] = (NEW["Driver age"] + np.arange(400) % 2 / 2).mask(np.arange(400) % 9 == 0)
X, NEW_X = DATA[FEATURES], NEW[FEATURES]
COST, HAS_CLAIM = DATA["Cost"], DATA["Claims"] > 0
LIGHT = {"num_leaves": 12, "min_data_in_leaf": 5, "min_data_per_group": 5, "verbose": -1}


def light(label=DATA["Claims"], features=X, rounds=8, dataset=None, **params):
    data = lightgbm.Dataset(features, label, **dataset or {})
    return lightgbm.train(LIGHT | {"objective": "poisson", "n_jobs": 1} | params, data, rounds)


def matrix(features, **options):
    return xgboost.DMatrix(features, enable_categorical=True, **options)


def extreme(label=DATA["Claims"], features=X, dataset=None, **params):
    params = {"objective": "count:poisson", "max_depth": 4, "max_cat_to_onehot": 3} | params
    return xgboost.train(params, matrix(features, label=label, **dataset or {}), 8)


def assert_prices(model, expected, new=NEW, rtol=1e-12, **options):
    prices = fp.import_model(model, **options).price(new)["imported"]
    assert len(np.unique(expected)) > 5
    np.testing.assert_allclose(prices, expected, rtol=rtol, atol=rtol / 10)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"label": COST, "objective": "gamma", "boosting": "dart", "drop_rate": 0.5},
        {"label": COST, "objective": "tweedie", "zero_as_missing": True},
        {"label": COST, "objective": "huber", "use_missing": False},
        {"label": HAS_CLAIM, "objective": "binary", "sigmoid": 0.7},
        {"label": HAS_CLAIM, "objective": "cross_entropy"},
        {"boosting": "rf", "bagging_fraction": 0.6, "bagging_freq": 1},
    ],
    ids=lambda params: "-".join(str(v) for k, v in params.items() if k != "label"),
)
def test_lightgbm(params, tmp_path):
    model = light(**params)
    model.save_model(tmp_path / "m.txt")
    assert_prices(tmp_path / "m.txt", model.predict(NEW_X), data=DATA)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"label": COST, "objective": "reg:gamma", "booster": "dart", "rate_drop": 0.5},
        {"label": COST, "objective": "reg:tweedie", "num_parallel_tree": 3, "subsample": 0.6},
        {"label": COST, "objective": "reg:squarederror", "base_score": 2.0},
        {"label": HAS_CLAIM, "objective": "binary:logistic"},
    ],
    ids=lambda params: params.get("objective"),
)
def test_xgboost(params, tmp_path):
    model = extreme(**params)
    for name in ("m.json", "m.ubj"):
        model.save_model(tmp_path / name)
        assert_prices(tmp_path / name, model.predict(matrix(NEW_X)), rtol=1e-5)


def test_xgboost_compares_in_32_bits_and_keeps_no_pruned_node():
    numbers = ["Driver age", "Power"]
    model = extreme(features=X[numbers], tree_method="exact", gamma=1.0)
    assert '"num_deleted":"0"' not in model.save_raw("json").decode().split("tree_param")[2]
    splits = model.trees_to_dataframe().query("Feature == 'Power'")["Split"].to_numpy(float)
    new = pd.DataFrame({"Driver age": 30.0, "Power": np.outer(splits, [1 - 1e-9, 1]).ravel()})
    assert_prices(model, model.predict(matrix(new)), new, rtol=1e-5)


def test_early_stopping_is_as_in_each_kind_of_model(tmp_path):
    held = {"eval_set": [(NEW_X, NEW["Claims"])]}
    model = xgboost.XGBRegressor(enable_categorical=True, early_stopping_rounds=3, max_depth=3)
    model.fit(X, DATA["Claims"], verbose=False, **held)
    best, every = model.predict(NEW_X), model.get_booster().predict(matrix(NEW_X))
    assert not np.allclose(best, every)
    model.save_model(tmp_path / "m.json")
    assert_prices(model, best, rtol=1e-5)
    assert_prices(tmp_path / "m.json", best, rtol=1e-5)
    assert_prices(model.get_booster(), every, rtol=1e-5)
    assert_prices(model.get_booster(), best, rtol=1e-5, params={"rounds": "best"})

    data = lightgbm.Dataset(X, DATA["Claims"])
    booster = lightgbm.train(
        LIGHT,
        data,
        valid_sets=[data.create_valid(NEW_X, NEW["Claims"])],
        callbacks=[lightgbm.early_stopping(3, verbose=False)],
        keep_training_booster=True,
    )
    assert booster.best_iteration < booster.num_trees()
    assert_prices(booster, booster.predict(NEW_X), data=DATA)


def test_a_classifier_gives_its_probability():
    model = lightgbm.LGBMClassifier(n_estimators=5, verbose=-1).fit(X, HAS_CLAIM)
    assert_prices(model, model.predict_proba(NEW_X)[:, 1], data=DATA)
    model = xgboost.XGBClassifier(n_estimators=5, enable_categorical=True, missing=0)
    assert_prices(model.fit(X, HAS_CLAIM), model.predict_proba(NEW_X)[:, 1], rtol=1e-5)


def test_an_offset_takes_the_place_of_init_score_and_base_margin():
    offset = {"params": {"offset": "log(Years)"}, "data": DATA}
    model = light(dataset={"init_score": np.log(DATA["Years"])})
    assert_prices(model, model.predict(NEW_X) * NEW["Years"], **offset)
    assert_prices(model, model.predict(NEW_X), exposure="Years", **offset)
    model = extreme(dataset={"base_margin": np.log(DATA["Years"])})
    with_margin = model.predict(matrix(NEW_X, base_margin=np.log(NEW["Years"])))
    assert_prices(model, with_margin, rtol=1e-5, **offset)
    assert_prices(model, model.predict(matrix(NEW_X)), rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_an_offset_that_is_not_given_is_warned_of():
    log_years = np.log(DATA["Years"])
    with pytest.warns(fp.FairpriceWarning, match=r"init_score of 0.*offset="):
        fp.import_model(light(dataset={"init_score": log_years}), DATA)
    with pytest.warns(fp.FairpriceWarning, match=r"base_score of 0\.\d+ stands in.*offset="):
        fp.import_model(extreme(dataset={"base_margin": log_years}))
    for model in (light(), light(boosting="dart"), extreme(subsample=0.8), extreme(base_score=2)):
        fp.import_model(model, DATA)


def test_fair_premiums_cover_rows_with_missing_values():
    model = light()
    tariff = fp.import_model(model, DATA, protected="Gender", response="Claims", balance="none")
    prices = tariff.price(DATA, tariff.premiums)
    assert "hyperaware" in prices.columns
    assert np.isfinite(prices.to_numpy()).all()
    shares = DATA["Gender"].value_counts(normalize=True)
    mixed = sum(
        share * model.predict(X.assign(Gender=pd.Categorical([group] * len(X))))
        for group, share in shares.items()
    )
    np.testing.assert_allclose(prices["discrimination_free"], mixed, rtol=1e-12)


def test_arrays_with_codes():
    def codes(frame):
        region = frame["Region"].str[1].astype(int) * 2
        return frame[["Power"]].assign(Zone=region, Kind=frame["Type"].cat.codes + 1)

    old, new = codes(DATA), codes(NEW)
    names = {"params": {"features": list(old)}}
    model = light(features=old.to_numpy(), dataset={"categorical_feature": [1, 2]})
    assert_prices(model, model.predict(new.to_numpy()), new, **names)
    with pytest.raises(fp.InputError, match=r"Column_0.*features="):
        fp.import_model(model, old)
    with pytest.raises(fp.InputError, match=r"Kind only by the codes.*levels="):
        fp.import_model(model, old.assign(Kind="A"), **names)
    spelt = new.assign(Kind=np.array(["none", "C", "A", "B"])[new["Kind"]])
    levels = names["params"] | {"levels": {"Kind": ["none", "C", "A", "B"]}}
    assert_prices(model, model.predict(new.to_numpy()), spelt, params=levels)

    kinds = {"feature_types": ["q", "c", "c"]}
    model = extreme(features=old.to_numpy(), dataset=kinds)
    new.loc[:9, "Zone"] = 40
    assert_prices(model, model.predict(matrix(new.to_numpy(), **kinds)), new, rtol=1e-5, **names)


def test_levels_that_could_be_either_columns_need_the_data():
    def ordered(frame):
        return frame[["Garage", "Power"]].assign(Gender=frame["Gender"].cat.as_ordered())

    model = light(features=ordered(DATA))
    with pytest.raises(fp.InputError, match=r"Female, Male.*Garage, Gender"):
        fp.import_model(model)
    assert_prices(model, model.predict(ordered(NEW)), data=DATA)
    levels = {"levels": {"Gender": ["Female", "Male"]}}
    assert_prices(model, model.predict(ordered(NEW)), params=levels)


def test_levels_beyond_ascii_are_never_garbled():
    regions = dict(zip(["R1", "R2", "R3", "R4", "R5", "R6"], "ÎÉabcd", strict=True))
    data = DATA.assign(Region=(DATA["Region"].map(regions) + "le").astype("category"))
    model = extreme(features=data[["Region", "Power"]])
    with pytest.raises(fp.InputError, match=r"Region.*ASCII"):
        fp.import_model(model)
    expected = model.predict(matrix(data[["Region", "Power"]]))
    assert_prices(model, expected, data, rtol=1e-5, data=data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: light(DATA["Month"] % 3, objective="multiclass", num_class=3), "multiclass"),
        (lambda: light(COST, objective="regression", reg_sqrt=True), "reg_sqrt"),
        (lambda: light(COST, X[["Power"]], objective="l2", linear_tree=True), "linear_tree"),
        (lambda: light(objective=lambda p, _: (p - 1, p * 0 + 1)), "custom"),
        (lambda: extreme(HAS_CLAIM, objective="binary:logitraw"), "logitraw"),
        (lambda: extreme(DATA[["Cost", "Years"]], objective="reg:squarederror"), "several targets"),
        (lambda: xgboost.XGBRegressor(booster="gblinear").fit(X[["Power"]], COST), "gblinear"),
        (lightgbm.LGBMRegressor, "not fitted"),
        (xgboost.XGBRegressor, "not fitted"),
    ],
)
def test_what_cannot_be_carried_over_is_refused_by_name(make, message):
    with pytest.raises(fp.InputError, match=message):
        fp.import_model(make())


def test_damaged_files_are_refused(tmp_path):
    text = light().model_to_string()
    saved = extreme().save_raw("json").decode()
    looping = json.loads(saved)
    looping["learner"]["gradient_booster"]["model"]["trees"][0]["left_children"][1] = 0
    damaged = [
        text[:3000],
        text[: text.index("[learning_rate")],
        text.replace("left_child=", "left_child=99999 ", 1),
        text.replace("split_feature=", "split_feature=9", 1),
        saved[:3000],
        json.dumps(looping),
    ]
    for content in damaged:
        (tmp_path / "model").write_text(content)
        with pytest.raises(fp.InputError, match="damaged"):
            fp.import_model(tmp_path / "model", DATA)
    (tmp_path / "model").write_text(text, newline="\r\n")
    assert_prices(tmp_path / "model", light().predict(NEW_X), data=DATA)
