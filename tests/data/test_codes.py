"""Two codes never become one, and a number never becomes a category unannounced."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.data import amounts, features
from fairprice_r.data.protected import kind_of
from tests.data.test_features import learn, read
from tests.data.test_values import DATA, fit, prices

CODES = ["1.1", "1.10", "1.2"]
CODED = DATA.with_columns(Class=pl.col("Type").replace(dict(zip("ABC", CODES, strict=True))))
PADDED = DATA.with_columns(pl.col("Age").cast(pl.String).str.zfill(3))


def test_numbers_held_as_text_are_announced_and_both_remedies_work():
    with pytest.warns(fp.FairpriceWarning, match=r'"018".*I\(Age \+ 0\).*factor\(Age\)'):
        assert features.learn(PADDED, {"Age": None}, {})[0].kind == "category"
    assert prices(fit(PADDED, "I(Age + 0)"), PADDED) == prices(fit(DATA, "Age"), DATA)
    doors = DATA.with_columns(pl.col("Doors").cast(pl.String).str.zfill(2))
    expected = prices(fit(DATA, "factor(Doors)"), DATA)
    assert prices(fit(doors, "factor(Doors)"), doors) == pytest.approx(expected)


def test_a_protected_number_held_as_text_is_announced():
    with pytest.warns(fp.FairpriceWarning, match="Age holds numbers as text"):
        assert kind_of(PADDED["Age"], None) == "category"


@pytest.mark.parametrize("form", ["{}", "{},5", "{} 000", "{},000.5", "{} kW", "{}cc", "EUR {}"])
def test_formatted_numbers_are_announced(form):
    texts = [form.format(number) for number in range(1, 9)]
    with pytest.warns(fp.FairpriceWarning, match="x holds numbers as text"):
        learn(texts)
    assert len(learn(pl.Series(texts, dtype=pl.Categorical)).levels) == 8


@pytest.mark.parametrize(
    "texts",
    [
        ["0", "1"],
        ["3 doors", "4 doors", "5 doors"],
        [f"R{number}" for number in range(9)],
        [f"{age}-{age + 9}" for age in range(20, 90, 10)],
        ["1A", "1B", "2A", "2B", "3A", "3B"],
    ],
)
def test_ordinary_levels_raise_no_alarm(texts):
    assert learn(texts).levels == tuple(texts)


def test_codes_that_are_one_number_price_apart():
    expected = prices(fit(DATA, "Type"), DATA)
    assert prices(fit(CODED, "Class", columns={"Class": {"levels": CODES}}), CODED) == expected
    with pytest.warns(fp.FairpriceWarning, match='"1.1" and "1.10", which are kept apart'):
        assert prices(fit(CODED, "factor(Class)"), CODED) == expected


def test_bare_codes_stay_a_number_with_a_warning():
    numbers = CODED.cast({"Class": pl.Float64})
    expected = prices(fit(numbers, "Class"), numbers)
    with pytest.warns(fp.FairpriceWarning, match=r'"1.1" and "1.10" are one.*factor\(Class\)'):
        assert prices(fit(CODED, "Class"), CODED) == expected
    assert prices(fit(CODED, "I(Class + 0)"), CODED) == expected


def test_steps_tell_codes_apart():
    assert read(learn(CODES, merge={"1.10": "1.2"}), CODES)[0] == ["1.1", "1.2", "1.2"]
    assert read(learn(CODES, merge={"1.10": "1.1"}), CODES)[0] == ["1.1", "1.1", "1.2"]
    assert read(learn(CODES, missing=["1.10"]), CODES)[0] == ["1.1", None, "1.2"]
    assert learn(CODES, levels=CODES, reference="1.10").levels[0] == "1.10"
    with pytest.raises(fp.InputError, match="must list every level"):
        learn(CODES, levels=["1.1", "1.2"])
    with pytest.raises(fp.InputError, match="x is ambiguous"):
        learn([1.1, 1.2], levels=CODES)
    assert learn(["1.0", "1", "2"], "category").levels == ("1", "2")


def test_a_table_of_relativities_needs_each_code():
    settings = {"columns": {"Class": {"levels": CODES}}}
    with pytest.raises(fp.InputError, match=r"Add: 1\.10"):
        fit(CODED, "Age", relativities={"Class": {"1.1": 1.0, "1.2": 2.0}}, **settings)


@pytest.mark.parametrize("times", [1, 40])
@pytest.mark.parametrize(
    ("levels", "new", "expected", "reason"),
    [
        (CODES, [" 1.10", "1.20"], ["1.10", None], "not fitted on"),
        (["1.9", "1.10"], ["1.9", "1.1"], ["1.9", None], "not fitted on"),
        (CODES, [1.2, 1.1], ["1.2", None], "ambiguous"),
        (["7", "007", "08"], [8, 7], ["08", None], "ambiguous"),
        (["1", str(2**53), str(2**53 + 1)], [1.0, 2.0**53], ["1", None], "ambiguous"),
    ],
)
def test_a_code_is_never_priced_as_another(levels, new, expected, reason, times):
    values, problems = read(learn(levels, levels=levels), new, times)
    assert values == expected
    assert reason in problems["reason"][0]


def joined(policies, claims):
    table = pl.DataFrame({"Id": claims, "Paid": 10.0 ** np.arange(len(claims))})
    return amounts.join(pl.Series("Id", policies), table, "Id", "Paid", None)[0].full.tolist()


def test_claims_reach_their_own_policy():
    large = [2**53, 2**53 + 1]
    assert joined(["007", "7"], ["7"]) == [0, 1]
    assert joined(["007", "008"], [8]) == [0, 1]
    assert joined([100000, 5], ["1e+05", "100000"]) == [11, 0]
    assert joined([1.1, 1.2], pl.Series([1.2], dtype=pl.Float32)) == [0, 1]
    assert joined(pl.Series(large, dtype=pl.Decimal(20, 0)), large[1:]) == [0, 1]
    assert joined(large, [str(large[1])]) == [0, 1]
    assert joined([b"A ", b"B "], ["B"]) == [0, 1]
    assert joined([b"\xfe", b"\xff"], [b"\xff"]) == [0, 1]
    with pytest.warns(fp.FairpriceWarning, match="Id is held as floats"):
        assert joined([5, 2**60], [2.0**60]) == [0, 1]


@pytest.mark.parametrize(
    ("policies", "claims"),
    [(["007", "7"], [7]), ([1.1, 2.0], ["1.1", "1.10"]), ([2**53, 2**53 + 1], [2.0**53])],
)
def test_keys_that_numbers_would_merge_are_refused(policies, claims):
    with pytest.raises(fp.InputError, match="cannot tell them apart"):
        joined(policies, claims)
