"""One suite for all learners: what holds for the GAM holds when it is swapped for another."""

import functools
import importlib
import sys
from contextlib import nullcontext
from unittest import mock

import numpy as np
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import fairprice_r as fp
from fairprice_r.models import LEARNERS, learner_class
from fairprice_r.models.network.learner import examples
from fairprice_r.models.trees import cart, xgboost
from tests.support import policies, rscript, true_rate, without_r, worst_gap

DATA = policies(3000)
FEATURES = "Gender + Type + Age + log(Power)"
ENGINES = {"gam": {"engine": "python"}, "glm": {"engine": "python"}}
# Less work than the defaults, for the tests that do not judge accuracy.
PARAMS = ENGINES | {
    "bagging": {"n_estimators": 10},
    "forest": {"n_estimators": 10},
    "ebm": {"outer_bags": 2, "interactions": 2},
    "rpart": {"minbucket": 80},
    "network": {"max_iter": 20},
}
SMOOTH = "Gender + Type + s(Age, bs='cr') + log(Power)"
IN_R = {
    "gam": f"gam(Poisson / Years ~ {SMOOTH}, quasipoisson, d, weights = Years)",
    "glm": f"glm(Poisson / Years ~ {FEATURES}, quasipoisson, d, weights = Years)",
    "gbm": f"""gbm::gbm(Poisson ~ {FEATURES} + offset(log(Years)), "poisson", d, n.trees = 200,
      shrinkage = 0.05, interaction.depth = 3, n.minobsinnode = 50, bag.fraction = 0.8)""",
    "rpart": f"rpart::rpart(cbind(Years, Poisson) ~ {FEATURES}, d, minbucket = 80, cp = 0.0005)",
}


def each(needing_r):
    marks = {n: [pytest.mark.r] * (n in needing_r) for n in LEARNERS}
    return pytest.mark.parametrize("name", [pytest.param(n, marks=m) for n, m in marks.items()])


every = each(["gbm", "rpart"])


def fit(name, data=DATA, **settings):
    spec = {"formula": f"Poisson ~ {FEATURES}", "exposure": "Years", "protected": "Gender"}
    return fp.fit_spec(data, spec | {"model": name, "params": PARAMS.get(name, {})} | settings)


@functools.cache
def watched(name):
    """A plain tariff, and the learner, task and library's model of each of its fits."""
    module, seen = importlib.import_module(learner_class(name).__module__), []
    train = getattr(module, "train", None)

    def spy(learner, task):
        seen.append((learner, task, train(learner, task)))
        return seen[-1][-1]

    with mock.patch.object(module, "train", spy) if train else nullcontext():
        return fit(name, group_effect="plain"), seen


@functools.cache
def fitted(name):
    return fit(name, repair=["Power"], balance="proportional")


def librarys_rates(name):
    """The best estimate on DATA, with no scorer involved. R fits again, in a process of its own."""
    if name in IN_R:
        kind = "vector" if name == "rpart" else "response"
        rate = f"predict({IN_R[name]}, d, type = '{kind}')"
        return rscript(f"set.seed(0); result <- data.frame(rate = {rate})", d=DATA)["rate"]
    _, fits = watched(name)
    assert fits, f"The module of {name} needs a function train(learner, task) that `solve` calls."
    learner, task, model = fits[0]
    match name:
        case "lightgbm":
            return model.predict(task.values)
        case "xgboost":
            return model.predict(xgboost.matrix(learner, task, task.values))
        case "tree" | "bagging" | "forest":
            return np.mean([g.tree.predict(cart.encode(task.values, g.ranks)) for g in model], 0)
        case "abt":
            return model.fitted
        case "ebm":
            return task.mean * model.predict(task.values)
        case "network":
            rows = examples(task, model.scaling, float)
            rates = model.architecture.rates(model.parameters, rows)
            return rates * task.mean / np.average(rates, weights=task.weight)
    raise AssertionError(f"Say how the library of {name} predicts.")


def learner(name, formula=None, params=PARAMS):
    return learner_class(name)(formula, **params.get(name, {}))


