"""Made-up trees on each database, against the numpy kernels."""

import numpy as np
import polars as pl
import pytest

from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError
from fairprice_r.exporting.dialects import dialect_named
from fairprice_r.exporting.query import Query, Value
from fairprice_r.exporting.scorers import Scorers
from fairprice_r.exporting.statement import select
from fairprice_r.exporting.trees import greatest_going_left
from fairprice_r.expression.factor import Factor
from fairprice_r.scoring.inputs import Input
from fairprice_r.scoring.tables import Axis, Tables, TableTerm
from fairprice_r.scoring.trees import Trees

LEVELS = {"a": None, "b": tuple("xyz"), "c": None, "d": tuple(map(str, range(70)))}
INPUTS = tuple(Input(variable=name, levels=levels) for name, levels in LEVELS.items())
GRID = np.linspace(-2, 2, 11)


def grown(sizes, tip=None, missing=None, **changes):
    """Random trees. `tip` is the leaf that is split next: -1 gives a chain, and 0 a full tree."""
    random, nodes, roots, members = np.random.default_rng(0), [], [], []

    def leaf():
        nodes.append([-1, -1, -1, random.normal(), -1])
        return len(nodes) - 1

    def split(node, left, right, if_missing):
        column = random.integers(len(INPUTS))
        count = INPUTS[column].level_count
        nodes[node] = [column, left, right, len(members) if count else random.choice(GRID)]
        nodes[node].append(if_missing)
        members.extend(random.integers(0, 3 if missing == "surrogate" else 2, count))

    for size in sizes:
        tips = [leaf()]
        roots.append(tips[0])
        for _ in range(size - 1):
            node = tips.pop(random.integers(len(tips)) if tip is None else tip)
            surrogate = leaf() if missing == "surrogate" else None
            children = [leaf(), leaf()]
            has_third = missing == "third" or (surrogate and random.random() < 0.5)
            last_resort = leaf() if has_third else random.choice(children)
            if surrogate:
                split(surrogate, *random.permutation(children), last_resort)
            split(node, *random.permutation(children), surrogate or last_resort)
            tips += children
    names = ["input", "left", "right", "value", "if_missing"][: 5 if missing else 4]
    fields = {name: [node[i] for node in nodes] for i, name in enumerate(names)}
    fields |= {"roots": roots, "members": members, "link": "identity"}
    return Trees(inputs=INPUTS, base=0.5, **fields | changes)


def around(numbers):
    return np.concatenate([numbers, np.nextafter(numbers, 9), np.nextafter(numbers, -9)])


def policies(size=300):
    """Numbers on the thresholds, next to them in 64 and in 32 bits, far beyond, and missing."""
    random = np.random.default_rng(1)
    near = [*around(GRID), *around(greatest_going_left(GRID, True)), 1e300, -1e300, *[np.nan] * 4]
    columns = {
        name: Factor(random.integers(-1, len(levels), size), levels)
        if levels
        else random.choice(near, size)
        for name, levels in LEVELS.items()
    }
    return Rows(columns, size)


def rates_in(database, scorer, rows, fixed=None, prepare=lambda query, column: column):
    query = Query(dialect_named(database.dialect))
    columns, values = {"id": np.arange(rows.size)}, {}
    for name, column in rows.columns.items():
        if isinstance(column, Factor):
            columns[name] = pl.Series(column.codes).replace(-1, None)
            values[name] = Value(query.source(name), column.levels)
        else:
            columns[name] = pl.Series(column).fill_nan(None)
            values[name] = Value(prepare(query, query.source(name)))
    rate = Scorers(query).rate(scorer, values, Rows(fixed or {}, 1))
    sql = select(query, {"rate": rate, "reason": query.reason()})
    answer = database.run(sql, policies=pl.DataFrame(columns)).sort("id")
    return np.where(answer["reason"].is_null(), answer["rate"].to_numpy(), np.nan)


