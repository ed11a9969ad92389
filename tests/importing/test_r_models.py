"""Models that a plain R script fitted, against that script's own predictions."""

import contextlib
import gzip
import os
import struct
import warnings
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.r.rscript import run_rscript

pytestmark = pytest.mark.r
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "15"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r_models")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LC_ALL", "C.UTF-8")
        run_rscript(Path(__file__).with_name("r_models.R"), cwd=folder)
    return folder


@pytest.fixture(scope="module")
def data(folder):
    return pl.read_csv(folder / "data.csv", schema_overrides={"Limit": pl.Float64})


@pytest.fixture(scope="module")
def assert_prices_as_r(folder, data):
    expected = pl.read_csv(folder / "expected.csv")

    def check(tariff, name):
        # Every third row, so that a term which learns from its batch would show.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Priced .* beyond the training range")
            prices = tariff.price(data.gather_every(3))["imported"]
        np.testing.assert_allclose(prices, expected[name].gather_every(3), rtol=1e-10)

    return check


@pytest.mark.parametrize(
    "name",
    [
        *["plain", "offsets", "bases", "contrasts", "no_intercept", "ranks", "power_link"],
        *["tweedie", "negbin", "lm", "indexed", "in_function", "with", "do_call", "stripped"],
        *["batch", "gam", "tensors", "by_level", "tw", "discrete", "large_ranks", "whole_ranks"],
    ],
)
def test_a_saved_tariff_prices_as_r_predicts(name, folder, assert_prices_as_r, tmp_path):
    fp.import_model(folder / f"{name}.rds").save(tmp_path / "model.tariff")
    assert_prices_as_r(fp.Tariff.load(tmp_path / "model.tariff"), name)


def test_an_aliased_coefficient_counts_as_zero(folder, assert_prices_as_r):
    with pytest.warns(FairpriceWarning, match='could not estimate I\\(Gender == "M"\\)TRUE'):
        assert_prices_as_r(fp.import_model(folder / "aliased.rds"), "aliased")


def test_the_summary_has_rs_standard_errors_and_p_values(folder):
    summary = fp.import_model(folder / "plain.rds").summary()
    table = summary.table("coefficients")
    found = [*table["std_error"], *table["p_value"]]
    np.testing.assert_allclose(found, np.loadtxt(folder / "plain-errors.txt"), rtol=1e-9)


@pytest.mark.parametrize("name", ["batch_frame", "batch_fitted"])
def test_a_batch_term_is_frozen_only_from_the_training_rows(name, folder, data, assert_prices_as_r):
    path = folder / f"{name}.rds"
    assert_prices_as_r(fp.import_model(path, data), name)
    with pytest.raises(InputError, match=r"cut\(Age, 4\).*Give them as `data`"):
        fp.import_model(path)
    # The rows that `subset` left out moved the mean too.
    is_fitted = pl.col("Exposure") > 0.5
    changed = data.with_columns(Power=pl.when(is_fitted).then("Power").otherwise(50))
    for others in (changed, data.filter(is_fitted), data.reverse()):
        with pytest.raises(InputError, match="does not give the values that the model stored"):
            fp.import_model(path, others)


def test_the_ranks_of_large_numbers_are_fixed_from_data(folder, data, assert_prices_as_r):
    assert_prices_as_r(fp.import_model(folder / "large_ranks_lm.rds", data), "large_ranks_lm")


@pytest.mark.filterwarnings("ignore:The model does not hold its data")
def test_a_result_of_ifelse_of_unknown_type_is_proved_or_warned_of(
    folder, data, assert_prices_as_r
):
    assert_prices_as_r(fp.import_model(folder / "chosen_number.rds", data), "chosen_number")
    with pytest.raises(InputError, match=r"Code.*a factor"):
        fp.import_model(folder / "chosen_factor.rds", data)
    for rows in (None, data.head(300)):
        with pytest.warns(FairpriceWarning, match="whether Code was a number or a factor"):
            fp.import_model(folder / "chosen_factor.rds", rows)


def test_a_workspace_gives_the_named_model_and_the_scripts_constants(folder, assert_prices_as_r):
    path = folder / "several.RData"
    assert_prices_as_r(fp.import_model(path, name="capped"), "script_variable")
    assert_prices_as_r(fp.import_model(path, name="fits$plain"), "plain")
    with pytest.raises(InputError, match=r"2 models: capped \(glm\), fits\$plain \(glm\)"):
        fp.import_model(path)
    with pytest.raises(InputError, match="Did you mean capped"):
        fp.import_model(path, name="caped")
    with pytest.raises(InputError, match=r"several\.RData.*`severity_name=NAME`"):
        fp.import_model(folder / "plain.rds", severity=path)


