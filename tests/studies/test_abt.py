import json

import polars as pl
import pytest
from click.testing import CliRunner
from sklearn.metrics import mean_poisson_deviance

import fairprice_r as fp
from fairprice_r.cli import main
from fairprice_r.studies import abt
from fairprice_r.studies.doumont import data as doumont_data

pytestmark = [pytest.mark.real_data]


@pytest.fixture(scope="module")
def small():
    data = doumont_data.split()
    return doumont_data.Split(data.train[::8], data.test[::4])


@pytest.fixture(scope="module")
def folder(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("abt")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(abt, "split", lambda: small)
        done = CliRunner().invoke(main, ["reproduce", "abt", "--quick", "--out", str(folder)])
    assert done.exit_code == 0, done.output
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return json.loads((folder / "results.json").read_text())


def table(results, key):
    return pl.DataFrame(results["tables"][key])


def deviance(rows, rates):
    return mean_poisson_deviance(rows["nclaims"] / rows["expo"], rates, sample_weight=rows["expo"])


def test_quick_says_what_it_cut(results):
    assert (
        "Cut by fairprice reproduce --quick: bagging and the forest have 20 trees"
        in results["lead"]
    )
    trees = dict(table(results, "models")["model", "trees"].rows())
    assert list(trees) == ["tree", "bagging", "forest", "gradient boosting", "ABT"]
    assert (trees["tree"], trees["bagging"], trees["forest"]) == (1, 20, 20)


@pytest.mark.parametrize(("name", "kind"), [("tree", fp.Tree), ("ABT", fp.ABT)])
def test_the_deviances_are_scikit_learns(small, results, name, kind):
    years = small.train["expo"]
    model = kind(doumont_data.FORMULA).fit(small.train, small.train["nclaims"] / years, years)
    line = table(results, "models").filter(model=name)
    for key, rows in (("train_deviance", small.train), ("test_deviance", small.test)):
        assert line[key].item() == pytest.approx(deviance(rows, model.predict(rows)))


def test_the_gaps_follow_from_the_test_deviances(results):
    models = table(results, "models")
    gaps = models["test_deviance"] - models["test_deviance"][-1]
    assert models["above_abt"].to_list() == pytest.approx(gaps.to_list())


def test_the_steps_lead_from_the_mean_to_abt(small, results, folder):
    steps, model = table(results, "trees"), table(results, "models").row(-1, named=True)
    assert steps["splits"][-1] == 0 < steps["splits"][:-1].min()
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert f"stopped by itself, at tree {model['trees']}." in page
    half = (len(steps) - 1) // 2
    assert f"last {half} average {steps['splits'][:-1].tail(half).mean():.1f}." in page
    assert page.count("<img") == 3
    mean = small.train["nclaims"].sum() / small.train["expo"].sum()
    flat = deviance(small.train, [mean] * len(small.train))
    assert steps["gain"].sum() == pytest.approx(flat - model["train_deviance"])
    default = table(results, "settings").filter(max_splits=4, learning_rate=0.1)
    assert default["test_deviance"].item() == pytest.approx(model["test_deviance"])
