"""A LightGBM model: a Booster, a scikit-learn estimator, or the text file of `save_model`."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fairprice_r.errors import InputError, listing
from fairprice_r.importing import boosters, lightgbm_columns
from fairprice_r.importing.boosters import Settings
from fairprice_r.importing.imported import Imported, Request
from fairprice_r.models.trees.converting.lightgbm import ModelText, convert
from fairprice_r.record import Cell, Floats
from fairprice_r.scoring.trees import TreeLink, inverse_link

PARAMS = tuple(Settings.model_fields)

# The objectives whose prediction is a price, each with its link and family.
_OBJECTIVES: dict[str, tuple[TreeLink, str]] = {
    "poisson": ("log", "poisson"),
    "gamma": ("log", "gamma"),
    "tweedie": ("log", "tweedie"),
    "binary": ("logit", "binomial"),
    "cross_entropy": ("logit", "quasibinomial"),
    "regression": ("identity", "gaussian"),
    "regression_l1": ("identity", "gaussian"),
    "huber": ("identity", "gaussian"),
    "fair": ("identity", "gaussian"),
    "quantile": ("identity", "gaussian"),
    "mape": ("identity", "gaussian"),
}


def recognises(model: object) -> bool:
    if isinstance(model, Path):
        return boosters.start_of(model).split()[:1] == [b"tree"]
    return boosters.is_from("lightgbm", model, "Booster", "LGBMModel")


def read(model: Any, request: Request) -> Imported:
    """The trees that the model's own `predict` uses: up to the best iteration, if it has one."""
    import lightgbm

    settings = boosters.read_settings(Settings, request.params)
    with boosters.undamaged("LightGBM", lightgbm.basic.LightGBMError):
        whole_text = _text(model)
        text = ModelText(whole_text)
        objective, scale = _objective(text)
        link, family = _OBJECTIVES[objective]
        slots = lightgbm_columns.slots(whole_text, settings, request.data)
        inputs = tuple(slot.input for slot in slots)
        codes = [slot.codes for slot in slots]
        grown = convert(text, inputs, link, codes=codes, scale=scale, takes_missing=True)
        grown = boosters.finished(grown, slots, _offsets(settings.offset, scale))
        # Given the trees' sizes, LightGBM reads them in threads, where an error ends the process.
        booster = lightgbm.Booster(model_str=re.sub("\ntree_sizes=.*", "", whole_text))
    features = boosters.features_of(slots, grown.trees)
    if settings.offset is None and _had_init_score(text, booster.params):
        boosters.warn_of_lost_offset(
            "an init_score",
            "Its price is LightGBM's own prediction, for an init_score of 0. If that was the log "
            "of the exposure, this is the rate for one unit of it.",
        )

    def predict(values: Floats, offset: Floats | None) -> Floats:
        if offset is None:
            return np.asarray(booster.predict(values))
        raw = np.asarray(booster.predict(values, raw_score=True))
        if text.is_forest:  # Its raw score is the trees' sum.
            raw = raw / booster.num_trees()
        return inverse_link(link, scale * (raw + offset))

    statistics: dict[str, Cell] = {
        "objective": objective,
        "init_score": settings.offset or "none",
    }
    power = booster.params.get("tweedie_variance_power") if family == "tweedie" else None
    return Imported(
        scorer=grown.trees,
        features=features,
        summary=grown.summary("lightgbm", grown.formula(), statistics),
        predict=boosters.witness(slots, features, settings.offset, predict),
        versions={"lightgbm": lightgbm.__version__},
        family=family,
        power=power,
        link=link,
    )


def _text(model: Any) -> str:
    if not isinstance(model, Path):
        boosters.require_fitted(model)
        return str(getattr(model, "booster_", model).model_to_string())
    text = model.read_text(encoding="utf-8")
    if "\nend of trees" not in text or ("\nparameters:" in text) != ("\nend of parameters" in text):
        raise ValueError("the file is cut short")
    return text


def _objective(text: ModelText) -> tuple[str, float]:
    """The objective's name, and the factor of the raw score in its link."""
    name, *options = "".join(text.lines("objective")).split() or ["custom"]
    if name not in _OBJECTIVES:
        raise InputError(
            f'A LightGBM model with the objective "{name}" is not known to predict one mean or '
            f"probability, so it cannot be imported. These can: {listing(_OBJECTIVES)}."
        )
    if "sqrt" in options:
        raise InputError("A LightGBM model with reg_sqrt cannot be imported. Refit it without.")
    if text.numbers("is_linear").any():
        raise InputError(
            "A LightGBM model with linear_tree cannot be imported, since a tariff's leaves are "
            "constants. Refit it without."
        )
    return name, float(dict(option.split(":") for option in options).get("sigmoid", 1))


def _had_init_score(text: ModelText, params: dict[str, Any]) -> bool:
    """Without one, LightGBM adds the mean to its first tree, and marks that tree as unshrunk."""
    starts_from_mean = params.get("boost_from_average") and params.get("boosting") == "gbdt"
    return bool(starts_from_mean) and text.lines("shrinkage")[:1] != ["1"]


def _offsets(offset: str | None, scale: float) -> list[str]:
    if offset is None:
        return []
    return [offset if scale == 1 else f"{scale!r} * ({offset})"]
