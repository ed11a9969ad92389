import json
from pathlib import Path

import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.r import bridge
from tests.support import fairprice_without_r, policies

JOB = ("repair", "in.csv", "--protected", "Gender", "--feature", "Power")


@pytest.fixture
def data(run):
    frame = policies(400)
    frame.write_csv("in.csv", separator=";")
    return frame


def test_it_writes_the_table_that_the_function_gives(run, data):
    more = ("--protected", "Garage", "--feature", "Age", "--lambda", 0.5, "--separator", ";")
    done = run(*JOB, *more, "--engine", "python", "--out", "out.parquet", "--json")
    job = {"protected": ["Gender", "Garage"], "features": ["Power", "Age"]}
    assert json.loads(done.stdout) == job | {
        "method": "disparate_impact",
        "out": "out.parquet",
        "rows": 400,
        "lambda": 0.5,
        "engine": "python",
        "version": fp.__version__,
    }
    expected = fp.repair(data, **job, lambda_=0.5, engine="python").data
    assert pl.read_parquet("out.parquet").equals(expected)


@pytest.mark.r
def test_auto_takes_fairmodels_where_it_is_installed_and_says_so(run, data):
    version = bridge.package_version("fairmodels")
    expected = f"fairmodels {version}, in R" if version else f"fairprice-r {fp.__version__}"
    assert f"remover: {expected}" in run(*JOB, "--out", "out.csv").stdout


def test_without_r_auto_runs_ours_and_fairmodels_is_refused(data):
    done = fairprice_without_r(*JOB, "--out", "out.csv")
    assert f"remover: fairprice-r {fp.__version__}, in Python" in done.stdout
    done = fairprice_without_r(*JOB, "--engine", "fairmodels", "--out", "other.csv")
    assert done.returncode == 2
    assert "--engine python" in done.stderr
    assert not Path("other.csv").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--out", "in.csv"), "also an input"),
        (("--out", "out.csv", "--lambda", 2), "from 0 to 1, not 2.0"),
        (("--out", "out.csv", "--feature", "Region"), "levels of Region have none"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, data, words, message):
    done = run(*JOB, *words)
    assert done.exit_code == 2
    assert message in done.stderr
    assert [path.name for path in Path().iterdir()] == ["in.csv"]
