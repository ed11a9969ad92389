"""Merged cells, formats, formulas and errors: a sheet is read as Excel shows it."""

import datetime as dt
import re
import zipfile

import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.excel_reader import read_workbook

CELLS = pd.DataFrame(
    {
        "Gender": ["F"] * 4 + ["M"] * 4,
        "Age": [20, 20, 30, 30] * 2,
        "Region": ["A", "B"] * 4,
        "Exposure": [10.5, 21.25, 32.5, 43.75, 54.5, 65.25, 76.5, 87.75],
        "Claims": [3, 1, 4, 1, 5, 9, 2, 6],
    }
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def read(path, **options):
    return read_workbook(path.read_bytes(), path.name, sheet=None, decimal=None, **options)


def write(path, rows, merged=(), formats=None, hidden=()):
    """Write with openpyxl, which leaves a formula with no result."""
    book = openpyxl.Workbook()
    sheet = book.active
    for row in rows:
        sheet.append(row)
    for span in merged:
        sheet.merge_cells(span)
    for cell, code in (formats or {}).items():
        sheet[cell].number_format = code
    for row in hidden:
        sheet.row_dimensions[row].hidden = True
    book.save(path)
    return path


def edit_sheet(path, change):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, xml in parts.items():
            book.writestr(name, change(xml) if "worksheets/" in name else xml)


@pytest.mark.parametrize("keys", [["Gender", "Age", "Region"], ["Age", "Gender", "Region"]])
def test_the_merged_keys_of_a_groupby_hold_for_each_row(path, keys):
    grouped = CELLS.groupby(keys).sum()
    grouped.to_excel(path, startrow=2, startcol=3)
    chunk = read(path)
    assert chunk.values.to_dict(as_series=False) == grouped.reset_index().to_dict("list")
    assert chunk.shown_rows.to_list() == list(range(4, 12))


@pytest.mark.parametrize("index", [["Region"], ["Age", "Region"]])
def test_the_tiers_of_a_pivot_table_name_its_columns(path, index):
    pivot = CELLS.pivot_table(["Claims", "Exposure"], index, "Gender", aggfunc="sum")
    pivot.to_excel(path)
    pivot.columns = [" ".join(names) for names in pivot.columns]
    assert read(path).values.to_dict(as_series=False) == pivot.reset_index().to_dict("list")


def test_a_tier_of_numbers_is_no_row_of_data(path):
    CELLS.pivot_table(["Claims", "Exposure"], "Region", "Age", aggfunc="sum").to_excel(path)
    table = read(path).values
    assert table.columns == ["Region", "Claims 20", "Claims 30", "Exposure 20", "Exposure 30"]
    assert table["Claims 30"].to_list() == [6, 7]


def test_pandas_aggregates_are_named_by_both_tiers(path):
    CELLS.groupby("Region").agg({"Claims": ["sum", "max"]}).to_excel(path)
    assert read(path).values.to_dicts()[0] == {"Region": "A", "Claims sum": 14, "Claims max": 5}


def test_damage_inside_the_archive_is_refused(path):
    data = bytearray(write(path, [["Age", "Paid"], [30, 5]]).read_bytes())
    start = data.index(b"xl/worksheets/sheet1.xml") + 24
    data[start : start + 20] = b"\xff" * 20
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read(path)


def test_a_merged_title_and_a_header_of_two_rows(path):
    rows = [
        ["Motor book"],
        ["Policy", "Age", "Claims", None],
        [None, None, "Count", "Amount"],
        ["P1", 30, 1, 250.5],
        ["P2", 40, 0, 0],
        ["From the ledger of March"],
    ]
    write(path, rows, ["A1:D1", "A2:A3", "B2:B3", "C2:D2", "A6:D6"])
    with pytest.warns(FairpriceWarning, match="above the header|note below") as caught:
        table = read(path).values
    assert len(caught) == 2
    assert table.columns == ["Policy", "Age", "Count", "Amount"]
    assert table.rows() == [("P1", 30, 1, 250.5), ("P2", 40, 0, 0)]


def test_cells_merged_only_to_be_wide_or_tall_count_once(path):
    rows = [["Policy", None, "Paid"], ["P1", None, 5], [], ["P2", None, 7]]
    write(path, rows, ["A1:B1", "A2:B3", "C2:C3", "A4:B4"])
    assert read(path).values.to_dicts() == [
        {"Policy": "P1", "Paid": 5},
        {"Policy": "P2", "Paid": 7},
    ]


@pytest.mark.parametrize("first", [["P1", 5, 6], ["P1", "n/a", "n/a"]])
def test_data_under_a_wide_header_is_no_tier_of_it(path, first):
    write(path, [["Policy", "Paid", None], first, [], ["P2", 7, 8]], ["B1:C1"])
    assert read(path).values["Policy"].to_list() == ["P1", "P2"]


def test_a_sheet_of_nothing_but_formulas_is_not_called_empty(path):
    with pytest.raises(InputError, match="only formulas that were never calculated"):
        read(write(path, [["=Data!A1"], ["=Data!A2"]]))


def test_a_level_merged_across_holds_for_both_columns(path):
    write(path, [["Home", "Work", "Age"], ["A", None, 30], ["A", "B", 40]], ["A2:B2"])
    assert read(path).values["Work"].to_list() == ["A", "B"]


def test_a_merged_amount_is_named(path):
    rows = [["Policy", "Paid", "Car"], [1, 500, "a"], [None, None, "b"], [2, 70, "c"]]
    with pytest.warns(FairpriceWarning, match="Paid has numbers in merged cells, as in row 3"):
        table = read(write(path, rows, ["A2:A3", "B2:B3"])).values
    assert table.rows() == [(1, 500, "a"), (1, 500, "b"), (2, 70, "c")]


def test_formulas_with_no_result_are_missing_and_keep_their_rows(path):
    write(path, [["Built", "CarAge"], [2010, "=2024-A2"], ["=A2+1", "=2024-A3"]])
    with pytest.warns(FairpriceWarning, match="in Built, CarAge were .* 3 cells.*recalculate"):
        assert read(path).values.rows() == [(2010, None), (None, None)]


def test_a_placeholder_is_no_result_but_a_calculated_zero_is(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["Built", "Plain", "Array", "Given"])
        sheet.write_column(1, 0, [2024, 2020])
        sheet.write_column(1, 1, ["=2024-A2", "=2024-A3"])
        sheet.write_array_formula("C2:C3", "{=2024-A2:A3}")
        sheet.write_formula("D2", "=2024-A2", None, 0)
        sheet.write_formula("D3", "=2024-A3", None, 4)
    with pytest.warns(FairpriceWarning, match="formulas in Plain, Array were"):
        assert read(path).values.rows() == [(2024, None, None, 0), (2020, None, None, 4)]


def test_a_column_of_zeros_that_excel_calculated_is_read(path):
    with xlsxwriter.Workbook(path) as book:
        book.calc_on_load = False  # As Excel saves it.
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["Built", "CarAge"])
        sheet.write_row(1, 0, [2024, "=2024-A2"])
    assert read(path).values.rows() == [(2024, 0)]


