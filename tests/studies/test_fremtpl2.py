import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_absolute_error, mean_poisson_deviance, mean_squared_error

from fairprice_r.studies import fremtpl2
from fairprice_r.studies.fremtpl2 import data as fremtpl2_data

pytestmark = [pytest.mark.real_data]


@pytest.fixture(scope="module")
def data():
    return fremtpl2_data.split()


@pytest.fixture(scope="module")
def small(data):
    """Enough rows for a claim in every region: without one, a GLM has no optimum to agree on."""
    return fremtpl2_data.Split(data.train.head(20_000), data.test.head(5000))


@pytest.fixture(scope="module")
def sections(small):
    return fremtpl2.sections(small)


@pytest.fixture(scope="module")
def tables(sections):
    return {section.key: section.table for section in sections}


def test_the_features_are_prepared_as_the_paper_asks(data):
    assert (len(data.train), len(data.test)) == (610_212, 67_801)
    assert set(data.train["VehPower"]) == {f"P{power}" for power in range(4, 10)}
    assert data.train["logBonusMalus"].max() == pytest.approx(np.log(150))
    raw = data.test.head(4).with_columns(VehAge=pl.Series([5, 6, 12, 13]), VehPower=4, Density=1)
    bands = fremtpl2_data.prepare(raw)["VehAge"]
    assert bands.to_list() == ["[0, 6)", "[6, 13)", "[6, 13)", "[13, inf)"]


@pytest.mark.parametrize("model", ["plain GLM", "extended GLM"])
def test_the_glms_losses_are_scikit_learns(small, tables, model):
    rows, size = pl.concat([small.train, small.test]), len(small.train)
    levelled = rows.select(pl.col(fremtpl2_data.FEATURES[:5]).cast(pl.String))
    age, level = rows["DrivAge"], rows["BonusMalus"]
    added = [age, age**2, level * age, level * age**2] * (model == "extended GLM")
    numbers = np.column_stack([*rows[fremtpl2_data.FEATURES[5:]], *added])
    numbers = (numbers - numbers.mean(axis=0)) / numbers.std(axis=0)
    x = np.column_stack([levelled.to_dummies(drop_first=True).to_numpy(), numbers])
    y, years = rows["rate"].to_numpy(), rows["Exposure"].to_numpy()
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-9)
    rates = glm.fit(x[:size], y[:size], years[:size]).predict(x)
    for name, part in (("train", slice(size)), ("test", slice(size, None))):
        ours = tables["losses"].filter(model=model, rows=name).row(0, named=True)
        pair, weight = (y[part], rates[part]), years[part]
        theirs = {
            "deviance": mean_poisson_deviance(*pair, sample_weight=weight),
            "mae": mean_absolute_error(*pair),
            "mse": mean_squared_error(*pair),
            "weighted_mae": mean_absolute_error(*pair, sample_weight=weight),
            "weighted_mse": mean_squared_error(*pair, sample_weight=weight),
        }
        assert {key: ours[key] for key in theirs} == pytest.approx(theirs, rel=1e-5)


def test_the_verdicts_follow_from_the_test_deviances(tables):
    deviance = dict(tables["losses"].filter(rows="test").select("model", "deviance").rows())
    assert len(deviance) == 6
    for expectation, gain, _, verdict in tables["expectations"].rows():
        better, worse = expectation.removeprefix("The ").split(" beats the ")
        assert gain == pytest.approx(deviance[worse] - deviance[better])
        assert verdict.startswith("holds" if deviance[better] < deviance[worse] else "fails")


def test_each_search_keeps_its_lowest_deviance(tables):
    searches = tables["searches"].partition_by("model")
    assert len(searches) == 4
    for search in searches:
        assert search.filter("chosen")["deviance"].item() == search["deviance"].min()


def test_the_buckets_add_up_to_the_claims(small, tables):
    by_level = [table for key, table in tables.items() if key.startswith("bonus_malus_")]
    assert len(by_level) == 4
    for table in (tables["by_age"], pl.concat(by_level)):
        for model in ("plain GLM", "network"):
            totals = table.filter(premium=model).select(pl.col("actual", "expected").dot("weight"))
            assert totals.row(0) == pytest.approx([small.train["ClaimNb"].sum()] * 2)
    young = small.train.filter(pl.col("DrivAge").is_between(21, 25))
    observed = tables["by_age"].filter(level="21-25")["actual"][0]
    assert observed == pytest.approx(young["ClaimNb"].sum() / young["Exposure"].sum())


def test_every_chart_is_drawn(sections):
    images = [section.image() for section in sections if section.chart]
    assert len(set(images) - {None}) == 6
