"""Imports glum's fitted GLMs, with a formula or without."""

from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from fairprice_r.errors import InputError
from fairprice_r.expression.syntax import parse
from fairprice_r.importing import python_design
from fairprice_r.importing.imported import Imported, Request
from fairprice_r.importing.python_design import INTERCEPT, PythonDesign
from fairprice_r.record import Floats, table
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary

# glum records neither its offset nor its weights.
PARAMS = ("offset", "weights", "features")

_FAMILIES = {
    "PoissonDistribution": "poisson",
    "GammaDistribution": "gamma",
    "TweedieDistribution": "tweedie",
    "NormalDistribution": "gaussian",
    "InverseGaussianDistribution": "inverse_gaussian",
    "BinomialDistribution": "binomial",
    "NegativeBinomialDistribution": "negative_binomial",
}
_LINKS: dict[str, links.LinkName] = {
    "LogLink": "log",
    "IdentityLink": "identity",
    "LogitLink": "logit",
    "CloglogLink": "cloglog",
}


def recognises(model: object) -> bool:
    return any(kind.__module__.startswith("glum.") for kind in type(model).__mro__)


def read(model: Any, request: Request) -> Imported:
    if not hasattr(model, "coef_"):
        raise InputError(f"This {type(model).__name__} is not fitted. Fit it, then import it.")
    params = request.params
    design = PythonDesign(None, request.data)
    has_formula = hasattr(model, "X_model_spec_")
    is_of_array = not has_formula and not _column_names(model)
    columns: list[str] = []
    if has_formula:
        design.add_formulaic(model.X_model_spec_, categories_first=True)
    else:
        columns = _add_columns(design, model, params.get("features"))
    offsets = (design.variable(parse(str(params["offset"]))),) if "offset" in params else ()
    # glum keeps the intercept apart from its columns.
    terms = (INTERCEPT, *(term for term in design.terms if term.bases))
    coefficients = np.append(model.intercept_, model.coef_).astype(float)
    if sum(term.size for term in terms) != len(coefficients):
        raise InputError(
            "The model's coefficients do not match its columns, as when glum has made a level of "
            "missing values. Give such rows a level in the data, and fit again."
        )

    def predict(rows: pl.DataFrame) -> Floats:
        frame = design.frame(rows)
        if not has_formula:
            categories = dict.fromkeys(_levels(model), "category")
            frame = frame[columns].astype(categories)
        offset = python_design.total_offset(offsets, rows)
        try:
            given = frame.to_numpy() if is_of_array else frame
            return model.predict(given, offset=offset, context={"pd": pd})
        except Exception as error:  # formulaic wraps every failure of a term in its own type.
            raise InputError(
                f"glum cannot predict the rows that the import is checked on: {error} "
                "Import it without `data`, or with rows that it can predict."
            ) from error

    family = _FAMILIES.get(type(model.family_instance).__name__)
    link = _link(model.link_instance)
    names = [INTERCEPT.label, *(model.feature_names_ if not is_of_array else columns)]
    return Imported(
        scorer=Additive(terms=terms, coefficients=coefficients, link=link, offsets=offsets),
        features=design.features(),
        summary=Summary(
            engine="glum",
            formula=str(model.formula or " + ".join(columns)),
            tables={"coefficients": table({"name": names, "estimate": coefficients})},
        ),
        predict=predict,
        tolerance=1e-9 if model.coef_.dtype == np.float64 else 1e-5,
        versions={"glum": version("glum")},
        response=_response(model) if params.keys() & {"offset", "weights"} else None,
        weights=params.get("weights"),
        family=family,
        power=model.family_instance.power if family == "tweedie" else None,
        link=link if isinstance(link, str) else None,
    )


def _levels(model: Any) -> dict[str, list[Any]]:
    return dict(getattr(model, "categorical_levels_", {}))


def _column_names(model: Any) -> list[str]:
    """None if it was fitted on an array, whose columns glum numbers."""
    names = list(dict.fromkeys(getattr(model, "term_names_", ())))
    are_named = all(isinstance(name, str) and not name.startswith("_col_") for name in names)
    return names if are_named else []


def _add_columns(design: PythonDesign, model: Any, stated: Any) -> list[str]:
    """Add the columns of a model with no formula, and give their names in its order."""
    names = _column_names(model)
    if not names:
        names = stated.split(",") if isinstance(stated, str) else list(stated or ())
        if len(names) != len(model.coef_):
            raise InputError(
                f"The model was fitted on an array, whose {len(model.coef_)} columns have no "
                'names. List them in order: `params={"features": ["Age", "Power"]}`.'
            )
    for name in names:
        design.add_column(name, _levels(model).get(name), model.drop_first)
    return names


def _link(link: Any) -> links.LinkName | float:
    name = type(link).__name__
    if name == "TweedieLink":
        return links.standard(1 - float(link.power))
    if name not in _LINKS:
        raise InputError(f"The link {name} cannot be imported. Fit with one of glum's own links.")
    return _LINKS[name]


def _response(model: Any) -> str | None:
    """Only with its offset or weights is the left side known to be a total or a rate."""
    spec = getattr(model, "y_model_spec_", None)
    if spec is None:
        return None
    (factor,) = next(iter(spec.formula)).factors
    return python_design.left_side(factor.expr, is_column=factor.eval_method.value == "lookup")
