import contextlib

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.fairness.closed_form import World
from tests.support import policies, worst_gap

MORE = ["analytical_unaware", "no_protected_effect", "corrective", "hyperaware"]
NATIVE = {"exposure": "Years", "model": "gam", "params": {"engine": "python"}}
DATA = policies(3000)
SPEC = NATIVE | {"formula": "Claims ~ Gender * Type + Age + Power", "protected": "Gender"}
WORLDS = {
    "two groups": World.of(Sex="FM"),
    "three groups": World.of(Sex="FMX"),
    "two attributes": World.of(Sex="FM", Born="AB"),
}


def fit_world(world, data, **settings):
    protected = world.groups.columns
    formula = f"N ~ {' * '.join(protected)} * Zone"
    return fp.fit_spec(data, NATIVE | {"formula": formula, "protected": protected} | settings)


@pytest.mark.parametrize("world", WORLDS.values(), ids=WORLDS)
def test_each_premium_converges_to_its_own_true_value(world):
    truth, errors = world.truth(), []
    for size in (3000, 200_000):
        tariff = fit_world(world, world.sample(size), premiums=MORE)
        prices = tariff.price(world.cells, truth.columns)
        errors.append(np.sqrt(np.mean(np.log(prices.to_numpy() / truth.to_numpy()) ** 2, axis=0)))
    # 67 times the rows should divide the error by 8. A cell has about 8,000 claims: 1.1% noise.
    assert (errors[1] < errors[0] / 2).all()
    assert (errors[1] < 0.015).all()
    for name, other in [("discrimination_free", "unaware"), ("hyperaware", "discrimination_free")]:
        assert worst_gap(truth[name], truth[other]) > 0.05


def test_all_rows_beat_complete_rows_when_most_of_the_attribute_is_missing():
    world, errors = WORLDS["two groups"], []
    truth = world.truth()["discrimination_free"].to_numpy()
    for seed in range(10):
        data = world.sample(6000, seed)
        # Missing at random given the zone: 60% in the first three and 80% in the others.
        chance = np.where(data["Zone"] <= "Z3", 0.6, 0.8)
        hidden = pl.Series(np.random.default_rng(100 + seed).random(len(data)) < chance)
        data = data.with_columns(Sex=pl.when(hidden).then(pl.lit("Not stated")).otherwise("Sex"))
        with pytest.warns(fp.FairpriceWarning, match="is imputed.*This assumes"):
            everything = fit_world(world, data, missing_protected="impute")
        assert everything.groups()["group"].to_list() == ["F", "M"]
        assert everything.provenance["imputed_rows"] == hidden.sum()
        tariffs = everything, fit_world(world, data.filter(~hidden))
        prices = (t.price(world.cells)["discrimination_free"].to_numpy() for t in tariffs)
        errors.append([np.mean(np.log(price / truth) ** 2) for price in prices])
    imputed, complete = np.mean(errors, axis=0)
    assert imputed < 0.7 * complete


def test_imputation_does_not_let_the_proxy_back_in():
    world = WORLDS["two attributes"]
    random, data = np.random.default_rng(100), world.sample(150_000)
    data = data.with_columns(
        pl.when(pl.Series(random.random(len(data)) > share)).then(name)
        for name, share in (("Sex", 0.5), ("Born", 0.4))
    )
    with pytest.warns(fp.FairpriceWarning, match=r"\(70%\)"):
        prices = fit_world(world, data, missing_protected="impute").price(world.cells)
    assert worst_gap(prices["discrimination_free"], world.truth()["discrimination_free"]) < 0.03


@pytest.mark.parametrize("word", ["Unknown", "prefer not to say", None])
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_unknown_is_never_a_group(word, dtype):
    data = DATA.with_columns(DATA["Gender"].clone().scatter(range(500), word).cast(dtype))
    with pytest.raises(fp.InputError, match=r"(?s)Gender is missing \(500 rows.*impute"):
        fp.fit_spec(data, SPEC)


@pytest.fixture(scope="module", params=["money", "boosted", "imputed", "continuous"])
def tariff(request, tmp_path_factory):
    changes = {
        "money": {"severity_formula": "Amount ~ Gender + Power", "repair_method": "conditional"},
        "boosted": {
            "model": "lightgbm",
            "params": {},
            "formula": "Claims ~ Gender + Type + Age + Power",
        },
        "imputed": {
            "missing_protected": "impute",
            "severity_formula": "Amount ~ Gender",
            "repair_method": "weighted",
        },
        "continuous": {"protected": ["Gender", "Age"], "repair_method": "correlation"},
    }[request.param]
    data = (
        DATA.with_columns(DATA["Gender"].clone().scatter(range(900), None))
        if request.param == "imputed"
        else DATA
    )
    path = tmp_path_factory.mktemp("toolbox") / "t"
    with pytest.warns() if request.param == "imputed" else contextlib.nullcontext():
        fp.fit_spec(data, SPEC | changes | {"premiums": MORE, "repair": "Power"}).save(path)
    return fp.Tariff.load(path)


def test_one_policy_is_priced_as_in_a_batch(tariff):
    prices = tariff.price(DATA, tariff.premiums)
    assert len(tariff.premiums) == 8
    assert pl.concat(tariff.price(DATA[i], tariff.premiums) for i in range(10)).equals(
        prices.head(10)
    )


def test_blind_premiums_are_blind_and_the_others_are_not(tariff):
    blind = tariff.price(DATA)
    assert set(tariff.premiums) - set(blind.columns) == {"best_estimate", "repaired", "corrective"}
    assert blind.equals(tariff.price(DATA.drop(tariff.spec["protected"])))
    assert blind.equals(tariff.price(DATA.with_columns(pl.col("Gender").reverse())))
    gaps = fp.metrics.individual_fairness(tariff, DATA.head(300), resamples=0)
    assert gaps.filter(pl.col("largest_gap") == 0)["premium"].to_list() == blind.columns