def test_an_uncalculated_totals_row_is_only_a_totals_row(path):
    frame = pl.DataFrame({"Policy": ["P1", "P2"], "Paid": [5, 7]})
    write(path, [frame.columns, *frame.rows(), ["Total", "=SUM(B2:B3)"]])
    with pytest.warns(FairpriceWarning, match="totals row"):
        assert read(path).values.equals(frame)


@pytest.mark.parametrize(
    ("code", "number", "shown"),
    [
        ("000000", 17, "000017"),
        ("00000\\-0000", 21345678, "02134-5678"),
        ('"P-"000;[Red]0', 12345, "P-12345"),
        ("00.00", 1.1, "01.10"),
    ],
)
def test_padded_numbers_pass_through_as_shown_and_are_numbers_to_a_model(path, code, number, shown):
    write(path, [["Policy", "Age"], [number, 30]], formats={"A2": code})
    chunk = read(path, needed=["Age"])
    assert (chunk.given["Policy"][0], chunk.values["Policy"][0]) == (shown, number)
    with pytest.warns(FairpriceWarning, match=f"Policy holds numbers .* {shown}"):
        read(path)


def test_fixed_decimals_are_amounts_unless_asked_for_as_text_or_they_tell_codes_apart(path):
    formats = {"A2": "0.00", "A3": "0.00", "B2": "0.00", "C2": "0%"}
    write(path, [["Paid", "Class", "Share"], [1.1, 1.1, 0.125], [2.125, 1.1, 1]], formats=formats)
    assert read(path, needed=[]).given.rows() == [(1.1, "1.10", 0.125), (2.125, "1.1", 1)]
    assert read(path, needed=[], texts=["Paid"]).given["Paid"].to_list() == ["1.10", "2.125"]
    with pytest.warns(FairpriceWarning, match=r"Class shows 1\.1 and 1\.10"):
        read(path, needed=["Class"])


@pytest.mark.parametrize("from_1904", [False, True])
def test_dates_times_and_durations(path, from_1904):
    cells = {
        "yyyy-mm-dd": dt.date(2024, 2, 29),
        "[h]:mm": dt.timedelta(hours=36),
        "h:mm AM/PM": dt.time(13, 30),
    }
    with xlsxwriter.Workbook(path, {"date_1904": from_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["Start", "Driven", "Called"])
        styles = [book.add_format({"num_format": code}) for code in cells]
        sheet.write_datetime("A2", dt.date(2024, 2, 29), styles[0])
        sheet.write_number("B2", 1.5, styles[1])
        sheet.write_number("C2", 13.5 / 24, styles[2])
    chunk = read(path)
    assert chunk.values.row(0) == tuple(cells.values())
    assert chunk.given.row(0)[1:] == ("36:00:00", "13:30:00")


def test_hidden_rows_are_read_and_counted(path):
    write(path, [["Age", "Paid"], [30, 5], [40, 7], []], hidden=[3, 4])
    with pytest.warns(FairpriceWarning, match="1 hidden or filtered row too.* row 3"):
        assert read(path).values.height == 2


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#BLOCKED!"])
def test_a_new_kind_of_error_is_missing(path, error):
    write(path, [["Age", "Paid", "Rate"], [30, "#DIV/0!", error], [40, 7, 0.5]])
    edit_sheet(path, lambda xml: xml.replace("#DIV/0!", error))
    assert read(path).values.rows() == [(30, None, None), (40, 7, 0.5)]


def test_cells_with_no_references_and_prefixed_tags(path):
    def rewritten(xml):
        xml = re.sub(r' r="\w+"', "", xml).replace("xmlns=", "xmlns:x=")
        return re.sub(r"<(/?)(?=\w)", r"<\1x:", xml)

    write(path, [["Age", "Policy"], [30, 5], [40, 17]], formats={"B3": "000"})
    edit_sheet(path, rewritten)
    assert read(path, needed=[]).given["Policy"].to_list() == ["5", "017"]


def test_only_a_needed_column_is_refused_for_its_decimal_mark(path):
    write(path, [["Age", "Ref"], [30, "1,234"]])
    assert read(path, needed=["Age"]).values.rows() == [(30, "1,234")]
    with pytest.raises(InputError, match="decimal mark is unclear: Ref"):
        read(path, needed=["Ref"])
