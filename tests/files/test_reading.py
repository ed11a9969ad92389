import bz2
import datetime as dt
import gzip
import lzma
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
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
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
        (["1.1", "1.2", "1.10"], None),
        (["1", "1.0", "2"], [1.0, 1.0, 2.0]),
        (["12E3", "12000"], None),
        (["+5", "5"], None),
        (["1,10", "1,1"], ["1.10", "1.1"]),
        ([f"{a}.{b}" for a in range(1, 20) for b in range(1, 13)], None),
        (["1e+05", "100000"], [100000, 100000]),
        (["0.5", "0.50", "1", "1.0"], [0.5, 0.5, 1.0, 1.0]),
        (
            ["12.5", *(f"{i / 4:.2f}" for i in range(40, 80))],
            [12.5, *(i / 4 for i in range(40, 80))],
        ),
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


def test_names_that_repeat_or_are_patterns_get_their_position(read):
    with pytest.warns(FairpriceWarning, match="renamed columns"):
        table = read("a,b,a ,*,^b$\n1,2,3,4,5\n")
    assert table.columns == ["a (column 1)", "b", "a (column 3)", "* (column 4)", "^b$ (column 5)"]
    assert table.row(0) == (1, 2, 3, 4, 5)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("# Claims,Sex,Make\n0,F,Van\n1,M,Car\n", ["# Claims", "Sex", "Make"]),
        ("# Policy,Sex,Make\nP1,F,Van\nP2,M,Car\n", ["# Policy", "Sex", "Make"]),
        ("#,Sex,Make\n7,F,Van\n9,M,Car\n", ["#", "Sex", "Make"]),
        ("# Age Claims\n30 0\n40 1\n", ["Age", "Claims"]),
    ],
)
def test_a_header_may_start_with_a_hash(read, text, names):
    table = read(text, "book.txt")
    assert (table.columns, table.height) == (names, 2)


@pytest.mark.parametrize(
    "text",
    [
        "# made by, Ann, today\nN,Sex,Make\n0,F,Van\n1,M,Car\n",
        "# made by, Ann, today\n# N,Sex,Make\n0,F,Van\n1,M,Car\n",
        "# made by Ann\nN Sex Make\n0 F Van\n1 M Car\n",
        "Our motor book\nN\tSex\tMake\n0\tF\tVan\n1\tM\tCar\n",
    ],
)
def test_a_comment_as_wide_as_the_table_is_no_header(read, text):
    with pytest.warns(FairpriceWarning, match="1 row above the header"):
        assert read(text, "book.txt").rows() == [(0, "F", "Van"), (1, "M", "Car")]


@pytest.mark.parametrize("header", ["Year\tKind\tLoss", "Year  Kind Loss ", "Year\tKind Loss"])
@pytest.mark.parametrize("tabbed", [0, 30, 390])
def test_tabs_and_spaces_may_be_mixed(read, header, tabbed):
    rows = [(1600 + i, "fire", i + 0.5) for i in range(400)]
    gaps = ["\t" if i < tabbed else ("   ", " \t", "\t\t")[i % 3] for i in range(400)]
    lines = [gap.join(map(str, row)) for gap, row in zip(gaps, rows, strict=True)]
    table = read("\n".join([header, *lines, ""]), "losses.dat")
    assert (table.columns, table.rows()) == (["Year", "Kind", "Loss"], rows)


def test_a_backslash_in_csv_is_a_letter(read):
    table = read('x,y\n"C:\\",1\n"a\\""b",2\n')
    assert table["x"].to_list() == ["C:\\", 'a\\"b']


def test_an_escaped_quote_far_down(read):
    table = read('"x" "y"\n' + '"steel" 1\n' * 300 + '"C:\\" 2\n"15\\" alloy" 3\n', "book.txt")
    assert table.tail(2).rows() == [("C:\\", 2), ('15" alloy', 3)]


@pytest.mark.r
def test_every_form_of_write_table(tmp_path):
    code = r"""
    q <- intToUtf8(34)
    d <- data.frame(
      Wheels = c(paste0("15", q, " alloy"), "steel, red; old", paste0(q, "mag", q), "O'Neil", NA),
      Age = c(20, 35, NA, 50, 61), Years = c(0.5, 1, 0.25, 0.75, 1))
    plain <- transform(d, Wheels = c("a", "bb", "c", "d", "e"))
    n <- 0
    name <- function(kind) paste0(kind, n <<- n + 1, ".txt")
    for (sep in c(" ", "\t", ";", ",")) for (dec in setdiff(c(".", ","), sep)) {
      for (rows in c(TRUE, FALSE)) {
        for (method in c("escape", "double"))
          write.table(d, name("quoted"), sep = sep, dec = dec, row.names = rows, qmethod = method)
        write.table(plain, name("plain"), FALSE, FALSE, sep, dec = dec, row.names = rows)
      }
      write.table(d, name("quoted"), sep = sep, dec = dec, col.names = NA)
      write.table(plain, name("plain"), FALSE, FALSE, sep, dec = dec, col.names = NA)
    }
    write.table(d, "quoted.csv"); write.csv(d, name("quoted")); write.csv2(d, name("quoted"))
    capture.output(print(plain), file = name("plain"))
    capture.output(print(plain, row.names = FALSE), file = name("plain"))
    rownames(plain) <- c(9, 4, 7, 2, 30)
    write.table(plain, name("plain"), quote = FALSE)
    """
    (tmp_path / "write.R").write_text(code)
    subprocess.run(["Rscript", "--vanilla", "write.R"], cwd=tmp_path, check=True)
    wheels = {
        "quoted": ['15" alloy', "steel, red; old", '"mag"', "O'Neil", None],
        "plain": ["a", "bb", "c", "d", "e"],
    }
    numbers = {"Age": [20, 35, None, 50, 61], "Years": [0.5, 1, 0.25, 0.75, 1]}
    for kind, texts in wheels.items():
        paths = list(tmp_path.glob(f"{kind}*"))
        assert len(paths) > 20
        for path in paths:
            table = read_table(path).drop("row_name", strict=False)
            assert table.to_dict(as_series=False) == {"Wheels": texts, **numbers}, path.read_text()


