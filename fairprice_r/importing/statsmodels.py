"""Imports statsmodels' fitted GLMs, and its least-squares, count and binary regressions."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from fairprice_r.errors import InputError, listing
from fairprice_r.expression.syntax import Name, deparse, parse
from fairprice_r.importing import python_design
from fairprice_r.importing.imported import Imported, Request
from fairprice_r.importing.python_design import INTERCEPT, PythonDesign
from fairprice_r.record import Floats, table
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary

PARAMS = ("offset",)

_FAMILIES = {
    "Poisson": "poisson",
    "Gamma": "gamma",
    "Tweedie": "tweedie",
    "Gaussian": "gaussian",
    "InverseGaussian": "inverse_gaussian",
    "Binomial": "binomial",
    "NegativeBinomial": "negative_binomial",
}
_LINKS: dict[str, links.LinkName] = {
    "log": "log",
    "logit": "logit",
    "probit": "probit",
    "cauchy": "cauchit",
    "cloglog": "cloglog",
}
# The models whose class fixes their family and link.
_OTHER_MODELS: dict[str, tuple[str, links.LinkName]] = {
    "OLS": ("gaussian", "identity"),
    "WLS": ("gaussian", "identity"),
    "Poisson": ("poisson", "log"),
    "NegativeBinomial": ("negative_binomial", "log"),
    "NegativeBinomialP": ("negative_binomial", "log"),
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
}
# How an offset is usually made of a column.
_OFFSETS = ("log({})", "{}", "log({}/12)", "log({}/365)", "log({}/365.25)")


def recognises(model: object) -> bool:
    return type(model).__module__.startswith("statsmodels.")


def read(results: Any, request: Request) -> Imported:
    if not hasattr(results, "params") or not hasattr(results, "model"):
        raise InputError(
            f"This {type(results).__name__} is not fitted. Import what its fit() returns."
        )
    model = results.model
    family, link = _family_and_link(model)
    sample = _training_rows(model)
    design = PythonDesign(sample, request.data)
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if spec is None:
        _add_columns(design, model)
    elif hasattr(spec, "term_codings"):
        design.add_patsy(spec)
    else:
        design.add_formulaic(spec)
    offsets = tuple(
        design.variable(parse(text)) for text in _offsets(model, sample, request.params)
    )
    names = model.data.xnames[: sum(term.size for term in design.terms)]
    coefficients = np.asarray(results.params, dtype=float)[: len(names)]

    def predict(rows: pl.DataFrame) -> Floats:
        frame = design.frame(rows)
        if spec is None:
            frame = frame.reindex(columns=names, fill_value=1.0)
        offset = {"offset": python_design.total_offset(offsets, rows)} if offsets else {}
        try:
            return np.asarray(results.predict(frame, **offset))
        except Exception as error:  # patsy wraps every failure of a term in its own type.
            raise InputError(
                f"statsmodels cannot predict the rows that the import is checked on: {error} "
                "Import it without `data`, or with rows that it can predict."
            ) from error

    return Imported(
        scorer=Additive(
            terms=tuple(design.terms), coefficients=coefficients, link=link, offsets=offsets
        ),
        features=design.features(),
        summary=Summary(
            engine="statsmodels",
            formula=str(getattr(model, "formula", None) or " + ".join(names)),
            tables={"coefficients": table({"name": names, "estimate": coefficients})},
        ),
        predict=predict,
        versions={"statsmodels": version("statsmodels")},
        response=_response(model, sample),
        weights=_weights(model, sample),
        family=family,
        power=model.family.var_power if family == "tweedie" else None,
        link=link if isinstance(link, str) else None,
    )


def _family_and_link(model: Any) -> tuple[str | None, links.LinkName | float]:
    kind = type(model).__name__
    if kind in _OTHER_MODELS:
        return _OTHER_MODELS[kind]
    if kind != "GLM":
        raise InputError(
            f"statsmodels' {kind} cannot be imported. These can: GLM, {listing(_OTHER_MODELS)}. "
            "For any other, audit its `predict`."
        )
    family, link = _FAMILIES.get(type(model.family).__name__), model.family.link
    name = type(link).__name__
    if name.lower() in _LINKS:
        return family, _LINKS[name.lower()]
    if getattr(link, "power", 0):
        return family, links.standard(float(link.power))
    raise InputError(
        f"The link {name} cannot be imported. These can: Power, Identity, Log, Logit, Probit, "
        "Cauchy and CLogLog."
    )


def _training_rows(model: Any) -> pd.DataFrame | None:
    """The model's table, less the rows that it dropped for their missing values."""
    frame = getattr(model.data, "frame", None)
    if frame is None:
        frame = model.data.orig_exog if not hasattr(model, "formula") else None
    if isinstance(frame, Mapping):
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        return None
    kept = model.data.row_labels
    if kept is None or len(kept) == len(frame):
        return frame
    if frame.index.is_unique:
        return frame.loc[kept]
    return frame.iloc[np.delete(np.arange(len(frame)), model.data.missing_row_idx)]


