import sys

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.models.trees import ebm
from tests.support import policies, worst_gap

FEATURES = ["Gender", "Type", "Zone", "Age", "Power"]
QUICK = {"outer_bags": 2, "max_rounds": 60}


@pytest.fixture(scope="module")
def data():
    zones = np.random.default_rng(1).integers(0, 120, 3000)
    return policies(3000).with_columns(Zone=pl.Series([f"Z{zone}" for zone in zones]))


def fit(data, response="Claims", **params):
    model = fp.EBM(f"{response} ~ {' + '.join(FEATURES)}", **QUICK | params)
    return fp.fit(
        fp.Portfolio(data, exposure="Years", protected="Gender"), model, group_effect="plain"
    )


def estimator(data, **params):
    model = fp.EBM(**QUICK | params)
    return model.fit(data[FEATURES], data["Claims"] / data["Years"], data["Years"])


@pytest.fixture
def trained(monkeypatch):
    """Each task, and the model that interpret made of it."""
    seen, train = [], ebm.train

    def watch(learner, task):
        seen.append((task, train(learner, task)))
        return seen[-1][1]

    monkeypatch.setattr(ebm, "train", watch)
    return seen


def coded(task, frame):
    return np.column_stack(
        [
            [one.levels.index(v) for v in frame[one.variable]]
            if one.levels
            else frame[one.variable]
            for one in task.inputs
        ]
    ).astype(float)


@pytest.mark.parametrize(
    ("response", "params", "objective"),
    [
        ("Claims", {}, "poisson_deviance"),
        ("Claims", {"interactions": 0, "inner_bags": 2, "num_leaves": 3}, "poisson_deviance"),
        ("Cost", {"family": "gamma", "max_bins": 32}, "gamma_deviance"),
        ("Amount", {"family": "tweedie", "power": 1.3}, "tweedie_deviance:variance_power=1.3"),
    ],
)
def test_a_saved_tariff_gives_interprets_predictions(
    data, trained, tmp_path, response, params, objective
):
    fit(data, response, **params).save(tmp_path / "a.tariff")
    task, machine = trained[0]
    assert machine.objective == objective
    cuts = np.concatenate(machine.bins_[FEATURES.index("Power")])
    edges = np.concatenate([cuts, np.nextafter(cuts, 0), np.nextafter(cuts, np.inf)])
    batch = pl.concat([data, data.head(len(edges)).with_columns(Power=edges)]).reverse()
    prices = fp.Tariff.load(tmp_path / "a.tariff").price(batch, "best_estimate").to_series()
    assert worst_gap(prices, machine.predict(coded(task, batch)) * task.mean) < 1e-12


def test_terms_are_centred_and_as_important_as_interpret_says(data, trained):
    summary = estimator(data, interactions=3).summary_
    machine = trained[0][1]
    labels = [":".join(FEATURES[i] for i in term) for term in machine.term_features_]
    theirs = dict(zip(labels, machine.term_importances(), strict=True))
    assert dict(summary.table("terms").rows()) == pytest.approx(theirs)
    assert summary.statistics["pairs"] == 3
    assert summary.table("importance")["share"].sum() == pytest.approx(1)
    for name in ("scores", "pair_scores"):
        means = summary.table(name).group_by("term").agg(pl.col("score").dot("share"))
        assert means["score"].abs().max() < 1e-9


def test_the_listed_cells_add_up_to_the_price(data):
    model = estimator(data)
    summary = model.summary_
    cells = summary.table("scores").to_dicts() + summary.table("pair_scores").to_dicts()

    def holds(cell, suffix, value):
        level, lower, upper = (cell[key + suffix] for key in ("level", "lower", "upper"))
        if level is not None:
            return level == value
        return (lower is None or lower <= value) and (upper is None or value < upper)

    for row, price in zip(data.head(3).to_dicts(), model.predict(data.head(3)), strict=True):
        total = summary.statistics["intercept"]
        for cell in cells:
            names = zip(("", "_2"), cell["term"].split(":"), strict=False)
            total += cell["score"] * all(holds(cell, s, row[name]) for s, name in names)
        assert np.exp(total) == pytest.approx(price, rel=1e-12)


def test_leaving_out_a_column_zeroes_its_terms(data, trained):
    scorer = estimator(data)._scorer.without(["Gender"])
    task, machine = trained[0]
    for index, term in enumerate(machine.term_features_):
        if FEATURES.index("Gender") in term:
            machine.scale(index, 0)
    assert scorer.columns == set(FEATURES) - {"Gender"}
    theirs = machine.predict(task.values) * task.mean
    assert worst_gap(scorer.score(task.values[:, 1:]), theirs) < 1e-12
    flat = scorer.without(FEATURES)
    assert flat.score(np.empty((2, 0))).tolist() == [np.exp(scorer.intercept)] * 2


def test_it_finds_a_planted_pair():
    random = np.random.default_rng(0)
    x = random.integers(0, 10, (6000, 4)).astype(float)
    rate = np.where((x[:, 1] < 5) == (x[:, 3] < 5), 1.0, 0.3)
    model = fp.EBM(interactions=1, outer_bags=2).fit(x, random.poisson(rate))
    assert model.summary_.table("terms")["term"][0] == "x1:x3"
    assert np.abs(model.predict(x) / rate - 1).mean() < 0.1


def test_the_unit_of_money_plays_no_part_and_the_total_is_kept(data):
    rate, years = data["Amount"] / data["Years"], data["Years"]
    small, large = (
        fp.EBM(family="tweedie", **QUICK).fit(data[FEATURES], rate * unit, years).predict(data)
        for unit in (1, 2**20)
    )
    assert worst_gap(large, small * 2**20) < 1e-9
    assert estimator(data).predict(data) @ years.to_numpy() == pytest.approx(
        data["Claims"].sum(), rel=1e-3
    )


def test_the_seed_decides_the_fit(data):
    first, again, other = (estimator(data, seed=seed).predict(data) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("size", [1, 2, 3, 10, 60])
@pytest.mark.parametrize("held_out", [0, 0.15, 0.5])
def test_few_rows_one_claim_and_constant_columns_get_sound_rates(size, held_out):
    frame = pl.DataFrame({"x": np.arange(size) * 1.0, "same": [1.0] * size, "kind": ["A"] * size})
    claims = np.arange(size) == 0
    rates = fp.EBM(validation_fraction=held_out, max_rounds=150).fit(frame, claims).predict(frame)
    assert rates.min() > 1e-3 / size
    assert rates.sum() == pytest.approx(1, rel=0.02)


def test_tables_that_do_not_fit_their_bins_are_refused(data):
    scorer = estimator(data, interactions=0)._scorer
    age = scorer.terms[FEATURES.index("Age")]
    backwards = age.axes[0].replace(cuts=age.axes[0].cuts[::-1])
    with pytest.raises(ValueError, match="does not fit its bins"):
        scorer.replace(terms=(age.replace(scores=age.scores[1:]),))
    with pytest.raises(ValueError, match="increasing cuts"):
        scorer.replace(terms=(age.replace(axes=(backwards,)),))
    with pytest.raises(ValueError, match="not an input"):
        scorer.replace(inputs=scorer.inputs[:1])


def test_a_missing_extra_gets_the_install_command(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "interpret.glassbox", None)
    with pytest.raises(fp.InputError, match=r'pip install "\.\[ebm\]"'):
        fit(data)
