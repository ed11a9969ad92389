import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import fairprice_r as fp
from fairprice_r.models.network import learner as network
from fairprice_r.models.network.backpropagation import Adam, Architecture, Examples
from tests.support import policies, worst_gap

FEATURES = ["Gender", "Type", "Zone", "Age", "Power"]


@pytest.fixture(scope="module")
def data():
    zones = np.random.default_rng(1).integers(0, 120, 3000)
    return policies(3000).with_columns(Zone=pl.Series([f"Z{zone}" for zone in zones]))


def estimator(data, **params):
    return fp.Network(**params).fit(data[FEATURES], data["Claims"] / data["Years"], data["Years"])


@given(
    hidden=st.lists(st.integers(1, 4), max_size=3),
    power=st.sampled_from([1, 1.3, 1.8, 2]),
    penalty=st.sampled_from([0, 0.1]),
    seed=st.integers(0, 1000),
)
def test_the_gradient_is_that_of_scikit_learns_deviance(hidden, power, penalty, seed):
    random, size = np.random.default_rng(seed), 12
    units = np.column_stack([np.zeros(size, int), random.integers(1, 4, size)])
    signals = np.column_stack([random.normal(size=size), np.ones(size)])
    rate = random.gamma(2, 0.5, size) * (power == 2 or random.random(size) < 0.5)
    weight = random.uniform(0.1, 1, size)
    examples = Examples(units, signals, rate, weight / weight.mean())
    shape = Architecture((4, *hidden, 1), power, penalty)
    point = random.normal(0, 0.5, shape.initial(2, random).size)
    direction = random.normal(size=point.size)

    def loss(parameters):
        rates = shape.rates(parameters, examples)
        squares = sum((weights**2).sum() for weights, _ in shape.layers(parameters))
        deviance = mean_tweedie_deviance(rate, rates, sample_weight=weight, power=power)
        return (deviance + penalty * squares) / 2

    slope = (loss(point + 1e-6 * direction) - loss(point - 1e-6 * direction)) / 2e-6
    assert shape.gradient(point, examples) @ direction == pytest.approx(slope, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("response", "params"),
    [
        ("Claims", {}),
        ("Claims", {"hidden_layer_sizes": []}),
        ("Cost", {"family": "gamma", "hidden_layer_sizes": [1]}),
        ("Amount", {"family": "tweedie", "power": 1.3}),
    ],
)
def test_a_saved_tariff_gives_the_trained_networks_rates_rebalanced(
    data, monkeypatch, tmp_path, response, params
):
    seen, train = [], network.train

    def watch(learner, task):
        seen.append((task, train(learner, task)))
        return seen[-1][1]

    monkeypatch.setattr(network, "train", watch)
    formula = f"{response} ~ {' + '.join(FEATURES)}"
    model = fp.Network(formula, max_iter=5, validation_fraction=0, **params)
    fp.fit(
        fp.Portfolio(data, exposure="Years", protected="Gender"), model, group_effect="plain"
    ).save(tmp_path / "a")
    prices = fp.Tariff.load(tmp_path / "a").price(data, "best_estimate").to_series()
    task, trained = seen[0]
    examples = network.examples(task, trained.scaling, float)
    rates = trained.architecture.rates(trained.parameters, examples)
    assert rates.std() > 0.01
    assert worst_gap(prices, rates * data[response].sum() / (rates @ task.weight)) < 1e-12


@pytest.mark.parametrize(
    ("response", "family", "power"),
    [("Claims", "poisson", 1), ("Cost", "gamma", 2), ("Amount", "tweedie", 1.5)],
)
def test_with_no_hidden_layer_it_is_the_glm(data, response, family, power):
    x = np.column_stack([data["Age"] / 20, data["Power"] / 40, data["Gender"] == "Male"])
    rate, years = (data[response] / data["Years"]).to_numpy(), data["Years"].to_numpy()
    settings = {"alpha": 0, "validation_fraction": 0, "batch_size": 3000, "max_iter": 400}
    ours = fp.Network(hidden_layer_sizes=[], family=family, learning_rate=0.02, **settings)
    glm = TweedieRegressor(power=power, alpha=0, solver="newton-cholesky", tol=1e-10)
    theirs = glm.fit(x, rate, years).predict(x)
    theirs *= (rate @ years) / (theirs @ years)
    assert worst_gap(ours.fit(x, rate, years).predict(x), theirs) < 1e-4


