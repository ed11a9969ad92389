import numpy as np
import polars as pl
import pytest
from scipy.special import xlogy
from sklearn.tree import DecisionTreeRegressor

import fairprice_r as fp
from fairprice_r.models.trees import cart
from tests.support import policies, true_rate, worst_gap

_TOWN = np.random.default_rng(5).integers(0, 70, 3000)
DATA = policies(3000).with_columns(
    Town=pl.Series([f"T{town}" for town in _TOWN]),
    Claims=pl.col("Claims") * pl.Series(1 + _TOWN % 3),
)
FEATURES = ["Gender", "Type", "Town", "Age", "Power"]
FEW = {fp.Tree: {}, fp.Bagging: {"n_estimators": 5}, fp.Forest: {"n_estimators": 5}}
every = pytest.mark.parametrize("kind", FEW)


def fitted(model, data=DATA, features=FEATURES, response="Claims"):
    return model.fit(data[features], data[response] / data["Years"], data["Years"])


@pytest.fixture
def trained(monkeypatch):
    """Each task with scikit-learn's trees, the best estimate's first."""
    seen, train = [], cart.train

    def spy(learner, task):
        seen.append((task, train(learner, task)))
        return seen[-1][1]

    monkeypatch.setattr(cart, "train", spy)
    return seen


@every
@pytest.mark.parametrize("size", [{"max_depth": 3}, {"min_samples_leaf": 2}])
def test_a_saved_tariff_gives_scikit_learns_predictions(kind, size, trained, tmp_path):
    model = kind(f"Claims ~ {' + '.join(FEATURES)}", ccp_alpha=0, **size, **FEW[kind])
    fp.fit(
        fp.Portfolio(DATA, exposure="Years", protected="Gender"), model, group_effect="plain"
    ).save(tmp_path / "t")
    task, grown = trained[0]
    # Numbers on the thresholds, and one step of 32 or 64 bits to either side.
    random, batch = np.random.default_rng(0), DATA
    for name in ("Age", "Power"):
        at = [g.tree.tree_.threshold[g.tree.tree_.feature == FEATURES.index(name)] for g in grown]
        at = np.concatenate([*at, [50.0]])
        near = [np.nextafter(x, x + by) for x in (at, at.astype(np.float32)) for by in (-1, 0, 1)]
        batch = batch.with_columns(pl.Series(name, random.choice(np.concatenate(near), len(DATA))))
    batch = pl.concat([DATA, batch], how="vertical_relaxed")
    batch = batch.filter(pl.col("Type") != "A", pl.col("Town") > "T3").reverse()
    values = np.column_stack(
        [
            [one.levels.index(x) if one.levels else x for x in batch[one.variable]]
            for one in task.inputs
        ]
    )
    theirs = np.mean([g.tree.predict(cart.encode(values, g.ranks)) for g in grown], axis=0)
    batch = batch.cast({"Type": pl.Enum(["C", "Z", "B"]), "Town": pl.Categorical})
    ours = fp.Tariff.load(tmp_path / "t").price(batch, "best_estimate")["best_estimate"]
    assert any(FEATURES.index("Town") in g.tree.tree_.feature for g in grown)
    assert worst_gap(ours, theirs) < 1e-12


def test_pruning_follows_scikit_learns_path_on_plain_exposures():
    """Our weights are rescaled, which must leave the unit of ccp_alpha alone."""
    numbers, settings = ["Age", "Power"], {"min_samples_leaf": 100}
    plain = DecisionTreeRegressor(criterion="poisson", min_weight_fraction_leaf=1 / 60, **settings)
    data = (DATA[numbers].to_numpy(), DATA["Claims"] / DATA["Years"], DATA["Years"].to_numpy())
    path = plain.cost_complexity_pruning_path(*data).ccp_alphas
    assert len(path) > 8
    for alpha in [*(path[1:] + path[:-1]) / 2, 2 * path[-1]]:
        ours = fitted(fp.Tree(ccp_alpha=alpha, **settings), features=numbers).predict(DATA)
        assert worst_gap(ours, plain.set_params(ccp_alpha=alpha).fit(*data).predict(data[0])) < 1e-9


@pytest.mark.parametrize(("margin", "leaves"), [(0.99, 2), (1.01, 1)])
@pytest.mark.parametrize("charge", ["ccp_alpha", "min_impurity_decrease"])
@pytest.mark.filterwarnings("ignore:The fit of .* is flat")
def test_a_split_is_charged_in_half_the_deviance_per_year(charge, margin, leaves):
    claims, years = DATA.group_by("Gender").agg(pl.sum("Claims", "Years"))[:, 1:].to_numpy().T
    gain = xlogy(claims, claims / years / (claims.sum() / years.sum())).sum() / years.sum()
    model = fitted(fp.Tree(**{"ccp_alpha": 0, charge: margin * gain}), features=["Gender"])
    assert model.summary_.statistics["leaves"] == leaves


