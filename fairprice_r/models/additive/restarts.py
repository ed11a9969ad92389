"""A second try for a fit that the libraries' own iteration does not bring to its optimum.

R and statsmodels start at the observed values and take full Fisher steps. On heavy-tailed amounts
these overshoot. On cells with huge counts, the deviance's rounding error exceeds their tolerance.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fairprice_r.errors import FitError
from fairprice_r.models.families import Response
from fairprice_r.record import Floats
from fairprice_r.stats.deviance import unit_deviance

T = TypeVar("T")


@dataclass(frozen=True)
class Start:
    means: Floats
    tolerance: float
    """The least relative change in the deviance that rounding lets R see."""


def with_restart(
    fit: Callable[[Start | None], T], converged: Callable[[T], bool], start: Callable[[], Start]
) -> T:
    """The library's usual fit if it converges, and otherwise its fit from `start`."""
    with warnings.catch_warnings(record=True, action="always") as warned:
        try:
            result = fit(None)
        except FitError:
            result = None
    if result is None or not converged(result):
        return fit(start())
    for one in warned:
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    return result


def rounding(response: Response, power: float) -> float:
    """A bound on the deviance's rounding error, which grows with the terms that cancel in it."""
    size = float(response.weights @ response.y ** (2 - power))
    return 2e-15 * size / ((power - 1) * (2 - power) or 1)


def flat_start(response: Response, power: float) -> Start:
    """One rate for all rows."""
    known = np.exp(response.offset)
    rate = response.weights @ response.y / (response.weights @ known)
    return Start(rate * known, 10 * rounding(response, power))


def newton_start(columns: Floats, response: Response, power: float, max_iterations: int) -> Start:
    """Minimise the Tweedie deviance, which is convex in the log mean, with step halving."""
    y, weights = response.y, response.weights
    slack = rounding(response, power)

    def deviance(eta: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(weights @ unit_deviance(y, np.exp(eta), power))

    flat = np.log(flat_start(response, power).means) - response.offset
    eta = response.offset + columns @ np.linalg.lstsq(columns, flat)[0]
    for _ in range(max_iterations):
        observed = weights * y * np.exp((1 - power) * eta)
        expected = weights * np.exp((2 - power) * eta)
        root = np.sqrt((power - 1) * observed + (2 - power) * expected)
        move = columns @ np.linalg.lstsq(root[:, None] * columns, (observed - expected) / root)[0]
        before = deviance(eta)
        while not deviance(eta + move) <= before + slack and np.abs(move).max() > 1e-10:
            move /= 2
        eta = eta + move
        if before - deviance(eta) <= slack + 1e-14 * abs(before):
            break
    return Start(np.exp(eta), slack / (abs(deviance(eta)) + 0.1))
