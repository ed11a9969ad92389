import datetime as dt
import math
import os
import subprocess
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fairprice_r.errors import InputError
from fairprice_r.files.reading import read_table

pytestmark = pytest.mark.r

FIXTURES = r"""
book <- data.frame(
  band = factor(c("young", NA, "old"), levels = c("young", "unused", "old")),
  region = c("NA", NA, iconv("Rh\u00f4ne", "UTF-8", "latin1")),
  age = c(31L, NA, 45L), rate = c(0.1, NA, Inf), fleet = c(TRUE, NA, FALSE),
  start = as.Date(c("2024-02-29", NA, "1960-01-01")),
  at = as.POSIXct(c("2024-07-01 12:00:00", NA, NA), tz = "Europe/Paris"))
book$claims <- table(c("a", "b", "b", "c"))
book$down <- 3:1
book$code <- as.character(c(1e5, NA, 0.1 + 0.2))
book$void <- factor(c(NA, NA, NA))
for (how in c("gzip", "bzip2", "xz")) save(book, file = paste0(how, ".rda"), compress = how)
save(book, file = "old.RData", version = 2)
saveRDS(book, "plain.rds", compress = FALSE)
saveRDS(book, "ascii.rds", ascii = TRUE)
saveRDS(book[0, 1:7], "empty.rds")
saveRDS(data.frame(x = c(NaN, NA, NA_real_ + 1)), "nan.rds")
saveRDS(data.frame(x = 1:2, row.names = c("north", "south")), "named.rds")
saveRDS(data.frame(x = 1:2, row.names = c("17", "17.1")), "numbered.rds")
saveRDS(ts(c(5, 6), start = c(2020, 2), frequency = 4), "series.rds")
writeBin(serialize(book, NULL, ascii = NA), "hex.rds")
writeBin(serialize(book, NULL, xdr = FALSE), "native.rds")
saveRDS(1:3, "vector.rds")
triangles <- list(paid = matrix(c(1:3, NA), 2, dimnames = list(c("2020", "2021"), c("a", "b"))))
helper <- function(x) x
save(book, triangles, helper, file = "several.rda")
write.csv(book[3:1, c(1, 3:6)], "comma.csv")
write.csv2(book[3:1, c(1, 3:6)], "semicolon.csv")
write.table(book[3:1, c(1, 3:6)], "space.txt")
"""
BOOK = pl.DataFrame(
    {
        "band": pl.Series(["young", None, "old"], dtype=pl.Enum(["young", "unused", "old"])),
        "region": ["NA", None, "Rhône"],
        "age": [31, None, 45],
        "rate": [0.1, None, math.inf],
        "fleet": [True, None, False],
        "start": [dt.date(2024, 2, 29), None, dt.date(1960, 1, 1)],
        "at": pl.Series([dt.datetime(2024, 7, 1, 12), None, None]).dt.replace_time_zone(
            "Europe/Paris"
        ),
        "claims": [1, 2, 1],
        "down": [3, 2, 1],
        "code": ["1e+05", None, "0.3"],
        "void": pl.Series([None] * 3, dtype=pl.Enum([])),
    }
)


def run_r(code, folder):
    (folder / "script.R").write_text(code)
    subprocess.run(["Rscript", "--vanilla", "script.R"], cwd=folder, check=True)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved_by_r")
    run_r(FIXTURES, folder)
    return folder


@pytest.mark.parametrize(
    "name",
    [
        "gzip.rda",
        "bzip2.rda",
        "xz.rda",
        "old.RData",
        "plain.rds",
        "ascii.rds",
        "hex.rds",
        "native.rds",
    ],
)
def test_every_kind_of_column_arrives_exactly(saved, name):
    assert_frame_equal(read_table(saved / name), BOOK, check_exact=True)


@pytest.mark.parametrize("name", ["comma.csv", "semicolon.csv", "space.txt"])
def test_text_files_written_by_r(saved, name):
    expected = BOOK.select(pl.col("band").cast(pl.String), "age", "rate", "fleet", "start")
    assert_frame_equal(read_table(saved / name), expected.reverse(), check_exact=True)


def test_no_rows(saved):
    assert_frame_equal(read_table(saved / "empty.rds"), BOOK[:0, :7])


