import json
import runpy

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import fairprice_r as fp
from fairprice_r.auditing.effects import Tolerance
from fairprice_r.auditing.evidence import Evidence
from fairprice_r.auditing.findings import Findings
from fairprice_r.cli import main
from tests.support import ROOT

DEMO = fp.read_table(ROOT / "data/demo/portfolio.parquet")
TRUE_RATE = runpy.run_path(str(ROOT / "data/demo/generate.py"))["true_rate"]
FORMULA = "Claims ~ Gender + Vehicle + Region + log(Mileage) + s(Age, bs='cr', k=5)"
SPEC = {"formula": FORMULA, "exposure": "Exposure", "protected": "Gender"}
NATIVE = SPEC | {"params": {"engine": "python"}}
SMALL = DEMO.head(5000)


def findings(data, spec=NATIVE, columns=()):
    evidence = Evidence.read(fp.fit_spec(data, spec), data, None, columns)
    return Findings.of(evidence, [*columns] or ["unaware"], Tolerance())


@pytest.fixture(scope="module")
def tariff():
    return fp.fit_spec(SMALL, NATIVE)


def test_the_demos_planted_proxy_is_found():
    report = fp.audit(fp.fit_spec(DEMO, NATIVE), DEMO, fail_if=["direct", "proxy", "ratio>1.25"])
    assert [part.title for part in report.parts] == [
        *("Summary", "Data", "Model", "Accuracy", "Fairness", "Redistribution", "Provenance")
    ]
    direct, proxy, *_ = report.parts[0].statements
    assert (direct.answer, direct.alarm, proxy.alarm) == ("No", False, True)
    assert "mostly through Vehicle" in proxy.detail
    assert report.failures == ["unaware: proxy"]
    assert "its own training rows" in report.lead
    figures = report.table("figures")
    assert figures["proxy"].to_list() == [None, True, False]
    assert figures["direct_effect"].to_list() == pytest.approx([0.5, 0, 0], abs=0.05)

    # The truth: the unaware price is the rate at P(male | Vehicle), and the fair one at P(male).
    blind = TRUE_RATE(DEMO.with_columns(Gender=pl.lit("Female")))
    male = pl.col("Gender") == "Male"
    extra = DEMO.with_columns(extra=0.5 * blind * (male.mean().over("Vehicle") - male.mean()))
    means = extra.group_by("Gender").agg(pl.mean("extra")).sort("Gender")["extra"]
    effect = report.table("effects").filter(premium="unaware").row(0, named=True)
    assert effect["low"] < (means[1] - means[0]) / TRUE_RATE(DEMO).mean() < effect["high"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", ["independent", "boosted", "no effect"])
def test_no_proxy_raises_no_alarm(case, seed):
    random, data, spec = np.random.default_rng(seed), DEMO.head(8000), NATIVE
    rates = TRUE_RATE(data.with_columns(Gender=pl.lit("Male")) if case == "no effect" else data)
    data = data.with_columns(Claims=random.poisson(rates * data["Exposure"]))
    if case != "no effect":
        data = data.with_columns(pl.col("Vehicle").shuffle(seed))
    if case == "boosted":
        spec = SPEC | {"formula": "Claims ~ Gender + Vehicle + Region + Age", "model": "lightgbm"}
    assert not findings(data, spec).figures["proxy"].any()


def test_prices_from_another_system():
    blind = 900 * TRUE_RATE(DEMO.with_columns(Gender=pl.lit("Female")))
    loading = DEMO["Vehicle"].replace_strict({"City": 1.0, "Family": 1.1, "Sports": 1.25})
    men = np.where(DEMO["Gender"] == "Male", 1.08, 1)
    data = DEMO.with_columns(direct=blind * men, proxied=blind * loading, unaware=blind + 40)
    found = findings(data, columns=["direct", "proxied", "unaware"])
    figures = found.figures.head(3)
    assert figures["premium"].to_list() == ["direct", "proxied", "unaware (given)"]
    assert figures["direct"].to_list() == [True, False, False]
    assert figures["proxy"].to_list() == [False, True, False]
    assert figures["direct_effect"][0] == pytest.approx(0.08, abs=0.005)
    assert found.proxy["proxied"].carriers[0].feature == "Vehicle"


def test_it_says_which_rows_it_judges_on(tariff):
    def standing(tariff, data):
        return Evidence.read(tariff, data, None, ())

    split = fp.fit_spec(SMALL, NATIVE | {"split": {"test": 0.2}, "filter": "Age > 20"})
    held = standing(split, SMALL)
    assert held.tested.sum() == split.provenance["test_rows"]
    assert "held out of the fit" in held.standing
    assert "own training rows" in standing(tariff, SMALL.reverse().to_pandas()).standing
    assert "not the table" in standing(tariff, DEMO.tail(5000)).standing


def test_data_without_claims_or_some_groups(tariff):
    data = SMALL.drop("Claims", "Exposure")
    data = data.with_columns(data["Gender"].clone().scatter(range(70), None))
    with pytest.warns(fp.FairpriceWarning, match="leaves out 70 rows whose group is not known"):
        report = fp.audit(tariff, data, premiums=["discrimination_free", "best_estimate"])
    assert "accuracy" not in report.tables
    assert report.table("groups")["policies"].sum() == 4930
    assert [s.alarm for s in report.parts[0].statements] == [False] * 4 + [True] + [False] * 3
    with pytest.raises(fp.InputError, match="gini is not measured"):
        fp.audit(tariff, data.drop_nulls(), fail_if="gini < 0.2")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SMALL.drop("Gender", "Age"), {}, "needs: Gender, Age"),
        (SMALL.filter(Gender="Male"), {}, "two protected groups or more"),
        (SMALL.with_columns(pl.col("Region").replace("Hills", "Alps")), {}, "Alps"),
        (SMALL, {"price_columns": "Age"}, "cannot be a feature"),
        (SMALL, {"price_columns": "Amount"}, "is a price and must be above 0"),
        (SMALL, {"premiums": "corrective"}, "no premium 'corrective'"),
        (SMALL, {"fail_if": "ratio < 0.8"}, "takes > and a limit of 1 or more"),
        (SMALL, {"fail_if": "masp > 5"}, "from 0 to below 1"),
        (SMALL, {"fail_if": "ratio"}, "Put it in quotes"),
        (SMALL, {"fail_if": "proxi"}, "Did you mean proxy"),
    ],
)
def test_refusals(tariff, data, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.audit(tariff, data, **options)


def test_the_command(tariff, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tariff.save("t.tariff")
    SMALL.with_columns(Ours=TRUE_RATE(SMALL)).write_csv("data.csv")

    def run(*words):
        return CliRunner().invoke(main, ["audit", *words])

    done = run("t.tariff", "data.csv", "--out", "a.json", "--json", "--fail-if", "ratio > 1.5")
    assert done.exit_code == 0, done.output
    assert (
        json.loads(done.stdout)["tables"] == json.loads((tmp_path / "a.json").read_text())["tables"]
    )
    flags = ["--formula", FORMULA, "--exposure", "Exposure", "--protected", "Gender"]
    flags += ["--param", "engine=python", "--fail-if", "direct_effect > 10%"]
    done = run("--price-column", "Ours", "data.csv", *flags, "--out", "b.json")
    assert done.exit_code == 1, done.output
    assert "Yes, by an estimated" in done.stdout
    assert "Failed: Ours: direct_effect > 10%" in done.stderr
    judge = ["t.tariff", "data.csv", "--premium", "discrimination_free", "--fail-if", "undecided"]
    assert run(*judge, "--out", "b.json").exit_code == 1
    assert run(*judge, "--out", "b.json", "--tolerance", "proxy=60%").exit_code == 0
    for words in (
        ["data.csv"],
        ["t.tariff", "data.csv", "--mix", "rows"],
        *([*judge, "--tolerance", share] for share in ("2", "some", "ratio=1%")),
    ):
        assert run(*words, "--out", "c.html").exit_code == 2
    assert run("t.tariff", "data.csv", "--out", "c.pdf").exit_code == 2
    assert not list(tmp_path.glob("c.*"))


def test_a_measure_has_one_value_under_one_name_and_the_manual_has_the_pages_answers(tariff):
    data = SMALL.with_columns(Loaded=1.4 * tariff.price(SMALL)["unaware"])
    report = fp.audit(tariff, data, price_columns="Loaded")
    line = report.table("figures").filter(premium="Loaded")
    for name, bounded in (
        ("proxy_discrimination", True),
        ("proxy_discrimination_unbounded", False),
    ):
        measure = fp.metrics.proxy_discrimination(
            data["Loaded"], tariff.by_group(data), bounded=bounded, weights=data["Exposure"]
        )
        assert line[name].item() == pytest.approx(measure["proxy_discrimination"].item())
    assert line["proxy_discrimination"].item() > line["proxy_discrimination_unbounded"].item()

    answers, manual = report.table("answers"), (ROOT / "docs/audit.md").read_text()
    assert all(f"| {answer} | {when} |" in manual for answer, when in answers.rows())
    for statement in report.parts[0].statements[:2]:
        assert statement.answer.split(",")[0] in answers["answer"]
