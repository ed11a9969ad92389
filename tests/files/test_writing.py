import datetime as dt
import errno
import os
import subprocess
import sys
import zipfile

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.excel_writer import write_workbook
from fairprice_r.files.reading import read_table
from fairprice_r.files.writing import atomic, check_output, write_table

ROW = st.fixed_dictionaries(
    {
        "id": st.integers(0, 999).map("0{}".format),
        "count": st.integers(-(2**63), 2**63 - 1),
        "rate": st.floats(allow_nan=False),
        "label": st.text("aé界,;\t\"' \n|", max_size=6).map("x{}z".format),
        "start": st.dates(),
        "fleet": st.booleans(),
    }
)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "CSV.gz", "parquet", "feather", "xlsx"])
@settings(max_examples=25)
@given(rows=st.lists(ROW, min_size=1, max_size=6))
def test_a_table_comes_back_exactly(tmp_path_factory, suffix, rows):
    path = tmp_path_factory.getbasetemp() / f"prices [1].{suffix}"
    frame = pl.DataFrame(rows)
    frame = pl.concat([frame, frame.head(1).select("id")], how="diagonal")  # A row of gaps.
    write_table(frame, path)
    # A workbook does not tell 1 from 1.0.
    assert_frame_equal(read_table(path), frame, check_exact=True, check_dtypes=suffix != "xlsx")


def test_a_single_column_keeps_its_missing_values(tmp_path):
    frame = pl.DataFrame({"x": [None, 0.5, None]})
    write_table(frame, tmp_path / "x.csv")
    assert_frame_equal(read_table(tmp_path / "x.csv"), frame)


def test_text_never_becomes_a_formula_in_a_workbook(tmp_path):
    frame = pl.DataFrame({"=A1": ["=1+1", "{=SUM(A1)}", "@SUM(1)", "http://x", "<r>a</r>"]})
    write_table(frame, tmp_path / "x.xlsx")
    with zipfile.ZipFile(tmp_path / "x.xlsx") as book:
        sheet = book.read("xl/worksheets/sheet1.xml").decode()
    assert "<f>" not in sheet
    assert "hyperlink" not in sheet
    assert_frame_equal(read_table(tmp_path / "x.xlsx"), frame)


def test_a_workbook_keeps_times(tmp_path):
    frame = pl.DataFrame({"at": [dt.datetime(2024, 1, 2, 3, 4, 5), dt.datetime(2024, 1, 3)]})
    write_table(frame, tmp_path / "x.xlsx")
    assert_frame_equal(read_table(tmp_path / "x.xlsx"), frame)


def test_a_workbook_holds_the_decimal_that_a_narrow_float_shows(tmp_path):
    frame = pl.DataFrame({"x": pl.Series([1.2], dtype=pl.Float32)})
    write_workbook({"Rates": frame}, tmp_path / "x.xlsx")
    assert read_table(tmp_path / "x.xlsx").item() == 1.2


def test_a_sheets_name_is_measured_as_excel_measures_it(tmp_path):
    with pytest.raises(InputError, match="at most 31 characters"):
        write_workbook({"\U0001f697" * 16: pl.DataFrame({"x": [1]})}, tmp_path / "x.xlsx")


def test_csv_holds_text_unchanged_and_warns_of_formulas(tmp_path):
    with pytest.warns(FairpriceWarning, match=r'2 cells .* such as "=1\+1"'):
        write_table(pl.DataFrame({"x": ["=1+1", "@SUM(A1)", "-25", "+65"]}), tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text() == "x\n=1+1\n@SUM(A1)\n-25\n+65\n"


@pytest.mark.parametrize(
    ("columns", "name", "said"),
    [
        ({"x": range(1_048_576)}, "x.xlsx", "at most 1,048,575 rows"),
        ({"x": ["a" * 32_768]}, "x.xlsx", "at most 32,767 characters"),
        ({"x": ["\U0001f697" * 16_384]}, "x.xlsx", "the column x has 32,768"),
        ({"a" * 32_768: [1]}, "x.xlsx", "in a cell or a header"),
        ({"x": [[1, 2]]}, "x.csv", "write Parquet"),
        ({"x": [1]}, "x.rds", r"one of \.csv"),
        ({"x": [1]}, "absent/x.csv", "no folder"),
    ],
)
def test_a_refused_table_leaves_nothing(tmp_path, columns, name, said):
    with pytest.raises(InputError, match=said):
        write_table(pl.DataFrame(columns), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_output_is_never_a_folder_or_an_input(tmp_path):
    source = tmp_path / "in.csv"
    source.touch()
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for name in ("in.csv", "soft.csv", "hard.csv"):
        with pytest.raises(InputError, match="also an input"):
            check_output(tmp_path / name, inputs=iter([tmp_path / "absent.csv", source]))
    with pytest.raises(InputError, match="is a folder"):
        check_output(tmp_path)


def test_a_read_only_folder_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not bind root.
    with pytest.raises(InputError, match="read-only"):
        check_output(tmp_path / "x.csv")


@pytest.mark.parametrize(
    ("error", "seen"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_an_earlier_file_survives_an_error(tmp_path, error, seen):
    path = tmp_path / "x.csv"
    path.write_text("earlier")

    def fail_midway():
        with atomic(path) as draft:
            draft.write_text("half")
            raise error

    with pytest.raises(seen):
        fail_midway()
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "earlier")]


def test_permissions_and_links_are_those_of_an_ordinary_write(tmp_path):
    usual, new, private, link = (tmp_path / name for name in ("usual", "new", "private", "link"))
    usual.touch()
    private.touch(mode=0o600)
    link.symlink_to(private)
    for path in (new, link):
        with atomic(path) as draft:
            draft.write_text("whole")
    assert new.stat().st_mode == usual.stat().st_mode
    assert link.is_symlink()
    assert (private.stat().st_mode & 0o777, private.read_text()) == (0o600, "whole")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_running_out_of_room_is_a_clear_error_in_every_format(tmp_path):
    code = """if True:
        import resource, sys, numpy, polars
        from fairprice_r.files.writing import write_table
        from fairprice_r.errors import InputError
        frame = polars.DataFrame({"x": numpy.random.default_rng(0).random(20_000)})
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        for path in sys.argv[1:]:
            try:
                write_table(frame, path)
            except InputError as error:
                print(error)"""
    paths = [tmp_path / f"x.{suffix}" for suffix in ("csv", "csv.gz", "parquet", "arrow", "xlsx")]
    for path in paths:
        path.write_text("earlier")
    said = subprocess.check_output([sys.executable, "-B", "-c", code, *paths], text=True)
    assert said.count("Check that the disk has room") == len(paths)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * len(paths)


@pytest.mark.parametrize("name", ["*", "^a$"])
@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".arrow", ".xlsx"])
def test_a_column_named_like_a_pattern_keeps_its_values(tmp_path, suffix, name):
    path = tmp_path / f"t{suffix}"
    write_table(pl.DataFrame({"a": ["x", "y"], name: pl.Series([0.5, 2], dtype=pl.Float32)}), path)
    with pytest.warns(FairpriceWarning, match="patterns"):
        table = read_table(path)
    assert table.to_dict(as_series=False) == {"a": ["x", "y"], f"{name} (column 2)": [0.5, 2]}
