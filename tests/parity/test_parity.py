import json
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import fairprice_r as fp
from fairprice_r.cli import main
from fairprice_r.r.rscript import package_folder
from tests.support import policies

pytestmark = pytest.mark.r
DATA = policies(800)
SPEC = {
    "formula": "Claims ~ Gender + Type + log(Power) + s(Age, bs='cr', by=Gender, k=4)",
    "exposure": "Years",
    "protected": "Gender",
}
GLM = SPEC | {"formula": "Claims ~ Gender * Type + poly(Age, 2) + Power", "model": "glm"}
IN_R = ["data", "bridge", "design", "coefficients", "premiums", "metrics"]
NATIVE = [f"native {stage}" for stage in IN_R[2:]]
OF_A_GLM = [*IN_R, *NATIVE, "statsmodels premiums"]


def passed(result):
    assert result.passed, (result.stages, result.worst_rows)
    return result.stages.filter(status="passed")["stage"].to_list()


def test_gam_through_both_engines():
    assert passed(fp.parity.check_spec(DATA, SPEC)) == [*IN_R, *NATIVE, "native search"]


@pytest.mark.parametrize(
    ("response", "params"),
    [
        ("Claims", {"method": "REML"}),
        ("Claims", {"method": "REML", "family": "poisson", "select": True}),
        ("Claims", {"family": "nb", "theta": 2}),
        ("Amount", {"family": "tweedie"}),
        ("Amount", {"family": "tweedie", "power": 1.5, "method": "REML"}),
        ("Cost", {"family": "gamma", "method": "REML"}),
    ],
)
def test_every_family_and_method(response, params):
    spec = SPEC | {"formula": f"{response} ~ Gender + s(Age, k=4)", "params": params}
    assert passed(fp.parity.check_spec(DATA, spec)) == [*IN_R, *NATIVE, "native search"]


def test_the_native_engine_is_set_against_r_on_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    spec = SPEC | {"formula": "Claims ~ Gender + s(Age, bs='cs')", "params": {"engine": "python"}}
    assert passed(fp.parity.check_spec(DATA, spec)) == ["data", *NATIVE, "native search"]


def test_a_term_that_the_native_engine_lacks_is_not_checked():
    portfolio = fp.Portfolio(DATA, exposure="Years", protected=["Gender", "Garage"])
    model = fp.GAM(
        "Claims ~ Gender + Garage + t2(Age, Power, k=3) + s(Region, bs='re')", family="nb"
    )
    result = fp.parity.check(portfolio, model, mix="equal", balance="tilt")
    assert passed(result) == IN_R
    assert result.stages.row(-1)[:2] == ("native engine", "not checked")


def test_every_setting_of_a_spec_with_awkward_names():
    odd = '"); stop("é\\\n'
    data = DATA.with_columns(pl.col("Region").replace({"R1": odd + "x"})).rename(
        {"Age": "if", "Power": "kW é"}
    )
    spec = GLM | {
        "formula": "Claims ~ Gender + Band + `kW é` + Region + factor(Doors) + Type",
        "params": {"family": "poisson"},
        "severity_formula": "Amount ~ Gender + `kW é`",
        "columns": {
            "Band": {"source": "if", "bands": [18, 30, 50, float("inf")], "closed": "left"},
            "kW é": {"cap": 150, "log": True},
            "Region": {"merge": {"R2": "R3"}, "reference": "R5"},
        },
        "relativities": {"Garage": {"TRUE": 0.9, "FALSE": 1}, "Season": "1 + Month / 50"},
        "filter": "Region != 'R6' & `if` < 75",
        "split": {"test": 0.2},
        "balance": "uniform",
        "total": 1e6,
        "eliminate": 0.2,
    }
    with pytest.warns(fp.FairpriceWarning, match="Claims with no amount"):
        result = fp.parity.check_spec(
            data.with_columns(data["Amount"].clone().scatter(range(20), None)), spec
        )
    assert passed(result) == OF_A_GLM


@pytest.mark.parametrize(
    "settings",
    [
        {"severity_formula": "Paid ~ Gender + Power", "severity_weights": "equal"},
        {"formula": "Paid ~ Gender + Type", "params": {"family": "tweedie", "power": 1.5}},
    ],
)
def test_table_of_claims(settings):
    data = DATA.with_row_index("Id")
    claims = data[[i for i, n in enumerate(data["Claims"]) for _ in range(n)]]
    claims = claims.select("Id", Paid=pl.col("Amount") / (1 + pl.int_range(pl.len()) % 3))
    spec = GLM | {"policy_id": "Id", "claim_cap": 2000} | settings
    assert passed(fp.parity.check_spec(data, spec, claims=claims)) == OF_A_GLM


def test_repair_is_passed_only_against_fairmodels():
    spec = GLM | {"formula": "Claims ~ Gender + Power + Band", "repair": ["Power", "Band"]}
    spec |= {"columns": {"Band": {"source": "Age", "bands": list(range(15, 85, 5))}}}
    result = fp.parity.check_spec(DATA, spec | {"repair_lambda": 0.7, "balance": "proportional"})
    assert "premiums" in passed(result)
    expected = "passed" if package_folder("fairmodels") else "not checked"
    assert result.stages.filter(stage="repair")["status"].item() == expected


@pytest.fixture(scope="module")
def tariff():
    return fp.fit_spec(DATA, GLM)


def with_scorer(tariff, change):
    contents = tariff._contents
    model = contents.models["unaware"]
    model = model.replace(parts={"frequency": change(model.parts["frequency"])})
    return fp.Tariff(contents.replace(models=contents.models | {"unaware": model}))


