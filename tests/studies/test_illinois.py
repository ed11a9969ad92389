import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

FORMULA = "np.log(combined_premium) ~ minority + np.log(state_risk) + chicago"
REAL = Path(os.environ.get("FAIRPRICE_ILLINOIS", "")).resolve()


@pytest.fixture(scope="module")
def quotes():
    """ProPublica's layout. One insurer adds 30% in minority zip codes, and one adds nothing."""
    random = np.random.default_rng(0)
    count = 400
    minority = random.random(count) < 0.3
    risk = np.exp(random.normal(5 + 0.2 * minority, 0.3))
    chicago = random.random(count) < 0.1 + 0.2 * minority
    zip_codes = pl.DataFrame(
        {
            "zipcode": 60000 + 12 * np.arange(count),
            "chicago": chicago,
            "minority": minority,
            "state_risk": risk,
        }
    )
    fair = 20 * risk**0.5 * 1.2**chicago
    return pl.concat(
        zip_codes.with_columns(
            companies_name=pl.lit(name),
            combined_premium=fair * loading**minority * np.exp(random.normal(0, 0.05, count)),
        )
        for name, loading in {"Even & Co": 1, "Loaded Mut": 1.3}.items()
    )


def tables(done):
    assert done.exit_code == 0, done.output
    return {name: pl.DataFrame(rows) for name, rows in json.loads(done.stdout)["tables"].items()}


def test_each_insurer_gets_statsmodels_figures_and_the_planted_verdict(run, quotes):
    quotes.write_csv("quotes.csv")
    found = tables(run("reproduce", "illinois", "quotes.csv", "--out", "study", "--json"))
    assert found["gaps"]["by", "verdict"].rows() == [("Even & Co", "pass"), ("Loaded Mut", "fail")]
    assert found["shifts"]["flagged"].to_list() == [False, True]
    for row, name in enumerate(found["gaps"]["by"]):
        own = quotes.filter(companies_name=name).to_pandas()
        model = smf.ols(FORMULA, own)
        by_area = model.fit(cov_type="cluster", cov_kwds={"groups": own["zipcode"] // 100})
        expected = {
            ("gaps", "log_gap"): by_area.params,
            ("errors", "classical"): model.fit().bse,
            ("errors", "hc3"): model.fit(cov_type="HC3").bse,
            ("clustered", "standard_error"): by_area.bse,
        }
        for (table, column), values in expected.items():
            assert found[table][column][row] == pytest.approx(values["minority[T.True]"], abs=1e-9)
    page = Path("study/report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3
    assert "the published figures are of other data" in page
    largest = found["published"].filter(figure="Largest gap, in dollars")["ours"].item()
    assert largest == pytest.approx(0.3 * quotes["combined_premium"].mean(), rel=0.1)


def test_it_prints_without_a_folder_zip_codes_or_chicago(run, quotes):
    downstate = quotes.filter(chicago=False).drop("zipcode")
    downstate.cast({"minority": pl.Int8}).write_csv("quotes.csv")
    done = run("reproduce", "illinois", "quotes.csv")
    assert done.exit_code == 0, done.output
    assert "Of 2 insurers, 1 fail" in done.stdout
    assert "rank-deficient" not in done.stderr
    assert list(Path().iterdir()) == [Path("quotes.csv")]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("illinois", "fairprice reproduce illinois il-per-zip.csv"),
        ("illinois short.csv", "this table lacks minority, chicago"),
        ("illinois worded.csv", "minority must be TRUE or FALSE, or 1 or 0, unlike 'some'"),
        ("illinois gappy.csv", "minority is missing"),
        ("abt short.csv --out study", "loads its own data. Leave out short.csv"),
        ("abt", "needs a folder for its results. Give --out"),
    ],
)
def test_refusals(run, quotes, words, message):
    quotes.drop("minority", "chicago").write_csv("short.csv")
    quotes.with_columns(minority=pl.lit("some")).write_csv("worded.csv")
    quotes.with_columns(pl.col("minority").shift()).write_csv("gappy.csv")
    done = run("reproduce", *words.split())
    assert done.exit_code == 2
    assert message in done.stderr


# The file's terms are unclear, so no set-up provides it, and FAIRPRICE_NO_SKIP does not ask for it.
@pytest.mark.skipif(not REAL.is_file(), reason="FAIRPRICE_ILLINOIS does not name il-per-zip.csv")
def test_propublicas_file_gives_the_published_figures(run):
    found = tables(run("reproduce", "illinois", REAL, "--json"))
    assert found["published"]["verdict"].to_list() == ["matches"] * 20
    gaps = found["gaps"]
    assert gaps["verdict"].to_list() == ["fail"] * 34
    assert (gaps["gap"].min(), gaps["gap"].max()) == pytest.approx((0.091, 0.427), abs=5e-4)
    assert found["shifts"]["flagged"].sum() == 16
    assert found["clustering"]["fail"].to_list() == [34, 33]  # As docs/studies.md says.
    allstate = found["shifts"].filter(insurer="Allstate Fire & Cas Ins Co")
    assert allstate["shift", "standard_error"].row(0) == pytest.approx(
        (0.019851, 0.004194), abs=5e-7
    )