@each(IN_R)
def test_a_fresh_process_without_the_library_gives_the_librarys_rates(name, tmp_path):
    """The batch lacks the reference level, has an unused one, and orders the rest otherwise."""
    if name in ENGINES:
        tariff = fit(name, formula=f"Poisson ~ {SMOOTH if name == 'gam' else FEATURES}", params={})
    else:
        tariff, _ = watched(name)
    tariff.save(tmp_path / "t")
    some = DATA.filter(pl.col("Type") != "A").reverse().cast({"Type": pl.Enum(["C", "Z", "B"])})
    some.write_parquet(tmp_path / "in.parquet")
    done = without_r(
        "sys.modules.update(dict.fromkeys(['sklearn', 'lightgbm', 'xgboost', 'interpret']))\n"
        "import fairprice_r as fp, polars as pl\n"
        "tariff = fp.Tariff.load(sys.argv[1])\n"
        "tariff.price(pl.read_parquet(sys.argv[2]), tariff.premiums).write_parquet(sys.argv[3])",
        *(tmp_path / file for file in ("t", "in.parquet", "out.parquet")),
    )
    assert done.returncode == 0, done.stderr
    expected = tariff.price(DATA, tariff.premiums).filter(DATA["Type"] != "A").reverse()
    prices = pl.read_parquet(tmp_path / "out.parquet")
    assert prices.equals(expected)
    theirs = np.asarray(librarys_rates(name))[(DATA["Type"] != "A").to_numpy()][::-1]
    assert len(np.unique(theirs)) > 2
    # XGBoost predicts in 32 bits.
    assert worst_gap(prices["best_estimate"], theirs) < (1e-5 if name == "xgboost" else 1e-9)


@every
def test_premiums(name):
    tariff = fitted(name)
    prices = tariff.price(DATA, tariff.premiums)
    assert pl.concat(tariff.price(DATA[i], tariff.premiums) for i in range(8)).equals(
        prices.head(8)
    )
    assert tariff.price(DATA.drop("Gender")).equals(prices["unaware", "discrimination_free"])
    shares = DATA.group_by("Gender").agg(pl.sum("Years") / DATA["Years"].sum()).rows()
    mix = sum(
        share * tariff.price(DATA.with_columns(Gender=pl.lit(gender)), "best_estimate").to_series()
        for gender, share in shares
    )
    balanced = mix * DATA["Poisson"].sum() / mix.dot(DATA["Years"])
    assert worst_gap(prices["discrimination_free"], balanced) < 1e-12
    assert tariff.price(DATA.clear()).shape == (0, 2)


@every
def test_the_same_seed_gives_the_same_tariff(name, tmp_path):
    fitted(name).save(tmp_path / "a")
    fp.fit_spec(DATA, fitted(name).spec).save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@every
def test_bad_input(name):
    bad = DATA.head(4).with_columns(
        Type=pl.Series(["A", "Z", "A", "A"]),
        Age=pl.Series([30, 30, None, 30]),
        Power=pl.Series([80, 80, 80, 0]),
    )
    assert fitted(name).rejects(bad).rows() == [
        (2, "Type has a level that this tariff was not fitted on: Z"),
        (3, "Age is missing"),
        (4, "log(Power) is not a finite number"),
    ]
    with pytest.raises(fp.InputError, match=r"log\(Power\) is not a finite number \(row 3,001"):
        fit(name, pl.concat([DATA, bad.tail(1)], how="vertical_relaxed"))
    for column, value in (("Years", -1.0), ("Poisson", -1), ("Age", None)):
        spoilt = DATA.with_columns(DATA[column].clone().scatter(6, value))
        with pytest.raises(fp.InputError, match=rf"{column} .*row 7\b"):
            fit(name, spoilt)
    with pytest.raises(fp.InputError, match="0 on every row"):
        fit(name, DATA.with_columns(Poisson=0))
    with pytest.raises(fp.InputError, match="has no parameter 'colour'"):
        fit(name, params={"colour": 1})
    if name != "gam":
        with pytest.raises(fp.InputError, match=r"s\(Age\)"):
            fit(name, formula="Poisson ~ Gender + s(Age)")


