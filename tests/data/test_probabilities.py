"""The reader of groups that are known only as probabilities."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.data import probabilities

BOTH = {"B": "b", "A": "a"}


def test_levels_are_sorted_with_their_columns_and_nothing_is_rounded():
    data = pl.DataFrame({"a": ["0.25", "0.999"], "b": [0.75, 0.001]})
    found = probabilities.read(data.to_pandas(), BOTH)
    assert found.levels == ("A", "B")
    assert found.matrix.tolist() == [[0.25, 0.75], [0.999, 0.001]]
    with pytest.raises(fp.InputError, match="only as probabilities"):
        found.factor()


def test_a_rounded_file_is_rescaled_with_a_warning():
    data = pl.DataFrame({"a": [0.33, 0.5], "b": [0.33, 0.5], "c": [0.33, 0.0]})
    with pytest.warns(fp.FairpriceWarning, match="misses 1 by up to 0.01 in 1 row"):
        found = probabilities.read(data, BOTH | {"C": "c"})
    np.testing.assert_allclose(found.matrix, [[1 / 3] * 3, [0.5, 0.5, 0]])


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([0.5, None], [0.5, 0.5], r"a is missing \(row 2\)"),
        (["0.5", "half"], [0.5, 0.5], "a must be a finite number"),
        ([30, 60], [70, 40], "per cents, divide them by 100"),
        ([-0.1, 0.5], [1.0, 0.5], "from 0 to 1: -0.1"),
        ([0.5, 0.5], [0.5, 0.4], r"b \+ a must be 1: 0.9 \(row 2\)"),
        ([0.5, 0.5012], [0.5, 0.4911], "must be 1: 0.9923"),
        ([0, 1], [0, 0], "must be 1: 0 "),
    ],
)
def test_bad_rows_are_refused(a, b, message):
    with pytest.raises(fp.InputError, match=message):
        probabilities.read(pl.DataFrame({"a": a, "b": b}), BOTH)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("a", "must give each group the name of its column"),
        ({"A": "a", "B": "a"}, "its own column"),
        ({"A": "a", "a ": "b"}, "a name of its own"),
        ({"A": "c"}, "lacks a column that `probability` needs"),
    ],
)
def test_bad_settings_are_refused(setting, message):
    with pytest.raises(fp.InputError, match=message):
        probabilities.read(pl.DataFrame({"a": [0.5], "b": [0.5]}), setting)
