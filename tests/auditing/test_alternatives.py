"""The search for alternatives, against planted truths and against fits of its own specs."""

import tomllib

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.metrics import mean_poisson_deviance

import fairprice_r as fp
from fairprice_r.auditing.alternatives.comparison import Comparison, Figure, Figures
from fairprice_r.auditing.alternatives.measures import MEASURES
from fairprice_r.data.membership import Membership
from fairprice_r.stats.jackknife import Jackknife
from fairprice_r.tariff.spec_file import as_toml

SPEC = {
    "formula": "Claims ~ Age + Area + Proxy",
    "exposure": "Years",
    "protected": "Gender",
    "model": "glm",
    "split": {"where": "Test == 1"},
}


def portfolio(size, effect=0.3):
    """Age and Area carry risk, and Proxy only tells the gender. Fair is the rate of a woman."""
    random = np.random.default_rng(0)
    male = random.random(size) < 0.5
    age = random.integers(18, 80, size)
    area = random.integers(0, 5, size)
    years = random.uniform(0.3, 1, size)
    fair = 0.5 * np.exp(-0.02 * (age - 45) + 0.2 * (area - 2))
    return pl.DataFrame(
        {
            "Gender": np.where(male, "M", "F"),
            "Age": age,
            "Area": np.array(list("ABCDE"))[area],
            "Proxy": np.where(random.random(size) < 0.2 + 0.6 * male, "yes", "no"),
            "Years": years,
            "Fair": fair,
            "Claims": random.poisson(years * fair * np.exp(effect * male)),
            "Test": (random.random(size) < 0.4).astype(int),
        }
    )


def row(found, name):
    return found.candidates.row(by_predicate=pl.col("name") == name, named=True)


def refitted_price(found, name, data, rows):
    """By way of the text of a spec's file."""
    spec = tomllib.loads(as_toml(found.specs[name]))
    return fp.fit_spec(data, spec).price(rows, row(found, name)["premium"]).to_series().to_numpy()


def deviance(rows, price):
    return mean_poisson_deviance(rows["Claims"] / rows["Years"], price, sample_weight=rows["Years"])


@pytest.fixture(scope="module")
def data():
    return portfolio(20_000)


@pytest.fixture(scope="module")
def found(data):
    return fp.alternatives(data, spec=SPEC, changes="drop", tolerance=0.02)


@pytest.fixture(scope="module")
def small():
    return portfolio(1500, effect=0.8)


def test_dropping_a_planted_proxy_costs_nothing_against_the_true_rates(data, found):
    assert found.chosen == "drop-Proxy"
    dropped = row(found, "drop-Proxy")
    assert dropped["verdict"] == "alternative"
    assert dropped["verdict_within_groups"] == "alternative"
    assert dropped["loss_within_groups_low"] < 0
    assert row(found, "drop-Age")["verdict_within_groups"] == "less accurate"
    assert row(found, "drop-Age")["loss_within_groups_low"] > 0.02
    assert not found.candidates["reads_group"].any()

    test = data.filter(Test=1)
    truth = test["Fair"].to_numpy() * (1 + np.exp(0.3)) / 2
    errors = {
        name: mean_poisson_deviance(truth, refitted_price(found, name, data, test))
        for name in ("baseline", "drop-Proxy")
    }
    assert errors["drop-Proxy"] < errors["baseline"] / 2


def test_the_search_does_not_see_the_held_out_claims(data, found):
    is_test = pl.col("Test") == 1
    claims = pl.when(is_test).then(pl.col("Claims").reverse()).otherwise("Claims")
    other = fp.alternatives(
        data.with_columns(Claims=claims), spec=SPEC, changes="drop", tolerance=0.02
    )
    searched = ["name", "search_accuracy_loss", "search_disparity", "on_frontier", "chosen"]
    assert other.candidates.select(searched).equals(found.candidates.select(searched))
    assert not other.candidates["deviance"].equals(found.candidates["deviance"])


