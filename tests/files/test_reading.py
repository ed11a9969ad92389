import datetime as dt
import gzip
import subprocess
import sys

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.reading import read_table

CLEAN = "Id,Region,Age,Value\n007,Rhône,31,12500.75\n012,Centre,,0.5\n103,Nord,45,1.125\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pl.DataFrame(
    {
        "Id": ["007", "012", "103"],
        "Region": ["Rhône", "Centre", "Nord"],
        "Age": [31, None, 45],
        "Value": [12500.75, 0.5, 1.125],
    }
)
R_ROWS = ['"007","Rhône",31,12500.75', '"012","Centre",NA,0.5', '"103","Nord",45,1.125']
R_HEADER = '"Id","Region","Age","Value"\n'
R_NAMED = "".join(f'"{n}",{row}\n' for n, row in zip((4, 2, 9), R_ROWS, strict=True))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reading")

    def read(content, name="book.csv", **options):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac lines": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "thousands dots": SEMICOLONS.replace("12500", "12.500"),
    "thousands spaces": SEMICOLONS.replace("12500", "12\u202f500"),
    "thousands commas": CLEAN.replace("12500.75", '"12,500.75"'),
    "thousands apostrophes": CLEAN.replace("12500", "12'500"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n") + "  \n",
    "empty rows": CLEAN.replace("\n012", "\n,,,\n012") + ",,,\n,\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "separator after each row": CLEAN.replace("5\n", "5,\n"),
    "spaces": CLEAN.replace(",", " ,\xa0"),
    "spaces around quotes": (R_HEADER + "\n".join(R_ROWS)).replace(",", " , "),
    "write.csv": '"",' + R_HEADER + R_NAMED,
    "write.table": (R_HEADER + R_NAMED).replace(",", " "),
    "pandas index": "".join(
        f"{n},{line}\n" for n, line in zip(("", 0, 1, 2), CLEAN.splitlines(), strict=True)
    ),
    "single quotes": (R_HEADER + "\n".join(R_ROWS)).replace('"', "'"),
    "excel text formula": CLEAN.replace("007", '="007"')
    .replace("012", '="012"')
    .replace("103", '="103"'),
    **{f"missing {w}": CLEAN.replace(",,", f",{w},") for w in ("NA", "#N/A", "null", ".", "NaN")},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_gives_the_clean_table(read, form):
    assert_frame_equal(read(FORMS[form]), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Motor book\n" + CLEAN, '1 row above the header: "Motor book"'),
        ("Motor book,,,\nAs at:,2024,,\n,,,\n" + CLEAN, "2 rows above the header"),
        ("Motor, north, Q1, draft\n\n" + CLEAN, "above the header"),
        ("Motor book, 2024\n" + SEMICOLONS, "above the header"),
        (CLEAN + "Total,,76,12502.375\n", 'totals row: "Total, 76, 12502.375"'),
        (CLEAN + "TOTAL:,3\n", "totals row"),
        (CLEAN + ",,76,12502.375\n", "totals row"),
        (SEMICOLONS + "Summe;;;12.502,38\n", "totals row"),
        (CLEAN + "\n(3 rows affected)\n", "note below the table"),
        (CLEAN.replace("\n012", "\nId,Region,Age,Value\n012"), "1 row repeating the header"),
    ],
)
def test_a_row_that_is_left_out_is_reported(read, text, said):
    with pytest.warns(FairpriceWarning, match=said):
        assert_frame_equal(read(text), EXPECTED, check_exact=True)


def test_a_client_called_total_is_kept(read):
    with pytest.warns(FairpriceWarning, match="kept the last row"):
        assert read("Client,Cars\nShell,3\nEsso,4\nTotal,9\n")["Cars"].to_list() == [3, 4, 9]
    assert read("Loss,Sex,N\nPartial,F,3\nTotal,M,3\n").height == 2


def test_a_missing_header_is_reported(read):
    with pytest.warns(FairpriceWarning, match="looks like data"):
        assert read("17,Male,0.5\n18,Female,0.7\n").height == 1
    assert read("Origin,1,2,3\n2020,5,6,7\n").columns == ["Origin", "1", "2", "3"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "1e+05", "-3"], [1, 100000, -3]),
        (["1.0", "2"], [1.0, 2.0]),
        (["1e-3", "Inf", "\u22122"], [0.001, float("inf"), -2.0]),
        (["9223372036854775807", "1"], [2**63 - 1, 1]),
        (["9223372036854775808", "1"], None),
        (["9007199254740993", "0.5"], None),
        (["1e999", "1"], None),
        (["007", "8"], None),
        (["+33612345678", "8"], None),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["T", "F"], None),
        (["2024-02-29", "NA"], [dt.date(2024, 2, 29), None]),
        (["2023-02-29", "2023-02-28"], None),
        (["01/02/2024", "03/04/2024"], None),
        (["EU", "NA", "None", ""], ["EU", "NA", "None", None]),
        (["NA", "NA"], None),
        (["1.234,5", "0,5", "about 3"], ["1234.5", "0.5", "about 3"]),
        (["1,5", "a", "b"], None),
        (["'t Zand", "'s-Gravenhage"], None),
    ],
)
def test_types_lose_nothing(read, cells, values):
    found = read("x;y\n" + "".join(f"{cell};1\n" for cell in cells))["x"].to_list()
    assert [(type(v), v) for v in found] == [(type(v), v) for v in values or cells]


@pytest.mark.parametrize(("last", "dtype"), [("0.5", pl.Float64), ("unknown", pl.String)])
def test_the_last_row_counts_for_the_type(read, last, dtype):
    column = read("x,y\n" + "1,2\n" * 400_000 + f"{last},2\n")["x"]
    assert (column.dtype, len(column), str(column[-1])) == (dtype, 400_001, last)


