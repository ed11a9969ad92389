"""The command, its page and its conditions, on prices whose gaps are known exactly."""

import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.charts.forest import MOST_GAPS, forest

GAPS = {"Dear": 0.2, "Cheap": -0.1, "Even": 0.01, "Near": 0.045}
TEST = ("disparity", "q.csv", "--price-column", "Price", "--protected", "Group")
CONTROLS = ("--control", "log(Risk)", "--control", "Area")


def quotes():
    """Each row has a twin that differs only in the sign of its noise, so the fit is exact."""
    random = np.random.default_rng(0)
    parts = []
    for insurer, gap in GAPS.items():
        is_b = np.arange(100) < 40
        risk = random.lognormal(0.3 * is_b, 0.4)
        area = random.choice(["1.1", "1.10", "2"], 100)
        price = 500 * risk**0.5 * (1 + gap * is_b) * np.where(area == "1.10", 1.3, 1)
        noise = random.normal(0, 0.1, 100)
        rows = {"Insurer": insurer, "Group": np.where(is_b, "B", "A"), "Risk": risk, "Code": area}
        parts += [pl.DataFrame(rows | {"Price": price * np.exp(s * noise)}) for s in (1, -1)]
    return pl.concat(parts).with_columns(Area="Z" + pl.col("Code"), Paid=0.6 * pl.col("Price"))


@pytest.fixture
def test(run):
    quotes().write_csv("q.csv")
    return lambda *words: run(*TEST, "--reference", "A", "--by", "Insurer", *words)


def gaps_of(done):
    return {row["by"]: np.expm1(row["log_gap"]) for row in json.loads(done.stdout)["gaps"]}


def test_json_lists_each_gap_with_its_verdict(test):
    done = test(*CONTROLS, "--json")
    assert done.exit_code == 0
    assert gaps_of(done) == pytest.approx(GAPS)
    gaps = json.loads(done.stdout)["gaps"]
    assert all(row["group"] == "B" and row["standard_error"] > 0 for row in gaps)
    verdicts = {row["by"]: row["verdict"] for row in gaps}
    assert verdicts == {"Dear": "fail", "Cheap": "fail", "Even": "pass", "Near": "inconclusive"}


def test_one_flag_takes_several_controls_and_codes_keep_their_spelling(test):
    assert gaps_of(test("--control", "log(Risk)", "factor(Code)", "--json")) == pytest.approx(GAPS)


def test_the_answers_are_printed(test):
    printed = test(*CONTROLS).stdout
    assert "where Insurer is Dear? No: fail.\n  After the controls the gap is +20.0%" in printed
    assert "where Insurer is Even? Yes: pass." in printed
    assert "rows in all would settle it. There are 200." in printed
    assert "is no law" in printed


