import pytest

import fairprice_r as fp
from fairprice_r.fitting.debiasing import Debiasing
from fairprice_r.models.trees import gbm
from tests.support import policies

pytestmark = pytest.mark.r
DATA = policies(800)
SPEC = {
    "formula": "Claims ~ Gender + Type + Age + log(Power) + factor(Doors) + I(Month > 6) + Garage",
    "exposure": "Years",
    "protected": "Gender",
    "model": "gbm",
    "group_effect": "plain",
    "params": {"n_estimators": 40, "min_samples_leaf": 10, "seed": 7},
}
LARGE_LEAVES = {"params": {"n_estimators": 20, "min_samples_leaf": 60}}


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


def test_a_default_spec_is_checked_as_the_plain_learner_and_says_so():
    result = fp.parity.check_spec(policies(2000), SPEC | LARGE_LEAVES | {"group_effect": "auto"})
    assert repr(result) == "<Parity: passed; not checked: group effect>"
    assert "plain learner" in result.stages.filter(stage="group effect")["note"].item()


def test_r_takes_a_debiased_tariffs_offsets_on_trust_and_checks_the_rest(monkeypatch):
    spec = (
        SPEC
        | LARGE_LEAVES
        | {
            "group_effect": "debiased",
            "protected": ["Gender", "Garage"],
            "severity_model": "glm",
            "severity_formula": "Amount ~ Gender + Power",
        }
    )
    data = policies(2000)
    tariff = fp.fit_spec(data, spec)
    assert list(tariff._contents.models["best_estimate"].offsets) == ["frequency", "severity"]
    result = fp.parity.check_tariff(tariff, data)
    assert repr(result) == "<Parity: passed; not checked: group effect>", result.worst_rows

    monkeypatch.setattr(Debiasing, "as_offset", lambda self, training: training)
    assert not fp.parity.check_tariff(fp.fit_spec(data, spec), data)


def test_another_random_stream_is_caught(monkeypatch):
    train = gbm.train
    monkeypatch.setattr(
        gbm, "train", lambda model, task: train(model.with_params({"seed": 8}), task)
    )
    result = fp.parity.check_spec(DATA, SPEC)
    assert result.first_difference == "premiums"
    assert result.worst_rows["gap"].min() > 1e-3
