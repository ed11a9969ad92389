"""The distributions that formula models fit, and how exposure enters each."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field

from fairprice_r.errors import FitError, InputError, warn
from fairprice_r.formula.formula import Formula
from fairprice_r.models.training import Role, Training
from fairprice_r.record import Floats

# The count families, whose variance has no free factor.
KNOWN_SCALE = ("poisson", "negative_binomial")
SHAPES = {"negative_binomial": "theta", "tweedie": "power"}
_R_SPELLINGS = {"nb": "negative_binomial", "negbin": "negative_binomial", "tw": "tweedie"}


def _spelling(name: object) -> object:
    """Take R's names too: Gamma, nb, tw."""
    return _R_SPELLINGS.get(name.lower(), name.lower()) if isinstance(name, str) else name


def _as_written(name: object) -> object:
    if name == "Gamma":
        warn(
            'family=Gamma has the log link here, like Gamma("log") in R. R\'s plain Gamma has the '
            "inverse link, and gives other prices. To accept the log link, write family=gamma."
        )
    return _spelling(name)


Family: TypeAlias = Annotated[
    Literal["quasipoisson", "poisson", "negative_binomial", "gamma", "tweedie"],
    BeforeValidator(_as_written),
]
TweediePower: TypeAlias = Annotated[float, Field(gt=1, lt=2)]
Positive: TypeAlias = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count: TypeAlias = Annotated[int, Field(ge=1, le=10**7)]


def family_for(role: Role, family: str | None, default: str = "quasipoisson") -> str:
    return str(_spelling(family)) if family else "gamma" if role == "severity" else default


def only_with(wanted: str, family: str, **parameters: object) -> None:
    for name, value in parameters.items():
        if value is not None and family != wanted:
            raise InputError(f"{name} belongs to family={wanted}, not {family}. Remove one.")


def shape(family: str, theta: float | None, power: float | None) -> float | None:
    only_with("negative_binomial", family, theta=theta)
    only_with("tweedie", family, power=power)
    return theta or power


def not_converged(formula: Formula, max_iterations: int) -> FitError:
    return FitError(
        f"The fit did not converge in {max_iterations} iterations: {formula.text}\n"
        "Merge levels that have no claims, drop terms, or raise max_iterations."
    )


@dataclass(frozen=True)
class Response:
    """The left side of a log-link fit."""

    y: Floats
    weights: Floats
    offset: Floats


def response(family: str, training: Training, name: str | None) -> Response:
    """Counts with a log-exposure offset for the count families; else a rate with weights."""
    name = name or "y"
    known = np.ones(training.rows.size) if training.relativity is None else training.relativity
    if family in KNOWN_SCALE:
        counts = np.round(training.total)
        fault = f"must be a whole number for the {family} family"
        fractional = np.abs(counts - training.total) > 1e-9
        training.refuse(name, fault, fractional, "Use family=quasipoisson, or tweedie for amounts.")
        return Response(counts, np.ones_like(counts), np.log(training.weight * known))
    if family == "gamma":
        remedy = "Use family=tweedie for amounts that can be 0, or leave these rows out."
        training.refuse(name, "must be above 0 for the gamma family", training.total <= 0, remedy)
    return Response(training.rate, training.weight, np.log(known))
