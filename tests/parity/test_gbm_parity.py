import pytest

import fairprice_r as fp
from fairprice_r.models.trees import gbm
from tests.support import policies

pytestmark = pytest.mark.r
DATA = policies(800)
SPEC = {
    "formula": "Claims ~ Gender + Type + Age + log(Power) + factor(Doors) + I(Month > 6) + Garage",
    "exposure": "Years",
    "protected": "Gender",
    "model": "gbm",
    "params": {"n_estimators": 40, "min_samples_leaf": 10, "seed": 7},
}


def stages(spec):
    result = fp.parity.check_spec(DATA, spec)
    assert set(result.stages["status"]) == {"passed"}, (result.stages, result.worst_rows)
    assert "gbm 2." in result.witness
    return result.stages["stage"].to_list()


def test_gbm_with_a_relativity_a_split_and_tuning():
    spec = SPEC | {
        "relativities": {"Season": "1 + Month / 50"},
        "split": {"test": 0.2},
        "tuning": {"grid": {"interaction_depth": [1, 2]}, "folds": 2},
    }
    assert stages(spec) == ["data", "bridge", "premiums", "metrics"]


def test_a_severity_glm_keeps_its_stages_and_one_feature_is_enough():
    spec = SPEC | {
        "formula": "Claims ~ Gender",
        "params": {"n_estimators": 20},
        "severity_model": "glm",
        "severity_formula": "Amount ~ Gender + Power",
    }
    assert stages(spec) == ["data", "bridge", "design", "coefficients", "premiums", "metrics"]


def test_another_random_stream_is_caught(monkeypatch):
    train = gbm.train
    monkeypatch.setattr(
        gbm, "train", lambda model, task: train(model.with_params({"seed": 8}), task)
    )
    result = fp.parity.check_spec(DATA, SPEC)
    assert result.first_difference == "premiums"
    assert result.worst_rows["gap"].min() > 1e-3
