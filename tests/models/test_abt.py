import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import mean_tweedie_deviance
from sklearn.tree import DecisionTreeRegressor

import fairprice_r as fp
from fairprice_r.errors import FitError
from fairprice_r.models import noise
from fairprice_r.models.trees import abt
from fairprice_r.models.trees.pruning import Node, prune
from tests.support import policies, worst_gap

DATA = policies(2000)
FEATURES = ["Gender", "Type", "Region", "Age", "Power"]
LOSSES = {
    1: ("Claims", {}),
    1.2: ("Amount", {"family": "tweedie", "power": 1.2}),
    1.8: ("Amount", {"family": "tweedie", "power": 1.8}),
    2: ("Cost", {"family": "gamma"}),
}
every_power = pytest.mark.parametrize("power", LOSSES)


def fitted(power=1, data=DATA, features=FEATURES, scale=1, **params):
    response, loss = LOSSES[power]
    rate = scale * data[response] / data["Years"]
    return fp.ABT(**loss, **params).fit(data[features], rate, data["Years"])


@pytest.fixture
def trained(monkeypatch):
    seen, train = [], abt.train

    def spy(learner, task):
        seen.append((task, train(learner, task)))
        return seen[-1][1]

    monkeypatch.setattr(abt, "train", spy)
    return seen


def subtrees(node):
    """The splits, loss and leaves of every way to cut a tree back."""
    found = [(0, node.loss, [node])]
    if node.children:
        pairs = itertools.product(*map(subtrees, node.children))
        found += [(a[0] + b[0] + 1, a[1] + b[1], a[2] + b[2]) for a, b in pairs]
    return found


def pruned_by_brute_force(root, most):
    """The leaves of the largest subtree, within `most` splits, that some charge makes the best."""
    best = {}
    for splits, loss, leaves in sorted(subtrees(root), key=lambda one: -one[1]):
        best[splits] = loss, leaves
    for size in range(min(most, max(best)), -1, -1):
        slopes = {n: (best[n][0] - best[size][0]) / (size - n) for n in best if n != size}
        low = max([0, *(slope for n, slope in slopes.items() if n > size)])
        if low < min([np.inf, *(slope for n, slope in slopes.items() if n < size)]):
            break
    return best[size][1]


@given(seed=st.integers(0, 10_000), most=st.integers(1, 8))
def test_pruning_is_brute_forces(seed, most):
    random = np.random.default_rng(seed)

    def grow(depth):
        if depth == 0 or random.random() < 0.15:
            return Node(0, 0, 0, random.random())
        children = grow(depth - 1), grow(depth - 1)
        # Whole gains would tie. A few are negative, as a shrunken leaf's can be.
        loss = sum(child.loss for child in children) + random.exponential() - 0.1
        return Node(0, 0, 0, loss, children=children)

    root = grow(4)
    expected = pruned_by_brute_force(root, most)
    prune(root, most)
    assert [node for node in root.walk() if not node.children] == expected


def test_branches_that_tie_go_together():
    twins = [Node(0, 0, 0, 1, children=(Node(0, 0, 0, 0), Node(0, 0, 0, 0))) for _ in range(2)]
    root = Node(0, 0, 0, 9, children=tuple(twins))
    prune(root, 2)
    assert root.splits == 1


@pytest.mark.parametrize("most", [2, 4, 7])
def test_the_first_poisson_tree_is_on_scikit_learns_pruning_path(most, monkeypatch):
    monkeypatch.setattr(noise, "dispersion", lambda task: 1e-12)
    numbers = ["Age", "Power", "Month"]
    data = (DATA[numbers].to_numpy(), DATA["Claims"] / DATA["Years"], DATA["Years"].to_numpy())
    tree = DecisionTreeRegressor(criterion="poisson", max_depth=most, min_samples_leaf=60)
    for alpha in tree.cost_complexity_pruning_path(*data).ccp_alphas:
        if tree.set_params(ccp_alpha=alpha * (1 + 1e-9)).fit(*data).get_n_leaves() <= most + 1:
            break
    settings = {"n_estimators": 1, "learning_rate": 1, "min_samples_leaf": 60, "max_bin": 2000}
    ours = fitted(features=numbers, max_splits=most, **settings).predict(DATA)
    assert tree.get_n_leaves() > 1
    assert worst_gap(ours, tree.predict(data[0])) < 1e-9


