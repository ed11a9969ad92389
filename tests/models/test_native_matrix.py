"""The native engine's model matrix and linear algebra, against dense numpy."""

import threading
import tracemalloc

import numpy as np
import polars as pl
import pytest
from threadpoolctl import threadpool_limits

import fairprice_r as fp
from fairprice_r.data.distinct import distinct, keys_of, representatives
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor
from fairprice_r.formula.formula import parse_formula
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native import cores, grouping, merging, smooths, thinning
from fairprice_r.models.additive.native.blocks import Pair, Size
from fairprice_r.models.additive.native.cholesky import Cholesky, NotConverged, diagonal_block
from fairprice_r.models.additive.native.fitting import solve
from fairprice_r.models.additive.native.identifying import identify
from fairprice_r.models.additive.native.matrix import Matrix
from fairprice_r.models.additive.native.pirls import Stop
from fairprice_r.models.additive.native.settings import Settings
from fairprice_r.models.families import Distribution, Response

pytestmark = pytest.mark.filterwarnings("ignore:No training row has these combinations")


def book(size, towns=250):
    random = np.random.default_rng(size)

    def factor(codes):
        return Factor(codes, tuple(f"L{i:04}" for i in range(codes.max() + 1)))

    town = random.integers(towns, size=size)
    columns = {
        "Town": factor(town),
        "Region": factor(town % 7),
        "Model": factor(random.integers(40, size=size)),
        "Gas": factor(random.integers(2, size=size)),
        "Age": random.integers(18, 80, size=size).astype(float),
        "Year": random.integers(2015, 2020, size=size).astype(float),
        "Value": random.lognormal(size=size),
    }
    return Rows(columns, size)


def both_matrices(right_side, rows):
    design = Design(parse_formula(f"y ~ {right_side}"), rows)
    terms = [*design.terms, *(curve.term for curve in smooths.curves(design, {}, {}))]
    return Matrix.of(terms, design), np.hstack([term.matrix(rows) for term in terms])


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_every_kind_of_block_gives_the_dense_products(sparse, by_rows, monkeypatch):
    """The way is forced, and the stretches are short, so that a small book reaches every path."""
    monkeypatch.setattr(Size, "is_sparse", property(lambda size: sparse and size.width > 12))
    monkeypatch.setattr(grouping, "_joined", lambda groups, rows: groups)
    monkeypatch.setattr(Size, "time_by_rows", lambda *_: 0 if by_rows else 1)
    monkeypatch.setattr(Size, "time_by_two_way", lambda *_: 1 if by_rows else 0)
    monkeypatch.setattr(cores, "_ROWS_AT_ONCE", 500)
    matrix, dense = both_matrices(
        "Town + poly(Age, 2):Region:poly(Year, 2) + C(Model, contr.sum) + I(Age > 99) + "
        "log(Value) + s(Value, bs='cr', by=Region, k=4)",
        book(1200, towns=30),
    )
    assert len(matrix.blocks) >= 4
    assert any(hasattr(block.table, "nnz") for block in matrix.blocks) == sparse
    assert Pair(*matrix.blocks[:2])._has_two_way != by_rows
    random = np.random.default_rng(0)
    weights, b = random.normal(size=len(dense)), random.normal(size=(dense.shape[1], 3))
    close = {"rtol": 1e-9, "atol": 1e-10}
    np.testing.assert_allclose(matrix.times(b), dense @ b, **close)
    np.testing.assert_allclose(matrix.times(b[:, 0]), dense @ b[:, 0], **close)
    np.testing.assert_allclose(matrix.transpose_times(weights), weights @ dense, **close)
    np.testing.assert_allclose(matrix.gram(weights), (dense.T * weights) @ dense, **close)
    forms = ((dense @ b) ** 2).sum(axis=1)
    np.testing.assert_allclose(matrix.quadratic_forms(b @ b.T), forms, **close)


