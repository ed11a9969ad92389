import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import cross_val_score

import fairprice_r as fp
from tests.support import policies

DATA = (
    policies()
    .to_pandas()
    .rename(index="P{}".format)
    .rename_axis("Policy")
    .sample(frac=1, random_state=0)
)
PORTFOLIO = fp.Portfolio(DATA, exposure="Years", protected="Gender")
MODEL = fp.GAM("Claims ~ Gender + Type + Age", engine="python")


@pytest.fixture(scope="module")
def tariff():
    return fp.fit(PORTFOLIO, MODEL)


def test_arguments_in_another_order_are_refused(tariff):
    prices, shuffled = tariff.price(DATA), DATA.sort_index()
    for call in (
        lambda: fp.metrics.disparate_impact(prices, shuffled["Gender"]),
        lambda: fp.metrics.masp(
            {"a": prices["unaware"]}, DATA["Gender"], weights=shuffled["Years"]
        ),
        lambda: fp.metrics.proxy_discrimination(prices, tariff.by_group(shuffled)),
        lambda: fp.explain.permutation_importance(tariff, DATA, shuffled["Claims"]),
    ):
        with pytest.raises(fp.InputError, match="index in different orders"):
            call()
    with pytest.warns(fp.FairpriceWarning, match="must be a rate"):
        fp.metrics.accuracy(DATA["Claims"], prices, weights=DATA["Years"])


def test_labels_survive(tariff, tmp_path):
    fp.write_table(tariff.price(DATA), tmp_path / "p.csv")
    assert pd.read_csv(tmp_path / "p.csv")["Policy"].tolist() == DATA.index.tolist()
    bad = DATA.assign(Age=DATA["Age"].mask(DATA.index == "P7"))
    assert tariff.rejects(bad)["index"].to_list() == ["P7"]


def test_a_row_and_a_table_in_pandas(tariff):
    table = fp.explain.breakdown(tariff, DATA.iloc[0])
    assert table["price"][-1] == pytest.approx(tariff.price(DATA, "best_estimate").iloc[0, 0])
    assert len(fp.charts.breakdown(table.to_pandas()).axes[0].patches) == 3
    assert "<td>GenderMale</td>" in tariff.summary()._repr_html_()


def test_numpy_settings_are_saved(tmp_path):
    tuning = {
        "grid": {"gamma": np.array([1, 2]), "max_iterations": [np.int64(50)]},
        "folds": 2,
        "jobs": 1,
    }
    fp.fit(PORTFOLIO, MODEL, tuning=tuning).save(tmp_path / "t")
    assert fp.Tariff.load(tmp_path / "t").spec["tuning"]["grid"]["gamma"] == [1, 2]


def test_exposure_reaches_the_score():
    X, w = DATA[["Gender", "Type", "Age"]], DATA["Years"]
    y, half = DATA["Claims"] / w, len(DATA) // 2
    by_hand = (
        sklearn.clone(MODEL).fit(X[half:], y[half:], w[half:]).score(X[:half], y[:half], w[:half])
    )
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(MODEL, X, y, cv=2, params={"sample_weight": w})
    assert scores[0] == pytest.approx(by_hand)
    with pytest.warns(fp.FairpriceWarning, match="scored without"):
        cross_val_score(MODEL, X, y, cv=2, params={"sample_weight": w})
