"""The audit where groups are known only as probabilities, against the true groups behind them."""

import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fairprice_r as fp
from benchmarks.calibration.probable_audits import SPEC, portfolio, trial
from fairprice_r.auditing import conditions, summary
from fairprice_r.auditing.effects import Tolerance
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from fairprice_r.data.probabilities import ASSUMPTION

pytestmark = pytest.mark.filterwarnings("ignore::fairprice_r.FairpriceWarning")
PROBABILITY = SPEC["probability"]
DATA = portfolio(6000, seed=1)
IS_B = (pl.col("Truth") == "B").cast(pl.Float64)


@pytest.fixture(scope="module")
def tariff():
    return fp.fit_spec(DATA, SPEC)


@pytest.fixture(scope="module")
def known_tariff():
    return fp.fit_spec(DATA, SPEC | {"probability": {}, "protected": "Truth"})


def findings(tariff, data, *columns):
    return Findings.of(Evidence.read(tariff, data, None, columns), list(columns), Tolerance())


def test_intervals_hold_the_effects_of_the_true_groups(tariff):
    fair, unaware, blind, direct = trial(tariff, portfolio(30_000, seed=2))
    assert all(case["covered"] for case in (fair, unaware, blind, direct))
    assert [case["found"] for case in (fair, unaware, blind, direct)] == [False, True, False, True]


def test_probabilities_of_0_and_1_give_the_page_of_known_groups(known_tariff):
    data = DATA.head(1500)
    known = fp.audit(known_tariff, data, price_columns="Direct")
    certain = data.with_columns(pA=1 - IS_B, pB=IS_B).drop("Truth")
    probable = fp.audit(known_tariff, certain, price_columns="Direct", probability=PROBABILITY)
    assert probable.to_dict()["statements"] == known.to_dict()["statements"]
    assert probable.lead == known.lead
    assert probable.tables.keys() == known.tables.keys()
    for name in known.tables.keys() - {"spec"}:
        assert_frame_equal(probable.table(name), known.table(name), check_exact=True)


def test_a_price_that_reads_the_group_gets_no_weighted_figure(tariff):
    found = findings(tariff, DATA, "Direct")
    figures = found.figures.row(0, named=True)
    assert figures["direct"]
    assert [figures[name] for name in ("ratio", "masp", "proxy_effect")] == [None] * 3

    part = summary.part(found)
    gaps = {row["method"]: row for row in part.sections[1].table.head(3).to_dicts()}
    means = DATA.group_by("Truth").agg(pl.col("Direct").dot("Years") / pl.col("Years").sum())
    means = dict(means.rows())
    truth = means["B"] / means["A"] - 1
    assert gaps["weighted"]["high"] < truth
    assert gaps["linear"]["low"] < truth < gaps["linear"]["high"]
    assert gaps["bounds"]["low"] < truth < gaps["bounds"]["high"]

    read = conditions.CONDITIONS.read
    assert conditions.failures(found, read(["direct", "ratio > 1.04"])) == ["Direct: direct"]
    with pytest.raises(fp.InputError, match="would understate its ratio"):
        conditions.failures(found, read("ratio > 1.04"))


def test_probabilities_that_the_features_settle_give_no_effect(tariff):
    share = pl.when(pl.col("Car") == "Sports").then(0.75).otherwise(0.25)
    found = findings(tariff, DATA.head(2000).with_columns(pA=1 - share, pB=share), "Unaware")
    assert found.effects()["size"].drop_nulls().is_empty()
    for statement in summary.part(found).statements[:2]:
        assert statement.answer == "Undecided"
        assert "vary too little" in statement.detail


def test_the_command_states_the_assumption_and_gives_no_claims_by_group(known_tariff, run):
    known_tariff.save("known.tariff")
    data = DATA.head(1500)
    data.drop("Truth").write_csv("data.csv")
    options = ["--probability", "B=pB", "--out", "audit.json", "--json"]
    result = run("audit", "known.tariff", "data.csv", *options)
    assert result.exit_code == 0, result.output
    report = json.loads(result.stdout)
    assert ASSUMPTION in report["lead"]
    a, b = report["tables"]["groups"]
    assert not {"observed", "best_estimate"} & a.keys()
    price = known_tariff.price(data, "unaware")["unaware"]
    assert b["unaware"] == pytest.approx(np.average(price, weights=data["Years"] * data["pB"]))


def test_a_tariff_with_no_groups_is_set_against_a_benchmark_of_probable_ones():
    data = DATA.head(1500)
    bare = fp.fit_spec(data, SPEC | {"probability": {}})
    report = fp.audit(bare, data, **SPEC)
    assert report.parts[0].statements[0].answer == "No"
    assert report.table("probable_gaps")["premium"][0] == "best_estimate (given)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": PROBABILITY, "premiums": "best_estimate"}, "reads the group directly"),
        ({"probability": {"A": "pA", "C": "pB"}}, "this tariff's groups are A, B"),
        ({"probability": {"A": "pA", "B": "pC"}}, "pC"),
    ],
)
def test_refusals(known_tariff, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.audit(known_tariff, DATA.head(200), **options)


def test_the_summary_and_the_table_give_one_interval_for_the_weighted_gap(tariff):
    report = fp.audit(tariff, DATA.head(400))
    weighted = report.table("probable_gaps").row(0, named=True)
    interval = f"interval of the gap: {weighted['low']:+.1%} to {weighted['high']:+.1%}"
    assert interval in json.dumps(report.to_dict()["statements"])
