"""Tables that were written as files come back with their prices, and with an actuary's changes."""

import csv
import math
import re

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category, Number, prepare
from fairprice_r.ratebook.writing import write_tables
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.tables import Axis, Tables, TableTerm

ODD = "Ré\"gion; d'été, x"
LEVELS = ("a;b", 'say "hi"', "1,000", "007", "NA", "Zürich", "<r>x</r>", "base rate")
FEATURES = [
    Number(name="Age", steps=Column(cap=70), low=18, high=70),
    Number(name="Dense", steps=Column(source="Density", floor=2, log=True), low=2, high=900),
    Category(name=ODD, steps=Column(merge={"old": "007"}, missing=("?",)), levels=LEVELS),
    Category(name="Size", steps=Column(bands=[0, 5, 10]), levels=("(5,10]", "[0,5]")),
    Category(
        name="Kw",
        steps=Column(bands=[0, 50, 90, math.inf], closed="left", merge={"[90,Inf]": "[50,90)"}),
        levels=("[0,50)", "[50,90)"),
    ),
    Category(name="Make", steps=Column(), levels=("1.5", "rest"), other="rest"),
    Number(name="Value", steps=Column(), low=1, high=9),
]
AXES = {
    "Age": [25, math.nextafter(40, math.inf), 60.5],
    "Dense": np.log([10, 300]).tolist(),
    f"`{ODD}`": LEVELS,
    "Size": ("(5,10]", "[0,5]"),
    "Kw": ("[0,50)", "[50,90)"),
    "Make": ("1.5", "rest"),
    "I(Value > 3)": ("FALSE", "TRUE"),
}
VALUES = {
    "Age": [18, 24.5, 25, 26, 40, 40.001, 60.5, 99],
    "Density": [0.0, 9.99, 10, 299, 300, 1e4],
    ODD: [*LEVELS, "old"],
    "Size": [0.0, 5, 5.1, 10],
    "Kw": [0.0, 49, 50, 90, 200],
    "Make": ["1.5", "Fiat"],
    "Value": [1.0, 3, 4],
}
GENERATOR = np.random.default_rng(1)
POLICIES = pl.DataFrame({name: GENERATOR.choice(values, 300) for name, values in VALUES.items()})


def term(*variables):
    axes = [
        Axis(variable=v, cuts=AXES[v] if isinstance(AXES[v], list) else None) for v in variables
    ]
    shape = [len(AXES[v]) + isinstance(AXES[v], list) for v in variables]
    shares = np.full(shape, 1 / math.prod(shape))
    return TableTerm(axes=axes, scores=GENERATOR.normal(0, 0.3, shape), shares=shares)


SCORER = Tables(
    inputs=[Input(variable=v, levels=x if isinstance(x, tuple) else None) for v, x in AXES.items()],
    intercept=5.5,
    terms=[*map(term, AXES), term("Dense", "Size")],
    offsets=("log(Value)",),
)
PRICES = SCORER.rate(prepare(FEATURES, POLICIES, "the test")[0])


def prices(path, **params):
    return fp.import_model(path, params=params).price(POLICIES)["imported"].to_numpy()


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "tables.csv"
    write_tables(SCORER, FEATURES, path)
    return path


@pytest.fixture
def lines(written):
    with written.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def saved(tmp_path):
    def save(lines, separator=","):
        path = tmp_path / "edited.csv"
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.DictWriter(file, lines[0], delimiter=separator)
            writer.writeheader()
            writer.writerows(lines)
        return path

    return save


def of(lines, table):
    return [line for line in lines if line["table"] == table]


@pytest.mark.parametrize("name", ["tables.csv", "tables.xlsx"])
def test_the_prices_and_the_rejections_come_back(tmp_path, name):
    write_tables(SCORER, FEATURES, tmp_path / name, about={"premium": "unaware"})
    tariff = fp.import_model(tmp_path / name)
    assert tariff.price(POLICIES)["imported"].to_numpy() == pytest.approx(PRICES, rel=1e-13)
    for column, value in [("Size", 10.5), ("Kw", -1.0), (ODD, "?"), (ODD, "new"), ("Age", None)]:
        with pytest.raises(fp.InputError, match=re.escape(column)):
            tariff.price(POLICIES.head(1).with_columns(pl.lit(value).alias(column)))


def test_bands_are_written_in_the_datas_units_at_their_round_edges(lines):
    def bands(table):
        return [(line["from"], line["to"], line["includes"]) for line in of(lines, table)]

    assert bands("Dense") == [
        ("", "10.0", "from"),
        ("10.0", "300.0", "from"),
        ("300.0", "", "from"),
    ]
    assert bands("Age")[1:3] == [("25.0", "40.0", "both"), ("40.0", "60.5", "neither")]
    assert bands("Size") == [("5.0", "10.0", "to"), ("0.0", "5.0", "both")]


