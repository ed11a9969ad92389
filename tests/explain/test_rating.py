import numpy as np
import openpyxl
import polars as pl
import pytest
from click.testing import CliRunner

import fairprice_r as fp
from fairprice_r.cli import main
from tests.support import policies, worst_gap

DATA = policies(3000).with_columns(pl.col("Type").replace("C", "=1+1"))
SPEC = {"exposure": "Years", "protected": "Gender", "params": {"engine": "python"}}
NEW = DATA.head(300)


def show(tariff, folder):
    tariff.save(folder / "t.tariff")
    done = CliRunner().invoke(main, ["show", f"{folder}/t.tariff", "--out", f"{folder}/t.xlsx"])
    assert done.exit_code == 0, done.output
    book = openpyxl.load_workbook(folder / "t.xlsx")
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    return {
        sheet.title: pl.DataFrame(
            rows[1:], rows[0], orient="row", infer_schema_length=None, strict=False
        )
        for sheet in book
        if (rows := list(sheet.values))
    }


def by_hand(sheets, premium, stepped=False):
    """What a reader would do with the workbook."""
    about = sheets["premiums"].filter(premium=premium).row(0, named=True)
    price = np.full(len(NEW), about["base_rate"])
    tables = [
        (
            table.select(
                pl.col("number" if table["number"].count() else "level").alias(name), premium
            )
        )
        for (name,), table in sheets["relativities"].partition_by("feature", as_dict=True).items()
    ]
    tables += [t for name, t in sheets.items() if name.startswith("inter") and premium in t.columns]
    for table in (t for t in tables if t[premium].count()):
        keys = [name for name in table.columns if name in NEW.columns]
        if keys == ["Power"] and not stepped:
            price *= np.exp(np.interp(NEW["Power"], table["Power"], table[premium].log()))
            continue
        found = NEW.select(keys)
        for key in (key for key in keys if table[key].dtype.is_numeric()):
            listed = table[key].unique().sort()
            place = listed.search_sorted(found[key].cast(listed.dtype), side="right") - 1
            found = found.with_columns(listed.gather(place))
        price *= found.join(table, on=keys, how="left", maintain_order="left")[premium].to_numpy()
    return price + about["add"]


def test_tables_reproduce_every_premium_that_is_a_product(tmp_path):
    spec = SPEC | {
        "formula": "Claims ~ Gender * Type + s(Age, bs='cr', by=Gender, k=5) + Power + Region",
        "severity_formula": "Amount ~ Gender + Power",
        "premiums": ["no_protected_effect", "corrective"],
        "balance": "uniform",
        "relativities": {"Region": {f"R{i}": 1 + i / 10 for i in range(1, 7)}},
    }
    tariff = fp.fit_spec(DATA, spec)
    sheets = show(tariff, tmp_path)
    about = sheets["premiums"]
    assert about.filter(~pl.col("product_of_tables"))["premium"].to_list() == ["corrective"]
    assert about["largest_error"].max() < 1e-12
    assert "no product of one-way tables" in about.filter(premium="discrimination_free")["note"][0]
    for premium in about.filter("product_of_tables")["premium"]:
        assert worst_gap(by_hand(sheets, premium), tariff.price(NEW, premium)[:, 0]) < 1e-12
    years = sheets["relativities"].group_by("feature").agg(pl.sum("years"))["years"]
    np.testing.assert_allclose(years, DATA["Years"].sum())
    assert sheets["relativities"].filter(level="=1+1")["years"].item() == pytest.approx(
        DATA.filter(Type="=1+1")["Years"].sum()
    )


def test_a_curve_between_listed_numbers_states_its_error(tmp_path):
    tariff = fp.fit_spec(DATA, SPEC | {"formula": "Claims ~ Gender + poly(Power, 3)"})
    sheets = show(tariff, tmp_path)
    stated = sheets["premiums"].filter(premium="unaware")["largest_error"].item()
    assert 0 < worst_gap(by_hand(sheets, "unaware"), tariff.price(NEW)["unaware"]) <= 1.01 * stated
    assert stated < 0.01


def test_an_ebms_tables_reproduce_it(tmp_path):
    params = {"interactions": 2, "outer_bags": 1, "max_rounds": 30}
    spec = {"formula": "Claims ~ Gender + Type + Age + Power", "model": "ebm", "params": params}
    tariff = fp.fit_spec(DATA, SPEC | spec)
    sheets = show(tariff, tmp_path)
    for premium in ("best_estimate", "unaware"):
        assert worst_gap(by_hand(sheets, premium, True), tariff.price(NEW, premium)[:, 0]) < 1e-12


