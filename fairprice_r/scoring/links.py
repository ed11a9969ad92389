"""R's links, which take a model's mean mu to its linear predictor eta, and back.

Each has the bounds of R's `make.link`, so that a mean is R's also far out in the tails.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from fairprice_r.data.problems import Problem, find
from fairprice_r.data.rows import Rows
from fairprice_r.expression.evaluation import numbers
from fairprice_r.record import Floats

_EPSILON = np.finfo(float).eps
# R's log link never returns less.
LEAST_RATE = _EPSILON
# R's logit link is constant beyond this linear predictor.
LOGIT_BOUND = 30

LinkName: TypeAlias = Literal[
    "log", "identity", "inverse", "sqrt", "1/mu^2", "logit", "probit", "cauchit", "cloglog"
]
_NAMED_POWERS: dict[float, LinkName] = {
    0: "log",
    1: "identity",
    -1: "inverse",
    0.5: "sqrt",
    -2: "1/mu^2",
}


def standard(link: LinkName | float) -> LinkName | float:
    """A power link under its name, if it has one.

    >>> standard(0), standard(-1), standard(0.25), standard("logit")
    ('log', 'inverse', 0.25, 'logit')
    """
    return link if isinstance(link, str) else _NAMED_POWERS.get(link, link)


def _not_logical(link: object) -> object:
    """pydantic would read true as the power 1, and false as the log."""
    if isinstance(link, bool):
        raise ValueError('a link is a name, such as "log", or a power')
    return link


# A name, or the number lambda of the link mu^lambda. As statmod's `link.power`, 0 is the log.
Link: TypeAlias = Annotated[
    LinkName | Annotated[float, Field(allow_inf_nan=False)],
    BeforeValidator(_not_logical),
    AfterValidator(standard),
]


def mean(link: Link, eta: Floats) -> Floats:
    """The mean for each linear predictor: R's `linkinv`. NaN where either is not finite.

    >>> mean("logit", np.array([0.0, np.inf])).tolist(), mean(0.25, np.array([2.0])).tolist()
    ([0.5, nan], [16.0])
    """
    with np.errstate(all="ignore"):
        means = _functions(link).mean(np.where(np.isinf(eta), np.nan, eta))
    return means if link == "log" else np.where(np.isinf(means), np.nan, means)


def predictor(link: Link, means: Floats) -> Floats:
    """The linear predictor for each mean: R's `linkfun`."""
    with np.errstate(all="ignore"):
        return _functions(link).predictor(means)


def slope(link: Link, eta: Floats) -> Floats:
    """d mu / d eta: R's `mu.eta`."""
    with np.errstate(all="ignore"):
        return _functions(link).slope(eta)


def exponent(link: Link) -> float | None:
    """The lambda of a link that is mu^lambda, with 0 for the log. None for any other."""
    if not isinstance(link, str):
        return link
    return next((power for power, name in _NAMED_POWERS.items() if name == link), None)


def label(link: Link) -> str:
    """The link's name in R."""
    return link if isinstance(link, str) else f"mu^{link:g}"


def total_offset(offsets: Iterable[str], rows: Rows) -> Floats:
    """The sum of a model's offsets on each row, which is added to its linear predictor."""
    total = np.zeros(rows.size)
    with np.errstate(all="ignore"):
        for variable in offsets:
            total += numbers(variable, rows)
    return total


def offset_problems(offsets: Iterable[str], rows: Rows) -> list[Problem]:
    """The rows on which an offset is undefined."""
    problems = []
    for variable in offsets:
        problems += find(variable, "is not a finite number", ~np.isfinite(numbers(variable, rows)))
    return problems


@dataclass(frozen=True)
class _Functions:
    predictor: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


def _functions(link: Link) -> _Functions:
    link = standard(link)
    if link == "probit":
        return _probit()
    return _LINKS[link] if isinstance(link, str) else _power(link)


def _power(power: float) -> _Functions:
    return _Functions(
        predictor=lambda mu: mu**power,
        mean=lambda eta: eta ** (1 / power),
        slope=lambda eta: eta ** (1 / power - 1) / power,
    )


def _probit() -> _Functions:
    # Imported here, since it is slow to load and few tariffs need it.
    from scipy.special import ndtr, ndtri

    bound = -ndtri(_EPSILON)
    return _Functions(
        predictor=ndtri,
        mean=lambda eta: ndtr(np.clip(eta, -bound, bound)),
        slope=lambda eta: np.maximum(np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), _EPSILON),
    )


def _bounded_exp(eta: Floats) -> Floats:
    return np.maximum(np.exp(eta), LEAST_RATE)


def _logistic(eta: Floats) -> Floats:
    odds = np.exp(eta)
    odds = np.where(eta < -LOGIT_BOUND, _EPSILON, odds)
    odds = np.where(eta > LOGIT_BOUND, 1 / _EPSILON, odds)
    return odds / (1 + odds)


def _logistic_slope(eta: Floats) -> Floats:
    return np.where(np.abs(eta) > LOGIT_BOUND, _EPSILON, np.exp(eta) / (1 + np.exp(eta)) ** 2)


def _probability(value: Floats) -> Floats:
    return np.clip(value, _EPSILON, 1 - _EPSILON)


_LINKS = {
    "log": _Functions(np.log, _bounded_exp, _bounded_exp),
    "identity": _Functions(np.positive, np.positive, np.ones_like),
    "inverse": _power(-1),
    "sqrt": _power(0.5),
    "1/mu^2": _power(-2),
    "logit": _Functions(lambda mu: np.log(mu / (1 - mu)), _logistic, _logistic_slope),
    "cauchit": _Functions(
        predictor=lambda mu: np.tan(np.pi * (mu - 0.5)),
        # The angle of (-eta, 1) keeps its digits in the left tail, unlike 1/2 + atan(eta) / pi.
        mean=lambda eta: _probability(np.arctan2(1, -eta) / np.pi),
        slope=lambda eta: np.maximum(1 / (np.pi * (1 + eta**2)), _EPSILON),
    ),
    "cloglog": _Functions(
        predictor=lambda mu: np.log(-np.log1p(-mu)),
        mean=lambda eta: _probability(-np.expm1(-np.exp(eta))),
        slope=lambda eta: np.maximum(np.exp(eta - np.exp(eta)), _EPSILON),
    ),
}
