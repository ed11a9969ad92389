"""Learners: each fits on prepared rows and yields a scorer."""

import importlib
from typing import TYPE_CHECKING

from fairprice_r.errors import InputError, listing, suggestion

if TYPE_CHECKING:
    from fairprice_r.models.learner import Learner

# Every learner: its name in flags and specs, and its module and class, imported on first use.
LEARNERS = {
    "gam": ("additive.gam", "GAM"),
    "glm": ("additive.glm", "GLM"),
    "lightgbm": ("trees.lightgbm", "LightGBM"),
    "gbm": ("trees.gbm", "GBM"),
    "xgboost": ("trees.xgboost", "XGBoost"),
    "tree": ("trees.cart", "Tree"),
    "bagging": ("trees.cart", "Bagging"),
    "forest": ("trees.cart", "Forest"),
    "abt": ("trees.abt", "ABT"),
    "ebm": ("trees.ebm", "EBM"),
    "network": ("network.learner", "Network"),
}


def learner_class(name: str) -> "type[Learner]":
    if name not in LEARNERS:
        raise InputError(
            f"There is no model {name!r}.{suggestion(name, LEARNERS)} "
            f"Choose one of: {listing(LEARNERS, 20)}."
        )
    module, attribute = LEARNERS[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
