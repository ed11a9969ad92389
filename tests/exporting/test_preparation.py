"""The SQL reads each cell as the tariff's own column preparation does."""

import math
import sqlite3
from datetime import date

import numpy as np
import polars as pl
import pytest

from fairprice_r.data import features, problems
from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category, Number
from fairprice_r.exporting.dialects import dialect_named
from fairprice_r.exporting.features import prepare
from fairprice_r.exporting.query import Query
from fairprice_r.exporting.statement import select

NAME = 'Âge "x"; --\''
INF = math.inf


def number(may_be_missing=False, high=90, **steps):
    return Number(name=NAME, steps=Column(**steps), low=1, high=high, may_be_missing=may_be_missing)


def category(*levels, other=None, may_be_missing=False, **steps):
    steps = Column(**steps)
    levels = levels or steps.band_labels()
    return Category(
        name=NAME, steps=steps, levels=levels, other=other, may_be_missing=may_be_missing
    )


NUMERALS = ["12", " 1.5\t", "+3", "-.5", "1E2", "7.", "12a", "1_000", "0x10", "1,5", "1e999", "1 2"]
GAPS = ["", " ", "NA", "n/a", "NaN", "none", "-", "Inf", None]
EDGES = [17.0, 18.0, 25.0, math.nextafter(25, INF), 60.1, 61.0, INF, -INF, None]
WORDS = ["North", "north ", " NORTH", "Île  de\xa0Ré", "ÎLE DE RÉ", "O'Neil;\\", "Nort", "None"]
PLACES = ("North", "Île de Ré", "O'Neil;\\", "None")
CASES = {
    "text as numbers": (number(), NUMERALS + GAPS),
    "gaps that are priced": (number(may_be_missing=True, cap=10), NUMERALS + GAPS),
    "doubles": (number(), [*EDGES, math.nan, 0.1 + 0.2]),
    "integers": (number(floor=2, cap=5), [1, 3, 7, None]),
    "logicals as numbers": (number(), [True, False, None]),
    "logarithm": (number(log=True, cap=5), [-1.0, 0.0, 2.0, 9.0]),
    "right bands": (category(bands=[18, 25, 60.1]), EDGES),
    "left bands": (category(bands=[18, 25, 60.1], closed="left"), EDGES),
    "open bands": (category(bands=[-INF, 25, INF], may_be_missing=True), EDGES),
    "an empty band": (category("[18,25]", bands=[18, 25, 99]), EDGES),
    "capped levels": (category("1", "2", cap=2, categorical=True), [0, 1, 2, 5, None]),
    "words": (category(*PLACES), WORDS + GAPS),
    "other": (category(*PLACES, "rest", other="rest"), WORDS + GAPS),
    "other alphabets": (
        category("Съешь же ещё этих мягких булок", "Straße", "İzmir", "Οδός", "x", other="x"),
        ["съЕШЬ ЖЕ еЩЁ этих МЯГКИХ булок", "STRASSE", "İZMIR", "ΟΔΌΣ", "οΔός", "Ré"],
    ),
    "a dotted capital": (category("Izmir", "Bursa"), ["İzmir", "IZMIR"]),
    "merged": (category("A", "B", merge={"c": "A"}, missing=["?!"]), ["C", "c", "B", "?!", "d"]),
    "twins": (category("m", "M", "F"), ["m", "M", "m ", "f"]),
    "a level NA": (category("NA", "EU"), ["NA", "na", "eu", None]),
    "numbered by text": (category("1", "2.5", "007"), ["1.0", "01", "2.50", "7", "3", "1x"]),
    "numbered by doubles": (category("1", "0.3"), [1.0, 0.1 + 0.2, 0.31, math.nan, None]),
    "codes": (category("1.1", "1.10", "2"), ["1.1", "1.10", "1.100", "2.0"]),
    "codes as doubles": (category("1.1", "1.10", "2"), [1.1, 2.0, 3.0]),
    "logical levels": (category("FALSE", "TRUE"), [True, False, None]),
}


def assert_read_alike(database, feature, frame, types=None):
    query = Query(dialect_named(database.dialect))
    value = prepare(query, [feature])[NAME].sql
    database.load("policies", frame.with_row_index("id"), types)
    found = database.run(select(query, {"value": value, "reason": query.reason()})).sort("id")
    assert found.columns == ["id", NAME, "value", "reason"]

    rows, faults = features.prepare([feature], frame, "the test")
    reasons = dict(problems.reasons(faults).rows())
    wanted = rows[NAME]
    if isinstance(feature, Category):
        wanted = np.where(wanted.codes < 0, np.nan, wanted.codes)
    for position, cell, value, reason in found.rows():
        expected = reasons.get(position + 1)
        assert (reason is None) == (expected is None), (cell, reason, expected)
        if reason is None:
            value = math.nan if value is None else value
            assert value == pytest.approx(wanted[position], rel=1e-15, nan_ok=True), cell
        else:
            assert reason.split(": ")[0] == expected.split(": ")[0], cell


