"""A column whose name polars reads as a pattern is a column like any other."""

import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.data import amounts
from tests.support import policies

DATA = policies(400).with_columns(
    Text=pl.col("Power").cast(pl.String),
    Bytes=pl.col("Region").cast(pl.Binary),
    Levels=pl.col("Type").cast(pl.Enum(["A", "unused", "B", "C"])),
    a=pl.lit("what the pattern would select"),
)
RIGHT = "{Gender} + log({Text}) + factor({Doors}) + {Bytes} + as.numeric({Levels}) + {Age}"
USED = ["Gender", "Text", "Doors", "Bytes", "Levels", "Age", "Years", "Claims"]

pytestmark = pytest.mark.parametrize("pattern", ["^a$", "*"])


def renamed(frame, old, new):
    return pl.DataFrame({new if column.name == old else column.name: column for column in frame})


def fit(frame, old=None, new=None):
    names = {name: new if name == old else name for name in USED}
    quoted = {name: f"`{given}`" for name, given in names.items()}
    spec = {
        "formula": ("{Claims} ~ " + RIGHT).format_map(quoted),
        "exposure": names["Years"],
        "protected": names["Gender"],
        "params": {"engine": "python"},
    }
    return fp.fit_spec(frame, spec)


@pytest.fixture(scope="module")
def expected():
    return fit(DATA).price(DATA)


@pytest.mark.parametrize("column", USED)
def test_the_prices_are_those_under_a_plain_name(pattern, column, expected):
    frame = renamed(DATA, column, pattern)
    tariff = fit(frame, column, pattern)
    assert tariff.price(frame).to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-9)
    from_pandas = tariff.price(
        renamed(DATA, column, "x").to_pandas().rename(columns={"x": pattern})
    )
    assert from_pandas.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-9)


@pytest.mark.parametrize("column", ["Text", "Doors"])
def test_a_bad_cell_is_named(pattern, column):
    tariff = fit(renamed(DATA, column, pattern), column, pattern)
    bad = DATA.with_columns(pl.col(column).cast(pl.String))
    bad[6, column] = "oops"
    with pytest.raises(fp.InputError, match=r'"oops" \(row 7\)') as refusal:
        tariff.price(renamed(bad, column, pattern))
    assert str(refusal.value).startswith(pattern)


@pytest.mark.parametrize("keys", [["1", "2"], [1, 2], [1.0, 2.0]])
def test_claims_are_joined_on_it(pattern, keys):
    claims = pl.DataFrame({pattern: ["2", "2", "1"], "Paid": [10, 20, 5]})
    joined, _ = amounts.join(pl.Series(pattern, keys), claims, pattern, "Paid", cap=None)
    assert joined.full.tolist() == [5, 30]


@pytest.mark.parametrize("column", ["Gender", "Age"])
def test_a_repair_gives_the_same_values(pattern, column):
    names = {"Gender": "Gender", "Age": "Age"} | {column: pattern}
    frame = renamed(DATA, column, pattern)
    ours = fp.repair(frame, protected=names["Gender"], features=names["Age"], engine="python")
    plain = fp.repair(DATA, protected="Gender", features="Age", engine="python")
    assert ours.data.columns == frame.columns
    assert ours.data.rows() == plain.data.rows()
