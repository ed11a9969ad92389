"""Rating tables in the layouts that people use, priced as one would by hand."""

import itertools

import numpy as np
import polars as pl
import pytest
import xlsxwriter

import fairprice_r as fp
from fairprice_r.explain import rating_tables
from tests.support import policies

POLICIES = pl.DataFrame(
    list(itertools.product([18, 25, 25.5, 26, 59, 60, 99], "AB", "FM")),
    schema={"Age": pl.Float64, "Area": pl.String, "Gender": pl.String},
    orient="row",
)


def by_hand(age, area, gender):
    by_age = 1.5 if age < 26 else 1 if age < 60 else 1.125
    young_man = 1.3 if age < 26 and gender == "M" else 1
    return 250 * by_age * {"A": 1, "B": 0.8}[area] * young_man


EXPECTED = [by_hand(*row) for row in POLICIES.rows()]

TIDY = """Factor,Level,Relativity,Exposure
Base rate,,250,
Age,18-25,1.5,10
Age,26-59,1,20
Age,60+,1.125,30
Area,A,1,40
Area,B,0.8,20
Age:Gender,18-25:F,1,
Age:Gender,18-25:M,1.3,
Age:Gender,26+:F,1,
Age:Gender,26+:M,1,
"""
LAYOUTS = {
    "tidy": TIDY,
    "continental": TIDY.replace(",", ";").replace(".", ","),
    "ends in columns": """variable,level,from,to,variable_2,level_2,factor
base,,,,,,250
Age,,18,25,,,1.5
,,26,59,,,1
,,60,,,,1.125

Area,A,,,,,1
,B,,,,,0.8
Age,,,25,Gender,F,1
Age,,,25,Gender,M,1.3
Age,,26,,Gender,F,1
Age,,26,,Gender,M,1
""",
    "stacked": """Motor tariff
Base premium,$250.00

Age from,Relativity
18,150%
26,100%
60,112.5%

Area
Level,Multiplier
A,1
B,0.8

Age \\ Gender,F,M
<26,1,1.3
26 and over,1,1
Source: the filing
""",
    "side by side": """Base rate,250,,,,,,Age,
,,,,,,Gender,"[0,26)","[26,Inf)"
Age,Factor,,Area,Factor,,F,1,1
under 26,1.5,,A,1,,M,1.3,1
26-60,1,,B,0.8,,,,
60+,1.125,,,,,,,
""",
}
SHEETS = {
    "Read me": [["Rates from January"]],
    "Base rate": [[250]],
    "Age": [
        ["From (incl.)", "To (excl.)", "Relativity"],
        [18, 26, 1.5],
        [26, 60, 1],
        [60, None, 1.125],
    ],
    "Area": [["Motor"], [], ["Level", "Relativity", "Notes"], ["A", 1, "base"], ["B", 0.8]],
    "Age x Gender": [[None, "F", "M"], ["18 \u2013 25", 1, 1.3], ["26 to 120", 1, 1]],
}


@pytest.fixture
def imported(tmp_path):
    def read(text, data=None, **params):
        path = tmp_path / "rates.csv"
        path.write_text(text, encoding="utf-8")
        return fp.import_model(path, data, params=params)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_prices(imported, layout):
    prices = imported(LAYOUTS[layout]).price(POLICIES)["imported"]
    np.testing.assert_allclose(prices, EXPECTED, rtol=1e-13)


def test_a_sheet_for_each_factor(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "rates.xlsx") as book:
        for name, rows in SHEETS.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows, 1):
                sheet.write_row(number, 1, row)
    fp.import_model(tmp_path / "rates.xlsx").save(tmp_path / "rates.tariff")
    prices = fp.Tariff.load(tmp_path / "rates.tariff").price(POLICIES)["imported"]
    np.testing.assert_allclose(prices, EXPECTED, rtol=1e-13)


def one_way(*levels):
    lines = [f'"{level}",{place}' for place, level in enumerate(levels, 1)]
    return "\n".join(["Base rate,1", "X,Relativity", *lines])


def bands_of(tariff, *values):
    return tariff.price(pl.DataFrame({"X": values}, strict=False))["imported"].round(9).to_list()


@pytest.mark.parametrize(
    ("levels", "values", "places"),
    [
        (["(0,1]", "(1,2.5]"], [0.1, 1, 1.01, 2.5], [1, 1, 2, 2]),
        (["[0,1]", "(1,2)", "[2,2]"], [0, 1, 1.5, 2], [1, 1, 2, 3]),
        (["0", "1", "2-3", "4+"], [0, 1, 3, 4, 40], [1, 2, 3, 4, 4]),
        (["<=10", "10-20", ">20"], [10, 10.5, 20, 21], [1, 2, 2, 3]),
        (["18-25", "26-30", ">30"], [25, 26, 30, 30.5], [1, 2, 2, 3]),
        (["0-9.99", "10-1,999.99", "2,000+"], [9.99, 10, 1999.995, 2000], [1, 2, 2, 3]),
        (["Under 2 years", "2-5 years", "6 years or more"], [1, 2, 6], [1, 2, 3]),
        (["-50--1", "0-50"], [-50, -1, 0, 50], [1, 1, 2, 2]),
    ],
)
def test_each_edge_is_in_the_band_that_its_label_says(imported, levels, values, places):
    assert bands_of(imported(one_way(*levels)), *values) == places


