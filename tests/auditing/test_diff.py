import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import fairprice_without_r, policies

GLM = {"model": "glm", "params": {"engine": "python"}, "exposure": "Years", "protected": "Gender"}
# A collects 100 + 100 + 100 + 800 = 1,100, and B 110 + 125 + 100 + 600 = 935.
SMALL = pl.DataFrame(
    {
        "Gender": ["F", "F", "M", "M"],
        "Years": [1.0, 0.5, 0.5, 2],
        "Old": [100, 200, 200, 400],
        "New": [110, 250, 200, 300],
    }
)


def small(**settings):
    return fp.diff("Old", "New", SMALL, exposure="Years", protected="Gender", **settings)


@pytest.fixture(scope="module")
def data():
    return policies(3000)


@pytest.fixture(scope="module")
def tariff(data):
    return fp.fit_spec(data, GLM | {"formula": "Claims ~ Gender + Type + Age + factor(Doors)"})


@pytest.fixture
def files(run, data, tariff):
    tariff.save("t.tariff")
    current = 1.1 * tariff.price(data, "unaware").to_series()
    ids = pl.Series([f"{row:05}" for row in range(1, len(data) + 1)])
    data.with_columns(Current=current, Policy=ids).write_csv("d.csv")


def test_the_figures_are_those_worked_out_by_hand():
    report = small()
    as_priced, same_total = report.table("figures").to_dicts()
    expected = {
        "mean_a": 275,
        "mean_b": 233.75,
        "mean_change": -0.15,
        "mean_absolute_change": (0.1 + 0.125 + 0.5) / 4,
        "largest_change": 0.25,
        "largest_rise": 0.25,
        "largest_fall": 0.25,
        "group_change": 2 / 9,
        "pay_more": 0.375,
        "pay_less": 0.5,
    }
    assert as_priced == pytest.approx(expected | {"basis": "as priced"})
    assert same_total["mean_change"] == 0
    assert same_total["largest_rise"] == pytest.approx(1.25 / 0.85 - 1)
    groups = report.table("groups")
    assert groups["relative"].to_list() == pytest.approx([0.175, -2 / 9])
    assert groups["at_same_total"].to_list() == pytest.approx([1.175 / 0.85 - 1, 7 / 9 / 0.85 - 1])
    assert report.table("rises")["row", "relative"].rows() == [(2, 0.25), (1, 0.1)]
    assert report.table("falls")["row", "change"].rows() == [(4, -100)]
    bands = report.table("distribution").filter(pl.col("share") > 0, basis="as priced")
    assert dict(bands["change", "share"].rows()) == {
        "up 20% to 50%": 0.125,
        "up 5% to 10%": 0.25,
        "within 1%": 0.125,
        "down 20% to 50%": 0.5,
    }


@pytest.mark.parametrize(
    ("met", "not_met"),
    [
        ("mean_change > 14%", "mean_change > 15%"),
        ("mean_absolute_change > 0.18", "mean_absolute_change > 0.19"),
        ("largest_change > 24%", "largest_change > 25%"),
        ("largest_fall > 24%", "largest_rise > 25%"),
        ("group_change > 22%", "group_change > 23%"),
        ("share_over(10%) > 62%", "share_over(10%) > 62.5%"),
        ("share_up(9%) > 37%", "share_up(10%) > 13%"),
        ("share_down(0.2) > 49%", "share_down(25%) > 0"),
    ],
)
def test_a_condition_is_met_only_past_its_limit(met, not_met):
    (failure,) = small(fail_if=[met, not_met]).failures
    assert failure.startswith(met)


def test_a_mere_loading_changes_nothing_at_the_same_total():
    loaded = SMALL.with_columns(New=pl.col("Old") * 1.1)
    assert fp.diff("Old", "New", loaded, fail_if="changed").failures == ["changed"]
    assert fp.diff("Old", "New", loaded, fail_if="changed", same_total=True).failures == []


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"fail_if": "share_over > 5%"}, r"share_over\(10%\) > 5%"),
        ({"fail_if": "mean_change < -1%"}, "takes >"),
        ({"fail_if": "largest > 1%"}, "no figure 'largest'"),
        ({"fail_if": "group_change > 1%"}, "needs the groups"),
        ({"fail_if": "mean_change > 1%", "same_total": True}, "would always pass"),
        ({"premium_b": "unaware"}, "B is no tariff"),
        ({"for_exposure": True}, "needs the exposure"),
        ({"by": "Area"}, "lacks a column"),
        ({"top": -1}, "0 or more"),
    ],
)
def test_bad_settings_are_refused(settings, said):
    with pytest.raises(fp.InputError, match=said):
        fp.diff("Old", "New", SMALL, **settings)