def test_under_a_steady_gradient_each_step_is_the_learning_rate():
    """With both of Adam's moments corrected for their bias, a step is -rate g / |g|."""
    adam = Adam(np.zeros(2), learning_rate=0.01, memory=100)
    for _ in range(5):
        adam.step(np.array([3.0, -200.0]))
    assert adam.parameters == pytest.approx([-0.05, 0.05], rel=1e-6)
    assert adam.averaged == pytest.approx([-0.03, 0.03], rel=1e-6)


def test_it_learns_an_interaction_that_no_additive_model_has():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (10_000, 2))
    rate = np.exp(1.5 * x[:, 0] * x[:, 1])
    rates = fp.Network().fit(x, random.poisson(rate)).predict(x)
    assert np.abs(rates / rate - 1).mean() < 0.08


def test_a_price_is_the_same_to_the_last_bit_in_any_batch(data):
    model = estimator(data, max_iter=3, validation_fraction=0)
    whole = model.predict(data)
    for start, size in [(0, 1), (7, 1), (2047, 2), (5, 13), (100, 2500)]:
        assert np.array_equal(model.predict(data.slice(start, size)), whole[start : start + size])


def test_it_keeps_the_best_pass_and_stops_after_it(data):
    summary = estimator(data, alpha=0, n_iter_no_change=4).summary_
    losses = summary.table("epochs")["validation_deviance"]
    assert 0 < summary.statistics["epochs"] == losses.arg_min() == len(losses) - 5
    assert summary.statistics["validation_deviance"] == losses.min()


def test_units_play_no_part_and_the_seed_does(data):
    first, other = (estimator(data, max_iter=3, seed=seed).predict(data) for seed in (0, 1))
    scaled = data.with_columns(pl.col("Power") * 1024.0, pl.col("Claims") * 8)
    assert worst_gap(estimator(scaled, max_iter=3).predict(scaled), 8 * first) < 1e-12
    assert worst_gap(other, first) > 1e-3


@pytest.mark.filterwarnings("ignore:The fit of .* is flat")
def test_a_heavy_penalty_flattens_the_tariff(data):
    light, heavy = (
        estimator(data, alpha=alpha, max_iter=10, validation_fraction=0).predict(data)
        for alpha in (0, 1e4)
    )
    assert heavy.std() < light.std() / 100


def test_a_number_out_of_range_is_priced_as_the_nearer_end(data):
    model = estimator(data, max_iter=3)
    far, end = (data.head(5).with_columns(Power=x) for x in (1e308, data["Power"].max()))
    assert np.array_equal(model.predict(far), model.predict(end))


@pytest.mark.parametrize("size", [1, 2, 3, 10, 60])
@pytest.mark.parametrize("held_out", [0, 0.1, 0.5])
def test_few_rows_one_claim_and_constant_columns_get_sound_rates(size, held_out):
    frame = pl.DataFrame({"x": np.arange(size) * 1.0, "same": [0.1] * size, "kind": ["A"] * size})
    claims = np.arange(size) == 0
    rates = fp.Network(validation_fraction=held_out).fit(frame, claims).predict(frame)
    assert rates.min() > 1e-3 / size
    assert rates.sum() == pytest.approx(1)


def test_bad_input_is_refused(data):
    with pytest.raises(fp.InputError, match=r"hidden_layer_sizes\.1 should be greater"):
        estimator(data, hidden_layer_sizes=[3, 0])
    with pytest.raises(fp.InputError, match=r"Power runs from .* Cap it"):
        estimator(data.with_columns(pl.col("Power") * 1e300))


def test_layers_that_do_not_fit_are_refused(data):
    scorer = estimator(data, max_iter=1)._scorer
    with pytest.raises(ValueError, match="does not fit the one before"):
        scorer.replace(layers=scorer.layers[1:])
    with pytest.raises(ValueError, match="one unit"):
        scorer.replace(layers=scorer.layers[:-1])
    with pytest.raises(ValueError, match="scaling does not fit"):
        scorer.replace(inputs=scorer.inputs[1:])