def test_the_default_pruning_keeps_signal_and_drops_noise():
    data = policies(6000)
    leaves = [
        fitted(fp.Tree(), data, features, "Poisson").summary_.statistics["leaves"]
        for features in (["Region", "Month", "Doors"], ["Gender", "Age"])
    ]
    assert leaves[0] == 1
    assert leaves[1] >= 3


def test_one_split_groups_levels_that_are_not_neighbours():
    rates = fitted(fp.Tree(max_depth=1), DATA.with_columns(Claims=1 + 9 * (_TOWN % 2))).predict(
        DATA
    )
    assert np.array_equal(rates > rates.min(), _TOWN % 2 == 1)


def test_levels_are_ordered_by_claims_per_year_and_not_per_row():
    """B has the highest rate, but its claims per row lie between those of A and C."""
    classes = pl.DataFrame({"Type": list("ABC"), "Years": [0.5, 0.1, 1], "Claims": [1, 2, 3]})
    model = fitted(fp.Tree(max_depth=1), pl.concat([classes] * 200), ["Type"])
    assert model.predict(classes) == pytest.approx([4 / 1.5, 20, 4 / 1.5])


@every
def test_no_leaf_has_a_price_of_zero(kind, trained):
    """Left to itself, scikit-learn lets claim-free leaves through by rounding error."""
    data = policies(8000).with_columns(pl.col("Claims") * (pl.col("Age") < 60))
    model = kind(min_samples_leaf=1, ccp_alpha=0, **FEW[kind])
    fitted(model, data, ["Type", "Region", "Age", "Power"])
    for one in trained[0][1]:
        leaves = one.tree.tree_.value[one.tree.tree_.children_left < 0]
        assert len(leaves) > 500
        # A leaf's worst case is one claim on all the exposure, drawn several times over.
        assert leaves.min() > 0.1 / len(data)


@every
@pytest.mark.parametrize("size", [1, 2, 30])
def test_one_claim_among_a_few_rows_gets_sound_rates(kind, size):
    data = DATA.head(size).with_columns(Claims=(pl.int_range(size) == 0).cast(int))
    rates = fitted(kind(**FEW[kind]), data).predict(data)
    assert np.all((rates > 0.1 / size) & (rates < 10))


def test_a_claim_on_one_days_cover_counts_as_one_claim():
    data = DATA.head(400).with_columns(Years=1.0, Claims=(pl.int_range(400) % 10 == 0).cast(int))
    data = data.with_columns(data["Years"].scatter(0, 1 / 365))
    rates = fitted(fp.Bagging(n_estimators=50), data, ["Gender"]).predict(data)
    assert rates @ data["Years"].to_numpy() == pytest.approx(40, rel=0.1)


def test_averaging_beats_one_deep_tree():
    def error(model):
        rates = fitted(model, features=["Gender", "Type", "Age", "Power"], response="Poisson")
        return np.mean((rates.predict(DATA) - true_rate(DATA)) ** 2)

    one = error(fp.Tree(min_samples_leaf=20, ccp_alpha=0))
    assert error(fp.Bagging(min_samples_leaf=20, n_estimators=20)) < 0.7 * one
    assert error(fp.Forest(min_samples_leaf=20, n_estimators=20)) < 0.7 * one


@pytest.mark.parametrize(("given", "used"), [(1, 1), (1.0, 5), (0.5, 2), ("sqrt", 2), (9, 5)])
def test_max_features_reaches_the_trees(given, used, trained):
    fitted(fp.Forest(n_estimators=1, max_features=given))
    assert trained[0][1][0].tree.max_features_ == used


def test_the_seed_decides_the_forest():
    a, b, c = (fitted(fp.Forest(n_estimators=3, seed=s)).predict(DATA) for s in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


def test_importance_is_scikit_learns_with_the_largest_first(trained):
    shares = fitted(fp.Tree()).summary_.table("importance")
    theirs = dict(zip(FEATURES, trained[0][1][0].tree.feature_importances_, strict=True))
    assert dict(shares.rows()) == pytest.approx(theirs)
    assert shares["share"].is_sorted(descending=True)


def test_numbers_past_32_bits_are_refused():
    with pytest.raises(fp.InputError, match="Power must stay within 1e30"):
        fitted(fp.Tree(), DATA.with_columns(pl.col("Power") * 1e40))