@pytest.mark.parametrize(
    ("rule", "failures"),
    [
        ("fail", {"B in Dear: fail", "B in Cheap: fail"}),
        ("inconclusive", {"B in Near: inconclusive"}),
        (
            "gap > 9%",
            {"B in Dear: gap > 9% (it is +20.00%)", "B in Cheap: gap > 9% (it is -10.00%)"},
        ),
        ("gap > 20%", set()),
        ("poor_overlap", set()),
        ("loss_ratio_gap > 1%", set()),
    ],
)
def test_conditions_set_the_exit_status(test, rule, failures):
    done = test(*CONTROLS, "--claims", "Paid", "--fail-if", rule, "--out", "r.json")
    assert set(json.loads(Path("r.json").read_text())["failures"]) == failures
    assert done.exit_code == bool(failures)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--fail-if", "fial"), "Did you mean fail?"),
        (("--fail-if", "loss_ratio_gap > 1%"), "Give --claims"),
        (("--control", "Rsik"), "Did you mean Risk?"),
        (("--tolerance", "much"), "--tolerance"),
        (("--out", "r.pdf"), "must end in .html"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(test, words, message):
    done = test("--out", "r.html", *words)
    assert done.exit_code == 2
    assert message in done.stderr
    assert not list(Path().glob("r.*"))


def test_a_cell_that_cannot_be_judged_does_not_pass_a_pipeline_in_silence(test):
    quotes().filter((pl.col("Insurer") == "Even") | (pl.col("Group") == "A")).write_csv("q.csv")
    done = test(*CONTROLS, "--fail-if", "fail")
    assert done.exit_code == 0
    assert "add inconclusive to --fail-if" in done.stderr
    done = test(*CONTROLS, "--fail-if", "inconclusive", "--json")
    assert done.exit_code == 1
    assert "No row is in the group B" in json.loads(done.stdout)["tables"]["notes"][0]["note"]


@pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")
def test_the_page_has_a_forest_plot_and_keeps_text_as_text(tmp_path):
    data = quotes().with_columns(pl.col("Insurer").replace("Dear", r"<script>$\x$"))
    settings = {"price_column": "Price", "protected": "Group", "by": ["Insurer", "Area"]}
    fp.disparity(data, control="log(Risk)", **settings).save(tmp_path / "d.html")
    html = (tmp_path / "d.html").read_text(encoding="utf-8")
    assert "Are the 12 gaps" in html
    assert "<script>" not in html
    assert html.count("<img") == 1


def test_the_summary_seldom_names_a_control_for_flags_that_come_by_chance():
    random = np.random.default_rng(0)
    size = 30_000
    is_b = random.random(size) < 0.5
    data = pl.DataFrame(
        {
            "Trial": np.arange(size) % 30,
            "Group": np.where(is_b, "B", "A"),
            "Linked": random.normal(is_b),
            "Unrelated": [f"Z{zone}" for zone in random.integers(20, size=size)],
            "Price": random.lognormal(0.3 * is_b, 0.1),
        }
    )
    settings = {"price_column": "Price", "protected": "Group", "by": "Trial"}
    report = fp.disparity(data, control=["Linked", "Unrelated"], **settings)
    flags = report.table("shifts_by_term").filter(term="Unrelated")["flagged"]
    answer = report.to_dict()["statements"][-1]["answer"]
    named = re.search(r"Unrelated \((\d+) of 30\)", answer)
    assert "Linked (30 of 30)" in answer
    # At a rate of 10%, over 7 of 30 has a chance below 1%.
    assert (int(named[1]) if named else 0) <= 7 < (flags > 0).sum()


def test_a_forest_draws_the_weighted_estimate_under_the_linear_one():
    linear = {"name": "B", "gap": 0.2, "low": 0.1, "high": 0.3, "verdict": "inconclusive"}
    weighted = {"weighted_gap": 0.04, "weighted_low": 0.02, "weighted_high": 0.06}
    [axes] = forest(pl.DataFrame([linear | weighted]), (-0.05, 0.05), "Gap").axes
    ends = [lines.get_segments()[0][:, 0].tolist() for lines in axes.collections]
    assert ends == [[0.1, 0.3], [0.02, 0.06]]


def test_a_forest_of_too_many_gaps_keeps_those_that_fail():
    passing = [(f"P{i}", 0.04, 0.035, 0.045, "pass") for i in range(MOST_GAPS)]
    rows = [*passing, ("Low", -0.2, -0.3, -0.1, "fail"), ("None", None, None, None, "inconclusive")]
    table = pl.DataFrame(rows, schema=["name", "gap", "low", "high", "verdict"], orient="row")
    [axes] = forest(table, (-0.05, 0.05), "Gap").axes
    assert [label.get_text() for label in axes.get_yticklabels()][-2:] == ["Low", "None"]
    assert axes.collections[0].get_segments()[-2][:, 0] == pytest.approx([-0.3, -0.1])
    assert axes.get_title("right") == f"Showing {MOST_GAPS} of {MOST_GAPS + 2} gaps"