def test_a_spreadsheet_may_sort_the_lines_and_save_fifteen_digits_with_commas(lines, saved):
    for line in lines:
        for heading, text in line.items():
            if re.fullmatch(r"\d+\.\d+", text):
                line[heading] = f"{float(text):.15g}".replace(".", ",")
    assert prices(saved(lines[::-1], ";")) == pytest.approx(PRICES, rel=1e-12)


def test_a_changed_relativity_and_a_moved_edge_change_only_their_policies(lines, saved):
    young, middle, *_ = of(lines, "Age")
    step = float(young["relativity"]) / float(middle["relativity"])
    young["to"] = middle["from"] = "26"
    small = of(lines, "Size")[1]
    cut = 0.9 / float(small["relativity"])
    small["relativity"] = "0.9"
    changes = np.where(POLICIES["Age"] == 25, step, 1) * np.where(POLICIES["Size"] <= 5, cut, 1)
    assert prices(saved(lines)) == pytest.approx(PRICES * changes, rel=1e-12)


def test_a_band_beyond_the_cap_is_pointed_out(lines, saved):
    *_, middle, old = of(lines, "Age")
    middle["to"] = old["from"] = "75"
    with pytest.warns(fp.FairpriceWarning, match=r"band \[75,inf\) of Age.*cap of 70"):
        fp.import_model(saved(lines))


def test_r_may_number_the_rows_and_write_na_for_an_empty_cell(lines, saved):
    lines = [{"": i} | {k: text or "NA" for k, text in x.items()} for i, x in enumerate(lines)]
    assert prices(saved(lines)) == pytest.approx(PRICES, rel=1e-12)


def test_a_number_that_a_decimal_comma_has_split_is_refused(written, tmp_path):
    text = written.read_text("utf-8").replace(",1.0,", ",1,05,", 1)
    (tmp_path / "split.csv").write_text(text, "utf-8")
    with pytest.raises(fp.InputError, match="no heading in row 3"):
        fp.import_model(tmp_path / "split.csv")


def test_a_table_of_ones_own_may_have_a_count_of_policies(tmp_path):
    path = tmp_path / "own.csv"
    path.write_text("Table,Level,Relativity,Count\nBase rate,,2,\nAge,<25,3,70\nAge,25+,1,90\n")
    assert prices(path) == pytest.approx(np.where(POLICIES["Age"] < 25, 6, 2))


def test_a_column_of_proposals_can_be_chosen(lines, saved):
    for line in lines:
        line["Proposed"] = "1"
    assert prices(saved(lines), column="Proposed") == pytest.approx(POLICIES["Value"].to_numpy())


def test_any_line_that_is_lost_or_doubled_is_refused(lines, saved):
    for position, line in enumerate(lines):
        for edited in (lines[:position] + lines[position + 1 :], [*lines, line]):
            with pytest.raises(fp.InputError):
                fp.import_model(saved(edited))
    with pytest.raises(fp.InputError, match="has 8 tables, but the count in row 2 is 9"):
        fp.import_model(saved([line for line in lines if line["table"] != "Age"]))


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("Age", {"to": "24"}, "leave a gap"),
        ("Age", {"to": "26"}, "overlap"),
        ("Age", {"includes": "to"}, "overlap"),
        ("Age", {"includes": ""}, "includes must be one of"),
        ("Age", {"to": "old"}, "row 3, to must be a number"),
        ("Age", {"relativity": "0"}, "row 3, 0 must be a number above 0"),
        ("Age", {"relativity": ""}, "a blank must be"),
        ("Age", {"factor": "Agee"}, "same factor"),
        ("Age", {"level": "young"}, "only levels, or only bands"),
        ("Size", {"to": "12"}, "every table must have the same"),
        ("Kw", {"level": "[0,40)"}, "give no level"),
    ],
)
def test_a_slip_is_refused(lines, saved, table, change, message):
    of(lines, table)[0].update(change)
    with pytest.raises(fp.InputError, match=message):
        fp.import_model(saved(lines))


@pytest.mark.parametrize("name", ["flat.csv", "flat.xlsx"])
def test_a_base_rate_alone_comes_back(tmp_path, name):
    write_tables(Tables(inputs=(), intercept=1, terms=()), FEATURES, tmp_path / name)
    assert prices(tmp_path / name) == pytest.approx(math.e)
