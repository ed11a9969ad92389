import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.auditing.alternatives import page

SETTINGS = {"formula": "Claims ~ Car + Town", "protected": "Gender"}
FIT = ["data.csv", "--formula", "Claims ~ Car + Town", "--protected", "Gender", "--model", "glm"]
SEARCH = ["alternatives", *FIT, "--change", "drop", "--tolerance", "5%"]


def portfolio(size=4000):
    """Car stands in for Gender and adds no risk. Town adds much, whatever the gender."""
    random = np.random.default_rng(0)
    male = random.random(size) < 0.5
    town = random.random(size) < 0.5
    return pl.DataFrame(
        {
            "Gender": np.where(male, "M", "F"),
            "Car": np.where(random.random(size) < 0.1 + 0.8 * male, "Sports", "City"),
            "Town": np.where(town, "Yes", "No"),
            "Claims": random.poisson(np.exp(-1 + 0.4 * male + 0.9 * town)),
        }
    )


@pytest.fixture
def run(run):
    portfolio().write_csv("data.csv")
    return run


@pytest.fixture(scope="module")
def found():
    return fp.alternatives(portfolio(), "glm", **SETTINGS, changes="drop", tolerance=0.05)


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_fit_reproduces_the_deviance_of_each_written_spec(run):
    blend = ["--blend", "unaware=80%", "--blend", "discrimination_free=0.2"]
    result = json.loads(run(*SEARCH, *blend, "--out", "d", "--json").stdout)
    assert result["tolerance"] == 0.05
    table = pl.read_csv("d/candidates.csv")
    assert table["name"].to_list() == [row["name"] for row in result["candidates"]]
    assert {f"{name}.toml" for name in table["name"]} < set(names("d"))
    assert table["premium"].to_list() == ["blended"] * 3
    for name, premium, deviance in table.select("name", "premium", "deviance").rows():
        assert run("fit", "data.csv", "--spec", f"d/{name}.toml", "--out", "t").exit_code == 0
        overview = fp.Tariff.load("t").overview().filter(premium=premium)
        assert overview["test_deviance"].item() == pytest.approx(deviance, rel=1e-9)
    assert "data:image/svg+xml" in Path("d/alternatives.html").read_text(encoding="utf-8")


def test_a_pipeline_fails_when_an_alternative_is_found(run):
    done = run(*SEARCH, "--fail-if", "alternative")
    assert done.exit_code == 1
    assert "Yes, drop-Car" in done.stdout
    assert "Failed: alternative: drop-Car" in done.stderr
    assert run(*SEARCH, "--keep", "Car", "--fail-if", "alternative").exit_code == 0


def test_a_second_search_removes_only_the_first_ones_specs(run, found):
    found.save("d")
    shutil.copy("d/drop-Car.toml", "d/mine.toml")
    assert run(*SEARCH, "--keep", "Car", "--out", "d").exit_code == 0
    specs = [name for name in names("d") if name.endswith(".toml")]
    assert specs == ["baseline.toml", "drop-Town.toml", "mine.toml"]

    Path("d/drop-Car.toml").write_text("# Mine.\n")
    with pytest.raises(fp.InputError, match="replaces only its own specs"):
        found.save("d")
    assert Path("d/drop-Car.toml").read_text() == "# Mine.\n"


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--out", "."], "would overwrite files beside data.csv"),
        (["--out", "data.csv"], "must be a folder"),
        (["--tolerance", "small"], "is no share"),
        (["--blend", "unaware=half"], "is no share"),
        (["--tolerance", "5"], "--tolerance is a share"),
        (["--change", "repair"], "--read-group"),
        (["--baseline", "best_estimate"], "another with --baseline"),
        (["--fail-if", "alternativ"], "Did you mean"),
    ],
)
def test_refusals_write_nothing(run, more, message):
    done = run(*SEARCH, "--out", "d", *more)
    assert (done.exit_code, names(".")) == (2, ["data.csv"])
    assert message in done.stderr


@pytest.mark.parametrize(
    ("verdict", "answer"),
    [
        ("alternative", "Yes, drop-Car"),
        ("inconclusive", "None is shown, and some are not ruled out"),
        ("less accurate", "Not among these"),
    ],
)
def test_the_answer_follows_the_held_out_verdict_and_not_the_choice(found, verdict, answer):
    table = found.candidates.with_columns(verdict=pl.Series(["baseline", verdict, "no fairer"]))
    statement = page.parts(replace(found.outcome, candidates=table))[0].statements[0]
    assert (found.chosen, statement.answer) == ("drop-Car", answer)


@pytest.mark.parametrize("verdict", ["less accurate", "inconclusive"])
def test_the_page_names_a_candidate_that_is_costly_only_between_the_groups(found, verdict):
    assert len(found.parts[0].statements) == 2
    verdicts = pl.Series(["baseline", verdict, "less accurate"])
    outcome = replace(found.outcome, candidates=found.candidates.with_columns(verdict=verdicts))
    assert page.parts(outcome)[0].statements[2].answer == "Yes, drop-Car"


def test_the_defaults_tell_of_a_proxy_that_costs_nothing_within_the_groups(run):
    portfolio(20_000).write_csv("data.csv")
    printed = run("alternatives", *FIT, "--out", "d").stdout
    result = run("alternatives", *FIT, "--json").stdout
    dropped = next(row for row in json.loads(result)["candidates"] if row["name"] == "drop-Car")
    assert dropped["verdict"] in ("inconclusive", "less accurate")
    assert dropped["verdict_within_groups"] == "alternative"
    for text in (printed, result, Path("d/alternatives.html").read_text(encoding="utf-8")):
        words = " ".join(text.split())
        assert "about as accurate within the groups?" in words
        assert "Yes, drop-Car" in words
        assert f"so its verdict is {dropped['verdict']}" in words

    data = pl.read_csv("data.csv")
    fair = np.exp(-1 + 0.9 * (data["Town"] == "Yes").to_numpy()) * (1 + np.exp(0.4)) / 2
    errors = {}
    for name in ("baseline", "drop-Car"):
        assert run("fit", "data.csv", "--spec", f"d/{name}.toml", "--out", name).exit_code == 0
        price = fp.Tariff.load(name).price(data, "unaware").to_series().to_numpy()
        errors[name] = np.abs(price / fair - 1).mean()
    assert errors["drop-Car"] < errors["baseline"] / 4


def test_the_chart_puts_each_number_at_its_candidate(found):
    section = found.parts[0].sections[0]
    labels = section.chart(section.table).axes[0].texts
    points = found.candidates.select("disparity", "accuracy_loss").rows()
    assert {label.get_text(): label.xy for label in labels} == {
        str(number): point for number, point in enumerate(points)
    }
