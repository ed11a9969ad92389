"""Each way in which people save a file, through `fit` and through `price`."""

import gzip
import io
import json
import subprocess
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter

import fairprice_r as fp
from fairprice_r.files import streaming
from tests.support import policies, worst_gap

DATA = policies(400).select(
    "Region",
    "Gender",
    "Doors",
    "Years",
    "Claims",
    Type=pl.col("Type").replace({"A": "Coupé", "B": "Van"}),
    Value=(pl.col("Power") * 150 + 0.25).round(2),
)
FORMULA = "Claims ~ Gender + Type + factor(Doors) + log(Value)"
FLAGS = ["--formula", FORMULA, "--exposure", "Years", "--protected", "Gender"]
FLAGS += ["--param", "engine=python"]
CLEAN = DATA.write_csv()
HEADER, *LINES = CLEAN.splitlines()
GERMAN = DATA.write_csv(separator=";", decimal_comma=True)
TOTALS = f"Total,,,{DATA['Years'].sum()},{DATA['Claims'].sum()},,\n"


def written(method):
    getattr(DATA, method)(buffer := io.BytesIO())
    return buffer.getvalue()


def workbook():
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate([["Motor book"], [], DATA.columns, *DATA.rows()]):
            sheet.write_row(i, 1, row)
        sheet.write_row(len(DATA) + 3, 1, ["Total", "", "", DATA["Years"].sum()])
    return buffer.getvalue()


def grouped(marks):
    texts = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in DATA["Value"]]
    return DATA.with_columns(Value=pl.Series(texts))


