import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import fairprice_r as fp
from tests.support import ROOT, fairprice_without_r, policies, without_r, worst_gap

SAVED = ROOT / "tests/tariff/formats"
TARIFF, NEW = SAVED / "v1-gam.tariff", SAVED / "policies.csv"
FORMULA = "Claims ~ Gender + Type + s(Age, k=4)"
FLAGS = ["--formula", FORMULA, "--exposure", "Years", "--protected", "Gender"]


def files():
    return sorted(path.name for path in Path().iterdir())


def test_help_imports_nothing_heavy():
    code = (
        "from fairprice_r.cli import main; main(['--help'], standalone_mode=False)\n"
        "print(sorted({'numpy', 'polars', 'sklearn', 'pydantic'} & set(sys.modules)))"
    )
    assert without_r(code).stdout.endswith("[]\n")


@pytest.mark.r
def test_demo_finds_the_planted_truth(run):
    result = json.loads(run("demo", "--out", "d", "--json").stdout)
    sports = result["relativities"][2]
    # Bayes' rule on the generator's shares gives the unaware price's true relativity, 1.28.
    assert sports["unaware"] == pytest.approx(1.28, abs=0.07)
    assert sports["discrimination_free"] == pytest.approx(1, abs=0.07)
    assert run("fit", "d/portfolio.csv", "--spec", "d/spec.toml", "--out", "t").exit_code == 0
    assert run("price", "t", "d/quotes.csv", "--out", "p.csv").exit_code == 0
    assert Path("p.csv").read_text() == Path("d/prices.csv").read_text()


@pytest.mark.r
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_are_shorthand_for_a_spec(run, encoding):
    policies().write_csv("data.csv")
    spec = (
        f'formula = "{FORMULA}"\r\nexposure = "Years"\r\nprotected = "Gender"\r\nmix = "rows"\r\n'
    )
    Path("spec.toml").write_bytes((spec + '[params]\r\nmethod = "REML"\r\n').encode(encoding))
    more = ["--param", "gamma=1.5", "--balance", "tilt"]
    by_flags = run(
        "fit", "data.csv", *FLAGS, "--param", "method=REML", "--mix", "rows", *more, "--out", "a"
    )
    assert run("fit", "data.csv", "--spec", "spec.toml", *more, "--out", "b").exit_code == 0
    assert Path("a").read_bytes() == Path("b").read_bytes()
    assert all(word in by_flags.stdout for word in ("bias", "Female", "discrimination_free"))
    assert "Fitting" in by_flags.stderr


@pytest.mark.r
@pytest.mark.real_data
def test_datasets_lists_a_real_portfolios_columns(run):
    assert "Exppdays" in run("datasets", "pg15training").stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "in.csv", "--out", "t"], "--formula or --r-call"),
        (["fit", "absent.csv", *FLAGS, "--out", "t"], "absent.csv"),
        (["fit", "in.csv", *FLAGS, "--out", "in.csv"], "in.csv"),
        (["fit", "in.csv", *FLAGS, "--out", "no/folder/t"], "folder"),
        (["fit", "in.csv", *FLAGS, "--param", "REML", "--out", "t"], "KEY=VALUE"),
        (["fit", "in.csv", "--spec", "in.csv", "--out", "t"], "not valid TOML"),
        pytest.param(
            ["fit", "cas:pg15trainin", *FLAGS, "--out", "t"], "pg15training", marks=pytest.mark.r
        ),
        (["price", "in.csv", "in.csv", "--out", "p.csv"], "not a tariff"),
        (["price", TARIFF, "in.csv", "--out", "p.docx"], "docx"),
        (["price", TARIFF, "in.csv", "--out", "p.csv", "--rejects", "p.csv"], "must differ"),
        (["price", TARIFF, "in.csv", "--out", "p.csv", "--premium", "unawar"], "mean unaware"),
        (["price", TARIFF, "in.csv", "--out", "p.csv", "--keep", "Id"], "Id"),
        (["show", "absent"], "Cannot read the tariff"),
        (["demo", "--out", "in.csv"], "must be a folder"),
        (["demo", "--out", "."], "new or empty folder"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(run, words, message):
    shutil.copy(NEW, "in.csv")
    result = run(*words)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert files() == ["in.csv"]
    assert Path("in.csv").read_bytes() == NEW.read_bytes()


def test_a_fit_that_asks_for_r_without_r_says_what_to_install(tmp_path):
    policies().write_csv(tmp_path / "in.csv")
    flags = [*FLAGS, "--param", "engine=r", "--out", tmp_path / "t"]
    done = fairprice_without_r("fit", tmp_path / "in.csv", *flags)
    assert done.returncode == 2
    assert "install" in done.stderr.lower()
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "t").exists()
    assert fairprice_without_r("doctor").returncode == 1


def test_without_r_the_demo_uses_the_native_engine(tmp_path):
    done = fairprice_without_r("demo", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("fitted by the native engine") == 1
    assert fp.Tariff.load(tmp_path / "motor.tariff").summary().engine == "python"


def test_price_writes_the_input_then_the_fair_premiums(run):
    assert run("price", TARIFF, NEW, "--out", "p.parquet").exit_code == 0
    new, out = pl.read_csv(NEW), pl.read_parquet("p.parquet")
    assert out.equals(new.hstack(fp.Tariff.load(TARIFF).price(new)))
    assert "named like a premium" in run("price", TARIFF, "p.parquet", "--out", "q.csv").stderr
    asked = run(
        "price", TARIFF, NEW, "--out", "q.csv", "--keep", "Age", "--premium", "best_estimate"
    )
    assert pl.read_csv("q.csv").columns == ["Age", "best_estimate"]
    assert "direct discrimination" in asked.stderr


def test_rejects(run):
    new = pl.read_csv(NEW)
    new.with_columns(new["Type"].clone().scatter(1, "Z")).write_csv("in.csv")
    refused = run("price", TARIFF, "in.csv", "--out", "p.csv")
    assert refused.exit_code == 2
    assert "--rejects FILE" in refused.stderr
    assert files() == ["in.csv"]

    result = run("price", TARIFF, "in.csv", "--out", "p.csv", "--rejects", "r.csv", "--json")
    assert json.loads(result.stdout)["rejected"] == 1
    assert pl.read_csv("r.csv").select("row", "Type").rows() == [(2, "Z")]
    expected = pl.read_csv(TARIFF.with_suffix(".csv"))["unaware"].to_list()
    assert worst_gap(pl.read_csv("p.csv")["unaware"], expected[:1] + expected[2:]) < 1e-12


def test_show(run):
    assert "s(Age):GenderMale" in run("show", TARIFF).stdout
    shown = json.loads(run("show", TARIFF, "--json").stdout)
    assert shown["models"]["best_estimate"]["frequency"]["statistics"]["converged"] is True
    assert shown["versions"]["mgcv"] == "1.8-41"