FORESTS = {
    "boosted": {"sizes": [1, *[4] * 40]},
    "a chain": {"sizes": [150], "tip": -1},
    "a full tree": {"sizes": [512], "tip": 0},
    "32 bits": {"sizes": [6] * 10, "single_precision": True, "missing": "child"},
    "a stand-in": {"sizes": [6] * 10, "missing": "child", "missing_between": (-0.4, 0)},
    "third branches": {"sizes": [6] * 10, "missing": "third", "link": "logit"},
    "surrogates": {"sizes": [6] * 10, "missing": "surrogate", "link": "log"},
}


@pytest.mark.parametrize("forest", FORESTS)
def test_every_row_reaches_the_same_leaves(database, forest):
    trees, rows = grown(**FORESTS[forest]), policies()
    expected = trees.rate(rows)
    assert np.isfinite(expected).sum() > 150
    np.testing.assert_allclose(rates_in(database, trees, rows), expected, rtol=1e-11)


def test_splits_on_the_group_are_settled_beforehand(database):
    trees = grown([6] * 10, missing="surrogate", single_precision=True)
    rows = policies()
    fixed = {"b": Factor(np.array([1]), LEVELS["b"]), "c": GRID[[7]]}
    expected = trees.rate(rows.replace(Rows(fixed, 1).take(np.zeros(rows.size, int)).columns))
    np.testing.assert_allclose(rates_in(database, trees, rows, fixed), expected, rtol=1e-11)


def test_a_threshold_parts_doubles_as_rounding_them_to_32_bits_would():
    largest = float(np.finfo(np.float32).max)
    thresholds = np.array([*GRID, *GRID.astype(np.float32), 1e-50, largest, 1e300, -1e300])
    greatest = greatest_going_left(thresholds, single_precision=True)
    with np.errstate(over="ignore"):
        assert (greatest.astype(np.float32) <= thresholds).all()
        assert (np.nextafter(greatest, np.inf).astype(np.float32) > thresholds).all()


def test_a_cut_on_a_logarithm_is_met_to_the_last_bit(database):
    edges = np.arange(1, 60) / 7
    scores = np.arange(60.0) / 10
    axis = Axis(variable="a", cuts=np.log(edges))
    term = TableTerm(axes=(axis,), scores=scores, shares=np.full(60, 1 / 60))
    tables = Tables(inputs=INPUTS[:1], intercept=0, terms=(term,))
    raw = around(edges)

    def logged(query, column):
        return query.define(query.dialect.ln(column))

    rates = rates_in(database, tables, Rows({"a": raw}, raw.size), prepare=logged)
    np.testing.assert_allclose(rates, tables.rate(Rows({"a": np.log(raw)}, raw.size)), rtol=1e-12)


def sql_for_each(trees, name, values, dialect="duckdb"):
    """The SQL of the trees' rate at each of these values of one input."""
    query = Query(dialect_named(dialect))
    rows = {column: Value(query.source(column), levels) for column, levels in LEVELS.items()}
    scorers = Scorers(query)
    rates = [scorers.rate(trees, rows, Rows({name: value}, 1)) for value in values]
    return select(query, {f"rate{i}": rate for i, rate in enumerate(rates)})


def test_a_tree_is_not_repeated_for_groups_that_it_treats_alike(database):
    trees = grown([4] * 40)
    one = sql_for_each(trees, "c", GRID[:1, None], database.dialect)
    eleven = sql_for_each(trees, "c", GRID[:, None], database.dialect)
    assert len(eleven) < 3 * len(one)

    policy = pl.DataFrame({"a": [0.3], "b": [1], "c": [9.0], "d": [40]})
    expected = trees.score(np.array([[0.3, 1, c, 40] for c in GRID]))
    np.testing.assert_allclose(database.run(eleven, policies=policy).row(0)[4:], expected, 1e-11)


def test_too_many_splits_are_refused(monkeypatch):
    monkeypatch.setattr("fairprice_r.exporting.trees._MOST_SPLITS", 100)
    with pytest.raises(InputError, match=r"over 100 splits.*tabulate"):
        sql_for_each(grown([4] * 60), "c", GRID[:1, None])
