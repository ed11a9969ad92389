"""Values cross exactly, in both directions."""

import copy
import datetime as dt
import gc
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from polars.testing import assert_frame_equal

from fairprice_r import r
from fairprice_r.data.ordered import is_ordered
from fairprice_r.errors import FairpriceWarning, InputError
from fairprice_r.files.sources import load_dataset
from fairprice_r.r.rscript import run_rscript

pytestmark = pytest.mark.r

TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=6)
LEVELS = ["z", "NA", "é", "", "10", "2"]
TIMES = st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1), timezones=st.just(dt.UTC))
COLUMNS = [
    (pl.Float64, st.floats()),
    (pl.Int64, st.integers(-(2**31) + 1, 2**31 - 1)),
    (pl.Boolean, st.booleans()),
    (pl.String, TEXT),
    (pl.Enum(LEVELS), st.sampled_from(LEVELS)),
    (pl.Date, st.dates()),
    (pl.Datetime("us", "UTC"), TIMES),
]


@st.composite
def frames(draw):
    rows = draw(st.integers(0, 6))
    columns = {}
    for name in draw(st.lists(TEXT, unique=True, max_size=5)):
        dtype, values = draw(st.sampled_from(COLUMNS))
        cells = draw(st.lists(st.none() | values, min_size=rows, max_size=rows))
        columns[name] = pl.Series(cells, dtype=dtype)
    return pl.DataFrame(columns)


@given(frames())
def test_any_frame_comes_back_as_it_went(frame):
    back = r.call("identity", frame)
    assert back.schema == frame.schema
    assert back.equals(frame)


@given(
    arrays.arrays(
        st.sampled_from([np.float64, np.int16, np.bool_]), arrays.array_shapes(min_side=0)
    )
)
def test_any_array_comes_back_as_it_went(array):
    back = r.call("identity", array)
    assert (back.shape, back.dtype.kind) == (array.shape, array.dtype.kind)
    np.testing.assert_array_equal(back, array)


@given(st.dictionaries(TEXT.filter(bool), st.lists(st.none() | TEXT).map(lambda x: [*x, "a"])))
def test_any_dict_of_texts_comes_back_as_it_went(value):
    assert r.call("identity", value) == value


def test_a_frame_is_identical_to_one_built_by_a_separate_r(tmp_path):
    frame = pl.DataFrame(
        {
            "Vehicle age": [1, None, -3],
            "if": [0.1, None, float("nan")],
            "T": [True, None, False],
            "big": [2**53, None, -(2**31)],
            "région": ["Liège", None, "NA"],
            "band": pl.Series(["low", None, "high"], dtype=pl.Enum(["low", "unused", "high"])),
            "day": [dt.date(2024, 2, 29), None, dt.date(1969, 12, 31)],
            "at": [dt.datetime(2024, 1, 1, 12, 0, 0, 500000), None, dt.datetime(1960, 1, 1)],
        }
    )
    r.call("saveRDS", frame, tmp_path / "frame.rds")
    (tmp_path / "check.R").write_text(r"""
        expected <- data.frame(
          c(1L, NA, -3L), c(0.1, NA, NaN), c(TRUE, NA, FALSE), c(2^53, NA, -2^31),
          c("Li\u00e8ge", NA, "NA"), factor(c("low", NA, "high"), c("low", "unused", "high")),
          as.Date(c("2024-02-29", NA, "1969-12-31")),
          as.POSIXct(c("2024-01-01 12:00:00.5", NA, "1960-01-01 00:00:00"), tz = "UTC"))
        names(expected) <- c("Vehicle age", "if", "T", "big", "r\u00e9gion", "band", "day", "at")
        cat(identical(readRDS("frame.rds"), expected))
    """)
    assert run_rscript(tmp_path / "check.R", cwd=tmp_path) == "TRUE"


@pytest.mark.real_data
def test_pg15training_crosses_unchanged():
    frame = load_dataset("pg15training")
    widened = frame.with_columns(pl.selectors.integer().cast(pl.Int64))
    assert_frame_equal(r.call("identity", frame), widened, check_exact=True)