def test_a_fit_of_each_spec_gives_the_figures_that_were_judged(small):
    found = fp.alternatives(small, spec=SPEC, keep="Proxy", read_group=True, folds=2)
    assert "failed" not in found.candidates["verdict"]
    assert not [name for name in found.specs if "Proxy" in name]
    test = small.filter(Test=1)
    names = ["coarsen-Age-4", "coarsen-Area-2", "blend-corrective-25", "repair-Age-50"]
    for name in ["baseline", *names]:
        price = refitted_price(found, name, small, test)
        means = [
            np.average(price, weights=test["Years"] * (test["Gender"] == group)) for group in "FM"
        ]
        judged = row(found, name)
        assert judged["deviance"] == pytest.approx(deviance(test, price), rel=1e-12)
        assert judged["disparity"] == pytest.approx(max(means) / min(means) - 1, rel=1e-9)
        assert judged["reads_group"] == (name in names[2:])


@pytest.mark.parametrize("measure", ["masp", "demographic_unfairness", "proxy_discrimination"])
def test_a_measure_is_that_of_the_metrics(small, measure):
    keep = ["Age", "Area", "Proxy"]
    found = fp.alternatives(small, spec=SPEC, changes="drop", keep=keep, measure=measure, folds=2)
    test = small.filter(Test=1)
    tariff = fp.fit_spec(small, found.specs["baseline"])
    arguments = {"groups": test["Gender"]}
    if measure == "proxy_discrimination":
        arguments = {"by_group": tariff.by_group(test), "bounded": False}
    expected = getattr(fp.metrics, measure)(
        tariff.price(test, "unaware"), **arguments, weights=test["Years"], resamples=0
    )
    assert row(found, "baseline")["disparity"] == pytest.approx(expected[measure].item())
    assert found.chosen is None


def test_the_paired_intervals_cover_with_repeated_policies():
    """Each policy comes twice, so errors that ignored the clusters would cover 83% of the time."""
    random = np.random.default_rng(0)
    size, runs = 600, 300
    clusters = np.repeat(np.arange(size), 2)
    jackknife = Jackknife.of(clusters)

    def draw(size):
        male = random.random(size) < 0.5
        rate = np.exp(0.4 * random.normal(size=size) + 0.4 * male)
        return male.astype(int), rate, random.poisson(rate).astype(float)

    _, rate, claims = draw(1_000_000)
    true_loss = mean_poisson_deviance(claims, rate**0.5) / mean_poisson_deviance(claims, rate) - 1
    true_change = np.exp(0.2) - np.exp(0.4)
    covered = np.zeros(2)
    for _ in range(runs):
        male, rate, claims = (values[clusters] for values in draw(size))
        groups = Membership.of_codes(male, 2)
        years = np.ones(2 * size)
        comparison = Comparison(
            rate, claims, years, 1, groups, np.empty(0), MEASURES["mean_gap"], jackknife
        )
        figures = comparison.figures(rate**0.5)
        intervals = np.array(
            [figures.accuracy_loss.interval(), figures.disparity_change.interval()]
        )
        truths = [true_loss, true_change]
        covered += (intervals[:, 0] < truths) & (truths < intervals[:, 1])
    assert covered / runs == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / runs))


