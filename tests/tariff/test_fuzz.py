"""A changed tariff is refused when it is opened, or else works. FUZZ_ROUNDS sets the length."""

import contextlib
import os
import warnings
import zipfile

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import fairprice_r as fp
from fairprice_r.cli import main
from fairprice_r.errors import FairpriceWarning
from fairprice_r.fairness import PREMIUMS
from tests.support import policies
from tests.tariff.mutations import mutant

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "40"))
DATA = policies(600).with_columns(Born=pl.col("Month") + pl.col("Doors"))
NEW = DATA.head(40)
BASE = {"formula": "Claims ~ Gender + Type + Age", "exposure": "Years", "protected": "Gender"}
SPECS = {
    "additive": {
        "formula": "Claims ~ Gender + s(Age, k=4, by=Gender) + s(Month, bs='cc', k=4) + Power",
        "params": {"engine": "bam"},
        "columns": {"Power": {"log": True, "cap": 200}},
        "repair": "Power",
        "repair_method": "correlation",
    },
    "money": {
        "formula": "Claims ~ Born + Type + poly(Age, 2) + Band",
        "protected": "Born",
        "model": "glm",
        "params": {"engine": "python"},
        "severity_formula": "Amount ~ Born + Type",
        "columns": {"Band": {"source": "Power", "bands": [0, 70, 90, 999]}},
        "relativities": {"Garage": {"TRUE": 0.9, "FALSE": 1}},
        "premiums": ["no_protected_effect"],
        "split": {"test": 0.2},
    },
    "trees": {
        "model": "lightgbm",
        "params": {"n_estimators": 3},
        "repair": "Age",
        "premiums": [name for name in PREMIUMS if name != "imported"],
        "blend": {"unaware": 0.5, "discrimination_free": 0.5},
    },
    "pasted": {
        "formula": "Claims ~ Gender + Type + offset(log(Years))",
        "model": "glm",
        "params": {"family": "poisson"},
        "as_in_r": True,
        "refit": False,
    },
    "tables": {"model": "ebm", "params": {"outer_bags": 1, "interactions": 1}},
    "network": {
        "model": "network",
        "params": {"max_iter": 3},
        "repair": "Age",
        "repair_method": "conditional",
    },
}
KINDS = [
    pytest.param(kind, marks=[pytest.mark.r] * (kind in ("additive", "pasted"))) for kind in SPECS
]


def members_of(kind, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairpriceWarning)
        fp.fit_spec(DATA, BASE | SPECS[kind]).save(path)
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def opens_and_works(path):
    try:
        tariff = fp.Tariff.load(path)
    except fp.InputError:
        return False
    # Other levels or bands may rightly leave these policies without a price.
    with contextlib.suppress(fp.InputError):
        prices = tariff.price(NEW, tariff.premiums, bad_rows="null").drop_nulls().to_numpy()
        assert np.isfinite(prices).all()
        assert (prices > 0).all() or tariff.spec.get("as_in_r")
    with contextlib.suppress(fp.InputError):
        tariff.standard_errors(NEW)
    with contextlib.suppress(fp.InputError):
        tariff.price(NEW, interval=0.95, bad_rows="null")
    assert len(fp.explain.rating_tables(tariff)["premiums"]) == len(tariff.premiums)
    for flags in ([], ["--json"]):
        shown = CliRunner().invoke(main, ["show", str(path), *flags], catch_exceptions=False)
        assert shown.exit_code == 0, shown.output
    return True


@pytest.mark.filterwarnings("ignore::fairprice_r.errors.FairpriceWarning")
# A coefficient of a billion is a number like any other: its tables overflow, and numpy says so.
@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_tariff_is_refused_or_works(kind, tmp_path):
    path, random, opened = tmp_path / "t", np.random.default_rng(0), 0
    members = members_of(kind, path)
    assert opens_and_works(path)
    for _ in range(ROUNDS):
        data, change = mutant(random, members)
        path.write_bytes(data)
        try:
            opened += opens_and_works(path)
        except Exception as error:
            error.add_note(change)
            raise
    assert 0 < opened < ROUNDS