def test_a_booster_is_no_product_but_its_listed_prices_are_exact(tmp_path):
    spec = {"formula": "Claims ~ Gender + Type + Age", "model": "lightgbm", "params": {}}
    tariff = fp.fit_spec(DATA, SPEC | spec)
    sheets = show(tariff, tmp_path)
    assert not sheets["premiums"]["product_of_tables"].any()
    assert "relativities" not in sheets
    ages = sheets["one at a time"].filter(premium="discrimination_free", feature="Age")
    base = sheets["base policy"].filter(feature="Type")["level"].item()
    prices = tariff.price(ages.select(Age="number", Type=pl.lit(base)))
    assert worst_gap(ages["price"], prices["discrimination_free"]) < 1e-12
    done = CliRunner().invoke(main, ["show", f"{tmp_path}/t.tariff", "--out", f"{tmp_path}/t.csv"])
    assert (done.exit_code, "need a workbook" in done.output) == (2, True)


@pytest.mark.parametrize("term", ["log(Power)", "I(1 / Power)"])
def test_an_ebm_of_a_formula_is_listed_at_its_cuts(term, tmp_path):
    params = {"interactions": 3, "outer_bags": 1, "max_rounds": 30}
    spec = {"formula": f"Claims ~ Gender + Type + {term}", "model": "ebm", "params": params}
    tariff = fp.fit_spec(DATA, SPEC | spec)
    sheets = show(tariff, tmp_path)
    for premium in tariff.premiums:
        assert worst_gap(by_hand(sheets, premium, True), tariff.price(NEW, premium)[:, 0]) < 1e-12


@pytest.mark.parametrize("term", ["I(Power > {})", "I(Power >= {})", "pmin(Power, {})"])
def test_a_formulas_jumps_and_bends_are_listed(term, tmp_path):
    formula = "Claims ~ Gender + " + term.format(NEW["Power"].sort()[150])
    tariff = fp.fit_spec(DATA, SPEC | {"formula": formula})
    sheets = show(tariff, tmp_path)
    assert sheets["premiums"]["largest_error"].max() < 1e-12
    assert worst_gap(by_hand(sheets, "unaware"), tariff.price(NEW)["unaware"]) < 1e-12


def test_the_stated_error_covers_a_jump_that_is_not_listed(tmp_path):
    formula = f"Claims ~ Gender + I(log(Power) > {np.log(DATA['Power'].median() + 0.1):.4f})"
    tariff = fp.fit_spec(DATA, SPEC | {"formula": formula})
    sheets = show(tariff, tmp_path)
    about, listed = sheets["premiums"].filter(premium="unaware"), sheets["relativities"]
    listed = listed.filter(feature="Power")
    fine = np.linspace(listed["number"].min(), listed["number"].max(), 20_000)
    read = about["base_rate"].item() * np.exp(
        np.interp(fine, listed["number"], listed["unaware"].log())
    )
    worst = worst_gap(read, tariff.price(pl.DataFrame({"Power": fine}))["unaware"])
    assert about["largest_error"].item() == pytest.approx(worst, rel=0.2)  # It probes by tenths.
    assert "can miss the price by" in about["note"].item()


def test_the_workbook_leads_from_raw_values_to_levels(tmp_path):
    columns = {
        "Band": {"source": "Age", "bands": [18, 30, float("inf")]},
        "Region": {"merge": {"R2": "R1"}},
    }
    tariff = fp.fit_spec(
        DATA, SPEC | {"formula": "Claims ~ Gender * Band + Region", "columns": columns}
    )
    sheets = show(tariff, tmp_path)
    assert sheets["raw values"].rows() == [
        ("Band", "Age", "[18,30]", 18, 30, "[18,30]"),
        ("Band", "Age", "(30,Inf]", 30, None, "(30,Inf]"),
        ("Region", "Region", "R2", None, None, "R1"),
    ]
    assert set(sheets["relativities"].drop_nulls("note")["feature"]) == {"Gender", "Band"}
    assert len(sheets["coefficients"]) == 8 + 6


def test_a_feature_named_like_a_pattern_is_only_a_name():
    def tables(kind, age):
        data = DATA.select("Gender", "Claims", "Years").hstack(
            [DATA["Type"].alias(kind), DATA["Age"].alias(age)]
        )
        formula = f"Claims ~ Gender * `{kind}` + s(`{age}`, bs='cr', k=4)"
        tariff = fp.fit_spec(data, SPEC | {"formula": formula})
        return (
            fp.explain.rating_tables(tariff)["interaction 1"].rows(),
            fp.explain.relativities(tariff).drop("feature").rows(),
            fp.explain.smooths(tariff).drop("feature").rows(),
            fp.explain.partial_dependence(tariff, data, age, rows=20)["price"].to_list(),
        )

    assert tables("^a$", "^b$") == tables("a", "b")
