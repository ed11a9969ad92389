"""Tables in archives, in folders and under odd names."""

import bz2
import io
import subprocess
import zipfile

import polars as pl
import pytest

import fairprice_r as fp

TABLE = pl.DataFrame({"Region": ["A", "B", "C"], "Age": [31, 45, 52]})
CSV = TABLE.write_csv()
CLUTTER = {"__MACOSX/._book.csv": "\0", "README.txt": "Our book", "a/.DS_Store": "", "b.pdf": ""}


def saved(folder, name):
    fp.write_table(TABLE, folder / name)
    return (folder / name).read_bytes()


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("name", ["t.csv", "t.txt", "t.csv.gz", "t.parquet", "t.arrow", "t.xlsx"])
def test_one_table_of_any_format_in_an_archive(tmp_path, name):
    content = saved(tmp_path, name)
    archive = zipped(tmp_path / "book.zip", {**CLUTTER, f"export/{name}": content})
    assert fp.read_table(archive).equals(TABLE)
    for packed in (f"{name}.bz2", "book.bz2"):
        (tmp_path / packed).write_bytes(bz2.compress(content))
        assert fp.read_table(tmp_path / packed).equals(TABLE)


def test_sheet_chooses_among_the_tables_of_an_archive(tmp_path):
    fp.write_table({"Old": TABLE.head(1), "New": TABLE}, tmp_path / "w.xlsx")
    workbook = (tmp_path / "w.xlsx").read_bytes()
    both = zipped(tmp_path / "both.zip", {"x/claims.csv": "N,M\n1,2\n", "w.xlsx": workbook})
    with pytest.raises(fp.InputError, match=r"2 tables: x/claims\.csv, w\.xlsx.*`sheet=NAME`"):
        fp.read_table(both)
    assert fp.read_table(both, sheet="claims").rows() == [(1, 2)]
    assert fp.read_table(both, sheet="w.xlsx/New").equals(TABLE)
    alone = zipped(tmp_path / "alone.zip", {"w.xlsx": workbook})
    assert fp.read_table(alone, sheet="New").equals(TABLE)


def test_an_archive_that_cannot_be_read(tmp_path):
    with pytest.raises(fp.InputError, match=r"no table that can be read, only b\.pdf"):
        fp.read_table(zipped(tmp_path / "a.zip", {"b.pdf": ""}))
    (tmp_path / "cut.zip").write_bytes(zipped(io.BytesIO(), {"t.csv": CSV}).getvalue()[:-30])
    with pytest.raises(fp.InputError, match=r"cut\.zip\. The zip file is damaged"):
        fp.read_table(tmp_path / "cut.zip")


def test_a_folder_and_a_pattern_are_one_table(tmp_path):
    (tmp_path / "part.2.csv").write_text("Class,Age\n1.1,30\n1.2,31\n")
    (tmp_path / "part.10.csv").write_text("Age,Class\n32,1.10\n")
    expected = [("1.1", 30), ("1.2", 31), ("1.10", 32)]
    assert fp.read_table(tmp_path).rows() == expected
    zipped(tmp_path / "backup.zip", {"part.2.csv": "Class,Age\n1.1,30\n"})
    assert fp.read_table(tmp_path / "part.*.csv").rows() == expected
    with pytest.warns(fp.FairpriceWarning, match=r"Left out .*backup\.zip"):
        assert fp.read_table(tmp_path).rows() == expected


@pytest.mark.r
def test_an_r_file_may_have_any_name(tmp_path):
    code = """d <- data.frame(Region = c("A", "B", "C"), Age = c(31L, 45L, 52L))
    for (name in c(".RData", ".Rdata", "work", "work.bak", "work.dat", "work.rds"))
      save(d, file = name)
    save(d, file = "work.bz2", compress = "bzip2"); save(d, file = "work.txt", ascii = TRUE)
    saveRDS(d, "one.RData"); saveRDS(d, "one.model", compress = "xz")"""
    subprocess.run(["Rscript", "--vanilla", "-e", code], cwd=tmp_path, check=True)
    assert [fp.read_table(path).equals(TABLE) for path in tmp_path.iterdir()] == [True] * 10
