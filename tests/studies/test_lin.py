import json
from pathlib import Path

import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.studies import lin
from tests.support import fairprice_without_r, rscript, worst_gap

pytestmark = [pytest.mark.r, pytest.mark.real_data, pytest.mark.xdist_group("lin")]
IN_R = json.loads((Path(__file__).parent / "lin_summary.json").read_text())


@pytest.fixture(scope="module")
def study():
    return lin.run(quick=True)


def test_every_price_from_the_saved_tariff_without_r_is_rs(study, tmp_path):
    data = fp.load_dataset("pg15training")
    study.save(tmp_path)
    data.write_parquet(tmp_path / "data.parquet")
    names = ["best_estimate", "unaware", "discrimination_free"]
    flags = [word for name in names for word in ("--premium", name)]
    out = tmp_path / "out.parquet"
    done = fairprice_without_r(
        "price", tmp_path / "gam.tariff", tmp_path / "data.parquet", "--out", out, *flags
    )
    assert done.returncode == 0, done.stderr
    theirs = rscript((Path(__file__).parent / "lin.R").read_text(), policies=data)
    assert worst_gap(pl.read_parquet(out).select(names), theirs.select(names)) < 1e-8


def test_fit_is_the_reference_fit(study):
    summary = study.tariffs["gam"].summary()
    assert dict(summary.table("smoothing").rows()) == pytest.approx(IN_R["final"]["sp"], rel=1e-6)
    assert summary.statistics["score"] == pytest.approx(IN_R["final"]["gcv"], rel=1e-9)
    assert (summary.statistics["rank"], summary.statistics["coefficients"]) == (63, 64)


def test_figures_and_verdicts(study):
    table = study.table("premiums")
    ours = dict(table.select("figure", "ours").rows())
    for name in ("best_estimate", "unaware", "discrimination_free"):
        assert ours[f"Test deviance, {name}"] == pytest.approx(
            IN_R[name]["deviance_test"], rel=1e-9
        )
        assert ours[f"Test RMSE, {name}"] == pytest.approx(IN_R[name]["rmse_test"], rel=1e-9)
    assert table["ours"].tail(3).round(5).to_list() == [0.90357, 0.90239, 0.99880]
    verdicts = [verdict.split(":")[0] for verdict in table["verdict"]]
    assert verdicts == ["agrees"] * 8 + ["differs", "differs", "agrees", "differs"]


def test_boosting_beats_the_gam(study):
    table = study.table("gam_and_gbm")
    gam, *boosted = table["best_estimate"]
    assert gam == pytest.approx(IN_R["best_estimate"]["deviance_test"])
    assert len(boosted) == 2
    assert max(boosted) < gam
    assert study.table("gbm_settings")["chosen"].sum() == 1