def test_a_factor_of_many_levels_is_eliminated_as_a_diagonal_block():
    _, dense = both_matrices("Age + Town + Gas + log(Value)", book(3000))
    gram = dense.T @ dense
    assert diagonal_block(gram).tolist() == list(range(2, 251))
    random = np.random.default_rng(0)
    penalty, b = random.random(len(gram)), random.normal(size=(len(gram), 2))
    factor = Cholesky(gram, penalty)
    inverse = np.linalg.inv(gram + np.diag(penalty))
    np.testing.assert_allclose(factor.inverse, inverse, atol=1e-11)
    np.testing.assert_allclose(factor.inverse_diagonal, inverse.diagonal())
    np.testing.assert_allclose(factor.solve(b), inverse @ b, atol=1e-10)
    np.testing.assert_allclose(factor.solve(b[:, 0]), inverse @ b[:, 0], atol=1e-10)
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    for column in (0, 5):
        with pytest.raises(NotConverged):
            Cholesky(gram, penalty - 1e5 * (np.arange(len(gram)) == column))


@pytest.mark.parametrize(
    ("right_side", "dropped"),
    [
        ("Town + Region + Age", range(100, 106)),
        ("Age + I(0 * Age) + Value + I(Age - Value)", [2, 4]),
        ("poly(Age, 7, raw=TRUE) + I(Age^3) + Gas", [8]),
        ("Age + I(Age + 1e-9 * Value) + Gas", []),
        # The year is nearly aliased with the intercept, and then exactly with its own levels.
        ("Year + factor(Year) + Age + I(Age + 1e-5 * Value)", [5]),
        ("Year * Region", []),
    ],
)
def test_the_last_of_aliased_columns_goes_and_the_rest_are_well_conditioned(right_side, dropped):
    matrix, dense = both_matrices(right_side, book(1500, towns=100))
    weights = np.random.default_rng(0).random(len(dense))
    lengths = np.sqrt(weights @ dense**2)
    scales = 1 / np.where(lengths > 0, lengths, 1)
    matrix = matrix.select(np.arange(matrix.width), scales)
    found = identify(matrix, weights, matrix.gram(weights), matrix.width)
    assert sorted(set(range(matrix.width)) - set(found.kept)) == list(dropped)
    transform = found.transform.toarray()
    assert not transform[list(dropped)].any()
    columns = found.matrix.times(np.eye(len(found.kept)))
    np.testing.assert_allclose(columns, (dense * scales) @ transform, atol=1e-5)
    np.testing.assert_allclose(found.gram, (columns.T * weights) @ columns, atol=1e-12)
    assert np.linalg.eigvalsh(found.gram).min() > 1e-7


@pytest.mark.parametrize(
    "column",
    [
        np.random.default_rng(0).normal(size=5000).round(3),
        np.random.default_rng(0).integers(-(2**62), 2**62, size=70_000),
        np.random.default_rng(0).integers(900, size=300),
        np.tile([0.0, -0.0, np.inf, -np.inf, 5e-324], 500),
        np.random.default_rng(0).integers(-9, 2**30, size=3000, dtype=np.int32),
        np.append(np.arange(70_000.0) % 80, 0.5),
        np.array([]),
    ],
)
def test_distinct_values_are_numpys(column):
    found = distinct(column)
    values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    assert np.array_equal(found.values, values)
    assert np.array_equal(found.codes, codes)
    assert np.array_equal(found.counts, counts)
    assert np.array_equal(column[found.rows], values)


def test_rows_share_a_representative_only_if_they_agree_in_every_column():
    """The columns have more combinations than 64 bits can number."""
    random = np.random.default_rng(0)
    table = random.integers(2, size=(5000, 70))[random.integers(5000, size=12_000)]
    table[::2, 1:] = 0
    found = representatives(keys_of([(column, 2) for column in table.T], len(table)))
    assert np.array_equal(table[found], table)
    assert len(set(found)) == len(np.unique(table, axis=0))


def cells_book():
    """Few enough cells for rows to repeat, and some cells with no weight."""
    random = np.random.default_rng(1)
    frame = book(1500).to_frame(["Region", "Gas", "Year"])
    claims = random.poisson(0.4 + 0.1 * (frame["Year"].to_numpy() - 2017) ** 2)
    return frame.with_columns(
        Claims=claims,
        Cost=random.gamma(2, 50, frame.height),
        Years=random.choice([0.5, 1.0], frame.height),
        Weight=random.integers(1, 4, frame.height) * (frame["Region"] != "L0003").to_numpy()
        + (frame["Year"] == 2016).to_numpy(),
    ).with_columns(Total=pl.col("Claims") * pl.col("Cost"), Any=pl.min_horizontal("Claims", 1))


