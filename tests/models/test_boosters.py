import sys

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.errors import FitError, InputError
from fairprice_r.models.trees import boosting, lightgbm, xgboost
from fairprice_r.stats.deviance import unit_deviance
from tests.support import policies, rscript, worst_gap

_RANDOM = np.random.default_rng(5)
_TOWN = _RANDOM.integers(0, 90, 3000)
DATA = policies(3000).with_columns(
    Town=pl.Series([f"T{town}" for town in _TOWN]),
    Shift=_RANDOM.integers(-2, 3, 3000).astype(float),
)
DATA = DATA.with_columns(
    pl.col("Claims", "Cost", "Amount") * pl.Series(1 + _TOWN % 3) * (1 + (pl.col("Shift") >= 0))
)
FEATURES = "Gender + Type + Town + Age + Power + Shift + Garage"
PORTFOLIO = fp.Portfolio(DATA, exposure="Years", protected="Gender")
LOSSES = {"poisson": "Claims", "gamma": "Cost", "tweedie": "Amount"}
in_python = pytest.mark.parametrize("kind", [fp.LightGBM, fp.XGBoost])


def fitted(model, data=DATA, response="Claims", scale=1):
    model.formula = model.formula or f"~ {FEATURES}"
    return model.fit(data, scale * data[response] / data["Years"], sample_weight=data["Years"])


def saved(model, folder):
    fp.fit(PORTFOLIO, model, group_effect="plain").save(folder / "t.tariff")
    return fp.Tariff.load(folder / "t.tariff")


def best(tariff, data=DATA):
    return tariff.price(data, "best_estimate")["best_estimate"].to_numpy()


def trees_of(tariff):
    return next(iter(tariff._contents.models["best_estimate"].parts.values()))


def on_thresholds(trees, values):
    """Rows whose numbers are each on a threshold, or a step of 32 or 64 bits from it."""
    random, values = np.random.default_rng(0), values.copy()
    for i, one in enumerate(trees.inputs):
        if one.levels is None and (at := trees.value[trees.input == i]).size:
            both = (at, at.astype(np.float32))
            near = [np.nextafter(x, x + step) for x in both for step in (-1, 0, 1)]
            values[:, i] = random.choice(np.concatenate(near), len(values))
    return values


@pytest.fixture
def trained(monkeypatch):
    """Each task with the library's own model, the best estimate's first."""
    seen = []
    for module in (lightgbm, xgboost):

        def spy(learner, task, train=module.train):
            seen.append((task, train(learner, task)))
            return seen[-1][1]

        monkeypatch.setattr(module, "train", spy)
    return seen


@pytest.mark.parametrize("family", LOSSES)
@pytest.mark.parametrize("deep", [False, True])
@in_python
def test_a_saved_tariff_gives_the_librarys_rates(kind, family, deep, trained, tmp_path):
    large = {"num_leaves": 100, "min_samples_leaf": 3}
    large = large if kind is fp.LightGBM else {"max_depth": 9, "min_child_weight": 0.1}
    model = kind(
        f"{LOSSES[family]} ~ {FEATURES}",
        family=family,
        n_estimators=25,
        early_stopping=False,
        **large if deep else {},
    )
    tariff = saved(model, tmp_path)
    (task, booster), trees = trained[0], trees_of(tariff)

    def theirs(values):
        return booster.predict(
            values if kind is fp.LightGBM else xgboost.matrix(model, task, values)
        )

    tolerance = 1e-12 if kind is fp.LightGBM else 1e-5
    assert {2, 3, 5} <= set(trees.input)
    assert (trees._kernel.walk is not None) == deep
    assert worst_gap(best(tariff), theirs(task.values)) < tolerance
    edge = on_thresholds(trees, task.values)
    assert worst_gap(trees.score(edge), theirs(edge)) < tolerance


@pytest.mark.r
def test_gbm_is_plain_rs_own_with_that_seed(tmp_path):
    settings = {"n_estimators": 40, "interaction_depth": 5, "min_samples_leaf": 5, "seed": 3}
    tariff = saved(fp.GBM(f"Claims ~ {FEATURES}", learning_rate=0.1, **settings), tmp_path)
    trees = trees_of(tariff)
    # Ages and shifts are whole, so gbm's thresholds are halves.
    halves = DATA.filter(pl.col("Age") < 79, pl.col("Shift") < 2)
    halves = halves.with_columns(pl.col("Age", "Shift") + 0.5)
    new = pl.concat([DATA, halves], how="vertical_relaxed")
    theirs = rscript(
        f"""d$Garage <- factor(d$Garage); new$Garage <- factor(new$Garage); set.seed(3)
        fit <- gbm::gbm(Claims ~ {FEATURES} + offset(log(Years)), "poisson", d, n.trees = 40,
          interaction.depth = 5, n.minobsinnode = 5, shrinkage = 0.1, bag.fraction = 0.8)
        gain <- gbm::relative.influence(fit, 40)
        result <- data.frame(rate = predict(fit, new, 40, type = "response"),
          town = gain[["Town"]] / sum(gain))""",
        d=DATA,
        new=new,
    )
    assert worst_gap(best(tariff, new), theirs["rate"]) < 1e-12
    assert (trees.input >= 0).sum() == 40 * 5
    shares = dict(tariff.summary().table("importance").rows())
    assert shares["Town"] == pytest.approx(theirs["town"][0])


