import numpy as np
import polars as pl
import pytest
from sklearn.inspection import partial_dependence
from sklearn.metrics import mean_poisson_deviance

import fairprice_r as fp
from fairprice_r.charts.canvas import svg
from tests.support import policies, rscript, worst_gap

DATA = policies(3000)
RATE = DATA["Claims"] / DATA["Years"]
FEATURES = ["Gender", "Type", "Age", "Power"]
LISTED = "Claims ~ Gender + Type + Age + Power"


def fit(formula, model="gam", data=DATA, **settings):
    params = {"engine": "python"} if model == "gam" else {}
    spec = {"exposure": "Years", "protected": "Gender", "model": model, "params": params}
    return fp.fit_spec(data, spec | {"formula": formula} | settings)


def drawn_values(figure):
    """Every coordinate of its lines and dots, and every cell of its heat map, once rendered."""
    assert "<svg" in svg(figure)
    axes = figure.axes[0]
    arrays = [line.get_xydata() for line in axes.lines]
    arrays += [np.asarray(image.get_array()) for image in axes.images]
    return {value for array in arrays for value in array.ravel()}


@pytest.fixture(scope="module")
def boosted():
    params = {"n_estimators": 40, "early_stopping": False}
    return fit(LISTED, "lightgbm", params=params, group_effect="plain")


@pytest.fixture(scope="module")
def additive():
    return fit("Claims ~ Gender + Type + s(Age, bs='cr') + Power", columns={"Power": {"log": True}})


@pytest.mark.parametrize("features", [["Age"], ["Type"], ["Age", "Power"], ["Power", "Gender"]])
def test_partial_dependence_is_scikit_learns(boosted, features):
    some = DATA.head(200)
    ours = fp.explain.partial_dependence(boosted, some, features, weights=some["Years"], points=6)
    model = fp.LightGBM(LISTED, n_estimators=40, early_stopping=False).fit(
        DATA, RATE, DATA["Years"]
    )
    grid = {
        name: ours[("level" if name in ("Type", "Gender") else "number") + suffix]
        .unique(maintain_order=True)
        .to_numpy()
        for name, suffix in zip(features, ("", "_2"), strict=False)
    }
    frame = some.select(FEATURES).cast({"Age": pl.Float64}).to_pandas()
    theirs = partial_dependence(
        model, frame, features, custom_values=grid, sample_weight=some["Years"]
    )
    assert worst_gap(ours["price"], theirs["average"].ravel()) < 1e-12
    assert drawn_values(fp.charts.partial_dependence(ours)) >= set(ours["price"])


def test_dependence_by_group_is_over_the_groups_own_policies(additive):
    table = fp.explain.partial_dependence(additive, DATA, "Power", by_group=True, rows=5000)
    line = table.filter(group="Female").row(3, named=True)
    women = DATA.filter(Gender="Female").with_columns(Power=line["number"])
    assert line["price"] == pytest.approx(additive.price(women, "best_estimate").mean().item())


def test_h_is_zero_for_an_additive_score_and_not_on_the_scale_of_prices(additive):
    assert fp.explain.interactions(additive, DATA)["h"].max() < 1e-12
    assert fp.explain.pair_interactions(additive, DATA)["h"].max() < 1e-12
    assert fp.explain.interactions(additive, DATA, scale="price")["h"].min() > 0.01


def test_h_of_a_product_has_a_closed_form():
    random = np.random.default_rng(0)
    data = DATA.with_columns(x=random.choice([-1.0, 1.0], len(DATA)))
    tariff = fit("Claims ~ Gender * x + Age", data=data)
    b = dict(tariff.summary().table("coefficients").select("name", "estimate").rows())
    # On a balanced grid, a two-by-two table's effects are orthogonal.
    grid = pl.DataFrame({"Gender": ["Female", "Male"] * 2, "x": [-1, -1, 1, 1], "Age": 40})
    joint = b["GenderMale:x"] / 2
    expected = joint**2 / (joint**2 + (b["GenderMale"] / 2) ** 2 + (b["x"] + joint) ** 2)
    pairs = fp.explain.pair_interactions(tariff, grid, "x")
    assert pairs.select("feature_2", "h_squared").row(0) == ("Gender", pytest.approx(expected))
    overall = dict(fp.explain.interactions(tariff, grid).select("feature", "h_squared").rows())
    assert overall == pytest.approx({"Gender": expected, "x": expected, "Age": 0})


