"""What R's classes mean, and workspaces with other things in them. A separate R saves the files."""

import datetime as dt
import os
import subprocess
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from fairprice_r.data.ordered import is_ordered
from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.r_reader import read_r
from fairprice_r.files.reading import read_table

pytestmark = pytest.mark.r

# Packages' classes are built from their attributes, so that none has to be installed.
SCRIPT = r"""
keep <- function(name, ...) {
  columns <- list(...)
  frame <- structure(columns, row.names = c(NA, -NROW(columns[[1]])), class = "data.frame")
  saveRDS(frame, paste0(name, ".rds"))
}
for (unit in c("secs", "mins", "hours", "days", "weeks")) {
  span <- as.difftime(c(3.5, NA, 365), units = "days")
  units(span) <- unit
  keep(unit, span = span)
}
keep("hms", span = structure(c(3.5, NA, 365) * 86400, units = "secs", class = c("hms", "difftime")))
setClass("Duration", contains = "numeric")
keep("lubridate", span = new("Duration", c(3.5, NA, 365) * 86400))
measure <- function(x, above, below = character()) {
  units <- structure(list(numerator = above, denominator = below), class = "symbolic_units")
  structure(x, units = units, class = "units")
}
keep("units", span = measure(c(3.5, NA, 365) * 24, "h"))
keep("other_units", far = measure(12, "km"), held = measure(0.5, "year"),
  fast = measure(9, "h", "d"))
parts <- sapply(c("year", "month", "day", "hour", "minute"), function(part) "numeric")
setClass("Period", contains = "numeric", slots = parts)
keep("period", span = new("Period", 30, year = 0, month = 0, day = 2, hour = 3, minute = 0))

spss <- function(x, ...) {
  structure(x, ..., class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", typeof(x)))
}
tagged <- readBin(as.raw(c(0x7f, 0xf0, 0, 0x61, 0, 0, 0x07, 0xa2)), "double", endian = "big")
keep("spss",
  age = spss(c(30, 999, -1, tagged), na_values = 999, na_range = c(-Inf, -1)),
  doors = spss(c(3L, 9L, 8L, 5L), na_values = c(8, 9), labels = c(Refused = 9L)),
  region = spss(c("A", "ZZ", "B", NA), na_values = "ZZ"))

new_year <- as.POSIXct("2024-01-01")
keep("local", start = new_year, bare = .POSIXct(as.numeric(new_year)))
keep("odd_zone", start = .POSIXct(0, "Nowhere/Town"))
clock <- as.POSIXlt(.POSIXct(c(1729989000, 1729992600, NA)), tz = "Europe/Paris")
later <- as.POSIXlt(rep("2024-01-31", 3), tz = "UTC")
later$mday <- later$mday + 30L
keep("calendar", row = 1:3, clock = clock, later = later,
  day = structure(c(1L, NA, -1L), class = c("IDate", "Date")),
  hour = structure(c(3600L, NA, 0L), class = "ITime"))

keep("odd", age = c(30, 40), tags = list(c("a", "b"), NULL), fits = list(sum, list(1)),
  bytes = as.raw(1:2), z = c(1 + 2i, NA), cube = array(1:8, c(2, 2, 2)), x = 1:2, x = 3:4,
  `*` = 5:6, `^a.*$` = 7:8)
keep("broken", age = c(30, 40), code = structure(c(1L, 5L), levels = "a", class = "factor"),
  short = 1)
keep("ordered", band = ordered(c("low", "high")), area = factor(c("low", "high")))
saveRDS(data.frame(x = 1:4)[c(2, 4), , drop = FALSE], "subset.rds")

local({
  policies <- data.frame(age = 21:60, claims = rep(0:3, 10), note = c("why? \\?", ""))
  a_glm <- glm(claims ~ age, poisson, policies)
  a_gam <- mgcv::gam(claims ~ s(age, k = 4), poisson, policies)
  a_lm <- lm(claims ~ age, policies)
  a_summary <- summary(a_glm)
  compiled <- compiler::cmpfun(function(x, ...) for (i in x) if (i) function(y = 2) y + i + i)
  formula <- reformulate(paste0("x", 1:1500), "y")
  holder <- new.env()
  holder$self <- holder
  delayedAssign("promised", stop("never run"), assign.env = holder)
  places <- list(baseenv(), .BaseNamespaceEnv, emptyenv(), as.environment("package:stats"))
  counter <- setRefClass("Counter", fields = list(n = "numeric"), where = globalenv())$new(n = 1)
  others <- list(sum, `if`, quote(a), expression(1), as.raw(1:3), 1i, new("externalptr"), 1:1000,
    sort(c(2, 1)), getClass("numeric"), alist(x = ))
  .Random.seed <- sample(626)
  z_last <- "end"
  names <- c(setdiff(ls(all.names = TRUE), "policies"), "policies")
  suppressWarnings({
    save(list = names, file = "work.RData", compress = FALSE)
    save(a_glm, compiled, places, policies, file = "ascii.RData", ascii = TRUE)
    save(a_glm, compiled, places, policies, file = "old.RData", version = 2)
  })
  quotes <- policies[1:2, ]
  save(a_lm, policies, quotes, file = "two.RData")
})
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r_classes")
    (folder / "script.R").write_text(SCRIPT)
    in_paris = os.environ | {"TZ": "Europe/Paris"}
    subprocess.run(["Rscript", "--vanilla", "script.R"], cwd=folder, env=in_paris, check=True)
    return folder


SPANS = [dt.timedelta(days=3.5), None, dt.timedelta(days=365)]


def test_a_difftime_in_days_is_a_duration(saved):
    assert read_table(saved / "days.rds")["span"].to_list() == SPANS


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("secs", "seconds"),
        ("mins", "minutes"),
        ("hours", "hours"),
        ("weeks", "weeks"),
        ("hms", "seconds"),
        ("lubridate", "seconds"),
        ("units", "hours"),
    ],
)
def test_another_unit_gives_the_same_durations_and_is_named(saved, name, unit):
    with pytest.warns(FairpriceWarning, match=f"R keeps span in {unit}"):
        assert read_table(saved / f"{name}.rds")["span"].to_list() == SPANS


def test_a_period_adds_up_its_parts(saved):
    assert read_table(saved / "period.rds").item() == dt.timedelta(days=2, hours=3, seconds=30)


def test_units_of_no_fixed_time_stay_numbers(saved):
    assert read_table(saved / "other_units.rds").rows() == [(12, 0.5, 9)]


def test_values_declared_missing_are_missing(saved):
    assert read_table(saved / "spss.rds").to_dict(as_series=False) == {
        "age": [30, None, None, None],
        "doors": [3, None, None, 5],
        "region": ["A", None, "B", None],
    }


def test_a_time_with_no_zone_is_in_the_machines(saved, monkeypatch):
    monkeypatch.setenv("TZ", "Europe/Paris")
    table = read_table(saved / "local.rds")
    assert table.select(pl.all().dt.to_string("%F %R")).row(0) == ("2024-01-01 00:00",) * 2


def test_an_unknown_zone_is_named(saved):
    with pytest.warns(FairpriceWarning, match='start, "Nowhere/Town", is unknown'):
        assert read_table(saved / "odd_zone.rds").item().timestamp() == 0


def test_calendar_times_and_dates_kept_as_integers(saved):
    table = read_table(saved / "calendar.rds")
    # Both show 02:30, on the night that the clocks went back.
    assert table["clock"].dt.epoch("s").to_list() == [1729989000, 1729992600, None]
    assert table["clock"].dt.hour().to_list() == [2, 2, None]
    assert table["later"][0] == dt.datetime(2024, 3, 1, tzinfo=ZoneInfo("UTC"))
    assert table["day"].to_list() == [dt.date(1970, 1, 2), None, dt.date(1969, 12, 31)]
    assert table["hour"].to_list() == [dt.time(1), None, dt.time(0)]


def test_no_type_or_name_of_a_column_blocks_the_table(saved):
    with pytest.warns(FairpriceWarning, match="renamed columns"):
        table = read_table(saved / "odd.rds")
    assert table.to_dict(as_series=False) == {
        "age": [30, 40],
        "tags": ["a, b", None],
        "fits": ["<builtin>", "<list>"],
        "bytes": [1, 2],
        "z": ["1+2i", None],
        **{f"cube.V{j}": [2 * j - 1, 2 * j] for j in range(1, 5)},
        "x (column 10)": [1, 2],
        "x (column 11)": [3, 4],
        "* (column 12)": [5, 6],
        "^a.*$ (column 13)": [7, 8],
    }


def test_a_broken_column_is_left_out_by_name(saved):
    with pytest.warns(FairpriceWarning, match="Left out the column (code|short)") as caught:
        assert read_table(saved / "broken.rds").columns == ["age"]
    assert len(caught) == 2


def test_ordered_factors_are_noted(saved):
    assert [is_ordered(column) for column in read_table(saved / "ordered.rds")] == [True, False]


def test_rows_are_known_by_the_names_that_r_prints(saved):
    def shown(name):
        return read_r((saved / name).read_bytes(), sheet=None, encoding=None).shown_rows

    assert shown("subset.rds").to_list() == [2, 4]
    assert shown("ordered.rds") is None


@pytest.mark.parametrize("name", ["work.RData", "ascii.RData", "old.RData"])
def test_the_one_data_frame_of_a_workspace_is_read_whatever_comes_before_it(saved, name):
    table = read_table(saved / name)
    assert table["age"].to_list() == list(range(21, 61))
    assert table["note"].to_list()[:2] == ["why? \\?", ""]


def test_a_models_parts_are_no_rivals_but_can_be_asked_for(saved):
    with pytest.raises(InputError, match=r"2 tables: policies, quotes\."):
        read_table(saved / "two.RData")
    assert read_table(saved / "two.RData", sheet=2).height == 2
    assert read_table(saved / "two.RData", sheet="a_lm.model").columns == ["claims", "age"]
