"""The limits of docs/limits.md: each is refused before any model is fitted."""

import struct
import zipfile
from pathlib import Path

import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models import LEARNERS, learner_class
from fairprice_r.tariff import archive
from tests.support import policies

FILE = Path(__file__).parent / "formats" / "v1-gam.tariff"
DATA = policies(6000).with_columns(Policy=pl.format("P{}", pl.int_range(6000)))
SPEC = {"formula": "Claims ~ Gender + Type", "exposure": "Years", "protected": "Gender"}
NINE = "(a+b+c+d+e+f+g+h+i)"


def refused(monkeypatch, message, data=DATA, **settings):
    learner = learner_class(settings.get("model", "gam"))
    monkeypatch.setattr(learner, "learn", lambda *_: pytest.fail("A fit was started."))
    with pytest.raises(fp.InputError, match=message):
        fp.fit_spec(data, SPEC | settings)


@pytest.mark.parametrize("model", LEARNERS)
def test_a_policy_number_as_a_factor(model, monkeypatch):
    settings = {"model": model, "formula": "Claims ~ Gender + Policy"}
    refused(monkeypatch, "5,000 coefficients at most.* Policy makes 5,999", **settings)
    refused(monkeypatch, "Policy has 900 in 900 rows", DATA.head(900), **settings)


@pytest.mark.parametrize(
    "terms", ["s(Policy, bs='re')", "s(Age, by=Policy)", "s(Age, bs='ps', k=1e9)"]
)
def test_a_wide_severity_is_refused_before_the_frequency_is_fitted(terms, monkeypatch):
    data = DATA.with_columns(Claims=1, Amount=100.0)
    refused(monkeypatch, "5,000 coeff", data, severity_formula=f"Amount ~ Gender + {terms}")


def test_combinations_of_protected_levels(monkeypatch):
    formula = "Claims ~ Gender + factor(Age) + Region"
    protected = ["Gender", "Age", "Region"]
    refused(monkeypatch, "500 protected groups at most", formula=formula, protected=protected)


def test_a_search_that_is_too_large(monkeypatch):
    grid = {"gamma": list(range(1, 102)), "max_iterations": list(range(1, 101))}
    refused(monkeypatch, "over 10,000 points", tuning={"grid": grid})


@pytest.mark.parametrize(
    ("within", "beyond", "message"),
    [
        ("x" * 19_996, "x" * 19_997, "20,000 characters"),
        ("(" * 49 + "x" + ")" * 49, "(" * 50 + "x" + ")" * 50, "nest 50 deep"),
        ("I(x" + "+x" * 199 + ")", "I(x" + "+x" * 200 + ")", "chain 200 operations"),
        (*("+".join(f"x{i}" for i in range(n)) for n in (1000, 1001)), "1,000 terms"),
        (f"{NINE}^9", f"({NINE}^9)^9", "500,000 pairs"),
        ("poly(x, 20)", "poly(x, 21)", "from 1 to 20"),
        ("s(x, m=10)", "s(x, m=11)", "10 at most"),
    ],
    ids=lambda text: text[:16],
)
def test_formulas(within, beyond, message):
    assert parse_formula(f"N ~ {within}").terms
    with pytest.raises(fp.InputError, match=message):
        parse_formula(f"N ~ {beyond}")


def test_a_tariffs_size_is_judged_before_it_is_unpacked(tmp_path):
    data = bytearray(FILE.read_bytes())
    struct.pack_into("<I", data, data.index(b"PK\x01\x02") + 24, 2**31 + 1)
    (tmp_path / "t").write_bytes(data)
    with pytest.raises(fp.InputError, match=r"^A tariff may unpack to 2,147,483,648 bytes"):
        fp.Tariff.load(tmp_path / "t")


def test_a_packing_whose_size_cannot_be_bounded(tmp_path):
    with zipfile.ZipFile(FILE) as old, zipfile.ZipFile(tmp_path / "t", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name), zipfile.ZIP_BZIP2)
    with pytest.raises(fp.InputError, match="another method"):
        fp.Tariff.load(tmp_path / "t")


def test_a_tariff_that_could_not_be_opened_is_not_saved(tmp_path, monkeypatch):
    tariff = fp.Tariff.load(FILE)
    monkeypatch.setattr(archive, "MOST_BYTES", 1000)
    with pytest.raises(fp.InputError, match="Fit a smaller model"):
        tariff.save(tmp_path / "t")
    assert not list(tmp_path.iterdir())