def test_pandas_gaps_and_integer_categories_survive():
    frame = pd.DataFrame(
        {
            "n": pd.array([1, None], dtype="Int64"),
            "x": [0.5, np.nan],
            "group": pd.Categorical([10, None], categories=[10, 2], ordered=True),
            7: ["a", None],
        },
        index=[5, 3],
    )
    back = r.call("identity", frame)
    assert back.to_dict(as_series=False) == {
        "n": [1, None],
        "x": [0.5, None],
        "group": ["10", None],
        "7": ["a", None],
    }
    assert r.call("levels", frame["group"]) == ["10", "2"]
    assert r.call("class", frame["group"]) == ["factor"]


def test_sliced_chunked_and_categorical_columns():
    part = pl.DataFrame({"x": [1.0, None, 3.0], "c": ["b", "a", None]})
    frame = pl.concat([part, part], rechunk=False).slice(1, 4).cast({"c": pl.Categorical})
    before = frame.rows()
    back = r.call("identity", frame)
    assert back.rows() == frame.rows() == before
    assert back.schema["c"] == pl.Enum(["a", "b"])


def test_long_and_many_texts():
    texts = ["é" * 30_000, *map(str, range(70_000))]
    assert r.call("identity", pl.Series(texts)) == texts


def test_a_time_zone_is_kept():
    frame = pl.select(t=pl.datetime(2024, 7, 1, 12, time_zone="Europe/Brussels"))
    assert r.call("format", frame["t"], "%H") == ["12"]
    assert_frame_equal(r.call("identity", frame), frame)


@pytest.mark.parametrize(
    ("value", "code"),
    [
        (None, "NULL"),
        (1, "1L"),
        (2**31, "2^31"),
        (np.float32(1.2), "1.2"),
        (np.array([1.2], np.float32), "1.2"),
        (pl.Series([1.2, None], dtype=pl.Float32), "c(1.2, NA)"),
        (np.True_, "TRUE"),
        ("a'); stop('", "\"a'); stop('\""),
        (b"ab", "charToRaw('ab')"),
        (dt.date(2020, 1, 2), "as.Date('2020-01-02')"),
        (np.datetime64("2020-01-02"), "as.Date('2020-01-02')"),
        ([1, None, 2.5], "c(1, NA, 2.5)"),
        (range(1, 4), "1:3"),
        ([1, "a", None], "list(1L, 'a', NULL)"),
        ([True, 2], "list(TRUE, 2L)"),
        ([], "list()"),
        ({"a": None, "b": {"c": (1, 2)}}, "list(a = NULL, b = list(c = 1:2))"),
        (np.array([[1, 2, 3], [4, 5, 6]]), "rbind(1:3, 4:6)"),
        (np.arange(6.0)[::-2], "c(5, 3, 1)"),
        (np.array([1.5], ">f8"), "1.5"),
        (np.array([["a", "b"]]), "rbind(c('a', 'b'))"),
        (np.ma.array([1, 2], mask=[False, True]), "c(1L, NA)"),
        (pl.Series([2**32], dtype=pl.UInt64), "2^32"),
        (pd.Index(["a"]), "'a'"),
    ],
)
def test_what_r_receives(evaluate, value, code):
    assert evaluate(f"identical(x, {code})", x=value).tolist() == [True]


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("1.5", np.array([1.5])),
        ("c(a = 1L, b = 2L)", np.array([1, 2])),
        ("c(1L, NA)", np.array([1, np.nan])),
        ("c(TRUE, NA)", np.array([1, np.nan])),
        ("logical()", np.array([], bool)),
        ("matrix(1:6, 2)", np.array([[1, 3, 5], [2, 4, 6]])),
        ("table(c(1, 1, 2))", np.array([2, 1])),
        ("as.Date(c('2020-01-02', NA))", np.array(["2020-01-02", "NaT"], "datetime64[D]")),
        ("cbind('a', NA)", np.array([["a", None]], object)),
    ],
)
def test_vectors_come_back_as_arrays(evaluate, code, expected):
    np.testing.assert_array_equal(evaluate(code), expected, strict=True)


def test_other_plain_results(evaluate):
    code = r"""list(text = "a", levels = factor(c("b", NA)), nothing = NULL, items = list("x"),
                    latin = iconv("\u00e9", "UTF-8", "latin1"), empty = character())"""
    assert evaluate(code) == {
        "text": ["a"],
        "levels": ["b", None],
        "nothing": None,
        "items": [["x"]],
        "latin": ["é"],
        "empty": [],
    }


def test_arithmetic_on_a_missing_value_does_not_warn(evaluate):
    assert np.isnan(evaluate("NA_real_") + 1).all()


