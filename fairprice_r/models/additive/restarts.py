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
from fairprice_r.models.families import BINOMIAL, Distribution, Response
from fairprice_r.record import Floats
from fairprice_r.scoring import links
from fairprice_r.scoring.links import Link
from fairprice_r.stats.deviance import unit_deviance

T = TypeVar("T")

# A bound on the relative rounding error of one row's deviance: about ten machine epsilons.
_ROUNDING = 2e-15
# Newton's method stops at this relative change in the deviance, and halving at this step in eta.
_TOLERANCE = 1e-14
_SHORTEST_STEP = 1e-10
# R's test of convergence is |change| / (|deviance| + this) < tolerance.
R_DEVIANCE_FLOOR = 0.1


@dataclass(frozen=True)
class Start:
    """Where a library should start again, and when it may stop."""

    means: Floats
    tolerance: float
    """The least relative change in the deviance that rounding lets R see."""
    coefficients: Floats | None = None
    """Of the design's columns. With them R can halve a first step that leaves the valid means."""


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
    # The first try's warnings count only now that its result does.
    for warning in warned:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return result


def deviance_rounding(response: Response, power: float) -> float:
    """A bound on the deviance's rounding error, which grows with the terms that cancel in it.

    These are w y^(2 - p), and for a Tweedie power p they are divided by (p - 1)(2 - p).
    """
    nonzero = response.y != 0
    error = _ROUNDING * float(response.weights[nonzero] @ response.y[nonzero] ** (2 - power))
    if power in (1, 2):
        return error
    return error / abs((power - 1) * (2 - power))


def r_start(distribution: Distribution, response: Response) -> Floats:
    """The means at which R's family starts: its `mustart`."""
    y = response.y
    if distribution.family in BINOMIAL:
        trials = response.weights if response.trials is None else response.trials
        return (trials * y + 0.5) / (trials + 1)
    if distribution.is_binomial:
        return np.clip(y, 0.001, 0.999)
    if distribution.family in ("poisson", "quasipoisson"):
        return y + 0.1
    if distribution.family == "negative_binomial":
        return y + (y == 0) / 6
    if distribution.power == 0 and distribution.family != "tweedie":
        return y
    return y + 0.1 * (y == 0)


def mean_start(response: Response, link: Link, matrix: Floats | None = None) -> Start:
    """The mean of the left side, for any family and link. `matrix` is the design's."""
    mean = np.full(len(response.y), np.average(response.y, weights=response.weights))
    if matrix is None:
        return Start(means=mean, tolerance=0)
    level = links.predictor(link, mean) - np.average(response.offset, weights=response.weights)
    coefficients = np.asarray(np.linalg.lstsq(matrix, level)[0], dtype=float)
    means = links.mean(link, matrix @ coefficients + response.offset)
    return Start(means=means, tolerance=0, coefficients=coefficients)


def null_start(response: Response, power: float) -> Start:
    """One rate for all rows."""
    known_factor = np.exp(response.offset)
    rate = response.weights @ response.y / (response.weights @ known_factor)
    return Start(means=rate * known_factor, tolerance=10 * deviance_rounding(response, power))


def newton_start(columns: Floats, response: Response, power: float, max_iterations: int) -> Start:
    """Minimise the Tweedie deviance, which is convex in eta = log mu, with step halving."""
    rounding = deviance_rounding(response, power)

    def deviance(eta: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(response.weights @ unit_deviance(response.y, np.exp(eta), power))

    null_log_rates = np.log(null_start(response, power).means) - response.offset
    eta = response.offset + columns @ np.linalg.lstsq(columns, null_log_rates)[0]
    for _ in range(max_iterations):
        step = _newton_step(columns, response, power, eta)
        previous = deviance(eta)
        while np.abs(step).max() > _SHORTEST_STEP:
            if deviance(eta + step) <= previous + rounding:
                break
            step /= 2
        eta = eta + step
        if previous - deviance(eta) <= rounding + _TOLERANCE * abs(previous):
            break
    return Start(means=np.exp(eta), tolerance=rounding / (abs(deviance(eta)) + R_DEVIANCE_FLOOR))


def _newton_step(columns: Floats, response: Response, power: float, eta: Floats) -> Floats:
    """The change in eta, by weighted least squares.

    With a = w y mu^(1 - p) and b = w mu^(2 - p), a row's score is a - b, and its Newton weight is
    (p - 1) a + (2 - p) b.
    """
    observed = response.weights * response.y * np.exp((1 - power) * eta)
    expected = response.weights * np.exp((2 - power) * eta)
    root_weights = np.sqrt((power - 1) * observed + (2 - power) * expected)
    residuals = (observed - expected) / np.where(response.weights > 0, root_weights, 1)
    return columns @ np.linalg.lstsq(root_weights[:, None] * columns, residuals)[0]