def test_live_objects_are_imported(folder, assert_prices_as_r):
    path = str(folder / "plain.rds")
    assert_prices_as_r(fp.import_model(fp.r.call("readRDS", path)), "plain")
    from rpy2 import rinterface

    assert_prices_as_r(fp.import_model(rinterface.baseenv["readRDS"](path)), "plain")
    with pytest.raises(InputError, match="no model that can be imported"):
        fp.import_model(rinterface.baseenv["sum"])


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("script_variable", "reads cap, which is no column"),
        ("script_function", r"calls senior\(\)"),
        ("redefined", r"sqrt\(Age\) does not give the values that it was fitted with"),
        ("false_link", 'names its link "log"'),
        ("false_family", 'names its family "poisson"'),
        ("other_family", 'The family "Scaled t'),
        ("own_contrast", r"contr.sdif\(\)"),
        ("two_offsets", "2 offset"),
        ("other_smooth", "gp.smooth"),
        ("no_call", "`offset =` argument"),
        ("no_levels", "xlevels"),
        ("unknown_type", r"as.integer\(Code\)"),
        ("unknown_levels", "does not record the levels of Zone"),
        ("batch_stripped", "stripped"),
        ("two_responses", r"only an object \(mlm\)"),
        ("table", r"only an object \(data.frame\)"),
    ],
)
def test_what_cannot_be_carried_over_is_refused_by_name(name, reason, folder):
    with pytest.raises(InputError, match=reason):
        fp.import_model(folder / f"{name}.rds")


@pytest.mark.parametrize(
    ("name", "prices_as"),
    [
        *[(name, "plain") for name in ("family", "weights")],
        ("smooth", "gam"),
        *[(name, None) for name in ("predvars", "head", "setting", "offset", "contrast")],
        *[(name, None) for name in ("shadow", "smooth_term")],
        ("bindings", "plain"),
    ],
)
def test_a_planted_function_never_runs(name, prices_as, folder, assert_prices_as_r):
    path = folder / f"planted_{name}.rds"
    if prices_as:
        assert_prices_as_r(fp.import_model(path), prices_as)
    else:
        with pytest.raises(InputError):
            fp.import_model(path)
    assert not (folder / "ran").exists()


def test_rs_own_predict_does_run_a_planted_function(folder):
    """So the test above can fail."""
    model = fp.r.call("readRDS", str(folder / "planted_family.rds"))
    fp.r.call("predict", model, fp.r.call("readRDS", str(folder / "table.rds")), type="response")
    (folder / "ran").unlink()


def test_the_tariff_holds_no_training_row(folder, data, tmp_path):
    """The call of this model holds the whole table, and its weights are a column of it."""
    path = tmp_path / "model.tariff"
    fp.import_model(folder / "do_call.rds").save(path)
    with zipfile.ZipFile(path) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert b"Claims ~ Age" in content
    for secret in data["Secret"]:
        assert str(secret).encode() not in content
        assert struct.pack("<d", secret) not in content


@pytest.mark.parametrize("content", [b"", b"Age,Claims\n30,1\n", b"X\n\0\0\0\3", b"\x1f\x8b\x08"])
def test_a_file_that_is_not_rs_is_refused(content, tmp_path):
    (tmp_path / "model.rds").write_bytes(content)
    with pytest.raises(InputError, match="not an R file, or it is damaged"):
        fp.import_model(tmp_path / "model.rds")


@pytest.mark.filterwarnings("ignore::fairprice_r.errors.FairpriceWarning")
@pytest.mark.parametrize("name", ["stripped", "gam"])
def test_a_damaged_file_is_imported_or_refused_and_never_crashes(name, folder, tmp_path):
    content = np.frombuffer(gzip.decompress((folder / f"{name}.rds").read_bytes()), np.uint8)
    generator = np.random.default_rng(1)
    path = tmp_path / "damaged.rds"
    path.write_bytes(content[:-50].tobytes())
    with pytest.raises(InputError, match="damaged"):
        fp.import_model(path)
    for _ in range(ROUNDS):
        damaged = content.copy()
        damaged[generator.integers(len(content), size=3)] = generator.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        with contextlib.suppress(InputError):
            fp.import_model(path)