def _add_columns(design: PythonDesign, model: Any) -> None:
    columns = model.data.orig_exog
    if not isinstance(columns, pd.DataFrame):
        raise InputError(
            "The model was fitted on an array, whose columns have no names. Fit it with a formula, "
            "or on a pandas table."
        )
    for name in columns:
        if (columns[name] == 1).all():
            design.terms.append(INTERCEPT)
        else:
            design.add_column(str(name), None, drops_first=False)


def _offsets(model: Any, sample: pd.DataFrame | None, params: Mapping[str, Any]) -> list[str]:
    """statsmodels keeps an offset's numbers, so the columns that gave them must be found again."""
    # It keeps the log of an exposure.
    kept = {name: getattr(model, name, None) for name in ("offset", "exposure")}
    arrays = {name: np.asarray(values) for name, values in kept.items() if np.any(values)}
    if "offset" in params:
        stated = str(params["offset"])
        values = None if sample is None else python_design.values_on(stated, sample)
        if values is not None and not _are_same(values, sum(arrays.values())):
            raise InputError(
                f"The model's offset on its training rows is not {stated}. Give the whole offset, "
                "with the log of any exposure."
            )
        return [stated]
    found = []
    for name, values in arrays.items():
        expression = _expression_of(values, sample, _OFFSETS, getattr(model, f"_{name}_name", None))
        if expression is None:
            raise InputError(
                f"The model has an {name}, which is no column of its data, nor the log of one. "
                'Write the whole offset in R\'s language: `params={"offset": "log(Exposure)"}`.'
            )
        found.append(expression)
    had_one = any(getattr(model, f"_has_{name}", False) for name in kept)
    if had_one and not arrays and model.exog is None:
        raise InputError(
            "The model had an offset, which remove_data() has deleted. Write it in R's language: "
            '`params={"offset": "log(Exposure)"}`.'
        )
    return found


def _expression_of(
    values: Floats, sample: pd.DataFrame | None, forms: tuple[str, ...], likeliest: object
) -> str | None:
    """The first of these forms of a column that has these values."""
    if sample is None:
        return None
    columns = [name for name in sample if isinstance(name, str)]
    for name in sorted(columns, key=lambda name: name != likeliest):
        for form in forms:
            expression = form.format(deparse(Name(name)))
            found = python_design.values_on(expression, sample)
            if found is not None and _are_same(found, values):
                return expression
    return None


def _are_same(first: Floats, second: Any) -> bool:
    has_same_rows = np.ndim(second) == 0 or len(first) == len(second)
    return has_same_rows and np.allclose(first, second, rtol=1e-9, atol=1e-9)


def _weights(model: Any, sample: pd.DataFrame | None) -> str | None:
    names = ["weights"] if type(model).__name__ == "WLS" else ["var_weights", "freq_weights"]
    for name in names:
        values = getattr(model, name, None)
        if values is not None and (values != 1).any():
            return _expression_of(values, sample, ("{}",), getattr(model, f"_{name}_name", None))
    return None


def _response(model: Any, sample: pd.DataFrame | None) -> str | None:
    name = model.data.ynames
    if not isinstance(name, str) or not hasattr(model, "formula"):
        return None
    return python_design.left_side(name, is_column=sample is not None and name in sample)