def test_two_premiums_agree_with_the_prices_and_claims(data, tariff):
    names = ["best_estimate", "discrimination_free"]
    report = fp.diff(tariff, tariff, data.to_pandas(), premium_a=names[0], premium_b=names[1])
    priced = data.hstack(tariff.price(data, names))
    a, b = (pl.col(name).dot("Years") for name in names)
    for key, column in [("groups", "Gender"), ("by_Type", "Type"), ("by_Doors", "Doors")]:
        expected = priced.group_by(column).agg(relative=b / a - 1).sort(column)
        assert report.table(key)["level"].to_list() == list(map(str, expected[column]))
        assert np.allclose(report.table(key)["relative"], expected["relative"], atol=1e-12)
    assert report.table("by_Age")["policies"].sum() == len(data)
    lift = report.table("double_lift")
    for column in ("actual", "a", "b"):
        assert lift[column].dot(lift["years"]) == pytest.approx(data["Claims"].sum())
    assert (lift["b"] / lift["a"]).is_sorted()
    assert "double_lift" not in fp.diff(tariff, "Cost", data.drop("Claims", "Years")).tables


def test_bad_rows_are_refused_or_listed_and_gaps_get_a_level(data, tariff):
    broken = data.head(100).with_columns(Current=0.5)
    broken[3, "Type"], broken[5, "Current"], broken[7, "Years"] = "Z", None, 0
    broken[9, "Gender"], broken[11, "Claims"] = None, None
    with pytest.raises(fp.InputError, match=r"(?s)row 4.*row 6.*row 8.*rejects"):
        fp.diff(tariff, "Current", broken)
    with pytest.warns(fp.FairpriceWarning) as warned:
        report = fp.diff(tariff, "Current", broken, rejects=True)
    assert ["3 rows of 100" in str(w.message) for w in warned] == [True, False]
    assert "1 row whose Claims" in str(warned[1].message)
    assert report.table("rejects")["row"].to_list() == [4, 6, 8]
    assert report.table("groups")["policies"].sum() == 97
    assert report.table("groups").row(-1)[:2] == ("(missing)", 1)
    top = report.table("rises").row(0, named=True)
    assert top["Age"] == broken["Age"][top["row"] - 1]


def test_prices_for_the_exposure_are_made_annual_or_warned_of(data, tariff):
    annual = tariff.price(data, "unaware").to_series()
    written = data.with_columns(Written=annual * pl.col("Years"))
    with pytest.warns(fp.FairpriceWarning, match="rises with the exposure"):
        fp.diff(tariff, "Written", written)
    assert not fp.diff(tariff, "Written", written, for_exposure=True, fail_if="changed").failures

    def expected_claims(frame):
        return tariff.price(frame, "unaware").to_series() * frame["Years"]

    assert not fp.diff(tariff, expected_claims, data, fail_if="changed").failures


def test_the_command_prints_saves_and_fails_a_pipeline(run, files):
    done = run("diff", "t.tariff", "Current", "d.csv", "--by", "Region", "--keep", "Policy")
    assert done.exit_code == 0
    assert "It rises by 10.0%" in done.stdout
    assert "By Region" in done.stdout
    assert "00001" in done.stdout

    rule = ("--fail-if", "largest_rise > 5%")
    done = fairprice_without_r("diff", "t.tariff", "Current", "d.csv", "--json", *rule)
    assert done.returncode == 1
    assert json.loads(done.stdout)["failures"] == ["largest_rise > 5% (it is 10%)"]
    done = run("diff", "Current", "Cost", "d.csv", "--claims", "Poisson", "--out", "d.json")
    assert "double_lift" in json.loads(Path("d.json").read_text())["tables"]


def test_a_name_that_is_a_file_and_a_column_must_be_settled(run, files):
    shutil.copy("t.tariff", "Current")
    done = run("diff", "Current", "t.tariff", "d.csv")
    assert done.exit_code == 2
    assert "./Current for the tariff, or column:Current" in done.stderr
    done = run("diff", "./Current", "column:Current", "d.csv")
    assert "It rises by 10.0%" in done.stdout
    assert "Did you mean Current?" in run("diff", "t.tariff", "Curent", "d.csv").stderr
    assert "--premium-a" in run("diff", "t.tariff", "t.tariff", "d.csv").stderr


def test_a_date_beside_a_mover_goes_into_json_as_text():
    report = fp.diff("Old", "New", SMALL.with_columns(Start=pl.date(2024, 1, 31)), keep="Start")
    assert report.to_dict()["tables"]["rises"][0]["Start"] == "2024-01-31"


def test_the_page_keeps_text_as_text(tmp_path):
    hostile = SMALL.with_columns(pl.col("Gender").replace("F", "<script>$x"), row=pl.lit("<i>"))
    fp.diff("Old", "New", hostile, protected="Gender", keep="row").save(tmp_path / "d.html")
    html = (tmp_path / "d.html").read_text(encoding="utf-8")
    assert "<script>" not in html
    assert "<i>" not in html
    assert html.count("<img") == 2
