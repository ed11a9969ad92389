"""Codes, columns that no model uses, and the user's own row numbers, through the commands."""

import bz2
import datetime as dt
import zipfile
from pathlib import Path
from urllib.parse import quote
from zoneinfo import ZoneInfo

import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

import fairprice_r as fp
from fairprice_r.files import streaming
from tests.files.sas_files import Variable, write_sas
from tests.support import policies

DATA = policies(300).select("Gender", "Type", "Age", "Years", "Claims")
FLAGS = ["--exposure", "Years", "--protected", "Gender", "--param", "engine=python"]
FIT = ["--formula", "Claims ~ Gender + Type + Age", *FLAGS]


@pytest.fixture(scope="module")
def tariff(tmp_path_factory):
    spec = {"formula": FIT[1], "exposure": "Years", "protected": "Gender"}
    path = tmp_path_factory.mktemp("tariff") / "t.tariff"
    fp.fit_spec(DATA, spec | {"params": {"engine": "python"}}).save(path)
    return path


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 2048)


def succeeds(done):
    assert done.exit_code == 0, done.output
    return done


def test_packed_files_and_pipes_are_priced(run, tariff):
    expected = DATA.hstack(fp.Tariff.load(tariff).price(DATA))
    Path("a.csv.bz2").write_bytes(bz2.compress(DATA.write_csv().encode()))
    DATA.write_csv("a.dat", separator=" ")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("a.dat")
    for name in ("a.csv.bz2", "a.dat", "a.zip"):
        for source, more in ((name, {}), ("-", {"input": Path(name).read_bytes()})):
            succeeds(run("price", tariff, source, "--out", "p.parquet", **more))
            assert pl.read_parquet("p.parquet").equals(expected)


@pytest.mark.parametrize("pair", [("1.1", "1.10"), ("1", "1.0"), ("12000", "12E3"), ("5", "+5")])
def test_codes_in_different_chunks_pass_through_apart(run, tariff, pair):
    codes = [pair[0]] * 299 + [pair[1]]
    DATA.with_columns(Code=pl.Series(codes), Fee=pl.lit("12.50")).write_csv("a.csv")
    repair = ["repair", "a.csv", "--protected", "Gender", "--feature", "Age", "--engine", "python"]
    for command in (["price", tariff, "a.csv"], repair):
        succeeds(run(*command, "--out", "p.parquet"))
        assert pl.read_parquet("p.parquet")["Code"].to_list() == codes
        assert pl.read_parquet("p.parquet")["Fee"][0] == 12.5
        succeeds(run(*command, "--out", "p.csv"))
        assert pl.read_csv("p.csv", infer_schema=False)["Code", "Fee"].row(-1) == (pair[1], "12.50")


def test_a_category_keeps_its_spelling_in_a_fit(run):
    DATA.with_columns(pl.col("Type").replace({"A": "1.10", "B": "1.2", "C": "2.1"})).write_csv(
        "a.csv"
    )
    formula = "Claims ~ Gender + factor(Type)"
    succeeds(run("fit", "a.csv", "--formula", formula, *FLAGS, "--out", "t"))
    assert "1.10" in fp.Tariff.load("t").features().filter(feature="Type")["values"].item()


def test_claims_join_the_policy_with_their_own_code(run):
    ids = [f"{i // 10 + 1}.{i % 10 + 1}" for i in range(300)]
    data = DATA.with_columns(Id=pl.Series(ids), Claims=pl.Series([i[-2:] == ".1" for i in ids]))
    data.cast({"Claims": pl.Int64}).write_csv("a.csv")
    lines = [f"{i},{100 + n}" for n, i in enumerate(ids[::10])]
    Path("c.csv").write_text("\n".join(["Id,Paid", *lines, "", "99.1,5", ""]))
    more = ["--claims", "c.csv", "--policy-id", "Id", "--severity-formula", "Paid ~ Gender"]
    done = succeeds(
        run("fit", "a.csv", "--formula", "Claims ~ Gender", *FLAGS, *more, "--out", "t")
    )
    assert fp.Tariff.load("t").mismatches()["kind"].to_list() == ["claims with no policy"]
    assert "on line 33" in done.stderr


def test_unused_columns_of_a_text_file_stop_no_command(run, tariff):
    header, *lines = DATA.write_csv().splitlines()
    rows = [line + ',a,b,c,d,e,"1,234"' for line in lines]
    rows[0] = lines[0] + ',a,b,c,d,e,"0,5"'
    rows[1] = lines[1] + ",a,b,c,d,e,0.5"
    Path("a.csv").write_text("\n".join([header + ",Note,Note,*,^a$,,Odd", *rows, ""]))
    Path("s.toml").write_text(
        f'formula = "{FIT[1]}"\nexposure = "Years"\nprotected = "Gender"\nparams.engine = "python"'
    )
    succeeds(run("fit", "a.csv", *FIT, "--out", "t"))
    succeeds(run("compare", "a.csv", "--spec", "s.toml"))
    repair = ["repair", "a.csv", "--protected", "Gender", "--feature", "Age", "--engine", "python"]
    for command in (["price", tariff, "a.csv"], repair):
        for out in ("p.csv", "p.parquet"):
            succeeds(run(*command, "--out", out))
            table = pl.read_csv(out) if out == "p.csv" else pl.read_parquet(out)
            assert table.row(-1)[5:11] == ("a", "b", "c", "d", "e", "1,234")
    done = run("fit", "a.csv", "--formula", "Claims ~ Gender + Odd", *FLAGS, "--out", "t")
    assert "decimal mark is unclear: Odd" in done.stderr


