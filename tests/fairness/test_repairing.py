"""The remover itself, and the repair of a table."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fairprice_r as fp
from fairprice_r.data.rows import Rows
from fairprice_r.fairness.remover import Remover
from fairprice_r.fairness.scale import Scale
from fairprice_r.r import bridge
from tests.support import policies, rscript

VECTORS = json.loads((Path(__file__).parent / "dir_vectors.json").read_text())
CASES = [(name, strength) for name, case in VECTORS.items() for strength in case["repaired"]]
may_collapse = pytest.mark.filterwarnings("ignore:The repair collapses")


@pytest.fixture
def fairmodels():
    if not (version := bridge.package_version("fairmodels")):
        pytest.skip("the R package fairmodels is not installed")
    return version


def ours(data, features="x", protected="group", **options):
    return fp.repair(data, protected=protected, features=features, engine="python", **options).data


def check_vector(name, strength, engine):
    case = VECTORS[name]
    data = pl.DataFrame({"group": case["group"], "x": np.array(case["x"])})
    result = fp.repair(
        data, protected="group", features="x", lambda_=float(strength), engine=engine
    )
    assert result.engine == engine
    np.testing.assert_allclose(result.data["x"], case["repaired"][strength], rtol=1e-12, atol=0)


@may_collapse
@pytest.mark.parametrize(("name", "strength"), CASES)
def test_reference_vectors(name, strength):
    check_vector(name, strength, "python")


@pytest.mark.r
def test_ranks_on_borders_go_as_with_rs_running_sum_for_every_grid():
    """With 2(B - 1) rows in a group, every second rank falls on a border."""
    code = """
    point <- function(B) {
      borders <- cumsum(rep(100 / (2 * (B - 1)), 2 * (B - 1)))[c(TRUE, FALSE)]
      x <- seq_len(2 * (B - 1))
      findInterval(ecdf(x)(x) * 100, borders, left.open = TRUE)
    }
    result <- list(point = unlist(lapply(2:101, point)))
    """
    points = []
    for size in range(2, 102):
        x = np.arange(2.0 * (size - 1))
        both = Rows({"x": np.append(x, np.arange(size))}, len(x) + size)
        group = np.repeat([0, 1], [len(x), size])
        remover = Remover.learn(Scale(feature="x"), both, group, "ab", 0)
        points += remover.grid[0].searchsorted(remover.apply(both, group)["x"][: len(x)]).tolist()
    assert points == rscript(code)["point"].to_list()


@st.composite
def removers(draw):
    value = st.integers(-5, 5).map(float) | st.floats(-1e6, 1e6)
    sample = st.lists(value, min_size=2, max_size=40).filter(lambda xs: len(set(xs)) > 1)
    samples = draw(st.lists(sample, min_size=2, max_size=4))
    group = np.repeat(range(len(samples)), [len(xs) for xs in samples])
    rows = Rows({"x": np.concatenate(samples)}, len(group))
    strength = draw(st.sampled_from([0, 1]) | st.floats(0, 1))
    learnt = Remover.learn(Scale(feature="x"), rows, group, "abcd"[: len(samples)], strength)
    return learnt, samples, strength


def applied(remover, values, code):
    values = np.array(values, dtype=float)
    return remover.apply(Rows({"x": values}, len(values)), np.full(len(values), code))["x"]


@given(removers(), st.lists(st.floats(-2e6, 2e6) | st.floats(-6, 6), min_size=1, max_size=8))
def test_a_later_value_goes_with_the_training_value_below_it_alone_or_in_a_batch(made, later):
    remover, samples, _ = made
    for code, sample in enumerate(samples):
        for value, in_batch in zip(later, applied(remover, later, code), strict=True):
            below = [x for x in sample if x <= value]
            expected = applied(remover, [max(below)], code)[0] if below else remover.grid[code, 0]
            assert in_batch == applied(remover, [value], code)[0] == expected


@given(removers())
def test_order_within_a_group_is_kept_and_a_full_repair_shares_one_grid(made):
    remover, samples, strength = made
    for code, sample in enumerate(samples):
        assert (np.diff(applied(remover, sorted(sample), code)) >= 0).all()
    assert strength < 1 or (remover.grid == remover.grid[0]).all()


def test_full_repair_makes_the_groups_alike_and_partial_repair_is_on_the_way():
    random = np.random.default_rng(0)
    group = random.integers(0, 5, 20_000)
    data = pl.DataFrame({"group": group, "x": random.normal(group, 1 + group)})
    none, part, full = (ours(data, lambda_=s)["x"].to_numpy() for s in (0, 0.3, 1))
    np.testing.assert_allclose(part, 0.7 * none + 0.3 * full, atol=1e-12)
    shares = [(full[group == g, None] <= np.unique(full)).mean(axis=0) for g in range(5)]
    assert np.ptp(shares, axis=0).max() <= 1 / np.bincount(group).min()


def test_row_order_plays_no_part_and_several_columns_make_one_grouping():
    data = policies().with_row_index().with_columns(group=pl.concat_str("Gender", "Garage"))
    shuffled = data.sample(fraction=1, shuffle=True, seed=1)
    assert ours(shuffled, "Power", ["Gender", "Garage"]).sort("index").equals(ours(data, "Power"))


def test_other_columns_the_index_and_the_input_are_left_alone():
    data = policies(300)
    frame = data.to_pandas().assign(Odd=[[1], "a", None] * 100).set_axis([7, 8, 9] * 100)
    copies = data.clone(), frame.copy()
    in_polars, in_pandas = (ours(d, [" power", "Age"], "gender") for d in (data, frame))
    assert data.equals(copies[0])
    pd.testing.assert_frame_equal(frame, copies[1])
    assert in_polars.columns == data.columns
    assert in_polars.drop("Power", "Age").equals(data.drop("Power", "Age"))
    expected = frame.assign(**{name: in_polars[name].to_numpy() for name in ("Power", "Age")})
    pd.testing.assert_frame_equal(in_pandas, expected)


@may_collapse
@pytest.mark.parametrize(
    ("levels", "column"),
    [
        (["2", "9", "10", "11", "100"], lambda v, _: pl.Series(v).cast(pl.Enum(sorted(set(v))))),
        (["[-Inf,5]", "(5,10]", "(10,20]", "(20,1e+03]", "(1e+03,Inf]"], lambda v, _: pl.Series(v)),
        (["0", "(0,5]", "(5,9]", "10", "(10,20]"], lambda v, _: pl.Series(v)),
        (["0.95", "1.00", "1.10", "1.25", "2.50"], lambda v, _: pl.Series(v, dtype=pl.Categorical)),
        (["0.5", "1.0", "1.25", "1.5", "2"], lambda v, _: pl.Series(v, dtype=pl.Categorical)),
        (["1.1", "1.2", "1.9", "1.10", "1.11"], lambda v, all: pd.Categorical(v, all, True)),
        (["none", "low", "mid", "high", "top"], lambda v, all: pd.Categorical(v, all, True)),
    ],
)
def test_an_ordered_category_is_repaired_by_rank_and_keeps_its_type(levels, column):
    random = np.random.default_rng(0)
    group = random.integers(0, 2, 400)
    ranks = random.binomial(4, 0.35 + 0.3 * group)
    values = column([levels[rank] for rank in ranks], levels)
    frame = pl.DataFrame if isinstance(values, pl.Series) else pd.DataFrame
    result = ours(frame({"group": group, "x": values}))["x"]
    numbers = ours(pl.DataFrame({"group": group, "x": ranks}))["x"]
    assert list(result) == [levels[int(rank)] for rank in np.ceil(numbers - 0.5)]
    assert list(result) != list(values)
    assert result.dtype == values.dtype


@pytest.mark.filterwarnings("ignore:x has the levels")
@pytest.mark.parametrize(
    ("levels", "pair"),
    [
        (["1.2", "1.9", "1.10"], '"1.10" and "1.2"'),
        (["1.3", "1.20", "2"], '"1.20" and "1.3"'),
        (["1.1", "1.10", "2.1"], '"1.1" and "1.10"'),
        (["7", "007", "8"], '"007" and "7"'),
    ],
)
def test_codes_are_not_ranked_as_numbers(levels, pair):
    data = pl.DataFrame({"group": [*"aaabbb"], "x": pl.Series(levels * 2, dtype=pl.Categorical)})
    with pytest.raises(fp.InputError, match=f"{pair} may be codes.* Number them"):
        ours(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frame", [pl.DataFrame, pd.DataFrame])
def test_text_codes_that_are_one_number_are_refused(frame):
    codes = ["1.1", "1.2", "1.10"]
    columns = {"group": [*"aaabbb"], "x": codes * 2}
    with pytest.raises(fp.InputError, match=r'"1.1" and "1.10" may be codes.*ordered Categorical'):
        ours(frame(columns))


def test_a_collapse_is_warned_of_with_its_cause():
    small = pl.DataFrame({"group": ["big"] * 50 + ["tiny"] * 3, "x": range(53)})
    with pytest.warns(fp.FairpriceWarning, match='up to 50 .* to 3. The group "tiny" has only 3'):
        ours(small)
    tied = pl.DataFrame({"group": ["a", "b"] * 500, "x": [0] * 960 + list(range(1, 41))})
    with pytest.warns(fp.FairpriceWarning, match="collapses x .* Rows that tie"):
        ours(tied)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"features": "Type"}, "levels of Type have none: A, B, C. Number them"),
        ({}, {"features": "Powr"}, "Did you mean Power"),
        ({}, {"features": "gender"}, "Gender is protected"),
        ({}, {"features": []}, "needs a feature column"),
        ({}, {"lambda_": 1.5}, "from 0 to 1, not 1.5"),
        ({}, {"lambda_": float("nan")}, "from 0 to 1, not nan"),
        ({}, {"lambda_": "1"}, "from 0 to 1, not '1'"),
        ({}, {"engine": "r"}, "auto, fairmodels, python, not 'r'"),
        ({"Gender": pl.lit("Male")}, {}, "needs two groups"),
        ({"Gender": pl.col("Gender").shift()}, {}, r"Gender is missing \(row 1\)"),
        ({"Power": pl.col("Power").shift()}, {}, r"Power is missing \(row 1\)"),
        ({"Power": pl.col("Power") / 0}, {}, "Power must be a finite number"),
        ({"Power": pl.col("Power") * (pl.col("Gender") == "Male")}, {}, 'only one in "Female"'),
    ],
)
def test_refusals(change, options, message):
    options = {"protected": "Gender", "features": "Power"} | options
    with pytest.raises(fp.InputError, match=message):
        fp.repair(policies(50).with_columns(**change), **options)


def test_no_rows():
    with pytest.raises(fp.InputError, match="no rows"):
        ours(policies().clear(), "Power", "Gender")


@pytest.mark.r
@may_collapse
class TestAgainstFairmodels:
    def test_reference_vectors(self, fairmodels):
        for name, strength in CASES:
            check_vector(name, strength, "fairmodels")

    @pytest.mark.filterwarnings("ignore:ordinal holds numbers as text")
    def test_random_inputs_with_ties_and_ranks_on_borders(self, fairmodels):
        random = np.random.default_rng(0)
        for points in range(2, 112, 3):
            sizes = [2 * (points - 1), *random.integers(points, 400, random.integers(1, 5))]
            group = np.repeat(range(len(sizes)), sizes)
            data = pl.DataFrame({"group": np.append(group, [len(sizes)] * points)})
            x = random.normal(group, 3)
            data = data.with_columns(
                smooth=np.append(x, np.arange(points)), tied=np.append(x.round(), np.arange(points))
            ).with_columns(ordinal=pl.col("tied").cast(pl.Int64).cast(pl.String))
            job = {"features": data.columns[1:], "lambda_": random.choice([0, 1, random.random()])}
            theirs, mine = fp.repair(data, protected="group", **job), ours(data, **job)
            assert (theirs.engine, theirs.version) == ("fairmodels", fairmodels)
            assert mine["ordinal"].equals(theirs.data["ordinal"])
            np.testing.assert_allclose(mine[:, 1:3], theirs.data[:, 1:3], rtol=1e-12, atol=0)

    def test_the_script_runs_under_plain_rscript(self, fairmodels):
        data = policies(300).rename({"Power": "Engine power"})
        script = (Path(__file__).parents[2] / "r_scripts" / "repair.R").read_text()
        call = 'result <- remove_disparate_impact(d, d$Type, c("Engine power", "Age"), 0.5)'
        theirs = rscript(f"{script}\n{call}", d=data)
        mine = ours(data, theirs.columns, "Type", lambda_=0.5).select("Engine power", "Age")
        np.testing.assert_allclose(mine, theirs, rtol=1e-12)
