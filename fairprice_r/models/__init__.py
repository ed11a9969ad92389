"""Learners: each fits on prepared rows and yields a scorer.

A scorer (see `scoring/`) is plain data that turns rows into rates. Premiums, tariff files and
audits know only scorers, so none of them changes when a learner is added.

To add a learner:

1. Write a dataclass in a module of this package. Subclass `FeatureLearner` (feature_learner.py)
   if its formula only lists features, as for trees and networks. Subclass `Learner` (learner.py)
   if it gives a formula's terms their meaning itself, as the GLM and the GAM do. Each of these
   docstrings says what to implement, and the first has a whole learner as its example.
   Call the library in a function `train(learner, task)` of the module, which returns the library's
   own model, and have `solve` turn that into a scorer. The tests watch that function.
2. List it in `LEARNERS` below, under its class's `name`. Specs and the command line now take it.
3. Export the class in fairprice_r/__init__.pyi, and add its lines to tests/public.txt.
   tests/test_promises.py names the lines that are missing, and tests/test_docstrings.py says what
   its docstring lacks.
4. Describe it and its parameters in docs/learners.md.
5. Run tests/models/test_every_learner.py, which tries everything in `LEARNERS`. In its function
   `librarys_rates`, say how the learner's own library predicts, as a witness for the scorer.

Choose the scorer by the shape of the fitted model, whichever library made it:

- `Tables` for a product of look-up tables in levels and bands, of one feature or of two;
- `Additive` for a log rate that is a sum of coefficients times levels, numbers or curves;
- `Trees` for a sum or a mean of decision trees;
- `Layers` for a network of tanh layers.

If none can hold it, first add a kind to `AnyScorer` in scoring/model.py.

The pipeline gives a learner the groups' own effect as an offset (fitting/debiasing.py), and the
learner need do nothing for that. One that shrinks no effect sets `shrinks_group_effect` to False.
"""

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
    "rpart": ("trees.rpart", "RPart"),
    "xgboost": ("trees.xgboost", "XGBoost"),
    "tree": ("trees.cart", "Tree"),
    "bagging": ("trees.cart", "Bagging"),
    "forest": ("trees.cart", "Forest"),
    "abt": ("trees.abt", "ABT"),
    "ebm": ("trees.ebm", "EBM"),
    "network": ("network.learner", "Network"),
}


def learner_class(name: str) -> "type[Learner]":
    """The class of the learner that a spec names."""
    if name not in LEARNERS:
        raise InputError(
            f"There is no model {name!r}.{suggestion(name, LEARNERS)} "
            f"Choose one of: {listing(LEARNERS, 20)}."
        )
    module, attribute = LEARNERS[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