@pytest.mark.parametrize("names", [("x", "x"), ("*", "^a$"), ("", "b")])
def test_unused_names_in_parquet(run, tariff, names):
    table = DATA.to_arrow()
    for name in names:
        table = table.append_column(name, pa.array(["kept"] * 300))
    pyarrow.parquet.write_table(table, "a.parquet")
    succeeds(run("fit", "a.parquet", *FIT, "--out", "t"))
    for out in ("p.csv", "p.parquet"):
        succeeds(run("price", tariff, "a.parquet", "--out", out))
        assert fp.read_table(out).row(0)[5:7] == ("kept", "kept")


@pytest.mark.parametrize("name", ["*", "^Age$"])
@pytest.mark.parametrize("source", ["a.csv", "a.parquet", "a.sas7bdat", "folders"])
def test_a_used_column_named_like_a_pattern(run, source, name):
    """It is refused under the name in the file, and gives the usual result under its new one."""
    data = DATA.head(40).select("Gender", pl.col("Age").cast(pl.Float64) // 20)
    if source == "a.csv":
        Path(source).write_text(data.write_csv().replace("Age", name))
    elif source == "a.parquet":
        pyarrow.parquet.write_table(data.to_arrow().rename_columns(["Gender", name]), source)
    elif source == "a.sas7bdat":
        genders = Variable("Gender", [gender.encode() for gender in data["Gender"]])
        write_sas(Path(source), [genders, Variable(name, data["Age"].to_list())])
    else:
        data = data.sort("Age")
        for (age,), part in data.group_by("Age"):
            folder = Path(source, f"{quote(name)}={age}")
            folder.mkdir(parents=True)
            part.drop("Age").write_csv(folder / "part.csv")
    new_name = f"{name} (folder)" if source == "folders" else f"{name} (column 2)"

    repair = ["repair", source, "--protected", "Gender", "--engine", "python", "--out", "p.csv"]
    refused = run(*repair, "--feature", name)
    assert refused.exit_code == 2
    assert f"Its columns: Gender, {new_name}." in refused.stderr
    succeeds(run(*repair, "--feature", new_name))
    expected = fp.repair(data, protected="Gender", features=["Age"], engine="python").data
    assert pl.read_csv("p.csv")[new_name].to_list() == expected["Age"].to_list()


def test_a_misspelt_text_column_is_pointed_out(run, tariff):
    DATA.write_csv("a.csv")
    price = ["price", tariff, "a.csv", "--text", "type", "--text", "Gendr", "--out"]
    said = " ".join(succeeds(run(*price, "p.csv")).stderr.split())
    assert "--text names Gendr, but the data has no such column. Did you mean Gender?" in said
    assert said.count("--text names") == 1
    assert "a column that --text needs: Gendr" in run(*price, "p.parquet").stderr


def test_columns_of_any_type_pass_through_to_text_and_workbooks(run, tariff):
    odd = {
        "List": [[1, 2]],
        "Record": [{"a": "é"}],
        "Bytes": [b"AB"],
        "Hash": [b"\xff\x00"],
        "Span": [dt.timedelta(hours=36)],
        "Single": pl.Series([0.1], dtype=pl.Float32),
        "Start": [dt.datetime(2024, 1, 1, 0, 30, tzinfo=ZoneInfo("Europe/Paris"))],
    }
    DATA.head(1).hstack(pl.DataFrame(odd)).write_parquet("a.parquet")
    for out in ("p.csv", "p.xlsx"):
        succeeds(run("price", tariff, "a.parquet", "--out", out))
    in_text = pl.read_csv("p.csv").row(0)
    in_sheet = [cell.value for cell in openpyxl.load_workbook("p.xlsx").active[2]]
    for row in (in_text, in_sheet):
        assert list(row[5:11]) == ["[1, 2]", '{"a": "é"}', "AB", "0xff00", "P1DT12H", 0.1]
        assert dt.datetime.fromisoformat(row[11]).isoformat() == "2024-01-01T00:30:00+01:00"


@pytest.mark.parametrize("note", ["plain", '"a, b"', '"two\nlines"'])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_refusal_gives_the_line(run, tariff, note, ending):
    header, *lines = DATA.write_csv().splitlines()
    lines = [f"{line},{note}" for line in lines]
    lines[250] = "F,A,old,1,0,x"
    lines[245] += "\n"
    lines[3] += "\n,,,,,"
    text = "\n".join(["Motor book", "", header + ",Note", *lines, ""])
    Path("a.csv").write_bytes(text.replace("\n", ending).encode())
    line = text.splitlines().index("F,A,old,1,0,x") + 1
    for command in (
        ["price", tariff, "a.csv", "--out", "p.csv"],
        ["fit", "a.csv", *FIT, "--filter", "Years > 0", "--out", "t"],
        ["repair", "a.csv", "--protected", "Gender", "--feature", "Age", "--out", "p.csv"],
    ):
        assert f"Row 251 is on line {line}." in run(*command).stderr
    succeeds(run("price", tariff, "a.csv", "--out", "p.csv", "--rejects", "r.csv"))
    assert pl.read_csv("r.csv")["row"].to_list() == [251]


def test_a_refusal_names_the_file_of_a_folder(run):
    Path("book").mkdir()
    DATA[:100].write_csv("book/1.csv")
    DATA[100:].with_columns(DATA["Age"][100:].clone().scatter(6, None)).write_csv("book/2.csv")
    assert "Row 107 is on line 8 of book/2.csv." in run("fit", "book", *FIT, "--out", "t").stderr
