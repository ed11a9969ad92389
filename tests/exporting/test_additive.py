"""Additive scorers as SQL, on real databases, against the same scorers in numpy."""

from functools import cache
from typing import get_args

import numpy as np
import polars as pl
import pytest
from sqlglot import exp

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.exporting import additive, links
from fairprice_r.exporting.dialects import dialect_named, integer
from fairprice_r.exporting.query import Query, Value
from fairprice_r.exporting.statement import select
from fairprice_r.expression.factor import Factor
from fairprice_r.scoring import links as numpy_links
from fairprice_r.scoring import splines
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Dummies, Orthogonal, Powers

LEVELS = {"Sex": ("F", "M"), "Zone": tuple(f"z{i}" for i in range(70))}
KNOTS = np.array([18.0, 25.1, 33.3, 47.0, 62.5, 80.0])
SEX = Dummies(variable="Sex", levels=("M", "F"), kept=(1,))
ZONE = Dummies(variable="Zone", levels=LEVELS["Zone"], kept=tuple(range(1, 70)))
AGE = splines.natural("Age", KNOTS)
POWER = splines.b_splines("Power", np.linspace(-1, 4, 9), 2)


@cache
def policies():
    """Rows on, beside and beyond every knot, and some with a gap. A level is its code."""
    rng = np.random.default_rng(0)
    ages = [*KNOTS, *np.nextafter(KNOTS, 0), -3, 0, 1e-310, 150, *rng.uniform(10, 90, 140)]
    frame = pl.DataFrame({"Age": np.array(ages)}).with_row_index("id")
    frame = frame.with_columns(
        Power=rng.uniform(0.1, 3, len(ages)), Sex=pl.col("id") % 2, Zone=pl.col("id") * 3 % 70
    )
    gaps = {"Age": 100, "Power": 101, "Sex": 102, "Zone": 103}
    return frame.with_columns(pl.when(pl.col("id") != i).then(name) for name, i in gaps.items())


def orthogonal(x, degree):
    """R's `poly(Age, degree)` for these training values."""
    before, now = np.zeros_like(x), np.ones_like(x)
    centres, norms = [], [float(len(x))]
    for i in range(degree):
        centres.append(x @ now**2 / norms[i])
        before, now = now, (x - centres[i]) * now - norms[i] / norms[max(i - 1, 0)] * before
        norms.append(now @ now)
    return Orthogonal(variable="Age", centres=np.array(centres), norms=np.array(norms))


def thin_plate(variables, order, knot_count):
    rng = np.random.default_rng(1)
    knots = policies().drop_nulls().select(variables).to_numpy()[:knot_count]
    functions = knot_count + len(splines.thin_plate_monomials(len(variables), order))
    mixing = rng.normal(size=(functions, 3))
    return splines.thin_plate(
        variables, knots.mean(axis=0), knots - knots.mean(axis=0), order, mixing
    )


def scorer_of(*terms, **settings):
    """Random coefficients, scaled so that each column has an effect that shows."""
    terms = (Term(label="(Intercept)"), *(Term(label="term", bases=bases) for bases in terms))
    matrix = np.hstack([term.matrix(numpy_rows(policies())) for term in terms])
    scale = np.nanmax(np.abs(matrix), axis=0)
    scale[scale == 0] = 1
    coefficients = np.random.default_rng(2).normal(size=len(scale)) / scale
    return Additive(terms=terms, coefficients=coefficients, **settings)


def numpy_rows(frame):
    columns = {name: frame[name].to_numpy() for name in ("Age", "Power")}
    for name, levels in LEVELS.items():
        columns[name] = Factor(codes=frame[name].cast(int).fill_null(-1).to_numpy(), levels=levels)
    return Rows(columns, len(frame))


def in_sql(database, scorer, frame, **fixed):
    query = Query(dialect_named(database.dialect))
    rows = {name: Value(query.source(name), LEVELS.get(name)) for name in frame.columns[1:]}
    rows |= {name: Value(integer(code), LEVELS[name]) for name, code in fixed.items()}
    outputs = {"rate": additive.rate(query, scorer, rows), "reason": query.reason()}
    return database.run(select(query, outputs), policies=frame).sort("id")


def assert_same(answer, expected):
    assert answer["rate"].is_null().to_list() == np.isnan(expected).tolist()
    np.testing.assert_allclose(answer["rate"].cast(float).to_numpy(), expected, rtol=1e-10)