def test_nan_is_not_na(saved):
    assert read_table(saved / "nan.rds")["x"].is_nan().to_list() == [True, None, None]


def test_row_names_are_kept_only_if_they_say_something(saved):
    assert read_table(saved / "named.rds").rows() == [("north", 1), ("south", 2)]
    assert read_table(saved / "numbered.rds").columns == ["x"]


def test_a_time_series_gets_its_times(saved):
    assert read_table(saved / "series.rds").rows() == [(2020.25, 5), (2020.5, 6)]


def test_sheet_picks_a_table(saved):
    with pytest.raises(InputError, match=r"2 tables: book, triangles\.paid.*`sheet=NAME`"):
        read_table(saved / "several.rda")
    paid = read_table(saved / "several.rda", sheet="triangles.paid")
    assert paid.to_dict(as_series=False) == {
        "row_name": ["2020", "2021"],
        "a": [1, 2],
        "b": [3, None],
    }


def test_what_is_no_table_is_refused(saved):
    with pytest.raises(InputError, match="no data frame"):
        read_table(saved / "vector.rds")


@pytest.mark.parametrize("name", ["plain.rds", "xz.rda", "ascii.rds"])
def test_a_file_cut_short_is_refused(saved, tmp_path, name):
    data = (saved / name).read_bytes()
    for length in range(0, len(data), 17):
        (tmp_path / name).write_bytes(data[:length])
        with pytest.raises(InputError, match="damaged"):
            read_table(tmp_path / name)


@pytest.mark.real_data
@pytest.mark.parametrize(
    "name", ["pg15training", "pg15pricing", "beMTPL97", "freMTPL2freq", "freMTPL2sev"]
)
def test_real_portfolios_match_r(tmp_path, name):
    path = Path(os.environ["FAIRPRICE_DATA"], f"{name}.rda").resolve()
    run_r(
        f"""book <- get(load("{path.as_posix()}"))
        for (name in names(book)) {{
          x <- book[[name]]
          if (is.character(x)) writeLines(x, name) else writeBin(as.double(x), name)
          if (is.factor(x)) writeLines(levels(x), paste0(name, ".levels"))
        }}
        writeLines(names(book), "columns")""",
        tmp_path,
    )
    table = read_table(path)
    assert table.columns == (tmp_path / "columns").read_text().splitlines()
    for column in table:
        in_r = tmp_path / column.name
        if column.dtype == pl.String:
            assert column.equals(pl.Series(in_r.read_text().splitlines()))
            continue
        numbers = column
        if column.dtype == pl.Enum:
            levels = in_r.with_suffix(".levels").read_text().splitlines()
            assert column.dtype == pl.Enum(levels)
            numbers = column.to_physical().cast(pl.Int64) + 1
        same = numbers.cast(pl.Float64).to_numpy().tobytes() == in_r.read_bytes()
        assert same, column.name


def test_long_character_vectors_are_read_as_short_ones_are(tmp_path):
    """They are located by the look of their headers, which a tab or a length of 9 resembles."""
    script = r"""
    n <- 30000
    book <- data.frame(
      plain = rep_len(c("Diesel", "", NA, "NA", "nine long", strrep("x", 265)), n),
      tabs = rep_len(c("a\t", "\t", "b"), n),
      accents = rep_len(c("Rh\u00f4ne", iconv("Is\u00e8re", "UTF-8", "latin1"), NA), n),
      last = seq_len(n) + 0.5, row.names = paste0("p", seq_len(n)))
    saveRDS(book, "long.rds", compress = FALSE)
    saveRDS(book$plain, "cut.rds", compress = FALSE)
    """
    run_r(script, tmp_path)
    assert read_table(tmp_path / "long.rds").to_dict(as_series=False) == {
        "row_name": [f"p{row}" for row in range(1, 30_001)],
        "plain": ["Diesel", "", None, "NA", "nine long", "x" * 265] * 5000,
        "tabs": ["a\t", "\t", "b"] * 10_000,
        "accents": ["Rhône", "Isère", None] * 10_000,
        "last": [row + 0.5 for row in range(1, 30_001)],
    }
    cut = tmp_path / "cut.rds"
    cut.write_bytes(cut.read_bytes()[:-10])
    with pytest.raises(InputError, match="damaged"):
        read_table(cut)
