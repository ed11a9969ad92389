"""The sources that models are imported from."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from fairprice_r.errors import InputError

# Each source's module, and what it reads. The first that recognises a model reads it.
SOURCES: dict[str, str] = {
    "r_models": "R's glm, lm, glm.nb, gam, bam, gbm and rpart, as .rds, .RData or live objects",
    "lightgbm": "LightGBM's models and .txt files",
    "xgboost": "XGBoost's models and .json or .ubj files",
    "statsmodels": "statsmodels' fitted GLMs, as objects",
    "glum": "glum's fitted GLMs, as objects",
    "rating_table": "rating tables, as .csv or .xlsx",
}


def source_of(model: object) -> ModuleType:
    """The module that reads this model, which is a `Path` or a live object."""
    for name in SOURCES:
        source = import_module(f"fairprice_r.importing.{name}")
        if source.recognises(model):
            return source
    shown = model if isinstance(model, Path) else f"A {type(model).__name__}"
    raise InputError(
        f"{shown} is no model that can be imported. These can: {'; '.join(SOURCES.values())}."
    )
