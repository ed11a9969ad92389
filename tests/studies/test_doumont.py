import numpy as np
import pytest
from sklearn.metrics import mean_poisson_deviance

from fairprice_r.studies import doumont, doumont_data

pytestmark = [pytest.mark.real_data, pytest.mark.xdist_group("doumont")]


@pytest.fixture(scope="module")
def data():
    return doumont_data.split()


def test_the_split_keeps_the_claim_counts_in_proportion(data):
    assert (len(data.train), len(data.test)) == (130_569, 32_643)
    train, test = (np.bincount(rows["nclaims"], minlength=6) for rows in (data.train, data.test))
    assert np.abs(test - 0.2 * (train + test)).max() < 1


def test_the_deviance_is_the_sum_over_counts(data):
    rates = np.linspace(0.1, 0.2, len(data.test))
    mean = mean_poisson_deviance(data.test["nclaims"], rates * data.test["expo"].to_numpy())
    assert doumont.deviance(data.test, rates) == pytest.approx(mean * len(rates))


def test_chapter_2_on_a_quarter_of_the_training_rows(data, monkeypatch, tmp_path):
    small = doumont_data.Split(data.train.gather_every(4), data.test)
    monkeypatch.setattr(doumont_data, "split", lambda: small)
    study = doumont.run(quick=True)
    study.save(tmp_path)
    deviances = study.table("deviances")
    assert len(deviances) == 4
    assert (deviances["ours"] / deviances["published"] - 1).abs().max() < 0.01
    importance = study.table("importance")
    for model in ("EBM", "GAM", "forest", "LightGBM"):
        assert importance["feature"][importance[model].arg_max()] == "ageph"
    ages = study.table("scores").filter(term="ageph")["score"]
    assert ages[0] > 0 > ages[len(ages) // 2]
    assert "Cut by --quick" in (tmp_path / "report.md").read_text(encoding="utf-8")