@pytest.mark.parametrize(
    ("left", "distribution", "method"),
    [
        ("Claims", Distribution("poisson"), "REML"),
        ("Claims", Distribution("quasipoisson"), "GCV"),
        ("Claims", Distribution("negative_binomial", shape=2.0), "GCV"),
        ("Cost", Distribution("gamma"), "REML"),
        ("Total", Distribution("tweedie", shape=1.4), "ML"),
        ("Cost", Distribution("gaussian", "identity"), "GCV"),
        ("Any", Distribution("binomial", "logit"), "REML"),
    ],
)
def test_merging_identical_rows_changes_no_figure(left, distribution, method, monkeypatch):
    frame = cells_book()
    rows = book(1500)
    design = Design(parse_formula("y ~ Region + Gas + s(Year, bs='cr', k=5)"), rows)
    y, weights = (frame[name].cast(pl.Float64).to_numpy() for name in (left, "Weight"))
    response = Response(y, weights, np.log(frame["Years"].to_numpy()))
    settings = Settings(max_iterations=100, method=method)
    apart = solve(design, response, distribution, settings)
    monkeypatch.setattr(merging, "_FEWEST_ROWS", 0)
    merged = solve(design, response, distribution, settings)
    assert merged.solution.problem.matrix.rows <= 140 < apart.solution.problem.matrix.rows
    for name in ("score", "deviance", "null_deviance", "scale", "aic", "predictors", "covariance"):
        np.testing.assert_allclose(
            getattr(merged, name), getattr(apart, name), rtol=1e-7, atol=1e-10, err_msg=name
        )


def test_a_thinned_start_is_close_and_changes_no_price(monkeypatch):
    rows = book(40_000)
    design = Design(parse_formula("y ~ Region + Age + log(Value)"), rows)
    claims = np.random.default_rng(0).poisson(0.02 * rows["Value"] ** 0.8).astype(float)
    response = Response(claims, np.ones(rows.size), np.zeros(rows.size))
    arguments = (design, response, Distribution("poisson"), Settings(max_iterations=100))
    cold = solve(*arguments, as_glm=True)
    monkeypatch.setattr(thinning, "_FEWEST_ROWS", 0)
    np.testing.assert_allclose(solve(*arguments, as_glm=True).predictors, cold.predictors, 1e-12)
    solution = cold.solution
    start = thinning.thinned_start(solution.problem, np.empty(0), Stop(100))
    assert (np.abs(start - solution.beta) < 3 * np.sqrt(solution.covariance.diagonal())).all()


def frame_of(rows):
    rate = 0.1 * np.exp(np.sin(rows["Age"] / 9))
    return rows.to_frame().with_columns(y=pl.Series(np.random.default_rng(0).poisson(rate)))


def test_threads_change_no_bit_and_none_outlives_the_fit(monkeypatch):
    monkeypatch.setattr(cores, "_FEWEST_SHARED_ROWS", 0)
    monkeypatch.setattr(cores, "_ROWS_AT_ONCE", 3000)
    frame = frame_of(book(8000, towns=40))
    before = threading.active_count()
    prices = []
    for count in (1, 3):
        with threadpool_limits(count, user_api="blas"):
            with cores.threads_for(frame.height):
                workers = cores.each(lambda _: threading.current_thread(), range(2))
            assert (threading.current_thread() in workers) == (count == 1)
            model = fp.GAM("y ~ Town + Model + s(Age, bs='cr') + log(Value)", engine="python")
            prices.append(model.fit(frame, frame["y"]).predict(frame))
    assert np.array_equal(*prices)
    assert threading.active_count() == before


def test_a_fit_never_holds_the_dense_matrix():
    """With many levels, a slope for each of some, and nearly aliased powers."""
    frame = frame_of(book(40_000, towns=300))
    model = fp.GAM("y ~ Town + Model * log(Value) + poly(Age, 6, raw=TRUE)", engine="python")
    tracemalloc.start()
    try:
        model.fit(frame, frame["y"])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * frame.height * model.summary_.statistics["coefficients"] / 3