def test_one_column_keeps_its_gaps(read):
    assert read("x\n1,5\n\n2,5\n\n")["x"].to_list() == [1.5, None, 2.5]


def test_quoted_values_hold_separators_and_line_breaks(read):
    assert read('x,y\n"a,\n""b""",1\n5" tyre,2\n')["x"].to_list() == ['a,\n"b"', '5" tyre']
    assert read("x,y\n'a, b',1\n'c',2\n")["x"].to_list() == ["a, b", "c"]


@pytest.mark.parametrize(
    ("content", "said", "options", "value"),
    [
        ("x;y\n1.234;1\n", '"1.234".*`decimal=', {"decimal": ","}, 1234),
        ("x;y\n1,234;1\n", '"1,234".*`decimal=', {"decimal": ","}, 1.234),
        ('x,y\n"1,234",1\n', '"1,234".*`decimal=', {"decimal": "."}, 1234),
        ('x,y\n1.234,"1,2"\n', "`decimal=", {"decimal": "."}, 1.234),
        ("x;y\n1.234;1\n0,5;1\n0.5;1\n", 'both "0.5" and "0,5"', {"decimal": "."}, "1.234"),
        ("x;y,z\na;b,c\n", "`separator`", {"separator": ";"}, "a"),
        ("x,y\nPlzeň,1\n".encode("cp1250"), "Line 2.*Plzeň", {"encoding": "cp1250"}, "Plzeň"),
        ("x,y\nОмск,1\n".encode("cp1251"), "Омск.*`encoding=", {"encoding": "cp1251"}, "Омск"),  # noqa: RUF001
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
        (CLEAN + "104,Sud,20\n", {}, "4 cells, but line 5 has 3"),
        (CLEAN + "104,Sud,20,1,5\n", {}, "4 cells, but line 5 has 5"),
        (CLEAN.replace("\n012", "\nSouth branch\n012"), {}, "line 3 has 1"),
        ('a,b\n1,x\n2,"y\n3,z\n', {}, "quote, but the one on line 3"),
        ('a,b\n1,"x\n2,y\n3,"z\n', {}, "quote, but the one on line 2"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "cut short"),
        (bz2.compress(CLEAN.encode())[:-9], {}, "bzip2 file is damaged"),
        (b"PK\x03\x04\0\0", {}, "looks like a .xlsx"),
        (CLEAN.encode() + b"\0", {}, "zero bytes"),
        ("a,b\né,1\né,2\n".encode() + b"\xe9,3\n", {}, "line 4 has a byte"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 2 is not valid utf-8"),
        (CLEAN, {"encoding": "klingon"}, "no encoding 'klingon'"),
        (CLEAN, {"separator": ";;"}, "one character"),
        (CLEAN, {"decimal": ";"}, "`decimal` takes"),
        (CLEAN, {"sheet": "A"}, "`sheet` does not apply"),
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
    code = "import sys, fairprice_r.files.sources, fairprice_r.files.writing; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "rdata", "pooch", "fastexcel", "xlsxwriter", "rpy2"} & set(loaded)


@pytest.mark.parametrize(
    ("usual", "odd", "expected"),
    [
        ("7", " 8\t", [7, 8]),
        ("7", "NA", [7, None]),
        ("7", "1e+05", [7, 100_000]),
        ("7", "007", ["7", "007"]),
        ("7", "1 234", [7, 1234]),
        ("7", "\u22123", [7, -3]),
        ("7", "1.234.567", [7, 1_234_567]),
        ("7", '"0,5"', [7.0, 0.5]),
        ("0.5", "NaN", [0.5, None]),
        ("1.1", "1.10", ["1.1", "1.10"]),
        ("TRUE", "", [True, None]),
        ("2024-02-29", "NULL", [dt.date(2024, 2, 29), None]),
        ("North", "South\xa0", ["North", "South"]),
    ],
)
def test_one_odd_cell_counts_in_a_long_column(read, usual, odd, expected):
    """Such a column is judged by its distinct spellings."""
    cells = [usual] * 4001 + [odd] + [usual] * 500
    column = read("Cover,Value\n" + "".join(f"A,{cell}\n" for cell in cells))["Value"]
    assert column.equals(pl.Series(expected)[[int(cell == odd) for cell in cells]])
    assert column.dtype == pl.Series(expected).dtype
