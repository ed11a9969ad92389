"""An XGBoost model: a Booster, a scikit-learn estimator, or a .json or .ubj file."""

import json
import warnings
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import Field

from fairprice_r.errors import InputError, listing, optional
from fairprice_r.expression.labels import label
from fairprice_r.importing import boosters
from fairprice_r.importing.boosters import Slot
from fairprice_r.importing.imported import Imported, Request
from fairprice_r.models.trees.converting.xgboost import convert, forest
from fairprice_r.record import Cell, Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.trees import TreeLink, Trees

# The objectives whose prediction is a price, each with its link and family.
_OBJECTIVES: dict[str, tuple[TreeLink, str]] = {
    "count:poisson": ("log", "poisson"),
    "reg:gamma": ("log", "gamma"),
    "reg:tweedie": ("log", "tweedie"),
    "binary:logistic": ("logit", "binomial"),
    "reg:logistic": ("logit", "quasibinomial"),
    "reg:squarederror": ("identity", "gaussian"),
    "reg:squaredlogerror": ("identity", "gaussian"),
    "reg:pseudohubererror": ("identity", "gaussian"),
    "reg:absoluteerror": ("identity", "gaussian"),
    "reg:quantileerror": ("identity", "gaussian"),
}
# Drawing rows can move the root of the first tree about this far.
_MOST_CHANCE_STEP = 0.1
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


class Settings(boosters.Settings):
    """What an XGBoost file does not record."""

    rounds: Annotated[int, Field(ge=1)] | Literal["best", "all"] | None = None
    """How many rounds of boosting to use."""
    missing: float | None = None
    """The number that stood for a missing value in training."""


PARAMS = tuple(Settings.model_fields)


def recognises(model: object) -> bool:
    if isinstance(model, Path):
        start = boosters.start_of(model).lstrip()
        return start.startswith(b"{") and b"learner" in start
    return boosters.is_from("xgboost", model, "Booster", "XGBModel")


def read(model: Any, request: Request) -> Imported:
    """The trees that the model's own `predict` uses."""
    xgboost = optional("xgboost", "xgboost", "An XGBoost model")
    settings = boosters.read_settings(Settings, request.params)
    missing = settings.missing
    if missing is None:
        missing = getattr(model, "missing", None)
    missing = np.nan if missing is None else float(missing)

    with boosters.undamaged("XGBoost"):
        booster, is_estimator = _booster(model, xgboost)
        whole = _learner(booster)
        objective = _objective(whole)
        link, family = _OBJECTIVES[objective]
        rounds = _rounds(booster, settings, is_estimator)
        learner = whole if rounds == booster.num_boosted_rounds() else _learner(booster[:rounds])
        slots = _slots(whole, settings, request.data)
        base_score = _base_score(whole)
        # A base_margin takes the place of the base score.
        base = 0.0 if settings.offset else links.predictor(link, np.array([base_score])).item()
        grown = convert(
            learner,
            tuple(slot.input for slot in slots),
            link,
            base,
            codes=[slot.codes for slot in slots],
            takes_missing=True,
            missing=missing,
        )
        grown = boosters.finished(grown, slots, [settings.offset] if settings.offset else [])
    features = boosters.features_of(slots, grown.trees)
    if settings.offset is None and link == "log" and _had_base_margin(whole):
        boosters.warn_of_lost_offset(
            "a base_margin",
            f"Its price is XGBoost's own prediction, in which the base_score of {base_score:g} "
            f"stands in for it. That is {base_score:g} times the rate for a base_margin of 0.",
        )

    def predict(values: Floats, offset: Floats | None) -> Floats:
        matrix = xgboost.DMatrix(
            values,
            missing=missing,
            base_margin=offset,
            feature_names=booster.feature_names,
            feature_types=booster.feature_types,
            enable_categorical=True,
        )
        return np.asarray(booster.predict(matrix, iteration_range=(0, rounds)), dtype=float).ravel()

    statistics: dict[str, Cell] = {
        "objective": objective,
        "rounds": f"{rounds} of {booster.num_boosted_rounds()}",
        "base_margin": settings.offset or f"none, so the base_score {base_score:g} applies",
    }
    power = whole["objective"].get("tweedie_regression_param", {}).get("tweedie_variance_power")
    return Imported(
        scorer=grown.trees,
        features=features,
        summary=grown.summary("xgboost", grown.formula(), statistics),
        predict=boosters.witness(slots, features, settings.offset, predict),
        tolerance=_tolerance(grown.trees),
        versions={"xgboost": xgboost.__version__},
        family=family,
        power=power and round(float(power), 6),
        link=link,
    )


def _booster(model: Any, xgboost: ModuleType) -> tuple[Any, bool]:
    """The Booster, and whether it is that of a scikit-learn estimator."""
    if isinstance(model, xgboost.Booster):
        return model, False
    if not isinstance(model, Path):
        boosters.require_fitted(model)
        return model.get_booster(), True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # XGBoost's advice on the files of its older versions.
        booster = xgboost.Booster(model_file=bytearray(model.read_bytes().lstrip()))
    return booster, booster.attr("scikit_learn") is not None


def _learner(booster: Any) -> dict[str, Any]:
    return dict(json.loads(booster.save_raw("json"))["learner"])


