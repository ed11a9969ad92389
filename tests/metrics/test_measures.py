import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as theirs

import fairprice_r as fp
from tests.support import without_r

RANDOM = np.random.default_rng(0)
PRICE, WEIGHTS = RANDOM.gamma(3, 0.2, 500).round(1) + 0.1, RANDOM.uniform(0.1, 1, 500)
ACTUAL = RANDOM.gamma(2, PRICE / 2)


@pytest.mark.parametrize("power", [0, 1, 1.5, 2, 3])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_losses_are_scikit_learns(power, weights):
    ours = fp.metrics.accuracy(ACTUAL, PRICE, weights=weights, power=power).row(0, named=True)
    pair, weighted = (ACTUAL, PRICE), {"sample_weight": weights}
    assert ours["deviance"] == pytest.approx(
        theirs.mean_tweedie_deviance(*pair, power=power, **weighted)
    )
    assert ours["rmse"] == pytest.approx(theirs.root_mean_squared_error(*pair, **weighted))
    assert ours["mae"] == pytest.approx(theirs.mean_absolute_error(*pair, **weighted))
    r_squared = fp.metrics.fidelity(*pair, weights=weights)["r_squared"].item()
    assert r_squared == pytest.approx(theirs.r2_score(*pair, **weighted))


@pytest.mark.filterwarnings("ignore:actual holds whole numbers")
def test_gini_of_a_binary_outcome_is_twice_the_auc_less_one_ties_and_all():
    claimed = ACTUAL > 0.7
    gini = fp.metrics.accuracy(claimed, PRICE, weights=WEIGHTS)["gini"].item()
    assert gini == pytest.approx(
        2 * theirs.roc_auc_score(claimed, PRICE, sample_weight=WEIGHTS) - 1
    )


@given(st.lists(st.tuples(*[st.integers(1, 4)] * 3), min_size=2, max_size=20), st.randoms())
def test_a_weight_is_a_repeated_row_in_any_order(rows, random):
    repeated = [(actual, price) for actual, price, weight in rows for _ in range(weight)]
    random.shuffle(repeated)
    actual, price, weights = zip(*rows, strict=True)
    weighted = fp.metrics.accuracy(actual, price, weights=weights).row(0)
    assert weighted == pytest.approx(
        fp.metrics.accuracy(*zip(*repeated, strict=True)).row(0), abs=1e-9
    )


def test_balance_and_disparate_impact_by_hand():
    prices = pd.DataFrame({"p": [1.0, 3, 4, 8]})
    groups, weights = pl.Series(["F", "F", "M", "X"]), [3, 1, 1, 1]
    assert fp.metrics.accuracy([1, 1, 1, 4], prices, weights=weights)["balance"].item() == 2
    table = fp.metrics.disparate_impact(prices, groups, weights=weights)
    assert table.select("numerator", "denominator", "ratio").rows() == [
        ("M", "F", 4 / 1.5),
        ("X", "F", 8 / 1.5),
    ]
    assert fp.metrics.disparate_impact(prices, groups, numerator="F")["ratio"].item() == 0.5


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda m: m.accuracy([1, 2], [1]), "has 1 rows, but must have 2"),
        (lambda m: m.accuracy([1, None], [1, 1]), "actual is missing"),
        (lambda m: m.accuracy([0, 1], [1, 1], power=2), "must be above 0"),
        (lambda m: m.accuracy([0, 1], [0, 1]), "must be above 0"),
        (lambda m: m.accuracy([], []), "no rows"),
        (lambda m: m.fidelity([1, 2], [1, 2], weights=[1, -1]), "weights must be above 0"),
        (lambda m: m.disparate_impact([1, 2], ["F", "F"]), "two different groups"),
        (lambda m: m.disparate_impact([1, 2], ["F", "M"], numerator="m"), 'no group "m"'),
    ],
)
def test_bad_input(measure, message):
    with pytest.raises(fp.InputError, match=message):
        measure(fp.metrics)


def test_the_gini_index_is_the_same_to_the_last_bit_on_any_run_and_any_threads():
    """A parallel sum varies only on many rows with few distinct prices."""
    code = """
import os
os.environ.update(POLARS_MAX_THREADS=sys.argv[1], OPENBLAS_NUM_THREADS=sys.argv[1])
import numpy as np
import fairprice_r as fp
random = np.random.default_rng(0)
price = random.gamma(3, 0.2, 200_000).round(1) + 0.1
years = random.uniform(0.1, 1, len(price))
rate = random.poisson(price * years) / years
for _ in range(6):
    print(fp.metrics.accuracy(rate, price, weights=years)["gini"].item().hex())
"""
    values = [value for threads in (1, 4) for value in without_r(code, threads).stdout.split()]
    assert len(values) == 12
    assert len(set(values)) == 1