SCORERS = {
    "intercept": lambda: scorer_of(),
    "factors": lambda: scorer_of((SEX,), (ZONE,), (ZONE, SEX)),
    "powers": lambda: scorer_of((Powers(variable="Age", degree=3), SEX)),
    "orthogonal": lambda: scorer_of((orthogonal(np.linspace(-5, 150, 99), 12),)),
    "smooth by a factor": lambda: scorer_of((AGE,), (SEX, AGE)),
    "cyclic": lambda: scorer_of((splines.cyclic("Age", KNOTS[:4]),)),
    "bs": lambda: scorer_of((splines.r_bs("Age", [30, 50], [18, 80], False, 3),)),
    "many pieces": lambda: scorer_of((thin_plate(["Age"], 2, 150),)),
    "tensor": lambda: scorer_of((POWER, SEX, AGE, Powers(variable="Power", constant=True))),
    "even thin plate": lambda: scorer_of((thin_plate(["Age", "Power"], 2, 40), SEX)),
    "odd thin plate": lambda: scorer_of((thin_plate(["Age"], 3, 10),)),
    "offset": lambda: scorer_of((AGE,), offsets=("log(Power)",)),
}


@pytest.mark.parametrize("name", SCORERS)
def test_every_basis_gives_the_scorers_rates(database, name):
    scorer = SCORERS[name]()
    assert_same(in_sql(database, scorer, policies()), scorer.rate(numpy_rows(policies())))


@pytest.mark.parametrize("code", [0, 1])
def test_a_fixed_group_gives_that_groups_rates_from_no_column(database, code):
    scorer = scorer_of((SEX,), (ZONE, SEX), (SEX, AGE), (POWER,))
    everyone = policies().with_columns(Sex=code)
    answer = in_sql(database, scorer, policies().drop("Sex"), Sex=code)
    assert_same(answer, scorer.rate(numpy_rows(everyone)))


def test_a_level_that_the_term_lacks_gets_a_reason(database):
    scorer = scorer_of((Dummies(variable="Sex", levels=("M",), kept=(0,)), AGE))
    answer = in_sql(database, scorer, policies().head(2))
    assert answer["rate"].is_null().to_list() == [True, False]
    assert answer["reason"].to_list() == [
        "Sex has a level that this tariff was not fitted on",
        None,
    ]


def test_a_number_that_would_overflow_gets_a_reason_and_stops_nothing(database):
    scorer = scorer_of((Powers(variable="Age", degree=3),), offsets=("log(Power)",))
    frame = policies().head(2).with_columns(Age=np.array([1e200, 30]), Power=np.array([1.0, 0]))
    answer = in_sql(database, scorer, frame)
    assert answer["rate"].to_list() == [None, None]
    assert answer["reason"].to_list() == [
        "Age is too large to price",
        "log(Power) is not a finite number",
    ]


def test_every_link_gives_rs_mean_far_into_the_tails(database):
    sizes = np.array([1e-9, 29.9, 30.1, 35, 37, 700, 1e4, 1e20, *np.linspace(0, 12, 61)])
    eta = np.concatenate([sizes, -sizes, [np.nan]])
    every_link = [*get_args(numpy_links.LinkName), 0.25, 0.3, -1.5, 1 / 3]
    query = Query(dialect_named(database.dialect))
    outputs = {str(link): links.mean(query, link, query.source("eta")) for link in every_link}
    frame = pl.DataFrame({"eta": eta}, nan_to_null=True).with_row_index("id")
    answer = database.run(select(query, outputs), policies=frame).sort("id")
    for link in every_link:
        expected = numpy_links.mean(link, eta)
        expected[np.isinf(expected)] = np.nan
        np.testing.assert_allclose(answer[str(link)], expected, rtol=1e-11, err_msg=str(link))


def test_two_thousand_knots_nest_no_deeper_than_sql_server_allows():
    knots = np.linspace(18, 80, 2000)
    smooth = splines.thin_plate(["Age"], np.zeros(1), knots[:, None], 2, np.ones((2002, 1)))
    query = Query(dialect_named("sqlserver"))
    additive.rate(query, scorer_of((smooth,)), {"Age": Value(query.source("Age"))})

    def depth(node):
        return isinstance(node, exp.Case) + max(map(depth, node.iter_expressions()), default=0)

    assert 1 < max(depth(step.sql) for step in query.steps.values()) <= 5


def test_a_term_of_too_many_pieces_is_refused_by_name():
    levels = tuple(map(str, range(400)))
    factors = [Dummies(variable=name, levels=levels, kept=(1,)) for name in "AB"]
    scorer = Additive(terms=(Term(label="A:B", bases=tuple(factors)),), coefficients=np.ones(1))
    query = Query(dialect_named("duckdb"))
    with pytest.raises(InputError, match=r"160,000 pieces of the term A:B.*tabulate"):
        additive.rate(query, scorer, {name: Value(query.source(name), levels) for name in "AB"})
