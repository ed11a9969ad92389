"""An expression has the same value in SQL as in pricing, which other tests compare with R."""

import os
import warnings

import numpy as np
import polars as pl
import pytest
import sqlglot
from sqlglot import exp

from fairprice_r import InputError
from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category
from fairprice_r.exporting import expressions
from fairprice_r.exporting.dialects import DIALECTS, dialect_named
from fairprice_r.exporting.features import prepare
from fairprice_r.exporting.query import Query, Value
from fairprice_r.exporting.statement import select
from fairprice_r.expression.evaluation import evaluate
from fairprice_r.expression.factor import Factor
from fairprice_r.expression.freezing import frozen_variable
from tests.expression.test_functions import GRAMMAR, ROWS, each_once, filled

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "10"))
AT_ONCE = 20


def as_sql(dialect, variables, rows):
    """The statement that gives each variable, and the values that it should give."""
    query = Query(dialect_named(dialect))
    columns = {}
    for name, values in rows.items():
        if isinstance(values, Factor):
            columns[name] = Value(query.source(name), values.levels, values.ordered)
        else:
            columns[name] = Value(query.source(name))
    outputs, expected = {}, []
    for number, variable in enumerate(variables):
        values = evaluate(variable, rows)
        if isinstance(values, Factor):
            outputs[f"v{number}"] = expressions.codes(query, variable, columns, values.levels)
        else:
            outputs[f"v{number}"] = expressions.numbers(query, variable, columns)
        expected.append(stored(values).cast(pl.Float64).to_numpy())
    return select(query, outputs | {"reason": query.reason()}), expected


def stored(values):
    if isinstance(values, Factor):
        return pl.Series(values.codes).replace(-1, None)
    return pl.Series(values, nan_to_null=True)


def assert_agree(database, variables, rows, rtol=1e-10):
    """Gives the rows' reasons. A row that has one need not agree."""
    table = pl.DataFrame({name: stored(values) for name, values in rows.items()})
    database.load("policies", table.with_row_index("id"))
    reasons, faults = set(), []
    for start in range(0, len(variables), AT_ONCE):
        batch = variables[start : start + AT_ONCE]
        sql, expected = as_sql(database.dialect, batch, rows)
        answer = database.run(sql).sort("id")
        reasons |= set(answer["reason"].drop_nulls())
        is_priced = answer["reason"].is_null().to_numpy()
        for number, variable in enumerate(batch):
            column = answer[f"v{number}"].cast(pl.Float64)
            found = column.to_numpy()
            agrees = np.isclose(found, expected[number], rtol=rtol, atol=1e-300, equal_nan=True)
            agrees &= ~column.is_nan().fill_null(False).to_numpy()
            for row in np.flatnonzero(is_priced & ~agrees)[:3].tolist():
                faults.append(
                    f"{variable} at {table.row(row)}: {found[row]}, {expected[number][row]}"
                )
    assert not faults, "\n".join(faults)
    return reasons


def pairs(values):
    x, y = np.meshgrid(values, values)
    return {"x": x.ravel(), "y": y.ravel()}


def test_every_function_has_its_value(database):
    random = np.random.default_rng(17)
    templates = [template for kind in "XKLFOT" for template in GRAMMAR[kind]]
    variables = [frozen_variable(text, ROWS) for text in each_once()]
    variables += ["substr(n * 100, 1, 2)", "as.integer(substr(as.character(n - 3), 0, 1))"]
    for template in random.choice(templates, ROUNDS).tolist():
        try:
            with warnings.catch_warnings(action="ignore"):
                variable = frozen_variable(filled(template, random, 2), ROWS)
            as_sql(database.dialect, [variable], ROWS.columns)
        except InputError:
            continue
        variables.append(variable)
    assert not assert_agree(database, variables, ROWS.columns)


