"""An R model's family and link, known by their names and checked against the fit's numbers."""

import re
from dataclasses import dataclass
from typing import get_args

import numpy as np

from fairprice_r.errors import InputError, listing
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import Value
from fairprice_r.importing import r_witness
from fairprice_r.importing.r_files import RModel
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.links import Link

# R's name for each family, and a spec's.
_FAMILIES = {
    "poisson": "poisson",
    "quasipoisson": "quasipoisson",
    "Gamma": "gamma",
    "gaussian": "gaussian",
    "inverse.gaussian": "inverse_gaussian",
    "binomial": "binomial",
    "quasibinomial": "quasibinomial",
    "Negative Binomial": "negative_binomial",
    "negative binomial": "negative_binomial",
    "Tweedie": "tweedie",
    "quasi": "quasi",
}
# Those whose deviance has no parameter, so that the name alone gives it.
_NAMED_IN_FULL = tuple(_FAMILIES)[:7]
_NUMBER = r"-?\d+\.?\d*(?:e[+-]?\d+)?"
# As in "Negative Binomial(1.9)" and "Tweedie(p=1.407)".
_WITH_SHAPE = re.compile(rf"(?P<name>[^(]+)(?:\((?:p=)?(?P<shape>{_NUMBER})\))?")
_ROUNDING_OF_POWERS = 5.1e-4  # stats::power names its link by three decimals.


@dataclass(frozen=True)
class Family:
    name: str
    """As a spec names it."""
    link: Link
    shape: float | None = None
    """A negative binomial's theta, or a Tweedie's power, to the digits that the model shows."""


def read_family(model: RModel) -> Family:
    """The family by its name. None of its functions is ever called."""
    if model.kind == "lm":
        return Family("gaussian", "identity")
    family = model.value["family"]
    if not family.get("family") and not family.get("link"):
        raise KeyError("family")
    r_name = family["family"].texts()[0]
    parsed = _WITH_SHAPE.fullmatch(r_name)
    if parsed is None or parsed["name"] not in _FAMILIES:
        raise InputError(
            f'The family "{r_name}" cannot be imported. These can: '
            f"{listing(name for name in _FAMILIES if name != 'negative binomial')}."
        )
    link = _link(family, model.value)
    if r_name in _NAMED_IN_FULL and model.kind == "glm":
        _refuse_other_deviance(r_name, model.value)
    shape = float(parsed["shape"]) if parsed["shape"] else _held(family, "variance", "var.power")
    return Family(_FAMILIES[parsed["name"]], link, shape)


def _held(family: Value, function: str, name: str) -> float | None:
    """A number that one of the family's functions keeps beside it."""
    closure = family.get(function)
    held = closure.variable(name) if closure else None
    if held and held.node.kind in (Kind.DOUBLE, Kind.INTEGER) and len(held.node.content) == 1:
        return float(held.numbers().item())
    return None


def _link(family: Value, fit: Value) -> Link:
    name = family["link"].texts()[0]
    link: Link
    if name in get_args(links.LinkName):
        link = name  # type: ignore[assignment]
    elif re.fullmatch(rf"mu\^{_NUMBER}", name):
        shown = float(name.removeprefix("mu^"))
        exact = _held(family, "linkinv", "lambda")
        is_same = exact is not None and abs(exact - shown) < _ROUNDING_OF_POWERS
        link = links.standard(exact if exact is not None and is_same else shown)
    else:
        raise InputError(
            f'The link "{name}" is a function of its own, which is never run here. These can be '
            f"imported: {listing(get_args(links.LinkName))} and powers of mu."
        )

    _refuse_other_link(link, fit)
    return link


def _refuse_other_link(link: Link, fit: Value) -> None:
    predictors = stored_numbers(fit, "linear.predictors")
    means = stored_numbers(fit, "fitted.values")
    if predictors is None or means is None or predictors.shape != means.shape:
        return
    if not np.allclose(links.mean(link, predictors), means, 1e-10, 1e-15, equal_nan=True):
        raise InputError(
            f'The model names its link "{links.label(link)}", but its fitted values do not follow '
            "from its linear predictors by that link. A link of one's own cannot be imported. "
            "Fit the model with one of R's."
        )


def _refuse_other_deviance(r_name: str, fit: Value) -> None:
    y, means, weights, deviance = (
        stored_numbers(fit, part) for part in ("y", "fitted.values", "prior.weights", "deviance")
    )
    if y is None or means is None or weights is None or deviance is None:
        return
    if not y.shape == means.shape == weights.shape:
        return
    named = r_witness.run("deviance_of", family=r_name, y=y, means=means, weights=weights)
    if not np.isclose(named[0], deviance[0], 1e-6, 1e-9):
        raise InputError(
            f'The model names its family "{r_name}", but its deviance is {deviance[0]:g}, where '
            f"that family gives {named[0]:g}. A family of one's own cannot be imported. Fit the "
            "model with one of R's."
        )


def stored_numbers(fit: Value, part: str) -> Floats | None:
    """A part's numbers, unless it was stripped."""
    value = fit.get(part)
    is_there = value and value.node.kind in (Kind.DOUBLE, Kind.INTEGER, Kind.LOGICAL)
    return value.numbers().ravel() if value and is_there and len(value.node.content) else None