@pytest.mark.parametrize("text", ['"x","y"\n"NA",1\nNA,2\n"EU",3\n', 'x,y\n"NA",1\nNA,2\nEU,3\n'])
def test_quotes_tell_the_level_na_from_a_missing_value(read, text):
    assert read(text)["x"].to_list() == ["NA", None, "EU"]


def test_a_quoted_header_alone_does_not_make_na_missing(read):
    assert read('"x","y"\nNA,1\nEU,3\n')["x"].to_list() == ["NA", "EU"]


def test_unnamed_columns_with_values_are_kept(read):
    assert read(",x,\nP1,1,a\nP2,2,b\n").columns == ["row_name", "x", "column_3"]


def test_one_column_keeps_its_gaps(read):
    assert read("x\n1,5\n\n2,5\n\n")["x"].to_list() == [1.5, None, 2.5]


def test_quoted_values_hold_separators_and_line_breaks(read):
    assert read('x,y\n"a,\n""b""",1\n5" tyre,2\n')["x"].to_list() == ['a,\n"b"', '5" tyre']
    assert read("x,y\n'a, b',1\n'c',2\n")["x"].to_list() == ["a, b", "c"]


@pytest.mark.parametrize(
    ("content", "said", "options", "value"),
    [
        ("x;y\n1.234;1\n", '"1.234".*--decimal', {"decimal": ","}, 1234),
        ("x;y\n1,234;1\n", '"1,234".*--decimal', {"decimal": ","}, 1.234),
        ('x,y\n"1,234",1\n', '"1,234".*--decimal', {"decimal": "."}, 1234),
        ('x,y\n1.234,"1,2"\n', "--decimal", {"decimal": "."}, 1.234),
        ("x;y\n1.234;1\n0,5;1\n0.5;1\n", 'both "0.5" and "0,5"', {"decimal": "."}, "1.234"),
        ("x;y,z\na;b,c\n", "--separator", {"separator": ";"}, "a"),
        ("x,y\nPlzeň,1\n".encode("cp1250"), "Line 2.*Plzeň", {"encoding": "cp1250"}, "Plzeň"),
        ("x,y\nОмск,1\n".encode("cp1251"), "Омск.*--encoding", {"encoding": "cp1251"}, "Омск"),  # noqa: RUF001
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, said, options, value):
    with pytest.raises(InputError, match=said):
        read(content)
    assert read(content, **options)["x"][0] == value


def test_one_column_settles_the_decimal_mark_for_another(read):
    assert read("x;y\n1.234;0,5\n").row(0) == (1234, 0.5)
    assert read("x;y\n1.234;0.5\n").row(0) == (1.234, 0.5)


@pytest.mark.parametrize(
    ("content", "options", "said"),
    [
        ("", {}, "book.csv. It is empty"),
        (" \n,,\n", {}, "It is empty"),
        ("a,*\n1,2\n", {}, "Rename the column"),
        ("a,b,a \n1,2,3\n", {}, "these repeat: a"),
        (CLEAN + "104,Sud,20\n", {}, "4 cells, but line 5 has 3"),
        (CLEAN + "104,Sud,20,1,5\n", {}, "4 cells, but line 5 has 5"),
        (CLEAN.replace("\n012", "\nSouth branch\n012"), {}, "line 3 has 1"),
        ('a,b\n1,x\n2,"y\n3,z\n', {}, "quote, but the one on line 3"),
        ('a,b\n1,"x\n2,y\n3,"z\n', {}, "quote, but the one on line 2"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "cut short"),
        (b"PK\x03\x04\0\0", {}, "looks like a .xlsx"),
        (CLEAN.encode() + b"\0", {}, "zero bytes"),
        ("a,b\né,1\né,2\n".encode() + b"\xe9,3\n", {}, "line 4 has a byte"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 2 is not valid utf-8"),
        (CLEAN, {"encoding": "klingon"}, "no encoding 'klingon'"),
        (CLEAN, {"separator": ";;"}, "one character"),
        (CLEAN, {"decimal": ";"}, "--decimal takes"),
        (CLEAN, {"sheet": "A"}, "--sheet does not apply"),
        *[
            (CLEAN, {"name": f"book.{suffix}"}, said)
            for suffix, said in {
                "parquet": "not a valid Parquet",
                "arrow": "not a valid Arrow",
                "xlsx": "not a workbook",
                "rds": "not an R data file",
                "pdf": "must be one of .csv",
            }.items()
        ],
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, options, said):
    with pytest.raises(InputError, match=said):
        read(content, **options)


def test_a_wrong_path_gets_a_suggestion(tmp_path):
    (tmp_path / "policies.csv").touch()
    with pytest.raises(InputError, match=r"Did you mean policies\.csv"):
        read_table(tmp_path / "polices.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)


PIECES = [*",;\t\"' \n\r.-1a*^$", "NA", "0,5", "Total", "é", "sep=", "x,y\n"]


@pytest.mark.filterwarnings("ignore::fairprice_r.errors.FairpriceWarning")
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=30))
def test_any_text_gives_a_table_or_an_input_error(read, content):
    try:
        result = read(content)
    except InputError as error:
        result = str(error)
    assert isinstance(result, pl.DataFrame) or result.startswith("Cannot read")


def test_importing_the_reader_stays_light():
    code = "import sys, fairprice_r.sources.tables, fairprice_r.files.writing; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "rdata", "pooch", "fastexcel", "xlsxwriter", "rpy2"} & set(loaded)
