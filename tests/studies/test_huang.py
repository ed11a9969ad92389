import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import fairprice_r as fp
from fairprice_r.cli import main
from fairprice_r.r import bridge
from fairprice_r.studies import huang
from fairprice_r.studies.huang import data as huang_data
from fairprice_r.studies.huang import glm as huang_glm
from tests.support import rscript, worst_gap

HERE = Path(__file__).parent
IN_R = json.loads((HERE / "huang_summary.json").read_text())


def reproduce(*words):
    return CliRunner().invoke(main, ["reproduce", *map(str, words)], catch_exceptions=False)


def table(results, key):
    return pl.DataFrame(results["tables"][key])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("huang")
    done = reproduce("huang", "--quick", "--json", "--out", folder)
    assert done.exit_code == 0, done.output
    assert "Warning" not in done.stderr
    return json.loads(done.stdout), pl.read_parquet(folder / "policies.parquet")


@pytest.mark.r
@pytest.mark.real_data
class TestOnTheRealData:
    def test_ten_means_match_to_every_printed_digit(self, study):
        means = table(study[0], "glm_means")
        assert means["verdict"].to_list() == ["matches"] * 10
        theirs = [model[key] for key in ("male_mean", "female_mean") for model in IN_R.values()]
        assert worst_gap(means["ours"], theirs) < 1e-10

    def test_ratio_rmse_and_gini(self, study):
        ours, theirs = table(study[0], "glm_measures"), pl.DataFrame(list(IN_R.values()))
        assert ours["premium"].to_list() == list(IN_R)
        assert worst_gap(ours["male_over_female"], theirs["disparate_impact_ratio"]) < 1e-10
        assert worst_gap(ours["rmse"], theirs["rmse"]) < 1e-10
        # The paper's index takes tied premiums one by one, and ours as one step.
        assert worst_gap(ours["gini"], theirs["normalised_gini"]) < 1e-7

    def test_every_policy_is_as_in_plain_r(self, study):
        data = fp.load_dataset("pg15training").drop("PolNum", "CalYear", "SubGroup2")
        theirs = rscript((HERE / "huang.R").read_text(), policies=data)
        assert study[1]["row"].to_list() == list(range(22, 100_022))
        for name in theirs.columns:
            assert worst_gap(study[1][name], theirs[name]) < 1e-8, name

    def test_it_says_which_remover_ran_and_what_was_cut(self, study):
        remover = "fairmodels" if bridge.package_version("fairmodels") else "fairprice-r"
        assert f"Remover: {remover} " in study[0]["lead"]
        assert "Cut by fairprice reproduce --quick" in study[0]["lead"]
        assert "a twentieth of its trees" in study[0]["lead"]
        assert "engines" not in study[0]["tables"]

    @pytest.mark.parametrize("method", ["glm", "xgboost"])
    def test_the_charts_tables_follow_from_the_policies(self, study, method):
        raw = fp.load_dataset("pg15training").slice(21).select("Age", "Exppdays", "Indtppd")
        policies, mu, mdp = study[1].hstack(raw), f"{method}_MU", f"{method}_MDP"
        for who, gender in (("women", "Female"), ("men", "Male")):
            own = policies.filter(Gender=gender)
            young = own.filter(pl.col("Age") <= 22)
            shift = (
                table(study[0], f"{method}_shifts_{who}").filter(premium="MDP").row(0, named=True)
            )
            assert shift["level"] == "18 to 22"
            assert shift["relative"] == pytest.approx(young[mdp].mean() / young[mu].mean() - 1)
            lift = table(study[0], f"{method}_lift_{who}")
            first, second = lift.partition_by("premium")
            assert first["actual"].dot(first["weight"]) == pytest.approx(own["Indtppd"].sum())
            assert (first["expected"] / second["expected"]).is_sorted()
            assert first["weight"].to_list() == pytest.approx(
                [own["Exppdays"].sum() / 365 / 8] * 8, rel=0.1
            )

    def test_the_boosted_premiums_share_one_total_and_the_papers_order(self, study):
        totals = study[1].select(pl.col("^xgboost_.*$").sum()).row(0)
        assert totals == pytest.approx([study[1]["glm_MU"].sum()] * 5)
        ratio = dict(table(study[0], "xgboost_measures")["premium", "male_over_female"].rows())
        assert ratio["M0"] > ratio["MDP"] > ratio["MCDP"] > max(ratio["MU"], ratio["MC"])
        assert table(study[0], "xgboost_means")["published"][0] == 131.01

    def test_the_proxy_is_as_good_as_ten_coins_can_be(self, study):
        """With k coins pointing to a woman, Bayes multiplies the odds by 1.5^(2k - 10)."""
        women = (study[1]["Gender"] == "Female").mean()
        odds = study[1]["Proxy"] / (1 - study[1]["Proxy"]) / (women / (1 - women))
        coins = (np.log(odds.to_numpy()) / np.log(1.5) + 10) / 2
        assert np.abs(coins - coins.round()).max() < 0.25
        assert set(coins.round()) == set(range(11))

    def test_proxy_and_statsmodels_on_part_of_the_rows(self, monkeypatch):
        data = huang_data.prepare("python")
        part = replace(data, policies=data.policies[::10], repaired=data.repaired[::10])
        monkeypatch.setattr(huang, "prepare", lambda: part)
        monkeypatch.setitem(sys.modules, "xgboost", None)
        result = huang.run(proxy=True)
        assert "left out, as xgboost is not installed" in result.introduction
        # The whole gap is R's stopping rule: R is as far from its own fit run to the end.
        ended = huang_glm.premiums(part, tolerance=1e-14)
        own = [worst_gap(ended[name], result.policies[f"glm_{name}"]) for name in IN_R]
        assert worst_gap(result.table("engines")["largest_relative_gap"], own) < 0.01
        ratios = result.table("glm_proxy").rows_by_key("premium", named=True, unique=True)
        moved = {n: r["male_over_female"] - r["ratio_without_proxy"] for n, r in ratios.items()}
        # Only MU lets the proxy stand in for gender. MC moves too, but by the sampling error of
        # the proxy's coefficient, which has no known size or sign.
        assert moved["MU"] > 2 * max(abs(moved[name]) for name in ("M0", "MDP", "MCDP"))


def test_an_option_that_a_study_lacks_is_refused(tmp_path):
    done = reproduce("lin", "--proxy", "--out", tmp_path / "lin")
    assert done.exit_code == 2
    assert "The lin study has no option --proxy, only --quick" in done.stderr
    assert not (tmp_path / "lin").exists()