@pytest.mark.parametrize("case", CASES)
def test_cells_are_read_as_price_reads_them(database, case):
    feature, values = CASES[case]
    assert_read_alike(database, feature, pl.DataFrame({NAME: values}))


@pytest.mark.parametrize(
    ("levels", "disguised", "others"),
    [
        (["North"], ["\uff2eorth", "\U0001d40dorth", "North\u2028", "North\f"], ["Évry", "東京"]),
        (["Île de Ré"], ["I\u0302le de Ré", f"Île{' ' * 40}de Ré"], ["Évry", "Le\xa0Mans"]),
        (["Strasse", "Office"], ["Straße", "O\ufb03ce"], ["Weg"]),
        (["ガス", "서울"], ["\uff76\uff9e\uff7d", "\u1109\u1165울"], ["カス", "부산"]),
        (["12"], ["\uff11\uff12", "\u0661\u0662"], ["13"]),
        (["1.1", "1.10", "2"], ["2.00", "+2"], ["3"]),
        (["(1,2]"], ["(1.0, 2.0]"], ["none"]),
    ],
)
def test_a_level_in_disguise_is_never_priced_as_other(database, levels, disguised, others):
    feature = category("rest", *levels, other="rest")
    frame = pl.DataFrame({NAME: disguised})
    assert (feature.read(frame[NAME])[0].codes > 0).all()
    query = Query(dialect_named(database.dialect))
    value = prepare(query, [feature])[NAME].sql
    found = database.run(select(query, {"value": value, "reason": query.reason()}), policies=frame)
    for cell, code, reason in found.rows():
        assert (code, reason) == (None, f"{NAME} may be another spelling of a level: {cell}")
    assert_read_alike(database, feature, pl.DataFrame({NAME: [*levels, *others]}))


@pytest.mark.parametrize(
    "feature", [category(bands=[0, 1.2, 2]), number(), number(high=float(np.float32(1.2)))]
)
def test_a_32_bit_float_is_read_as_the_fit_read_it(database, feature):
    if database.dialect == "sqlite":
        pytest.skip("SQLite has no 32-bit floats")
    frame = pl.DataFrame({NAME: [1.2, 1.3, None]}, schema={NAME: pl.Float32})
    assert_read_alike(database, feature, frame)


def test_a_collation_does_not_join_two_levels(database):
    if database.dialect == "postgres":
        pytest.skip("PostgreSQL has no such collation built in")
    frame = pl.DataFrame({NAME: ["m", "M", "M"]})
    assert_read_alike(database, category("m", "M"), frame, {NAME: "TEXT COLLATE NOCASE"})


def test_a_long_sum_and_a_long_chain_stay_within_the_limits(database):
    query = Query(dialect_named(database.dialect))
    value = prepare(query, [number()])[NAME].sql
    total = query.total(value * query.dialect.number(term) for term in range(2001))
    for _ in range(40):  # A planner that copied each stage would compute 2^40 terms.
        total = query.define(total + total)
    sql = select(query, {"total": total})
    found = database.run(sql, policies=pl.DataFrame({NAME: [3, 3]}))
    assert found["total"].to_list() == [3 * 2001 * 1000 * 2**40] * 2


def test_sqlite_gets_a_threshold_to_its_last_bit():
    random = np.random.default_rng(0)
    values = random.normal(size=300) * 10.0 ** random.integers(-300, 300, 300)
    listed = ", ".join(dialect_named("sqlite").exact(value).sql("sqlite") for value in values)
    connection = sqlite3.connect(":memory:")
    found = connection.execute(f"SELECT {listed}").fetchone()
    connection.close()
    assert list(found) == values.tolist()


@pytest.mark.parametrize(
    ("feature", "values", "sql_type"),
    [
        (number(), [1.25, 60.1, None], "DECIMAL(9, 2)"),
        (category("1", "2.5"), [1.0, 2.5, 3.0], "DECIMAL(9, 2)"),
        (category("A", "Bc"), ["A", "Bc", "D"], "CHAR(8)"),
        (number(), [date(2020, 1, 2), None], "DATE"),
    ],
)
def test_a_column_may_have_any_type(database, feature, values, sql_type):
    assert_read_alike(database, feature, pl.DataFrame({NAME: values}), {NAME: sql_type})


def test_a_query_that_reads_no_column_keeps_every_row_and_can_be_a_view(database):
    query = Query(dialect_named(database.dialect))
    sql = select(query, {"price": query.dialect.number(2), "reason": query.reason()})
    database.load("policies", pl.DataFrame({"id": [1, 1]}))
    database.connection.execute(f"CREATE VIEW flat AS {sql}")
    found = database.run("SELECT * FROM flat")
    database.connection.execute("DROP VIEW flat")
    assert found.rows() == [(1, 2.0, None)] * 2