def grown_by_brute_force(task, y, weight, rows, depth, least):
    """Tries every threshold and every grouping of levels. A node's `goes_left` holds its rows."""

    def deviance(part, value=None):
        y_, w, p = y[part], weight[part], task.power
        mu = max(y_ @ w / w.sum(), 1e-100) if value is None else value
        if p == 1:
            return 2 * w @ (mu - y_ * np.log(mu))
        if p == 2:
            return 2 * w @ (np.log(mu) + y_ / mu)
        return 2 * w @ (mu ** (2 - p) / (2 - p) - y_ * mu ** (1 - p) / (1 - p))

    prior = noise.dispersion(task)
    value = (weight[rows] @ y[rows] + prior) / (weight[rows].sum() + prior)
    node, sides = Node(0, 0, value, deviance(rows, value), goes_left=rows), []
    for one, x in zip(task.inputs, task.values[rows].T, strict=True):
        seen = np.unique(x)
        groups = (c for n in range(1, len(seen)) for c in itertools.combinations(seen, n))
        sides += [np.isin(x, g) for g in groups] if one.levels else [x <= at for at in seen]
    splits = [(rows[s], rows[~s]) for s in sides if least <= s.sum() <= len(rows) - least]
    if depth and splits:
        best = min(splits, key=lambda pair: deviance(pair[0]) + deviance(pair[1]))
        node.children = tuple(
            grown_by_brute_force(task, y, weight, part, depth - 1, least) for part in best
        )
    return node


@every_power
def test_each_step_is_a_pruned_tree_on_the_ratios_with_tweedie_weights(power, trained):
    data, features = DATA.head(700), ["Gender", "Type", "Age", "Month"]
    settings = {"max_splits": 3, "learning_rate": 0.5, "n_estimators": 6, "min_samples_leaf": 25}
    model = fitted(power, data, features, **settings)
    task, steps = trained[0][0], model.summary_.table("trees")
    mu = np.full(len(data), task.mean)
    assert len(steps) > 2
    for _, splits, deviance in steps.rows():
        y, weight = task.rate / mu, task.weight * mu ** (2 - power)
        root = grown_by_brute_force(task, y, weight, np.arange(len(data)), 3, 25)
        leaves = pruned_by_brute_force(root, 3)
        for leaf in leaves:
            mu[leaf.goes_left] *= leaf.value**0.5 if splits else np.average(y, weights=weight)
        assert splits == len(leaves) - 1
        theirs = mean_tweedie_deviance(task.rate, mu, sample_weight=task.weight, power=power)
        assert deviance == pytest.approx(theirs, rel=1e-9)
    assert worst_gap(model.predict(data), mu) < 1e-9


@every_power
def test_it_stops_by_itself_at_the_first_tree_with_no_split(power):
    model = fitted(power, learning_rate=0.3)
    steps, rates = model.summary_.table("trees"), model.predict(DATA)
    assert model.summary_.statistics["stopped_by_itself"]
    assert steps["splits"][-1] == 0 < steps["splits"][:-1].min() <= steps["splits"].max() <= 4
    assert steps["deviance"].is_sorted(descending=True)
    assert np.array_equal(rates, fitted(power, learning_rate=0.3, n_estimators=10**6).predict(DATA))
    # The last tree solves the score equation of the intercept.
    total, years = DATA[LOSSES[power][0]].to_numpy(), DATA["Years"].to_numpy()
    assert total @ rates ** (1 - power) == pytest.approx(years @ rates ** (2 - power))