def test_a_changed_coefficient_is_caught(tariff):
    assert passed(fp.parity.check_tariff(tariff, DATA)) == IN_R
    nudged = with_scorer(
        tariff, lambda s: s.replace(coefficients=s.coefficients + 1e-5 * np.eye(6)[1])
    )
    result = fp.parity.check_tariff(nudged, DATA)
    assert result.first_difference == "coefficients"
    assert result.worst_rows["what"].to_list() == ["unaware frequency: TypeB"]


def test_a_swapped_level_is_caught(tariff):
    def swap(scorer):
        intercept, term, *rest = scorer.terms
        basis = term.bases[0].replace(levels=("A", "C", "B"))
        return scorer.replace(terms=(intercept, term.replace(bases=(basis,)), *rest))

    assert fp.parity.check_tariff(with_scorer(tariff, swap), DATA).first_difference == "design"

    contents = tariff._contents
    crossed = [
        f.replace(steps=f.steps.replace(merge={"B": "C", "C": "B"})) if f.name == "Type" else f
        for f in contents.features
    ]
    result = fp.parity.check_tariff(fp.Tariff(contents.replace(features=crossed)), DATA)
    assert result.first_difference == "data"
    row, what, ours, theirs, _ = result.worst_rows.row(0)
    assert (what, theirs, {ours, theirs}) == ("Type", DATA["Type"][row - 1], {"B", "C"})


def test_a_dropped_row_is_caught(monkeypatch):
    result = fp.parity.check_tariff(fp.fit_spec(DATA[1:], GLM), DATA)
    assert result.first_difference == "data"
    assert ("rows that the tariff was fitted on", "799", "800") in result.worst_rows[
        "what", "python", "r"
    ].rows()

    # The same fault inside the product: its filter loses row 8.
    def lossy(condition, frame, setting, as_in_r):
        return pl.int_range(len(frame), eager=True).to_numpy() != 7

    monkeypatch.setattr("fairprice_r.tariff.selection.meets", lossy)
    result = fp.parity.check_spec(DATA, GLM | {"filter": "Age > 0"})
    assert (result.first_difference, result.worst_rows.row(0)[:4]) == (
        "data",
        (8, "the row", "absent", "there"),
    )


def test_a_wrong_mix_is_caught_in_the_premiums(tariff):
    *others, fair = tariff._contents.premiums
    wrong = tariff._contents.replace(premiums=(*others, fair.replace(shares=fair.shares[::-1])))
    result = fp.parity.check_tariff(fp.Tariff(wrong), DATA)
    assert result.first_difference == "premiums"
    assert set(result.worst_rows["what"]) == {"discrimination_free"}


def test_a_worse_score_than_mgcvs_is_caught():
    formula = "Claims ~ Gender + s(Age, bs='cr', k=4)"
    contents = fp.fit_spec(
        DATA, SPEC | {"formula": formula, "params": {"engine": "python"}}
    )._contents
    summaries = {}
    for model, factor in (("best_estimate", 0.99), ("unaware", 1.01)):
        summary = contents.summaries[model]["frequency"]
        statistics = summary.statistics | {"score": factor * summary.statistics["score"]}
        summaries[model] = {"frequency": summary.replace(statistics=statistics)}
    result = fp.parity.check_tariff(fp.Tariff(contents.replace(summaries=summaries)), DATA)
    assert result.first_difference == "native search"
    assert result.worst_rows["what"].to_list() == ["unaware frequency: score"]


def test_a_missing_price_is_a_difference(tariff):
    mine = tariff.price(DATA)["unaware"].scatter(41, None)
    result = fp.parity.check_prices(tariff, DATA.with_columns(mine=mine), "mine", premium="unaware")
    assert result.worst_rows.select("row", "gap").rows() == [(42, np.inf)]


def test_a_level_that_the_tariff_lacks_is_a_difference_and_no_refusal():
    narrow = fp.fit_spec(DATA.filter(pl.col("Type") != "C"), GLM | {"params": {"engine": "python"}})
    result = fp.parity.check_tariff(narrow, DATA)
    assert result.first_difference == "data"
    assert set(result.worst_rows.select("what", "r").rows()) == {("Type", "C")}


def test_command(tariff, tmp_path, monkeypatch):
    def run(*words):
        return CliRunner().invoke(main, ["parity", *words], catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    DATA.write_csv("data.csv")
    flags = [
        "--formula",
        GLM["formula"],
        "--model",
        "glm",
        "--exposure",
        "Years",
        "--protected",
        "Gender",
    ]
    assert run("data.csv", *flags, "--out", ".").exit_code == 2
    done = run("data.csv", *flags, "--out", "job")
    assert (done.exit_code, "agree at every stage" in done.stdout) == (0, True)

    # An R user reruns the folder, and the prices that R gives are checked against the tariff.
    Path("job/results/r-premiums.csv").unlink()
    subprocess.run(["Rscript", "parity.R"], cwd="job", check=True, capture_output=True)
    mine = pl.read_csv("job/results/r-premiums.csv")["unaware"]
    DATA.with_columns(mine=mine, off=mine.clone().scatter(41, mine[41] * 1.0001)).write_csv("p.csv")
    tariff.save("t")
    assert (
        run("p.csv", "--tariff", "t", "--price-column", "mine", "--premium", "unaware").exit_code
        == 0
    )
    failed = run(
        "p.csv", "--tariff", "t", "--price-column", "off", "--premium", "unaware", "--json"
    )
    assert failed.exit_code == 1
    assert [line["row"] for line in json.loads(failed.stdout)["worst_rows"]] == [42]