def test_extremes_stop_no_query_and_keep_rs_infinities(database):
    sizes = [0.5, 1, 2, 2.5, 1e-20, 1e-200, 800, 1e200, 1.7e308, np.inf]
    variables = [f"x {operator} y" for operator in ("+", "-", "*", "/", "^", "<", "==")]
    variables += ["pmin(x / y, 5)", "pmax(log(x), y, na.rm = TRUE)", "log(x, y)", "1 / -x"]
    functions = "exp expm1 log1p log2 sqrt sinh cosh tanh asinh acos sin floor trunc round signif"
    variables += [f"{name}(x)" for name in [*functions.split(), "as.integer", "is.finite"]]
    variables += ["round(x, 2)", "ifelse(x > 0, log(x), 0)", "cut(x, c(-Inf, 1, Inf))"]
    rows = pairs([0, np.nan, *sizes, *np.negative(sizes)])
    assert not assert_agree(database, variables, rows)


def test_rounding_and_remainders_are_exact(database):
    values = [0.1, 0.15, 0.25, 0.1 + 0.2, 0.3, 0.5, 1, 1.5, 2.5, 2.675, 8, 25, 1000, 0.001, 1.005]
    variables = ["x %% y", "x %/% y", "x %% 5", "x %/% -2", "round(x)", "round(x, 1)"]
    variables += ["round(x, 2)", "round(x, -1)", "signif(x, 2)", "x <= 0.3", "factor(x)"]
    variables += ["floor(log10(x))", "floor(log2(x))"]
    rows = pairs([0, *values, *np.negative(values[:9])])
    assert not assert_agree(database, variables, rows, rtol=0)


def test_a_row_with_no_exact_answer_has_a_reason(database):
    rows = {"x": np.array([1e17, 3.0])}
    (reason,) = assert_agree(database, ["x %% 7"], rows)
    assert reason == "x%%7 has numbers too large for SQL to divide exactly"


def test_a_number_that_no_level_names_has_no_code_but_is_not_missing(database):
    query = Query(dialect_named(database.dialect))
    rows = {"x": Value(query.source("x"))}
    outputs = {
        "code": expressions.codes(
            query, "interaction(pmin(x, 9), x > 2)", rows, ["9.TRUE", "1.5.FALSE"]
        ),
        "gap": expressions.numbers(query, "is.na(factor(x))", rows),
    }
    table = pl.DataFrame({"x": [None, 1.0, 1.5, 4.0, 12.0]})
    answer = database.run(select(query, outputs), policies=table).sort("x")
    assert answer["code"].to_list() == [None, None, 1, None, 0]
    assert answer["gap"].to_list() == [1, 0, 0, 0, 0]


@pytest.mark.parametrize("variable", ["substr(n, 2, 3)", "toupper(factor(n))"])
def test_the_text_of_a_number_is_refused_by_name(variable):
    with pytest.raises(InputError, match=r"cannot express .*of a number.*tabulate"):
        as_sql("duckdb", [variable], ROWS.columns)


@pytest.mark.parametrize("name", [name for name in DIALECTS if not DIALECTS[name].is_tested])
def test_the_other_dialects_parse(name):
    sql, _ = as_sql(name, ["pmin(a / b, 5) + round(a)^b", 'kind == "A" & a > 1'], ROWS.columns)
    assert isinstance(sqlglot.parse_one(sql, read=DIALECTS[name].name), exp.Select)


def test_a_cell_that_agrees_with_a_level_in_15_digits_has_that_level(database):
    feature = Category(name="x", steps=Column(), levels=("0.3", "3"))
    query = Query(dialect_named(database.dialect))
    sql = select(query, {"code": prepare(query, [feature])["x"].sql})
    table = pl.DataFrame({"x": [0.1 + 0.2, 3.0000000000000004, 3.0000000000001]})
    assert database.run(sql, policies=table).sort("x")["code"].to_list() == [0, 1, None]
    assert feature.read(table["x"])[0].codes.tolist() == [0, 1, -1]
