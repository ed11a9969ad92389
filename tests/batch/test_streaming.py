import csv
import hashlib
import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import openpyxl
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fairprice_r as fp
from fairprice_r.files import streaming
from fairprice_r.files.text_reader import TextReader
from tests.support import ROOT, policies

PATH = ROOT / "tests/tariff/formats/v1-gam.tariff"
TARIFF = fp.Tariff.load(PATH)
DATA = policies(1500)
PRICES = TARIFF.price(DATA)
COMMAND = [sys.executable, str(ROOT / "cli.py"), "price", str(PATH)]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 8192)
    monkeypatch.setattr(streaming, "CHUNK_ROWS", 200)


def in_blocks(text, size, needed=None):
    reader = TextReader("x", ".csv", None, None, None)
    return list(reader.chunks(io.BytesIO(text), size, needed, clean_all=False))


@given(
    st.lists(st.text('ab é,"\n\r', max_size=6).map("x{}z".format), min_size=1, max_size=40),
    st.integers(80, 200),
    st.sampled_from(["utf-8", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_blocks_never_split_a_row(cells, size, encoding, newline):
    rows = [(str(i), "plain", "b") for i in range(12)] + [
        (str(i), c, "b") for i, c in enumerate(cells)
    ]
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerows(
        [("id", "note", "kind"), *rows]
    )
    content = text.getvalue().replace(",b\r\n", f',17"{newline}')
    chunks = in_blocks(content.encode(encoding), 2 * size)
    assert pl.concat(chunk.given for chunk in chunks).rows() == [(*row[:2], '17"') for row in rows]


def test_faults_far_down_name_their_line():
    good = "a,b,c\n" + "1,2.5,x\n" * 500
    for bad, said in [
        (b"1,2\n", "line 502 has 2"),
        (b"1,2,\xe8\n", "Line 502"),
        (b'1,2,"x\n', "line 502"),
    ]:
        with pytest.raises(fp.InputError, match=said):
            in_blocks(good.encode() + bad + b"1,2,x\n" * 9, 512)
    with pytest.warns(fp.FairpriceWarning, match="column 3, which has no name but holds 'x'"):
        in_blocks(b"a,b,\n" + b"1,2,\n" * 500 + b"1,2,x\n", 512)


def test_one_column_is_never_read_with_two_decimal_marks():
    text = b"a\tb\n" + b"x\t12.500\n" * 500 + b"x\t1.234,5\n"
    with pytest.raises(fp.InputError, match=r'b has both "12\.500" and "1\.234,5"'):
        in_blocks(text, 512, ["b"])
    assert in_blocks(text, 512, ["a"])[-1].given["b"][-1] == "1.234,5"
    later = in_blocks(b"a;b\nx;0,5\n" + b"x;12.500\n" * 500, 512, ["b"])[-1]
    assert later.values["b"][-1] == "12500"


def test_columns_pass_through_as_they_were(run, monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 60_000)
    odd = {
        "Id": ["007"] + ["8"] * 1499,
        "Card": ["9223372036854775809", "1234567890123456789"] * 750,
        "Big": ["1234567890123456789"] * 1500,
        "Version": ["1.10"] * 1499 + ["beta"],
        "Note": ["=1+1", " two\nlines ", "NA"] * 500,
    }
    data = DATA.with_columns(pl.Series(name, values) for name, values in odd.items())
    data.write_csv("in.csv")
    done = run("price", PATH, "in.csv", "--out", "p.csv")
    assert "500 cells of text that a spreadsheet would run" in done.stderr
    assert Path("p.csv").read_text() == data.hstack(PRICES).write_csv()
    for out in ("p.parquet", "p.arrow", "p.xlsx"):
        assert run("price", PATH, "in.csv", "--out", out).exit_code == 0
    expected = data.cast({"Big": pl.Int64}).hstack(PRICES)
    assert pl.read_parquet("p.parquet").equals(expected)
    assert pl.read_ipc("p.arrow").equals(expected)
    first = openpyxl.load_workbook("p.xlsx").active[2][DATA.width : data.width]
    assert [(c.value, c.data_type) for c in first] == [(values[0], "s") for values in odd.values()]


def test_a_premiums_name_is_never_overwritten(run):
    DATA.with_columns(Unaware=1).write_csv("in.csv")
    assert "named like a premium: Unaware" in run("price", PATH, "in.csv", "--out", "p.csv").stderr


def test_summary_and_the_premium_for_each_policys_exposure(run):
    data = DATA.with_columns(
        DATA["Years"].clone().scatter([5, 1400], [0, -1]), DATA["Age"].clone().scatter([3, 900], 99)
    )
    data.write_parquet("in.parquet")
    flags = ["--for-exposure", "--rejects", "r.parquet", "--summary", "s.json", "--keep", "years"]
    done = run("price", PATH, "in.parquet", "--out", "p.parquet", *flags)
    assert "1,499 of 1,500 rows into p.parquet: 1 rejected, 2 extrapolated" in done.stdout
    assert "The first is row 4 of in.parquet" in done.stderr
    out, summary = pl.read_parquet("p.parquet"), json.loads(Path("s.json").read_text())
    assert out["unaware_for_exposure"].equals(out["unaware"] * out["Years"])
    assert summary["totals"] == pytest.approx(out.drop("Years").sum().row(0, named=True))
    assert summary["means"] == pytest.approx(out.drop("Years").mean().row(0, named=True))
    digests = [hashlib.sha256(Path(path).read_bytes()).hexdigest() for path in (PATH, "in.parquet")]
    assert [summary["tariff"]["sha256"], summary["inputs"][0]["sha256"]] == digests
    assert pl.read_parquet("r.parquet")["row"].to_list() == [1401]


def test_a_folder_and_a_pattern(run):
    Path("book").mkdir()
    DATA[:500].write_csv("book/part.2.csv")
    DATA[500:900].select(reversed(DATA.columns)).rename({"Age": "AGE"}).write_parquet(
        "book/part.10.parquet"
    )
    last = DATA[900:].with_columns(DATA["Type"][900:].clone().scatter(450, "Z"))
    last.cast({"Doors": pl.Float64}).write_ipc("book/part.11.arrow")
    Path("book/_SUCCESS").touch()
    expected = DATA.hstack(PRICES).filter(pl.int_range(pl.len()) != 1350)
    for source in ("book", "book/part.*"):
        done = run("price", PATH, source, "--out", "p.parquet")
        assert "(row 451)" in done.stderr
        assert "book/part.11.arrow" in done.stderr
        assert run("price", PATH, source, "--out", "p.parquet", "--rejects", "r.csv").exit_code == 0
        assert pl.read_parquet("p.parquet").equals(expected.cast({"Doors": pl.Float64}))
        assert pl.read_csv("r.csv").select("file", "row").rows() == [("book/part.11.arrow", 451)]
        assert "part of" in run("price", PATH, source, "--out", "book/part.new.csv").stderr
    assert "also an input" in run("price", PATH, "book", "--out", "book/part.2.csv").stderr
    DATA.drop("Cost").write_csv("book/part.12.csv")
    done = run("price", PATH, "book", "--out", "q.csv", "--rejects", "r.csv")
    assert "need the same columns" in done.stderr
    assert "no table in" in run("price", PATH, "book/*.tsv", "--out", "q.csv").stderr


def test_folders_named_for_a_column_supply_it(run):
    DATA.to_pandas().to_parquet("book", partition_cols=["Region"])
    assert run("price", PATH, "book", "--out", "p.parquet").exit_code == 0
    expected = DATA.hstack(PRICES).sort("Region", maintain_order=True)
    assert pl.read_parquet("p.parquet").select(expected.columns).equals(expected)


def test_standard_output_has_the_table_alone(run):
    done = run("price", PATH, "-", "--out", "-", "--json", input=DATA.write_csv())
    assert done.stdout == DATA.hstack(PRICES).write_csv()
    assert '"priced": 1500' in done.stderr
    bad = run("price", PATH, "-", "--out", "-", input=DATA.write_csv() + "x," * 12 + "x\n")
    assert (bad.exit_code, bad.stdout) == (2, "")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_no_rows(run, suffix):
    fp.write_table(DATA.clear(), f"in.{suffix}")
    done = run("price", PATH, f"in.{suffix}", "--out", "p.parquet", "--rejects", "r.csv")
    assert (done.exit_code, "has no rows" in done.stderr) == (0, True)
    assert pl.read_parquet("p.parquet").columns == DATA.columns + PRICES.columns


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "arrow", "xlsx"])
def test_earlier_files_survive_an_error_in_the_last_row(run, suffix):
    DATA.with_columns(DATA["Type"].clone().scatter(1499, "Z")).write_parquet("in.parquet")
    outputs = [Path(f"p.{suffix}"), Path("s.json")]
    for path in outputs:
        path.write_text("earlier")
    done = run("price", PATH, "in.parquet", "--out", outputs[0], "--summary", outputs[1])
    assert (done.exit_code, "(row 1,500)" in done.stderr) == (2, True)
    assert [path.read_text() for path in outputs] == ["earlier"] * 2
    assert len(list(Path().iterdir())) == 3


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "in.parquet"
    pl.concat([DATA] * 2000).rechunk().write_parquet(path, compression="lz4")
    return path


@pytest.mark.parametrize("fate", ["SIGKILL", "SIGTERM", "SIGINT", "full disk"])
def test_an_earlier_file_survives(tmp_path, large, fate):
    (out := tmp_path / "p.parquet").write_text("earlier")
    limit = ["sh", "-c", 'ulimit -f 200; exec "$@"', "sh"] * (fate == "full disk")
    command = [*limit, *COMMAND, large, "--out", out]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while not limit and not any(p.stat().st_size > 1000 for p in tmp_path.glob(".*.part")):
            assert process.poll() is None
            time.sleep(0.01)
        if not limit:
            process.send_signal(getattr(signal, fate))
        said = process.stderr.read()
    assert (
        process.returncode == {"SIGKILL": -9, "SIGTERM": 143, "SIGINT": 130, "full disk": 2}[fate]
    )
    assert "Traceback" not in said
    assert "FATAL" not in said
    assert out.read_text() == "earlier"
    assert bool(list(tmp_path.glob(".*"))) == (fate == "SIGKILL")


@pytest.mark.parametrize(
    "rows", ["1,2\n1,2,3,4\n", "1,2,3,4\n1,2\n", "1,2\n1,2,3,\n", "\n1,2,3,4,5\n"]
)
@pytest.mark.parametrize("before", [0, 300])
def test_a_short_and_a_long_row_do_not_cancel(rows, before):
    with pytest.raises(fp.InputError, match="needs the header's 3 cells"):
        in_blocks(("a,b,c\n" + "1,2,3\n" * before + rows + "1,2,3\n" * 300).encode(), 512)


def test_a_rejected_word_does_not_turn_a_number_column_into_text(run):
    DATA.with_columns(DATA["Age"].cast(pl.String).scatter(1000, "old")).write_csv("in.csv")
    assert (
        run("price", PATH, "in.csv", "--out", "p.parquet", "--rejects", "r.parquet").exit_code == 0
    )
    assert pl.read_parquet("p.parquet")["Age"].to_list() == [
        *DATA["Age"][:1000],
        *DATA["Age"][1001:],
    ]
    assert pl.read_parquet("r.parquet")["Age"].to_list() == ["old"]
    assert (
        "writes JSON"
        in run("price", PATH, "in.csv", "--out", "p.csv", "--summary", "s.xlsx").stderr
    )


def test_codes_that_look_like_numbers(run):
    codes = {
        "Ref": "12.345",
        "Covers": "1,2",
        "Lot": "12E3",
        "Phone": "912 345 678",
        "Make": "1.10",
    }
    data = DATA.head(50).with_columns(**{name: pl.lit(code) for name, code in codes.items()})
    data.write_csv("in.csv", separator=";", decimal_comma=True)
    fp.write_table(data, "in.xlsx")
    for source, out, more in [
        ("in.csv", "p.csv", []),
        ("in.csv", "p.parquet", ["--text", "covers", "--text", "Make"]),
        ("in.xlsx", "p.parquet", []),
    ]:
        assert run("price", PATH, source, "--out", out, *more).exit_code == 0
        found = pl.read_csv(out, infer_schema=False) if out == "p.csv" else pl.read_parquet(out)
        assert found.select(*codes).row(0, named=True) == codes
        assert found["Power"].cast(pl.Float64).equals(data["Power"])


def test_a_file_that_is_not_whole(run, monkeypatch):
    Path("cut.csv").write_text(DATA.write_csv()[:-3])
    assert "Was it cut short?" in run("price", PATH, "cut.csv", "--out", "p.csv").stderr
    Path("cut.csv").write_text(DATA.write_csv()[:-40])
    assert "looks cut short" in run("price", PATH, "cut.csv", "--out", "q.csv").stderr

    def upload_more(tally, other):
        with Path("in.csv").open("a") as file:
            file.write("\n")

    DATA.write_csv("in.csv")
    monkeypatch.setattr("fairprice_r.batch.tally.Tally.add", upload_more)
    assert "changed while it was" in run("price", PATH, "in.csv", "--out", "q.csv").stderr
    assert not Path("q.csv").exists()


@pytest.mark.parametrize(
    ("limit", "status"), [("15", 0), ("14", 1), ("1%", 0), ("0.9%", 1), ("x", 2)]
)
def test_a_limit_on_rejects(run, limit, status):
    DATA.with_columns(DATA["Type"].clone().scatter(range(15), "Z")).write_parquet("in.parquet")
    done = run(
        "price", PATH, "in.parquet", "--out", "p.csv", "--rejects", "r.csv", "--max-rejects", limit
    )
    assert (done.exit_code, Path("p.csv").exists()) == (status, not status)


def test_text_that_starts_like_compressed_data():
    assert in_blocks(b"k,v\nx^A,1\n", 512)[0].given.rows() == [("x^A", "1")]