@pytest.mark.parametrize(
    ("loss", "change", "comparisons", "verdict"),
    [
        (0.0, -2.5, 1, "alternative"),
        (0.0, -2.5, 30, "inconclusive"),
        (4.0, -9.0, 1, "inconclusive"),
        (8.0, -9.0, 1, "less accurate"),
        (0.0, 2.5, 1, "no fairer"),
    ],
)
def test_a_verdict_needs_the_whole_interval(loss, change, comparisons, verdict):
    loss, change = Figure(loss, 1, 49), Figure(change, 1, 49)
    assert Figures(1, loss, loss, change, change).verdict(5, comparisons) == verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "mean_gaps"}, "Did you mean mean_gap"),
        ({"changes": "repair"}, "read_group=True"),
        ({"baseline": "best_estimate"}, "read_group=True"),
        ({"tolerance": 5}, "such as 0.005"),
        ({"folds": 1}, "2 or more"),
        ({"keep": "Aeg"}, "'Aeg' is none"),
        ({"protected": ()}, "none is named"),
        ({"split": {"test": 0.01}}, "50 held-out policies or more"),
    ],
)
def test_a_wrong_option_is_refused(small, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.alternatives(small, spec=SPEC, **options)


def test_a_dropped_feature_leaves_those_that_it_was_crossed_with(small):
    formula = "Claims ~ Proxy + poly(Age, 2):Area"
    with pytest.warns(fp.FairpriceWarning, match="leaves out repaired"):
        found = fp.alternatives(
            small, spec=SPEC, formula=formula, changes="drop", keep="Proxy", repair="Age", folds=2
        )
    assert found.specs["drop-Age"]["formula"] == "Claims ~ Proxy + Area"
    assert found.specs["drop-Area"]["formula"] == "Claims ~ Proxy + poly(Age, 2)"


@pytest.mark.parametrize(
    ("terms", "model", "coarse"),
    [
        ("poly(Age, 2):Area", "glm", "Age + Age:Area"),
        ("I(Age * Fair)", "glm", "Age + Age:Fair"),
        ("Gender + s(Age, by=Gender)", "gam", "Gender + Age + Gender:Age"),
        ("te(Age, Fair, k=3)", "gam", "Age + s(Fair, by = Age)"),
    ],
)
def test_a_coarsened_number_keeps_its_interactions(small, terms, model, coarse):
    options = {"formula": f"Claims ~ {terms}", "changes": "coarsen", "folds": 2}
    others = [name for name in ("Area", "Fair") if name in terms]
    found = fp.alternatives(small, model, spec=SPEC, keep=others, **options)
    assert found.specs["coarsen-Age-2"]["formula"] == f"Claims ~ {coarse}"


@pytest.mark.parametrize(
    ("repair", "premium"), [(["Age"], "unaware"), (["Age", "Fair"], "repaired")]
)
def test_a_repaired_feature_can_be_dropped(small, repair, premium):
    spec = SPEC | {"formula": "Claims ~ Age + Fair", "repair": repair, "repair_lambda": 0.5}
    options = {"baseline": "repaired", "read_group": True, "changes": "drop"}
    found = fp.alternatives(small, spec=spec, keep="Fair", folds=2, **options)
    assert "failed" not in found.candidates["verdict"]
    assert row(found, "drop-Age")["premium"] == premium
    test = small.filter(Test=1)
    price = refitted_price(found, "drop-Age", small, test)
    assert row(found, "drop-Age")["deviance"] == pytest.approx(deviance(test, price), rel=1e-12)


def test_probabilities_of_0_and_1_give_the_search_of_known_groups(small):
    data = small.with_columns(Male=(pl.col("Gender") == "M").cast(float))
    data = data.with_columns(Female=1 - pl.col("Male"))
    options = {"spec": SPEC, "changes": "drop", "keep": ["Age", "Area"], "folds": 2}
    probability = {"F": "Female", "M": "Male"}
    known = fp.alternatives(data, **options)
    certain = fp.alternatives(data.drop("Gender"), protected=(), probability=probability, **options)
    assert_frame_equal(certain.candidates, known.candidates, rel_tol=1e-9)


def test_probable_groups_weight_the_mean_prices(small):
    random = np.random.default_rng(1)
    chance = random.beta(0.5, 0.5, len(small)) * 0.6 + 0.4 * (small["Proxy"] == "yes").to_numpy()
    rate = small["Fair"] * np.exp(0.8 * (random.random(len(small)) < chance))
    data = small.drop("Gender").with_columns(
        Male=chance, Claims=random.poisson(rate * small["Years"])
    )
    spec = SPEC | {"protected": (), "probability": {"M": "Male"}}
    found = fp.alternatives(data, spec=spec, changes="drop", keep=["Area", "Proxy"], folds=2)
    test = data.filter(Test=1)
    price = refitted_price(found, "drop-Age", data, test)
    men, women = (
        np.average(price, weights=test["Years"] * p) for p in (test["Male"], 1 - test["Male"])
    )
    assert row(found, "drop-Age")["disparity"] == pytest.approx(men / women - 1)
    assert found.outcome.are_groups_probable
