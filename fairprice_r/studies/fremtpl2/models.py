"""The project's six models, and the searches that choose their settings on the training rows."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from sklearn.base import clone
from sklearn.model_selection import KFold, ParameterGrid

import fairprice_r as fp
from fairprice_r import progress
from fairprice_r.studies.fremtpl2.data import FEATURES

FOLDS = 3
SEARCH_TREES = 6
FOREST_TREES = 40
PLAIN = "~ " + " + ".join(FEATURES)
EXTENDED = PLAIN + " + DrivAge + I(DrivAge^2) + I(BonusMalus * DrivAge) + I(BonusMalus * DrivAge^2)"
_NETWORKS: list[dict[str, Any]] = [
    {"hidden_layer_sizes": [10, 10], "alpha": 0.0},
    {"hidden_layer_sizes": [20, 15, 10], "alpha": 0.0},
    {"hidden_layer_sizes": [20, 15, 10], "alpha": 3.0},
]


@dataclass(frozen=True)
class Chosen:
    model: Any
    """Fitted on all the training rows."""
    search: pl.DataFrame | None = None


def fit_all(train: pl.DataFrame) -> dict[str, Chosen]:
    # A split's gain from noise alone shrinks as 1 / exposure, so the grids must too. These are
    # in log-likelihood. Averaging smooths a forest, so its trees may split on less.
    years = train["Exposure"].to_numpy().sum()
    gains = [float(f"{gain / years:.1g}") for gain in (1, 4, 8, 16, 32)]
    return {
        "plain GLM": Chosen(_fit(fp.GLM(PLAIN, engine="python"), train)),
        "extended GLM": Chosen(_fit(fp.GLM(EXTENDED, engine="python"), train)),
        "network": _network(train),
        "tree": _cross_validated(
            fp.Tree(PLAIN, ccp_alpha=0), {"min_impurity_decrease": gains[1:]}, train
        ),
        "forest": _cross_validated(
            fp.Forest(PLAIN, n_estimators=SEARCH_TREES),
            {"min_impurity_decrease": gains[:2], "max_features": [3, 6]},
            train,
            n_estimators=FOREST_TREES,
        ),
        "gradient boosting": _cross_validated(
            fp.LightGBM(PLAIN, early_stopping=False),
            {"learning_rate": [0.1, 0.3], "n_estimators": [100, 300]},
            train,
        ),
    }


def _fit(model: Any, rows: pl.DataFrame) -> Any:
    with progress.step(f"Fitting the {model.name} on {len(rows):,} rows"):
        return model.fit(rows, rows["rate"], rows["Exposure"])


def _network(train: pl.DataFrame) -> Chosen:
    """With one seed, all the networks hold out the same training rows to stop on."""
    models = [_fit(fp.Network(PLAIN, **settings), train) for settings in _NETWORKS]
    losses = [model.summary_.statistics["validation_deviance"] for model in models]
    return Chosen(models[int(np.argmin(losses))], _search(_NETWORKS, losses))


def _cross_validated(
    model: Any, grid: dict[str, list[Any]], train: pl.DataFrame, **final: Any
) -> Chosen:
    """Choose from `grid` by the held-out deviance, then refit with the `final` settings added."""
    candidates = list(ParameterGrid(grid))
    losses = []
    for settings in progress.track(candidates, f"Cross-validating the {model.name}"):
        rates = np.empty(len(train))
        for kept, held_out in KFold(FOLDS).split(rates):
            with progress.shown_by(progress.silent):
                fitted = _fit(clone(model).set_params(**settings), train[kept])
            rates[held_out] = fitted.predict(train[held_out])
        scores = fp.metrics.accuracy(train["rate"], {"held out": rates}, weights=train["Exposure"])
        losses.append(scores["deviance"].item())
    best_settings = candidates[int(np.argmin(losses))] | final
    best = clone(model).set_params(**best_settings)
    return Chosen(_fit(best, train), _search(candidates, losses))


def _search(candidates: list[dict[str, Any]], losses: list[float]) -> pl.DataFrame:
    settings = [
        ", ".join(f"{name}={json.dumps(value)}" for name, value in candidate.items())
        for candidate in candidates
    ]
    chosen = np.arange(len(losses)) == np.argmin(losses)
    return pl.DataFrame({"settings": settings, "deviance": losses, "chosen": chosen})
