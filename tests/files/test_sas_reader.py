import datetime as dt

import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.sas_reader import read_sas
from tests.files.sas_files import UTF8, WINDOWS_1250, WINDOWS_1252, Variable, write_sas


@pytest.fixture
def read(tmp_path):
    def read(*variables, declared=UTF8, encoding=None, deleted=()):
        path = write_sas(tmp_path / "book.sas7bdat", variables, declared, deleted)
        return read_sas(path, encoding=encoding)

    return read


def test_the_test_files_are_ones_that_another_reader_understands(tmp_path):
    variables = [Variable("Region", [b"North", b"A"]), Variable("Start", [0, 366], "DATE")]
    frame = pd.read_sas(write_sas(tmp_path / "book.sas7bdat", variables), encoding="utf-8")
    assert frame["Region"].tolist() == ["North", "A"]
    assert frame["Start"].dt.year.tolist() == [1960, 1961]


def test_each_variable_gets_the_type_that_its_format_means(read):
    leap_day = (dt.date(2024, 2, 29) - dt.date(1960, 1, 1)).days
    table = read(
        Variable("Region", [b"007", b"", b"NA"]),
        Variable("Age", [31, ".", "A"]),
        Variable("Rate", [0.1, "_", 2], "PERCENT", 8),
        Variable("Start", [leap_day, ".", -1], "DDMMYYP", 10),
        Variable("Quoted", [leap_day * 86400 + 3600.5, ".", 0], "E8601DT", 19),
        Variable("Driven", [36 * 3600, ".", 90], "TIME", 8),
        Variable("Called", [13 * 3600, ".", 0], "TIMEAMPM"),
        Variable("Band", [1, 2, 3], "DAYBAND"),
    ).values
    expected = {
        "Region": ["007", None, "NA"],
        "Age": [31, None, None],
        "Rate": [0.1, None, 2.0],
        "Start": [dt.date(2024, 2, 29), None, dt.date(1959, 12, 31)],
        "Quoted": [dt.datetime(2024, 2, 29, 1, 0, 0, 500_000), None, dt.datetime(1960, 1, 1)],
        "Driven": [dt.timedelta(hours=36), None, dt.timedelta(seconds=90)],
        "Called": [dt.time(13), None, dt.time(0)],
        "Band": [1, 2, 3],
    }
    assert_frame_equal(table, pl.DataFrame(expected), check_exact=True)


def test_zeros_and_times_pass_through_as_sas_shows_them(read):
    chunk = read(Variable("Policy", [17, "."], "Z", 6), Variable("Driven", [129_600, 0], "TIME"))
    assert chunk.given.rows() == [("000017", "36:00:00"), (None, "00:00:00")]
    assert chunk.values["Policy"].to_list() == [17, None]


@pytest.mark.parametrize("length", [3, 4, 6])
def test_a_short_number_is_the_decimal_that_was_stored(read, length):
    numbers = [0.1, -2.35, 8191.0, 0.0]
    assert read(Variable("x", numbers, length=length)).values["x"].to_list() == numbers


def test_deleted_rows_stay_deleted(read):
    assert read(Variable("Age", [30, 40, 50]), deleted=[1]).values["Age"].to_list() == [30, 50]


@pytest.mark.parametrize(
    ("declared", "actual", "option"),
    [(UTF8, "utf-8", None), (WINDOWS_1250, "cp1250", None), (WINDOWS_1252, "cp1250", "cp1250")],
)
def test_text_is_decoded_as_the_file_or_the_user_says(read, declared, actual, option):
    chunk = read(Variable("Town", ["Plzeň".encode(actual)]), declared=declared, encoding=option)
    assert chunk.values["Town"].to_list() == ["Plzeň"]


def test_invalid_text_is_named_and_keeps_its_values_apart(read):
    with pytest.warns(FairpriceWarning, match="Note has text that is not valid UTF-8"):
        chunk = read(Variable("Note", [b"\xe8re", b"\xe9re", "è".encode()]))
    assert chunk.values["Note"].to_list() == [r"\xe8re", r"\xe9re", "è"]


def test_an_unknown_encoding_is_refused(read):
    with pytest.raises(InputError, match="`encoding` takes"):
        read(Variable("Age", [30]), encoding="western")


def test_no_rows(read):
    table = read(Variable("Age", [])).values
    assert (table.columns, table.height) == (["Age"], 0)


def test_a_file_cut_short_is_refused(tmp_path):
    path = write_sas(tmp_path / "book.sas7bdat", [Variable("Age", [30, 40])])
    data = path.read_bytes()
    for length in range(0, len(data), 512):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="damaged"):
            read_sas(path, encoding=None)