def test_h_is_its_definition_on_an_unbalanced_sample(boosted):
    some = DATA.head(25)
    crossed = some.select("Type").join(some.drop("Type"), how="cross", maintain_order="left_right")
    logs = np.log(boosted.price(crossed, "best_estimate").to_numpy()).reshape(25, 25)
    residual = np.diag(logs) - logs.mean(axis=1) - logs.mean(axis=0)
    found = fp.explain.interactions(boosted, some).filter(feature="Type")["h_squared"].item()
    assert found > 1e-4
    assert found == pytest.approx(residual.var() / np.diag(logs).var(), rel=1e-9)


@pytest.mark.r
def test_h_is_that_of_interact_gbm_for_independent_features():
    # Every combination occurs equally often, so the features are exactly independent.
    cells = pl.DataFrame({"Gender": ["F", "M"]})
    for name, count in (("a", 5), ("b", 4)):
        cells = cells.join(pl.DataFrame({name: range(count)}), how="cross")
    data = pl.concat([cells] * 100).with_columns(Years=1.0)
    mean = data.select(
        (0.1 * pl.col("a") * pl.col("b") - 0.3 * pl.col("a") * (pl.col("Gender") == "M")).exp()
    )
    data = data.with_columns(N=np.random.default_rng(0).poisson(mean.to_series()))
    params = {"n_estimators": 80, "learning_rate": 0.1, "interaction_depth": 3, "subsample": 1.0}
    tariff = fit("N ~ Gender + a + b", "gbm", data, params=params, group_effect="plain")
    theirs = rscript(
        """fit <- gbm::gbm(N ~ Gender + a + b, "poisson", d, n.trees = 80, shrinkage = 0.1,
          interaction.depth = 3, bag.fraction = 1, n.minobsinnode = 50)
        result <- list(h = combn(3, 2, function(pair) gbm::interact.gbm(fit, d, pair, 80)))""",
        d=data,
    )["h"]
    ours = fp.explain.pair_interactions(tariff, cells).sort("feature", "feature_2")["h"]
    assert theirs.max() > 0.3
    np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.r
def test_smooths_and_their_bands_are_mgcvs():
    formula = "Claims ~ Gender + Type + s(Age, bs='cr', by=Gender, k=5)"
    table = fp.explain.smooths(fit(formula, params={}))
    new = table.select(Gender="group", Age="number", Type=pl.lit("A"))
    theirs = rscript(
        f"""fit <- gam({formula.replace("Claims", "Claims / Years")}, quasipoisson, d, Years)
        x <- predict(fit, new, type = "lpmatrix"); x[, 1] <- 0
        effect <- drop(x %*% coef(fit)); margin <- qnorm(0.975) * sqrt(rowSums(x %*% vcov(fit) * x))
        result <- lapply(list(mid = effect, low = effect - margin, high = effect + margin), exp)""",
        d=DATA,
        new=new,
    )
    assert table["group"].unique().sort().to_list() == ["Female", "Male"]
    assert worst_gap(table.select("relativity", "low", "high"), theirs) < 1e-7


def test_importance_is_the_weighted_rise_in_deviance(additive):
    two = DATA.head(2).with_columns(Age=pl.Series([20, 60]))
    actual, weights = [0, 3], [1, 9]

    def deviance(policies):
        prices = additive.price(policies, "best_estimate")[:, 0]
        return mean_poisson_deviance(actual, prices, sample_weight=weights)

    # A shuffle of two policies swaps them half of the time, and otherwise changes nothing.
    if_swapped = deviance(two.with_columns(pl.col("Age").reverse())) - deviance(two)
    rises = [
        fp.explain.permutation_importance(
            additive, two, actual, weights=weights, repeats=1, seed=seed
        )
        .filter(feature="Age")["rise"]
        .item()
        for seed in range(12)
    ]
    assert sorted(set(rises), key=abs) == pytest.approx([0, if_swapped])