FORMS = {
    "tabs.tsv": DATA.write_csv(separator="\t"),
    "packed.csv.gz": gzip.compress(CLEAN.encode()),
    "packed.tsv.gz": gzip.compress(DATA.write_csv(separator="\t").encode("utf-16")),
    "table.parquet": written("write_parquet"),
    "table.arrow": written("write_ipc"),
    "stream.arrow": written("write_ipc_stream"),
    "book.xlsx": workbook(),
    "mark.csv": CLEAN.encode("utf-8-sig"),
    "utf-16.csv": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "code page.csv": CLEAN.encode("cp1252"),
    "mac.csv": CLEAN.replace("\n", "\r"),
    "semicolons.csv": GERMAN,
    "thousands commas.csv": grouped(",.").write_csv(),
    "thousands points.csv": grouped(".,").write_csv(separator=";", decimal_comma=True),
    "thousands spaces.csv": grouped("\u202f,").write_csv(separator=";", decimal_comma=True),
    "title.csv": "Motor book 2024\n\n" + CLEAN,
    "empty rows and columns.csv": CLEAN.replace("\n", ",,\n,,,,,,,,\n\n"),
    "totals.csv": CLEAN + TOTALS,
    "unlabelled totals.csv": CLEAN + TOTALS.removeprefix("Total"),
    "row names.csv": DATA.with_row_index("", 1).write_csv(quote_style="non_numeric"),
    "spaces and case.csv": HEADER.upper().replace(",", " , ")
    + "".join(f"\n {line.replace(',', ' , ')} " for line in LINES),
    "quoted labels.csv": DATA.with_columns(pl.format("'{}'", "Type").alias("Type")).write_csv(),
    "1.0 for 1.csv": DATA.cast({"Doors": pl.Float64}).write_csv(),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    spec = {"exposure": "Years", "protected": "Gender", "params": {"engine": "python"}}
    tariff, path = (
        fp.fit_spec(DATA, spec | {"formula": FORMULA}),
        tmp_path_factory.mktemp("t") / "t",
    )
    tariff.save(path)
    return path, tariff.price(DATA)


@pytest.fixture
def check(run, clean, monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 4096)
    monkeypatch.setattr(streaming, "CHUNK_ROWS", 150)

    def both(name, *options, **more):
        done = run("fit", name, *FLAGS, *options, "--out", "t", **more)
        assert done.exit_code == 0, done.output
        assert worst_gap(fp.Tariff.load("t").price(DATA), clean[1]) < 1e-9
        for out in ("p.csv", "p.parquet"):
            done = run("price", clean[0], name, *options, "--out", out, **more)
            assert done.exit_code == 0, done.output
            assert fp.read_table(out).select(clean[1].columns).equals(clean[1])
            assert fp.read_table(out)[:, -3].to_list() == DATA["Value"].to_list()

    return both


def save(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


@pytest.mark.parametrize("name", FORMS)
def test_a_form_gives_the_clean_files_result(check, name):
    check(save(name, FORMS[name]))


@pytest.mark.parametrize("name", ["semicolons.csv", "packed.csv.gz", "table.parquet", "book.xlsx"])
def test_standard_input(check, name):
    check("-", input=Path(save(name, FORMS[name])).read_bytes())


@pytest.mark.r
def test_files_saved_by_r(check):
    save("clean.csv", CLEAN)
    code = """d <- read.csv("clean.csv", stringsAsFactors = TRUE, encoding = "UTF-8")
    save(d, file = "d.rda"); saveRDS(d, "d.rds"); write.csv2(d, "d.csv"); write.table(d, "d.txt")"""
    subprocess.run(["env", "LC_ALL=C.UTF-8", "Rscript", "-e", code], check=True)
    for name in ("d.rda", "d.rds", "d.csv", "d.txt"):
        check(name)
    check("-", input=Path("d.rds").read_bytes())


def test_levels_in_another_case(run, clean):
    shouted = DATA.with_columns(pl.col("Type").str.to_uppercase())
    assert run("fit", save("a.csv", shouted.write_csv()), *FLAGS, "--out", "t").exit_code == 0
    assert worst_gap(fp.Tariff.load("t").price(DATA), clean[1]) < 1e-9
    assert run("price", clean[0], "a.csv", "--out", "p.csv").exit_code == 0
    assert pl.read_csv("p.csv").equals(shouted.hstack(clean[1]))


def refusals(run, clean, name):
    results = run("fit", name, *FLAGS, "--out", "t"), run("price", clean[0], name, "--out", "p.csv")
    assert [done.exit_code for done in results] == [2, 2]
    assert [path.name for path in Path().iterdir()] == [name]
    return [done.stderr for done in results]


@pytest.mark.parametrize("word", ["", "NA", "n/a", "#N/A", "NULL", ".", "NaN", "twelve"])
def test_a_gap_or_a_stray_word_far_down(run, clean, monkeypatch, word):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 4096)
    name = save("a.csv", CLEAN[: CLEAN.rindex(",") + 1] + word + "\n")
    fault = 'must be a finite number: "twelve"' if word == "twelve" else "is missing"
    for said in refusals(run, clean, name):
        assert f"Value {fault} (row 400)" in said
    done = run("price", clean[0], name, "--out", "p.csv", "--rejects", "r.csv", "--json")
    assert json.loads(done.stdout)["priced"] == 399
    assert pl.read_csv("r.csv")["row"].to_list() == [400]


def test_what_is_ambiguous_names_the_option_that_settles_it(run, clean, check):
    name = save("a.csv", CLEAN.replace("R1", "Isère").encode("cp1252"))
    assert all("--encoding cp1252" in said for said in refusals(run, clean, name))
    check(name, "--encoding", "cp1252")


def test_an_unclear_decimal_mark(run, clean):
    data = DATA.with_columns(
        Years=1, Value=pl.lit("12.") + pl.col("Doors").cast(pl.String).str.pad_start(3, "5")
    )
    name = save("a.csv", data.write_csv(separator=";"))
    assert all("--decimal" in said for said in refusals(run, clean, name))
    assert run("price", clean[0], name, "--out", "p.csv", "--decimal", ",").exit_code == 0
    assert pl.read_csv("p.csv")["Value"].min() == 12510


def test_a_level_really_called_na(run, clean):
    name = save("a.csv", CLEAN.replace("Van", "NA"))
    assert "columns.NAME.levels" in run("fit", name, *FLAGS, "--out", "t").stderr
    save("s.toml", 'columns.Type.levels = ["NA", "C", "Coupé"]')
    assert run("fit", name, *FLAGS, "--spec", "s.toml", "--out", "t").exit_code == 0
    assert run("price", "t", name, "--out", "p.csv").exit_code == 0
    assert worst_gap(pl.read_csv("p.csv").select(clean[1].columns), clean[1]) < 1e-9
