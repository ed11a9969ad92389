import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.studies import lin
from fairprice_r.studies.lin import data as lin_data
from fairprice_r.studies.lin import gbm as lin_gbm
from fairprice_r.studies.lin import simulation as lin_simulation
from tests.support import fairprice_without_r, rscript, worst_gap

pytestmark = [pytest.mark.r, pytest.mark.real_data]
IN_R = json.loads((Path(__file__).parent / "lin_summary.json").read_text())


@pytest.fixture(scope="module")
def study():
    return lin.run(quick=True)


@pytest.fixture(scope="module")
def data():
    return lin_data.split()


def test_every_price_from_the_saved_tariff_without_r_is_rs(study, tmp_path):
    """R refits at the study's smoothing parameters, which the next test holds to R's search."""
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
    theirs = rscript(
        (Path(__file__).parent / "lin.R").read_text(),
        policies=data,
        aware_smoothing=study.tariffs["gam"].summary().table("smoothing"),
        blind_smoothing=study.tariffs["gam"].summary("unaware").table("smoothing"),
    )
    assert worst_gap(pl.read_parquet(out).select(names), theirs.select(names)) < 1e-8


def test_fit_is_the_reference_fit(study):
    aware, blind = map(study.tariffs["gam"].summary, ("best_estimate", "unaware"))
    for ours, theirs in ((aware, IN_R["final"]), (blind, IN_R["without_gender"])):
        assert dict(ours.table("smoothing").rows()) == pytest.approx(theirs["sp"], rel=1e-6)
        assert ours.statistics["score"] == pytest.approx(theirs["gcv"], rel=1e-9)
    assert (aware.statistics["rank"], aware.statistics["coefficients"]) == (63, 64)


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


def test_page_draws_every_chart_and_says_what_was_cut(study, tmp_path):
    study.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img ") == 15
    assert page.lower().count("cut by fairprice reproduce --quick") == 5
    assert set(study.table("simulation_claims")["verdict"]) == {"too few"}


def test_gams_dependence_follows_its_age_curves(study):
    """With a log link, the two differ by one factor for each gender."""
    ratio = study.table("dependence_gam")["price"] / study.table("age_curves")["relativity"]
    for own in ratio.to_numpy().reshape(2, 58):
        assert own == pytest.approx(own[0], rel=1e-9)


def test_concentration_is_equation_2_34(study, data):
    price = study.tariffs["gam"].price(data.test, "best_estimate").to_series()
    claims = data.test["Numtppd"]
    curve = study.table("concentration").filter(premium="GAM best_estimate")
    theirs = [
        claims.filter(price <= price.quantile(q)).sum() / claims.sum() for q in curve["share"]
    ]
    assert curve["claims"].to_list() == pytest.approx(theirs, abs=2 / claims.sum())


def test_groups_average_to_the_overall_r_squared(study):
    groups = study.table("grouped_gam").partition_by("pair")
    means = [np.average(own["r_squared"], weights=own["weight"]) for own in groups]
    assert means == pytest.approx(study.table("premiums")["ours"].tail(3).to_list(), rel=1e-9)
    assert [len(own) for own in groups] == [400] * 3


def test_simulations_price_as_a_tariff_does(data):
    small = lin_data.Split(data.train.head(3000), data.test.head(300))
    tariffs = lin_gbm.published(small.train).price(small.test)
    assert worst_gap(lin_gbm.refitted(small), tariffs) < 1e-9


def test_a_redrawn_split_deals_every_policy_once():
    rows = pl.DataFrame({"id": range(100)})
    one, other = (lin_simulation.redrawn(lin_data.Split(rows[:80], rows[80:]), s) for s in (1, 2))
    assert len(one.train) == 80
    assert pl.concat([one.train, one.test]).sort("id").equals(rows)
    assert not one.test.equals(other.test)


@pytest.mark.parametrize(("wins", "verdict"), [(8, "holds"), (7, "mixed"), (2, "fails")])
def test_verdicts_count_paired_simulations(study, wins, verdict):
    lines = study.table("simulations").filter(run=1).drop("run")
    step = (pl.col("model") == "GBM") * pl.when(pl.col("run") < wins).then(-0.1).otherwise(0.1)
    runs = lines.join(pl.DataFrame({"run": range(10)}), how="cross")
    table = lin_simulation.verdicts(runs.with_columns(value=pl.col("run") + step))
    assert table.row(0)[1:] == (verdict, f"{wins} of 10")


def test_merging_the_young_costs_more_than_merging_the_old(study):
    for own in study.table("merged_ages").partition_by("model"):
        none, old, young = own["test_deviance"]
        assert young - none > 10 * abs(old - none) > 0