def test_the_base_policy_has_the_median_by_exposure():
    data = DATA.with_columns(Age=pl.col("Age") % 7 + 20).with_columns(
        Years=pl.when(pl.col("Age") == 25).then(1.0).otherwise(0.1)
    )
    table = fp.explain.relativities(fit("Claims ~ Gender + Age", data=data), "unaware")
    assert table.filter(relativity=1)["number"].to_list() == [25]


def test_breakdown_splits_an_interaction_in_half():
    tariff = fit("Claims ~ Gender * Type")
    b = dict(tariff.summary().table("coefficients").select("name", "estimate").rows())
    steps = fp.explain.breakdown(tariff, pl.DataFrame({"Gender": ["Male"], "Type": ["B"]}))
    half = b["GenderMale:TypeB"] / 2
    assert dict(steps[1:].select("feature", pl.col("factor").log()).rows()) == pytest.approx(
        {"Gender": b["GenderMale"] + half, "Type": b["TypeB"] + half}
    )


def test_importance_finds_what_matters(boosted, additive):
    tariff = fit("Claims ~ Gender + Type + Age + Month")
    table = fp.explain.permutation_importance(tariff, DATA, RATE, weights=DATA["Years"])
    assert table["feature"][-1] == "Month"
    assert table["share"].sum() == pytest.approx(1)
    assert fp.explain.split_importance(boosted)["share"].sum() == pytest.approx(1)
    with pytest.raises(fp.InputError, match="Only tree models"):
        fp.explain.split_importance(additive)


def test_breakdown_multiplies_to_the_price(boosted, additive):
    policy = DATA.slice(7, 1)
    for tariff in (boosted, additive):
        for premium in tariff.premiums:
            table = fp.explain.breakdown(tariff, policy.to_pandas(), premium=premium)
            price = tariff.price(policy, premium).item()
            assert table["price"][-1] == pytest.approx(price, rel=1e-12)
            assert table["price"][0] * table["factor"].product() == pytest.approx(price, rel=1e-12)
    steps = fp.explain.breakdown(additive, policy.with_columns(Type=pl.lit("B")), premium="unaware")
    coefficients = additive.summary("unaware").table("coefficients").filter(name="TypeB")
    assert steps.filter(feature="Type")["factor"].item() == pytest.approx(
        np.exp(coefficients["estimate"].item())
    )
    assert steps.filter(feature="Power")["value"].item() == str(policy["Power"].item())
    bars = fp.charts.breakdown(steps).axes[0].containers[0]
    np.testing.assert_allclose(bars.datavalues, steps["factor"][1:] - 1)


def test_ebm_terms_are_centred_and_drawn():
    tariff = fit(LISTED, "ebm", params={"interactions": 6, "outer_bags": 1, "max_rounds": 30})
    table = fp.explain.ebm_terms(tariff)
    means = table.group_by("term").agg(pl.col("score").dot("share"))
    assert len(means) == 12  # Ten of its own, and the offsets of Gender and of its proxy.
    assert means["score"].abs().max() < 1e-9
    for term in means["term"]:
        scores = set(table.filter(term=term)["score"])
        assert drawn_values(fp.charts.ebm_terms(table, term=term)) >= scores


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: fp.explain.partial_dependence(t, DATA, "age"), "Did you mean Age"),
        (lambda t: fp.explain.partial_dependence(t, DATA, FEATURES), "one feature or two"),
        (lambda t: fp.explain.partial_dependence(t, DATA.clear(), "Age"), "no rows"),
        (lambda t: fp.explain.interactions(t, DATA, rows=0), "rows must be a whole number"),
        (lambda t: fp.explain.interactions(t, DATA, scale="link"), "scale must be"),
        (lambda t: fp.explain.breakdown(t, DATA), "of one policy, not 3,000"),
        (lambda t: fp.explain.ebm_terms(t), "Only an EBM"),
        (lambda t: fp.charts.smooths(fp.explain.smooths(t), feature="x"), "no feature 'x'"),
        (lambda t: fp.charts.trade_off(DATA), "needs the table of the function"),
    ],
)
def test_refusals(additive, call, message):
    with pytest.raises(fp.InputError, match=message):
        call(additive)
