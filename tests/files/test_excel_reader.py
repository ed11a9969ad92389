import datetime as dt

import pytest
import xlsxwriter

from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.reading import read_table


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        path = tmp_path / "book.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(rows):
                    sheet.write_row(number + 1, 1, row)
        return path

    return workbook


def test_a_title_and_a_totals_row_are_left_out(workbook):
    rows = [
        ["Motor book"],
        [],
        [" Id ", "Start", None, "Exposure", "Fleet"],
        ["007", dt.date(2024, 1, 15), None, 0.123456789012345, True],
        [],
        ["012", dt.date(2024, 2, 3), None, "n/a", False],
        ["Total", None, None, 0.123456789012345],
    ]
    with pytest.warns(FairpriceWarning, match="above the header|totals row") as caught:
        table = read_table(workbook(Policies=rows))
    assert len(caught) == 2
    assert table.to_dict(as_series=False) == {
        "Id": ["007", "012"],
        "Start": [dt.date(2024, 1, 15), dt.date(2024, 2, 3)],
        "Exposure": [0.123456789012345, None],
        "Fleet": [True, False],
    }


def test_the_decimal_mark_leaves_number_cells_alone(workbook):
    path = workbook(A=[["x", "y"], [1.234, 1.234], ["1.234", "2,5"], [2, "unknown"]])
    assert read_table(path, decimal=",").to_dict(as_series=False) == {
        "x": [1.234, 1234, 2],
        "y": ["1.234", "2.5", "unknown"],
    }


def test_one_of_several_sheets_must_be_chosen(workbook):
    path = workbook(Old=[["x", "y"], [1, 2]], New=[["x", "y"], [3, 4]], Blank=[])
    with pytest.raises(InputError, match=r"2 tables: Old, New\. Choose one with `sheet"):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean New"):
        read_table(path, sheet="Neww")
    with pytest.raises(InputError, match="It is empty"):
        read_table(path, sheet="Blank")
    assert [read_table(path, sheet=s)["x"][0] for s in ("Old", "new", 1, "2")] == [1, 3, 1, 3]


def test_a_sheet_of_notes_is_passed_over(workbook):
    path = workbook(Notes=[["Read me"], ["Draft"]], Policies=[["x", "y"], [3, 4]])
    with pytest.warns(FairpriceWarning, match="read the sheet Policies"):
        assert read_table(path).rows() == [(3, 4)]