@pytest.mark.parametrize("family", LOSSES)
@in_python
def test_a_rate_is_claims_over_exposure(kind, family):
    """On one category, every Tweedie loss is least at each level's total over its exposure."""
    classes = pl.DataFrame(
        {"Type": list("AABB"), "Years": [0.1, 1, 0.5, 1], "Claims": [1, 1, 1, 2]}
    )
    model = kind("~ Type", family=family, n_estimators=200, early_stopping=False, subsample=1)
    rates = fitted(model, pl.concat([classes] * 200)).predict(classes)
    assert rates == pytest.approx([2 / 1.1, 2 / 1.1, 3 / 1.5, 3 / 1.5], rel=1e-3)


@in_python
def test_importance_is_the_librarys_gain(kind, trained):
    shares = dict(fitted(kind()).summary_.table("importance").rows())
    task, booster = trained[0]
    if kind is fp.LightGBM:
        gains = booster.feature_importance("gain")
    else:
        totals = booster.get_score(importance_type="total_gain")
        gains = np.array([totals.get(f"f{i}", 0) for i in range(len(task.inputs))])
    ours = [shares[one.variable] for one in task.inputs]
    assert ours == pytest.approx(gains / gains.sum(), abs=1e-5)


@in_python
def test_early_stopping_finds_a_count_and_then_uses_every_row(kind):
    stopped = fitted(kind(n_iter_no_change=10))
    count = stopped.summary_.statistics["trees"]
    assert 5 < count < 300
    exact = fitted(kind(n_estimators=count, early_stopping=False))
    assert worst_gap(stopped.predict(DATA), exact.predict(DATA)) < 1e-12


@in_python
def test_early_stopping_does_not_learn_noise(kind):
    noise = DATA.with_columns(Claims=np.random.default_rng(0).poisson(0.3 * DATA["Years"]))
    stopped = fitted(kind(), noise)
    long = fitted(kind(n_estimators=200, early_stopping=False), noise)
    errors = [unit_deviance(np.array(0.3), m.predict(noise), 1).mean() for m in (stopped, long)]
    assert long.summary_.statistics["trees"] == 200
    assert errors[0] < errors[1] / 5


@pytest.mark.filterwarnings("ignore:The fit of .* is flat")
def test_the_held_out_rows_have_their_share_of_claims(trained):
    fitted(fp.LightGBM(n_estimators=1))
    task = trained[0][0]
    held = boosting.held_out(fp.LightGBM(validation_fraction=0.25), task)
    assert (task.rate[held] > 0).sum() == (task.rate > 0).sum() // 4
    assert (held != boosting.held_out(fp.LightGBM(validation_fraction=0.25, seed=1), task)).any()


@pytest.mark.parametrize("family", ["gamma", "tweedie"])
@in_python
def test_the_currency_does_not_matter(kind, family):
    model = kind("~ Type + Age", family=family, n_estimators=15, early_stopping=False)
    small, large = (
        fitted(model, response=LOSSES[family], scale=scale).predict(DATA) / scale
        for scale in (2**-10, 2**10)
    )
    assert small.max() > 1.5 * small.min()
    assert worst_gap(small, large) < 1e-4


@in_python
def test_monotone_holds_against_the_data(kind):
    data = DATA.rename({"Age": "Driver age"})
    ages = (
        data[:20].drop("Driver age").join(pl.DataFrame({"Driver age": range(18, 80)}), how="cross")
    )

    def steps(**params):
        model = fitted(kind("~ `Driver age` + Type + Power", n_estimators=60, **params), data)
        return np.diff(model.predict(ages).reshape(20, -1))

    assert steps().min() < -0.01
    assert steps(monotone={"Driver age": 1}).min() >= 0


@in_python
def test_a_constraint_on_the_protected_column_goes_with_it(kind):
    formula = "Claims ~ log(Power) + as.numeric(Garage)"
    model = kind(formula, n_estimators=5, monotone={"as.numeric(Garage)": 1, "log( Power )": 1})
    assert model.with_formula(model.parsed().without(["Garage"])).monotone == {"log( Power )": 1}
    tariff = fp.fit(
        fp.Portfolio(DATA, exposure="Years", protected="Garage"), model, group_effect="plain"
    )
    assert tariff.price(DATA.drop("Garage"), "unaware")["unaware"].min() > 0


