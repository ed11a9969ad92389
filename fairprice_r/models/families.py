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
# The families that have a shape parameter, and its name.
SHAPES = {"negative_binomial": "theta", "tweedie": "power"}
_R_SPELLINGS = {"nb": "negative_binomial", "negbin": "negative_binomial", "tw": "tweedie"}
# A count may miss a whole number by this much, as when it comes from a rate times an exposure.
_COUNT_TOLERANCE = 1e-9


def _standard_name(name: object) -> object:
    """Take R's names too: Gamma, nb, tw."""
    if not isinstance(name, str):
        return name
    return _R_SPELLINGS.get(name.lower(), name.lower())


def _read_family(name: object) -> object:
    """The standard name, with a warning where R would read the user's spelling otherwise."""
    if name == "Gamma":
        warn(
            'family=Gamma has the log link here, like Gamma("log") in R. R\'s plain Gamma has the '
            "inverse link, and gives other prices. To accept the log link, write family=gamma."
        )
    return _standard_name(name)


Family: TypeAlias = Annotated[
    Literal["quasipoisson", "poisson", "negative_binomial", "gamma", "tweedie"],
    BeforeValidator(_read_family),
]
TweediePower: TypeAlias = Annotated[float, Field(gt=1, lt=2)]
Positive: TypeAlias = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count: TypeAlias = Annotated[int, Field(ge=1, le=10**7)]


def family_for(role: Role, family: str | None, default: str = "quasipoisson") -> str:
    """The family that the user gave, or else the usual one for a frequency or a severity."""
    if family:
        return str(_standard_name(family))
    return "gamma" if role == "severity" else default


def only_with(wanted: str, family: str, **parameters: object) -> None:
    """Refuse any of these parameters that is given for a family other than the `wanted` one."""
    for name, value in parameters.items():
        if value is not None and family != wanted:
            raise InputError(f"{name} belongs to family={wanted}, not {family}. Remove one.")


def shape(family: str, theta: float | None, power: float | None) -> float | None:
    """The negative binomial's theta or the Tweedie power, if the user gave the family's own."""
    only_with("negative_binomial", family, theta=theta)
    only_with("tweedie", family, power=power)
    return power if theta is None else theta


def not_converged(formula: Formula, max_iterations: int) -> FitError:
    return FitError(
        f"The fit did not converge in {max_iterations} iterations: {formula.text}\n"
        "Merge levels that have no claims, drop terms, or raise max_iterations."
    )


@dataclass(frozen=True)
class Response:
    """The left side of a log-link fit: log E[y] = X beta + offset, with prior `weights`."""

    y: Floats
    weights: Floats
    offset: Floats


def response(family: str, training: Training, name: str | None) -> Response:
    """Counts with a log-exposure offset for the count families; else a rate with weights.

    Rows that the family cannot take are refused, with `name` as their column.
    """
    name = name or "y"
    if family in KNOWN_SCALE:
        counts = np.round(training.total)
        fault = f"must be a whole number for the {family} family"
        fractional = np.abs(counts - training.total) > _COUNT_TOLERANCE
        training.refuse(name, fault, fractional, "Use family=quasipoisson, or tweedie for amounts.")
        offset = np.log(training.weight * training.known_factor)
        return Response(y=counts, weights=np.ones_like(counts), offset=offset)
    if family == "gamma":
        remedy = "Use family=tweedie for amounts that can be 0, or leave these rows out."
        training.refuse(name, "must be above 0 for the gamma family", training.total <= 0, remedy)
    return Response(y=training.rate, weights=training.weight, offset=np.log(training.known_factor))