def test_a_computed_na_is_null_and_a_one_dimensional_array_is_a_column(evaluate):
    frame = evaluate("d <- data.frame(x = c(NA, 1) + 1); d$n <- array(1:2); d")
    assert frame.to_dict(as_series=False) == {"x": [None, 2.0], "n": [1, 2]}


@pytest.mark.parametrize(
    "code",
    [
        "sum",
        "quote(x)",
        "1i",
        "list(a = 1, 2)",
        "data.frame(m = I(diag(2)))",
        "stats::poisson()$link ~ x",
    ],
)
def test_anything_else_is_opaque_and_can_go_back(evaluate, code):
    value = evaluate(code)
    assert isinstance(value, r.RObject)
    assert r.call("deparse", value) == evaluate(f"deparse({code})")


def test_r_frees_an_object_when_python_does(evaluate, tmp_path):
    flag = tmp_path / "freed"
    code = "local({e <- new.env(); reg.finalizer(e, function(e) file.create(flag)); e})"
    value = evaluate(code, flag=flag)
    twin = copy.deepcopy(value)
    with pytest.raises(TypeError, match="saveRDS"):
        pickle.dumps(value)
    del value
    r.call("gc")
    assert not flag.exists()
    del twin
    gc.collect()
    r.call("gc")
    assert flag.exists()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pl.DataFrame({"id": [1, 2**53 + 1]}), "Column id has the integer 9007199254740993"),
        (np.array([2**64 - 1], np.uint64), "18446744073709551615"),
        (-(10**30), r"only up to 2\^53"),
        (pl.DataFrame({"note": ["a\0b"]}), "Column note has a zero byte"),
        ("\udc80", "valid Unicode"),
        (pl.DataFrame({"parts": [[1]]}), "Column parts must hold .* not List"),
        (np.array([1j]), "array of complex128"),
        ({1: 2}, "text for keys"),
        ({1, 2}, "not set"),
        (pl.LazyFrame({"a": [1]}), "collect"),
    ],
)
def test_what_cannot_cross_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        r.call("identity", value)


def test_durations_cross_as_days_whatever_unit_r_kept(evaluate):
    spans = [dt.timedelta(hours=36), None]
    expected = "as.difftime(c(1.5, NA), units = 'days')"
    for value in (spans, pl.Series(spans), np.array([36, "NaT"], "timedelta64[h]")):
        assert evaluate(f"identical(x, {expected})", x=value).tolist() == [True]
    with pytest.warns(FairpriceWarning, match="R keeps span in hours"):
        frame = evaluate("data.frame(span = as.difftime(c(36, NA), units = 'hours'))")
    assert frame["span"].to_list() == spans


def test_a_frames_columns_keep_what_their_classes_mean(evaluate):
    frame = evaluate("""
        d <- data.frame(band = ordered(c("low", "high", "low")), area = factor(c("a", "b", "a")))
        spss <- c("haven_labelled_spss", "haven_labelled")
        d$age <- structure(c(30, 999, -8), na_values = 999, na_range = c(-9, -1), class = spss)
        d$region <- structure(c("A", "ZZ", "B"), na_values = "ZZ", class = spss)
        d$start <- as.POSIXlt(rep("2024-01-01", 3), tz = "Asia/Tokyo")
        d
    """)
    assert (is_ordered(frame["band"]), is_ordered(frame["area"])) == (True, False)
    assert frame["age"].to_list() == [30, None, None]
    assert frame["region"].to_list() == ["A", None, "B"]
    assert frame["start"][0].isoformat() == "2024-01-01T00:00:00+09:00"


def test_a_time_with_no_zone_shows_the_day_that_r_shows(evaluate):
    frame = evaluate("data.frame(start = .POSIXct(1704063600))")
    shown = evaluate("format(.POSIXct(1704063600), '%F %R')")
    assert frame["start"].dt.to_string("%F %R").to_list() == shown


def test_the_sessions_own_zone_is_followed(evaluate):
    before = r.call("Sys.getenv", "TZ")[0]
    r.call("Sys.setenv", TZ="Europe/Paris")
    try:
        frame = evaluate("data.frame(start = as.POSIXct('2024-01-01'))")
    finally:
        r.call("Sys.setenv", TZ=before) if before else r.call("Sys.unsetenv", "TZ")
    assert frame["start"][0].isoformat() == "2024-01-01T00:00:00+01:00"