@in_python
@pytest.mark.parametrize(
    ("monotone", "message"),
    [
        ({"Ag": 1}, "not in the formula. Did you mean Age"),
        ({"a b(": 1}, "not in the formula"),
        ({"Type": 1}, "a category"),
        ({"Age": 2}, "-1 or 1, not 2"),
    ],
)
def test_bad_constraints(kind, monotone, message):
    with pytest.raises(InputError, match=message):
        fp.fit(PORTFOLIO, kind(f"Claims ~ {FEATURES}", monotone=monotone))


@in_python
def test_every_listed_option_is_one_that_the_library_takes(kind, trained):
    odd = {"extra_trees": True, "monotone_constraints_method": "advanced", "n_jobs": 1}
    odd |= {"grow_policy": "lossguide", "monotone_penalty": 0.5, "subsample_for_bin": 2000}
    options = {
        name: odd.get(name) or (20 if rule.__origin__ is int else 0.75)
        for name, rule in kind.passed_on.items()
    }
    plain = fitted(kind(n_estimators=10)).predict(DATA)
    assert worst_gap(fitted(kind(n_estimators=10, options=options)).predict(DATA), plain) > 0.01
    if kind is fp.LightGBM:
        aliases = lightgbm.lightgbm.basic._ConfigAliases._get_all_param_aliases()
        assert set(options) <= {name for names in aliases.values() for name in names}
    else:
        config = trained[1][1].save_config()
        assert [name for name in options if f'"{name}"' not in config] == []


@in_python
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[
            ({name: "x"}, "only settings that shape plain trees")
            for name in ("linear_tree", "boosting", "objective", "output_model", "fs", "machines")
        ],
        ({"reg_lambd": 1}, "Did you mean reg_lambda"),
        ({"learning_rate": 1}, "Move it out of options"),
        ({"reg_lambda": -1}, "reg_lambda should be greater than or equal to 0, not -1"),
        ({"max_bin": "7 linear_tree=true"}, "max_bin should be a valid integer"),
    ],
)
def test_bad_options_are_refused_before_any_fit(kind, options, message):
    with pytest.raises(InputError, match=message):
        kind("Claims ~ Age", options=options).check("frequency")


@in_python
@pytest.mark.parametrize("size", [1, 4, 30])
def test_a_few_rows_or_constant_features_give_the_mean(kind, size):
    frame, y = pl.DataFrame({"a": [1.0] * size, "b": ["x"] * size}), np.arange(size) + 1.0
    assert kind(subsample=1).fit(frame, y).predict(frame) == pytest.approx(y.mean(), rel=1e-4)
    assert np.isfinite(kind().fit(frame.with_row_index(), y).predict(frame.with_row_index())).all()


@pytest.mark.r
def test_what_gbm_cannot_do_is_refused():
    with pytest.raises(InputError, match="no gamma loss"):
        fp.fit(PORTFOLIO, fp.GBM("Claims ~ Gender"), severity=fp.GBM("Amount ~ Gender"))
    with pytest.raises(InputError, match="whole number for gbm"):
        fp.fit(PORTFOLIO, fp.GBM("Cost ~ Gender"))
    with pytest.raises(InputError, match="Lower min_samples_leaf"):
        fitted(fp.GBM(), DATA[:100])
    with pytest.raises(InputError, match=r'at most 1,024 levels.* `model="lightgbm"`'):
        fitted(fp.GBM("~ factor(Power)"))


@pytest.mark.r
def test_gbm_gives_the_mean_on_constant_features():
    constant = DATA.with_columns(Age=1, Type=pl.lit("A"))
    rates = fitted(fp.GBM("~ Age + Type", n_estimators=3, subsample=1), constant).predict(constant)
    assert worst_gap(rates, DATA["Claims"].sum() / DATA["Years"].sum()) < 1e-9


def test_numbers_past_32_bits_are_a_fit_error_in_xgboost():
    with pytest.raises(FitError, match="32 bits"):
        fitted(fp.XGBoost(), DATA.with_columns(pl.col("Power") * 1e300))


def test_an_export_that_misses_is_refused(monkeypatch):
    export = lightgbm._export

    def shifted(booster, task):
        grown = export(booster, task)
        return grown._replace(trees=grown.trees.replace(base=1e-6))

    monkeypatch.setattr(lightgbm, "_export", shifted)
    with pytest.raises(FitError, match="would miss"):
        fitted(fp.LightGBM(n_estimators=2))


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    with pytest.raises(InputError, match=r'pip install "\.\[xgboost\]"'):
        fp.fit(PORTFOLIO, fp.XGBoost("Claims ~ Gender"))