@every
def test_a_known_rate_is_recovered_despite_short_exposures(name):
    """Type C is insured for a tenth as long, and a few policies claim within one day."""
    random, data = np.random.default_rng(1), policies(20_000, seed=5)
    truth = true_rate(data)
    years = data["Years"].to_numpy() * np.where(data["Type"] == "C", 0.1, 1)
    years[:3000] = 1 / 365
    claims = random.poisson(truth * years)
    assert claims[:3000].any()
    rates = learner(name, f"~ {FEATURES}", ENGINES).fit(data, claims / years, years).predict(data)
    flat = claims.sum() / years.sum()
    assert np.mean((rates - truth) ** 2) < 0.35 * np.mean((flat - truth) ** 2)
    assert rates @ years == pytest.approx(claims.sum(), rel=0.02)
    short = (data["Type"] == "C").to_numpy()
    assert rates[short].mean() == pytest.approx(truth[short].mean(), rel=0.3)
    assert rates.min() > 0


@every
def test_an_imposed_relativity_is_not_fitted_away(name):
    factor = 1 + 2 * DATA["Garage"].cast(int)
    data = DATA.with_columns(Poisson=DATA["Poisson"] * factor)
    tariff = fit(
        name, data, formula="Poisson ~ Gender", relativities={"Garage": {"TRUE": 3, "FALSE": 1}}
    )
    prices = tariff.price(pl.DataFrame({"Garage": [False, True]}))["unaware"]
    base = data["Poisson"].sum() / data["Years"].dot(factor)
    assert prices.to_list() == pytest.approx([base, 3 * base], rel=0.03)
    assert tariff.overview()["bias"].abs().max() < 0.03


@every
@pytest.mark.parametrize("loss", ["gamma", "tweedie"])
def test_money_works_or_is_refused_by_name(name, loss):
    settings = {"formula": "Claims ~ Gender + Age", "severity_formula": "Amount ~ Gender + Power"}
    if loss == "tweedie":
        params = PARAMS.get(name, {}) | {"family": "tweedie", "power": 1.5}
        settings = {"formula": "Amount ~ Gender + Age + Power", "params": params}
    is_poisson_only = name in ("tree", "bagging", "forest", "gbm", "rpart")
    if is_poisson_only:
        with pytest.raises(fp.InputError, match=loss):
            fit(name, **settings)
        return
    tariff = fit(name, **settings)
    assert tariff.overview()["bias"].abs().max() < 0.08
    means = dict(tariff.groups().select("group", "best_estimate").rows())
    assert means["Male"] > 1.3 * means["Female"]


@every
def test_scikit_learn_conventions(name):
    data = DATA.head(800)
    frame, rate, years = data.to_pandas(), data["Poisson"] / data["Years"], data["Years"].to_numpy()
    model = learner(name, "~ Gender + Age")
    assert clone(model).get_params() == model.get_params()
    search = GridSearchCV(
        model, {"formula": ["~ Doors", "~ Gender + Age"]}, cv=2, error_score="raise"
    )
    search.fit(frame, rate.to_numpy(), sample_weight=years)
    assert search.best_params_ == {"formula": "~ Gender + Age"}
    assert not hasattr(model, "summary_")
    numbers = FunctionTransformer(lambda frame: frame[["Age", "Power"]])
    pipeline = make_pipeline(numbers, StandardScaler(), learner(name))
    pipeline.fit(frame, rate, **{f"{name}__sample_weight": years})
    scaled = StandardScaler().fit_transform(frame[["Age", "Power"]])
    alone = learner(name).fit(scaled, rate, years)
    assert worst_gap(pipeline.predict(frame), alone.predict(scaled)) < 1e-12


@pytest.mark.parametrize(("name", "module"), [("xgboost", "xgboost"), ("ebm", "interpret")])
def test_a_missing_extra_gets_its_install_command(name, module, monkeypatch):
    for loaded in [key for key in sys.modules if key.startswith(f"{module}.")] + [module]:
        monkeypatch.setitem(sys.modules, loaded, None)
    with pytest.raises(fp.InputError, match=rf'pip install "\.\[{name}\]"'):
        fit(name)