def test_a_band_follows_the_files_decimal_mark(imported):
    tariff = imported("Base rate;1\nX;Relativity\n0-1.499,5;1,0\n1.499,6+;2,5")
    assert bands_of(tariff, 2, 1499.5, 1500) == [1, 1, 2.5]


def test_a_shared_edge_goes_up_with_a_warning_unless_told(imported):
    text = one_way("0-10", "10-20")
    with pytest.warns(fp.FairpriceWarning, match="10 is in the higher band"):
        assert bands_of(imported(text), 0, 10, 20) == [1, 2, 2]
    assert bands_of(imported(text, closed="right"), 0, 10, 20) == [1, 1, 2]


@pytest.mark.parametrize("value", [0, 2.6])
def test_a_policy_outside_the_bands_is_refused(imported, value):
    with pytest.raises(fp.InputError):
        bands_of(imported(one_way("(0,1]", "(1,2.5]")), 1, value)


def test_bands_are_labels_where_the_data_has_them_so(imported):
    text, data = one_way("1-5", "6-9"), pl.DataFrame({"X": ["6-9", "1-5"]})
    assert bands_of(imported(text, data), "6-9", "1-5") == [2, 1]
    assert bands_of(imported(text, categories="X"), "6-9", "1-5") == [2, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one_way("18-25", "27-30"), "18-25 and 27-30 of X leave a gap"),
        (one_way("(0,1)", "(1,2)"), "leave a gap"),
        (one_way("<1.000", "1.000+"), "decimals or thousands"),
        (one_way("18-26", "25-30"), "overlap"),
        (one_way("[0,1]", "[1,2]"), "overlap"),
        (one_way("<5", "5-10", "10-20", ">20"), "share the edge 10"),
        (one_way("A", "B", "a"), "two relativities for A: in row 3 and in row 5"),
        (TIDY.replace("Age:Gender,26+:M,1,\n", ""), r"no relativity for 26\+, M"),
        (TIDY.replace("Base rate,,250,\n", ""), "no base rate"),
        (TIDY + "Base rate,,260,\n", "250 in row 2, 260 in row 12"),
        (TIDY.replace("0.8", "-0.2"), "Area B in row 7 has -0.2"),
        (TIDY.replace("0.8", ""), "Area B in row 7 has none"),
        (TIDY.replace("0.8", "5%"), "Write a loading of 5% as 1.05"),
        (TIDY.replace("Exposure", "New relativity"), "unclear which column"),
        ("Expense loading,1.2\n" + TIDY, "row 1 belong to no table"),
        ("Base rate,1\nX,Relativity\nA,1\nB,1,25", "row 4 belong to no table"),
        ("Base rate,1\nX,Relativity\nA,1\nB\nC,2", "row 5 belong to no table"),
        ("Base rate,1\nLevel,Relativity\nA,1", "does not name its factor"),
        ("Age,Claims\n30,1", "belong to no table"),
        ("", "It has no table"),
    ],
)
def test_gaps_overlaps_and_doubts_are_refused(imported, text, message):
    with pytest.raises(fp.InputError, match=message):
        imported(text)


def test_one_of_several_columns_can_be_chosen(imported):
    text = "X,Current relativity,Proposed relativity\nA,1,3\nB,2,4"
    assert bands_of(imported(text, column="Proposed relativity", base_rate=10), "A", "B") == [
        30,
        40,
    ]


def test_the_tables_that_show_writes_come_back(tmp_path):
    data = policies(1500)
    spec = {
        "formula": "Claims ~ Gender * Type + Band + Kw + Age:Garage + I(Age > 40)",
        "model": "glm",
        "params": {"engine": "python"},
        "exposure": "Years",
        "protected": "Gender",
        "columns": {
            "Band": {"source": "Month", "bands": [0, 3, 6, 12], "merge": {"(3,6]": "(6,12]"}},
            "Kw": {"source": "Power", "log": True, "cap": 120},
        },
    }
    tariff = fp.fit_spec(data, spec)
    path = tmp_path / "tables.xlsx"
    fp.write_table(rating_tables(tariff), path)
    with pytest.raises(fp.InputError, match="Choose one with `name`"):
        fp.import_model(path)
    data = pl.concat([data, data.head(5).with_columns(pl.col("Power") * 10)])  # Beyond the cap.
    for name in ("best_estimate", "unaware", "discrimination_free"):
        prices = fp.import_model(path, name=name).price(data)["imported"]
        np.testing.assert_allclose(prices, tariff.price(data, name)[name], rtol=1e-9)


def test_the_tables_of_a_banded_model_come_back(tmp_path):
    pytest.importorskip("interpret")
    data = policies(600)
    portfolio = fp.Portfolio(data, exposure="Years", protected="Gender")
    tariff = fp.fit(portfolio, fp.EBM("Claims ~ Gender + Type + Power"), premiums="unaware")
    fp.write_table(rating_tables(tariff), tmp_path / "tables.xlsx")
    prices = fp.import_model(tmp_path / "tables.xlsx", name="unaware").price(data)["imported"]
    np.testing.assert_allclose(prices, tariff.price(data, "unaware")["unaware"], rtol=1e-9)


def test_an_imported_table_comes_back_too(imported, tmp_path):
    fp.write_table(rating_tables(imported(TIDY)), tmp_path / "tables.xlsx")
    again = fp.import_model(tmp_path / "tables.xlsx")
    within = POLICIES.filter(pl.col("Age") <= 60)
    np.testing.assert_allclose(again.price(within)["imported"], EXPECTED[: len(within)], rtol=1e-9)