@pytest.mark.parametrize(("heavier", "rate"), [("A", 1), ("B", 2)])
def test_a_level_that_a_node_lacks_follows_the_heavier_child(heavier, rate):
    """The tree splits by age, then the young by type. No young driver has type C."""
    classes = pl.DataFrame({"Age": [20, 20, 60, 60], "Type": list("ABAC"), "Rate": [1, 2, 9, 9]})
    data = pl.concat([classes] * 500)
    years = np.where(data["Type"] == heavier, 1.0, 0.5)
    model = fp.ABT(n_estimators=1, learning_rate=1, max_splits=2)
    model.fit(data["Age", "Type"], data["Rate"], years)
    young_with_c = pl.DataFrame({"Age": [20], "Type": ["C"]})
    assert model.predict(young_with_c) == pytest.approx([rate], rel=0.05)


def test_it_says_when_it_was_cut_short():
    statistics = fitted(n_estimators=3).summary_.statistics
    assert (statistics["trees"], statistics["stopped_by_itself"]) == (3, False)


@every_power
def test_a_saved_tariff_gives_the_fitted_rates_whatever_the_batchs_levels(power, trained, tmp_path):
    response, loss = LOSSES[power]
    model = fp.ABT(f"{response} ~ {' + '.join(FEATURES)}", max_bin=16, n_estimators=30, **loss)
    fp.fit(
        fp.Portfolio(DATA, exposure="Years", protected="Gender"), model, group_effect="plain"
    ).save(tmp_path / "t")
    kept = (DATA["Type"] != "A") & (DATA["Region"] != "R2")
    batch = DATA.filter(kept).reverse().cast({"Type": pl.Enum(["C", "Z", "B"])})
    prices = fp.Tariff.load(tmp_path / "t").price(batch, "best_estimate")["best_estimate"]
    assert worst_gap(prices, trained[0][1].fitted[kept.to_numpy()][::-1]) < 1e-12


@pytest.mark.parametrize("power", [1.2, 2])
def test_the_currency_does_not_matter(power):
    euros, cents = (fitted(power, scale=s, n_estimators=10).predict(DATA) for s in (1, 100))
    assert worst_gap(cents, 100 * euros) < 1e-9


def test_a_range_with_no_claims_is_never_free_in_silence():
    data = DATA.with_columns(pl.col("Claims", "Amount") * (pl.col("Age") < 60))
    portfolio = fp.Portfolio(data, exposure="Years", protected="Gender")
    stumps = {"learning_rate": 1, "max_splits": 1, "n_estimators": 300}
    with pytest.warns(UserWarning, match="thousandth"):
        tariff = fp.fit(portfolio, fp.ABT("Claims ~ Gender + Age", **stumps))
    with pytest.warns(UserWarning, match="nearly free"):
        assert tariff.price(data)["unaware"].min() > 0
    with pytest.raises(FitError, match="ran off to rates of zero"):
        fp.fit(portfolio, fp.ABT("Amount ~ Gender + Age", family="tweedie", power=1.99, **stumps))


@every_power
@pytest.mark.parametrize("size", [1, 2, 50])
def test_constant_features_give_the_mean(power, size):
    data = DATA.filter(pl.col("Claims") > 0).head(size).with_columns(Age=30, Type=pl.lit("A"))
    mean = data[LOSSES[power][0]].sum() / data["Years"].sum()
    assert worst_gap(fitted(power, data, ["Age", "Type"]).predict(data), mean) < 1e-12


@pytest.mark.parametrize("power", [1, 1.8])
def test_the_dispersion_is_the_variances_free_factor(power, trained):
    random, years, mean = np.random.default_rng(0), DATA["Years"].to_numpy().repeat(20), 3.0
    if power == 1:
        rate = 0.5 * random.poisson(years * mean / 0.5) / years
    else:
        variance = 0.5 * mean**power / years
        rate = random.gamma(mean**2 / variance, variance / mean)
    fp.ABT(n_estimators=1, **LOSSES[power][1]).fit(years[:, None], rate, years)
    assert noise.dispersion(trained[0][0]) == pytest.approx(0.5, rel=0.05)
