import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import fairprice_r as fp
from tests.support import policies

DATA = policies(400)
PANDAS = DATA.to_pandas().astype({"Gender": "category"}).set_axis(range(1000, 600, -1))


def gap(model, data=PANDAS, protected="Gender"):
    table = fp.metrics.individual_fairness(model, data, protected=protected, resamples=0)
    return table["mean_gap"].item()


@pytest.mark.parametrize("data", [DATA, PANDAS], ids=["polars", "pandas"])
def test_a_function_gets_the_kind_of_frame_that_was_given(data):
    def quote(frame):
        assert type(frame) is type(data)
        assert list(frame.dtypes) == list(data.dtypes)
        assert isinstance(frame, pl.DataFrame) or frame.index.equals(data.index)
        return frame["Age"] * (1 + 0.25 * (frame["Gender"] == "Male"))

    assert gap(quote, data) == pytest.approx(0.25)
    assert gap(quote, data, "Type") == 0


def test_codes_made_from_the_frame_at_hand_do_not_hide_direct_use():
    assert gap(lambda frame: 1.0 + np.unique(frame["Gender"], return_inverse=True)[1]) == 1
    assert gap(lambda frame: 1.0 + pd.get_dummies(frame["Type"])["C"], protected="Type") == 1


def test_a_dummy_of_the_group_is_changed_with_it():
    data = PANDAS.assign(Male=(PANDAS["Gender"] == "Male").astype(int))
    model = PoissonRegressor(alpha=0).fit(data[["Age", "Male"]], data["Claims"])
    assert gap(model, data) == pytest.approx(np.expm1(abs(model.coef_[1])))


def test_a_function_that_changes_its_input_leaves_the_data_alone():
    def careless(frame):
        frame["Age"] += 1
        return frame["Age"]

    assert gap(careless) == 0
    assert PANDAS["Age"].to_list() == DATA["Age"].to_list()


def test_measures_take_models_and_names_beside_data():
    model = LogisticRegression().fit(PANDAS[["Power", "Age"]], PANDAS["Claims"] > 0)
    chance = {"LogisticRegression": model.predict_proba(PANDAS[["Power", "Age"]])[:, 1]}
    by_name = fp.metrics.disparate_impact(model, "Gender", weights="Years", data=PANDAS)
    assert by_name.equals(
        fp.metrics.disparate_impact(chance, DATA["Gender"], weights=DATA["Years"])
    )
    table = fp.metrics.fidelity(lambda d: d["Age"], {"same": "Age", "m": model}, data=PANDAS)
    assert table["r_squared"][0] == 1
    with pytest.raises(fp.InputError, match="Give them as `data`"):
        fp.metrics.masp(model, DATA["Gender"])


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (lambda frame: frame["Height"], "raised KeyError: 'Height'"),
        (lambda frame: 1.0, "one price for each of the 400 rows"),
        (lambda frame: frame["Age"].sort_values(), "another order"),
        (lambda frame: frame["Age"].where(frame["Age"] > 20), "is missing"),
        (lambda frame: frame["Age"] - 30, "must be above 0"),
        (lambda frame: np.random.default_rng().random(len(frame)), "two prices"),
        (PoissonRegressor(), "NotFittedError"),
        (PoissonRegressor, "is a class"),
        (DATA["Age"], "not Series"),
    ],
)
def test_what_is_no_price_is_refused(model, said):
    with pytest.raises(fp.InputError, match=said):
        gap(model)