def _objective(learner: dict[str, Any]) -> str:
    name = str(learner["objective"]["name"])
    if name not in _OBJECTIVES:
        raise InputError(
            f'An XGBoost model with the objective "{name}" is not known to predict one mean or '
            f"probability, so it cannot be imported. These can: {listing(_OBJECTIVES)}."
        )
    if learner["gradient_booster"]["name"] == "gblinear":
        raise InputError(
            'An XGBoost model with booster="gblinear" has no trees, and cannot be imported. Fit '
            "it as a GLM."
        )
    if int(learner["learner_model_param"].get("num_target", 1)) != 1:
        raise InputError(
            "An XGBoost model with several targets or quantiles gives no single price. Fit one "
            "model for each."
        )
    return name


def _base_score(learner: dict[str, Any]) -> float:
    """On the scale of the response. From XGBoost 3.1 it is written as a list."""
    return float(np.float32(learner["learner_model_param"]["base_score"].strip("[]")))


def _had_base_margin(learner: dict[str, Any]) -> bool:
    """From a base score that is the mean, the first tree would have no common step to take."""
    starts_from_mean = learner["learner_model_param"].get("boost_from_average") == "1"
    first_steps = [tree["base_weights"][0] for tree in forest(learner)["trees"][:1]]
    return starts_from_mean and any(abs(step) > _MOST_CHANCE_STEP for step in first_steps)


def _rounds(booster: Any, settings: Settings, is_estimator: bool) -> int:
    """After early stopping an estimator predicts with the best round, and a Booster with all."""
    count = int(booster.num_boosted_rounds())
    best = booster.attr("best_iteration")
    wanted = settings.rounds or ("best" if is_estimator and best is not None else "all")
    if wanted == "all":
        return count
    if wanted == "best":
        if best is None:
            raise InputError(
                "The model did not stop early, so it has no best round. Give rounds=all."
            )
        return min(int(best) + 1, count)
    if wanted > count:
        raise InputError(f"The model has {count:,} rounds, not {wanted:,}. Give fewer.")
    return wanted


def _tolerance(trees: Trees) -> float:
    """XGBoost adds its trees up in 32 bits, so each may cost a rounding."""
    return 1e-5 + 2 * _SINGLE_EPSILON * len(trees.roots)


def _slots(learner: dict[str, Any], settings: Settings, data: pl.DataFrame | None) -> list[Slot]:
    count = int(learner["learner_model_param"]["num_feature"])
    names = learner.get("feature_names") or [f"f{i}" for i in range(count)]
    names = boosters.column_names(names, settings)
    if names[0] == "f0":
        boosters.require_names(names, data)
    kinds = learner.get("feature_types") or ["q"] * count
    model = forest(learner)
    encodings = model.get("cats", {}).get("enc") or [{}] * count

    listed: dict[int, set[int]] = {}
    for tree in model["trees"]:
        segments = zip(tree["categories_segments"], tree["categories_sizes"], strict=True)
        for node, (start, size) in zip(tree["categories_nodes"], segments, strict=True):
            codes = listed.setdefault(tree["split_indices"][node], set())
            codes.update(tree["categories"][start : start + size])

    slots = []
    for index, (name, kind, encoding) in enumerate(zip(names, kinds, encodings, strict=True)):
        if name in settings.levels:
            slots.append(boosters.named(name, settings.levels[name]))
        elif encoding.get("values"):
            slots.append(boosters.named(name, _levels(name, encoding, data)))
        elif index in listed:
            slots.append(_coded(name, sorted(listed[index]), data))
        else:
            slots.append(Slot(name, is_read=kind != "c"))
    return slots


def _coded(name: str, listed: list[int], data: pl.DataFrame | None) -> Slot:
    """A category of which the model has only the codes that some split sends right."""
    in_data = boosters.codes_in_data(name, data)
    if in_data or max(listed) >= boosters.MOST_DENSE_CODE:
        return boosters.coded(name, listed + in_data)
    beyond = max(listed) + 1
    return boosters.coded(name, range(beyond + 1), cap=beyond)


def _levels(name: str, encoding: dict[str, Any], data: pl.DataFrame | None) -> list[str]:
    """The levels that XGBoost records from 3.1 on: whole numbers, or the bytes of texts."""
    if not encoding.get("offsets"):
        return [label(value) for value in encoding["values"]]
    content = bytes(value % 256 for value in encoding["values"])
    spans = list(pairwise(encoding["offsets"]))
    if content.isascii():
        return [content[start:end].decode() for start, end in spans]

    # XGBoost 3.2 counts characters where it should count bytes, which garbles these names. They
    # are taken from the data only if that would garble them in just the same way.
    if data is not None and name in data.columns:
        column = data[name]
        if isinstance(column.dtype, pl.Enum):
            levels = column.dtype.categories.to_list()
        else:
            levels = sorted(column.drop_nulls().unique().cast(pl.String))
        lengths = [end - start for start, end in spans]
        counts = ([len(level) for level in levels], [len(level.encode()) for level in levels])
        if lengths in counts and "".join(levels).encode().startswith(content):
            return levels
    raise InputError(
        f"XGBoost does not reliably record the levels of {name}, since some have letters beyond "
        "ASCII. Give `data` that has every level, or list them in the order of their codes with "
        f"{boosters.levels_parameter(name)}."
    )