def test_reference_level_does_not_move_no_protected_effect():
    spec = SPEC | {"formula": "Claims ~ Gender * Type + s(Age, bs='cr', by=Gender, k=4, sp=10)"}
    female, male = (
        fp.fit_spec(DATA, spec | {"premiums": MORE[1], "columns": {"Gender": {"reference": first}}})
        for first in ("Female", "Male")
    )
    price = female.price(DATA)["no_protected_effect"]
    assert worst_gap(price, male.price(DATA)["no_protected_effect"]) < 1e-8
    assert price.dot(DATA["Years"]) == pytest.approx(DATA["Claims"].sum())


def test_continuous_attribute_is_averaged_over_its_distribution():
    spec = SPEC | {
        "formula": "Claims ~ Type + s(Age, bs='cr', k=5) + Age:Power",
        "protected": "Age",
    }
    tariff, some = fp.fit_spec(DATA, spec), DATA.head(20)
    exact = sum(
        tariff.price(some.with_columns(Age=age), "best_estimate").to_series()
        * years
        / DATA["Years"].sum()
        for age, years in DATA.group_by("Age").agg(pl.sum("Years")).rows()
    )
    assert worst_gap(tariff.price(some.drop("Age"))["discrimination_free"], exact) < 1e-12
    assert tariff.groups()["group"][0] == "18 to 23"
    fine = DATA.with_columns(pl.col("Age") + np.linspace(0, 1e-3, len(DATA)))
    assert worst_gap(fp.fit_spec(fine, spec).price(some)["discrimination_free"], exact) < 2e-3


@pytest.mark.parametrize("strength", [1, 0.4])
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning")
def test_corrective_is_equipys(strength):
    from equipy.fairness import FairWasserstein

    tariff = fp.fit_spec(
        DATA, SPEC | {"premiums": "corrective", "mix": "rows", "corrective_strength": strength}
    )
    best, ours = tariff.price(DATA, ["best_estimate", "corrective"]).to_numpy().T
    theirs, sensitive = FairWasserstein(sigma=1e-9), DATA["Gender"].to_numpy()
    theirs.fit(best, sensitive)
    expected = theirs.transform(best, sensitive, epsilon=1 - strength)
    # EquiPy takes the top of a price's ranks and we their mean, which shows only in the tails.
    gaps = np.abs(ours / expected - 1)
    assert np.median(gaps) < 1e-3
    assert np.quantile(gaps, 0.99) < 1e-2
    assert ours.sum() == pytest.approx(best.sum(), rel=1e-9)


def test_corrective_evens_out_distributions_and_keeps_ranks_beyond_the_range():
    data = policies(12_000, seed=4)
    tariff = fp.fit_spec(data, SPEC | {"premiums": "corrective"})
    prices = tariff.price(data, ["best_estimate", "corrective"])
    before, after = fp.metrics.masp(prices, data["Gender"], weights=data["Years"], resamples=0)[
        "masp"
    ]
    assert before > 0.3
    assert after < 0.002
    ages = data[[0] * 200].with_columns(Age=np.linspace(-100, 200, 200))
    with pytest.warns(fp.FairpriceWarning, match="beyond the training range"):
        assert (tariff.price(ages, "corrective").to_series().diff().drop_nulls() < 0).all()


@pytest.mark.parametrize("strength", [1, 0.3])
def test_correlation_remover_is_fairlearns(strength):
    from fairlearn.preprocessing import CorrelationRemover

    ours = fp.repair(
        DATA, protected="Type", features=["Age", "Power"], method="correlation", lambda_=strength
    )
    table = DATA.select("Age", "Power", B=pl.col("Type") == "B", C=pl.col("Type") == "C").cast(
        float
    )
    theirs = CorrelationRemover(sensitive_feature_ids=["B", "C"], alpha=strength).fit_transform(
        table.to_pandas()
    )
    assert worst_gap(ours.data["Age", "Power"], theirs) < 1e-12


@pytest.mark.filterwarnings("ignore:The repair collapses")
def test_weighted_removers_by_hand():
    # The women's values are 1 to 3, and the men's, twice as many, 2.5, 12 and 13.
    table = pl.DataFrame({"Sex": [*"FFF", *"M" * 6], "x": [1.0, 2, 3, *[2.5, 12, 13] * 2]})

    def repaired(method):
        return fp.repair(table, protected="Sex", features="x", method=method).data["x"].to_list()

    # Ranks of a third and two thirds both get the middle grid point: 2 for women, 12 for men.
    middle, top = 2 / 3 + 12 * 2 / 3, 3 / 3 + 13 * 2 / 3
    assert repaired("weighted") == pytest.approx([middle, middle, top] * 3)
    # At or below the median, 3, three rows in five are women's; above it, none.
    middle, top = 2 * 0.6 + 12 * 0.4, 3 * 0.6 + 13 * 0.4
    assert repaired("conditional") == pytest.approx([middle, middle, top, *[middle, 12, 13] * 2])


def test_small_groups_draw_a_warning():
    data = DATA.with_columns(DATA["Gender"].clone().scatter(range(20), "X"))
    with pytest.warns(fp.FairpriceWarning, match=r"too few to judge: X \(\d+\)"):
        fp.fit_spec(data, SPEC | {"formula": "Claims ~ Gender"})
    with pytest.warns(fp.FairpriceWarning, match=r"too few to judge: X \(20\)"):
        fp.metrics.masp(data["Power"], data["Gender"], resamples=0)
