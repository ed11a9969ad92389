import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fairprice_r as fp
from fairprice_r.data import features
from fairprice_r.data.columns import Column
from fairprice_r.data.problems import reasons
from tests.support import rscript


def learn(values, kind=None, **steps):
    return features.learn(pl.DataFrame({"x": values}), {"x": kind}, {"x": Column(**steps)})[0]


def read(feature, values, times=1):
    """Short and long columns take different paths, so `times` repeats the values."""
    series = pl.concat([pl.Series("x", values)] * times)
    rows, problems = features.prepare([feature], series.to_frame(), "")
    return rows.to_frame()["x"].to_list()[: len(values)], reasons(problems).head(len(values))


@pytest.mark.parametrize("times", [1, 40])
@pytest.mark.parametrize(
    ("fitted", "new", "expected"),
    [
        (["Male", "Female"], [" male", "FEMALE ", "Male"], ["Male", "Female", "Male"]),
        (["b", "a"], pl.Series(["b", "a"], dtype=pl.Enum(["z", "b", "a"])), ["b", "a"]),
        (["b", "a"], pl.Series(["b", "A"], dtype=pl.Categorical), ["b", "a"]),
        ([1, 2, 10], [10.0, 1.0], ["10", "1"]),
        ([1.0, 2.5], ["1", "2.50"], ["1", "2.5"]),
        ([1, 100000], ["1e+05", "1.0"], ["100000", "1"]),
        ([1, 100000], [100000, 1], ["100000", "1"]),
        ([-100, 100], pl.Series([100, -100], dtype=pl.Int8), ["100", "-100"]),
        (["007", "A"], [7], ["007"]),
        ([True, False], ["true", "FALSE"], ["TRUE", "FALSE"]),
        (["TRUE", "FALSE"], [False, True], ["FALSE", "TRUE"]),
    ],
)
def test_a_level_is_found_however_it_is_spelt(fitted, new, expected, times):
    values, problems = read(learn(fitted, "category"), new, times)
    assert values == expected
    assert problems.is_empty()


@pytest.mark.parametrize("times", [1, 40])
def test_bad_categories_get_reasons(times):
    values, problems = read(learn(["A", "B"]), ["A", None, "NA", "C"], times)
    assert values == ["A", None, None, None]
    assert problems.rows()[:3] == [
        (2, "x is missing"),
        (3, "x is missing"),
        (4, "x has a level that this tariff was not fitted on: C"),
    ]


def test_bad_numbers_get_reasons():
    values, problems = read(learn([1, 9], log=True), [" 1 ", "n/a", "two", "0", "inf"])
    assert values[0] == 0
    assert problems["reason"].to_list() == [
        "x is missing",
        "x must be a finite number: two",
        "x must be above 0 to take its log: 0",
        "x must be a finite number: inf",
    ]


def test_level_order():
    assert learn([10, 2, 1], "category").levels == ("1", "2", "10")
    assert learn(pl.Series(["b", "a"], dtype=pl.Enum(["z", "b", "a"]))).levels == ("b", "a")
    assert learn(["b", "c", "a"], reference="c").levels == ("c", "a", "b")
    assert learn(["b", "c", "a"], levels=["c", "x", "b", "a"]).levels == ("c", "b", "a")


def test_merged_levels_and_capped_categories():
    merged = learn(["a", "b", "c"], merge={"b": "rest", "c": "rest"})
    assert read(merged, ["c", "a", "rest"])[0] == ["rest", "a", "rest"]
    assert read(learn([4, 9, 12], cap=9, categorical=True), [15, 4])[0] == ["9", "4"]


def test_a_level_really_called_na_must_be_declared():
    assert read(learn(["EU", "NA"]), ["NA"])[1]["reason"][0] == "x is missing"
    assert read(learn(["EU", "NA"], levels=["EU", "NA"]), ["NA", "n/a"])[0] == ["NA", None]


@pytest.mark.parametrize(
    ("values", "steps", "message"),
    [
        (["M", "m", "F"], {}, "differ only in spelling: 'M', 'm'"),
        ([*"123456789", "about 4"], {}, r'numbers, but also text: "about 4" \(row 10\)'),
        (["\u00e9", "e\u0301", "a"], {}, "differ only in spelling"),
        ([*"12345", *["unknown"] * 5], {}, "numbers, but also text"),
        (["a"], {"reference": "b"}, "reference level of x"),
        (["a", "b"], {"levels": ["a"]}, "must list every level"),
        (["a", "b"], {"merge": {"q": "a"}}, "levels that the data lacks: q"),
        (pl.Series([1, 2]).cast(pl.Date), {}, "holds Date values"),
    ],
)
def test_doubtful_columns_are_refused(values, steps, message):
    with pytest.raises(fp.InputError, match=message):
        learn(values, **steps)


@pytest.mark.r
@pytest.mark.parametrize("closed", ["right", "left"])
def test_bands_are_rs_cut(closed):
    x = pl.DataFrame({"x": np.arange(-6, 13) / 2})
    right = str(closed == "right").upper()
    cut = f"cut(d$x, c(-2, 0, 1.5, 5), include.lowest=TRUE, right={right})"
    theirs = rscript(f"result <- list(x=d$x, band={cut})", d=x)["band"].to_list()
    values, problems = read(learn(x["x"], bands=[-2, 0, 1.5, 5], closed=closed), x["x"])
    assert values == theirs
    assert len(problems) == theirs.count(None) == 4


@given(st.lists(st.text(min_size=1, max_size=6), min_size=1, max_size=8, unique=True))
def test_any_declared_levels_read_back_as_themselves(levels):
    feature = learn(pl.Series(levels, dtype=pl.Enum(levels)))
    assert read(feature, levels, times=40)[0] == levels
