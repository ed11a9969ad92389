"""Learners: each fits on prepared rows and yields a scorer."""

import importlib
from typing import TYPE_CHECKING

from fairprice_r.errors import InputError, listing, suggestion

if TYPE_CHECKING:
    from fairprice_r.models.learner import Learner

# Every learner: its name in flags and specs, and its module and class, imported on first use.
LEARNERS = {
    "gam": ("gam", "GAM"),
    "glm": ("glm", "GLM"),
    "lightgbm": ("lightgbm", "LightGBM"),
    "gbm": ("gbm", "GBM"),
    "xgboost": ("xgboost", "XGBoost"),
    "tree": ("cart", "Tree"),
    "bagging": ("cart", "Bagging"),
    "forest": ("cart", "Forest"),
    "abt": ("abt", "ABT"),
    "ebm": ("ebm", "EBM"),
    "network": ("network", "Network"),
}


def learner_class(name: str) -> "type[Learner]":
    if name not in LEARNERS:
        raise InputError(
            f"There is no model {name!r}.{suggestion(name, LEARNERS)} "
            f"Choose one of: {listing(LEARNERS, 20)}."
        )
    module, attribute = LEARNERS[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
