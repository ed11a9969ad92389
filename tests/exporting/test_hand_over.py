"""Test policies find another system's slips, and `diff` reports them."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.exporting.made_up_policies import made_up_policies
from tests.support import policies

FREE = "discrimination_free"
EXPECTED = f"expected_{FREE}"


@pytest.fixture(scope="module")
def tariff():
    spec = {
        "formula": "Claims ~ Gender + Type * Age + Region + pmin(Power, 4.5) + I(Month > 6)",
        "model": "glm",
        "params": {"engine": "python"},
        "exposure": "Years",
        "protected": "Gender",
        "columns": {
            "Age": {"bands": [18, 25, 60, 99]},
            "Power": {"log": True, "cap": 200},
            "Region": {"merge": {"R6": "R5"}, "missing": ["R0"]},
        },
    }
    return fp.fit_spec(policies(), spec)


@pytest.fixture(scope="module")
def made_up(tariff):
    return made_up_policies(tariff, [FREE])


@pytest.fixture
def answers(made_up):
    return made_up.select("test_policy", Quote=EXPECTED).reverse()


def test_every_level_edge_and_cell_is_priced(made_up):
    priced = made_up.drop_nulls(EXPECTED)
    assert "Gender" not in made_up.columns
    assert set(priced["Region"]) == {"R1", "R2", "R3", "R4", "R5", "R6"}
    assert {18, 24.9999, 25, 25.0001, 59.9999, 60, 60.0001, 99} <= set(priced["Age"])
    assert {5.99999, 6, 6.00001} <= set(priced["Month"])
    assert {199.999, 200, 200.001} <= set(priced["Power"])
    # The formula's 4.5 is a logarithm.
    beside = priced["Power"].to_numpy() - np.exp(4.5)
    assert set(np.sign(beside[np.abs(beside) < 2e-4])) == {-1, 1}
    bands = np.searchsorted([25, 60], priced["Age"])
    assert len(set(zip(priced["Type"], bands, strict=True))) == 9


def test_what_must_be_rejected_has_a_reason_and_no_price(made_up):
    assert made_up[EXPECTED].is_null().equals(made_up["expected_reason"].is_not_null())
    rejected = set(made_up.filter(pl.col(EXPECTED).is_null())["test_case"])
    assert rejected >= {
        *(f"{name}: missing" for name in ("Type", "Age", "Region", "Power", "Month")),
        "Type: an unknown level",
        "Region: stands for missing",
        "Age: just below 18",
        "Age: just above 99",
        "Power: zero",
    }


def test_the_policies_of_a_file_have_the_expected_prices(tariff, made_up, run):
    tariff.save("motor.tariff")
    for name in ("tests.csv", "tests.xlsx", "tests.parquet"):
        fp.write_table(made_up, name)
        done = run("diff", "motor.tariff", EXPECTED, name, "--premium", FREE, "--out", "diff.html")
        assert done.exit_code == 0, done.output
        assert "Yes" in done.output


@pytest.mark.filterwarnings("ignore:.*beyond the training range")
def test_a_band_that_is_closed_on_the_wrong_side_is_found(tariff, made_up):
    priced = made_up.drop_nulls(EXPECTED)
    slipped = priced.with_columns(pl.col("Age").replace(25, 26))
    answers = priced.select("test_policy", Quote=tariff.price(slipped, FREE)[FREE])
    found = fp.diff(EXPECTED, "Quote", answers, test_policies=priced).table("mismatches")
    assert set(found["test_policy"]) == set(priced.filter(Age=25)["test_policy"])


def test_a_boosters_thresholds_are_met_from_both_sides_in_raw_units():
    spec = {
        "formula": "Claims ~ Gender + Age + Power",
        "model": "lightgbm",
        "params": {"n_estimators": 8, "early_stopping": False},
        "columns": {"Power": {"log": True}},
        "protected": "Gender",
        "exposure": "Years",
    }
    tariff = fp.fit_spec(policies(), spec)
    priced = made_up_policies(tariff, [FREE]).drop_nulls(EXPECTED)
    seen = {"Age": priced["Age"].to_numpy(), "Power": np.log(priced["Power"].to_numpy())}
    trees = tariff._contents.models["best_estimate"].parts["frequency"]
    for name, values in seen.items():
        position = [one.variable for one in trees.inputs].index(name)
        gaps = values[:, None] - trees.value[trees.input == position]
        assert gaps.size
        assert ((gaps > 0) & (gaps < 2e-4)).any(axis=0).all()
        assert ((gaps < 0) & (gaps > -2e-4)).any(axis=0).all()


QUOTE = pl.col("Quote")
IS_FIRST = pl.col("test_policy") == 1


@pytest.mark.parametrize(
    ("slip", "fault"),
    [
        (lambda rows: rows.filter(~IS_FIRST), "no answer"),
        (lambda rows: rows.drop_nulls(), "no answer"),
        (lambda rows: rows.with_columns(QUOTE.fill_null(0)), "priced, but must be rejected"),
        (lambda rows: rows.with_columns(pl.when(~IS_FIRST).then(QUOTE)), "rejected, but must be"),
        (lambda rows: rows.with_columns(QUOTE * (1 - 3e-9 * IS_FIRST)), "another price"),
    ],
)
def test_a_slip_fails_the_pipeline(made_up, answers, run, slip, fault):
    fp.write_table(made_up, "tests.csv")
    fp.write_table(slip(answers), "answers.csv")
    done = run("diff", EXPECTED, "Quote", "answers.csv", "--test-policies", "tests.csv")
    assert done.exit_code == 1
    assert fault.capitalize() in done.output


def test_rounding_passes_only_if_it_is_allowed(made_up, answers):
    def failures(rows, **more):
        return fp.diff(EXPECTED, "Quote", rows, test_policies=made_up, **more).failures

    rounded = answers.with_columns(QUOTE.round_sig_figs(6))
    assert not failures(answers)
    assert not failures(answers.to_pandas())
    assert failures(rounded)
    assert not failures(rounded, fail_if="largest_change > 0.001%")


def test_what_cannot_be_checked_is_refused(made_up, answers):
    for rows, more, message in [
        (pl.concat([answers, answers.head(1)]), {}, "is repeated"),
        (answers.with_columns(pl.col("test_policy") + 1), {}, "not among the test policies"),
        (answers.drop("test_policy"), {}, "test_policy"),
        (answers.with_columns(Quote=pl.lit("error")), {}, "Leave the price"),
        (answers, {"same_total": True}, "`same_total` does not apply"),
        (answers, {"fail_if": "mean_change > 1%"}, "one by one"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            fp.diff(EXPECTED, "Quote", rows, test_policies=made_up, **more)
    with pytest.raises(fp.InputError, match="are both"):
        fp.diff(EXPECTED, EXPECTED, made_up, test_policies=made_up)


def test_tables_that_are_imported_again_pass_their_test_policies(tariff, run):
    tariff.save("motor.tariff")
    fp.write_table(policies(), "policies.csv")
    words = ("tabulate", "motor.tariff", "policies.csv", "--cells", 30, "--out", "tables.csv")
    for taken in ("policies.csv", "tables.csv"):
        assert run(*words, "--test-policies", taken).exit_code == 2
    assert run(*words, "--test-policies", "tests.csv").exit_code == 0
    assert run("import", "tables.csv", "--out", "tables.tariff").exit_code == 0
    done = run(
        "diff", "expected_imported", "tables.tariff", "tests.csv", "--test-policies", "tests.csv"
    )
    assert done.exit_code == 0, done.output
