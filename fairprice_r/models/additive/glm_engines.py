"""A GLM as its engines are given it and return it, and the engines in R."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from fairprice_r.errors import InputError
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.restarts import Start
from fairprice_r.models.aliasing import independent
from fairprice_r.models.families import Distribution, Response
from fairprice_r.models.r_job import fit_in_r, require
from fairprice_r.record import Floats
from fairprice_r.scoring import links

# R's default for the relative change in the deviance at which it stops.
R_TOLERANCE = 1e-8
# The default of the engines in Python.
FULL_CONVERGENCE = 1e-14


@dataclass(frozen=True)
class Problem:
    """A GLM to fit, where to start, and when to stop."""

    design: Design
    response: Response
    distribution: Distribution
    tolerance: float | None
    max_iterations: int
    first_coefficients: list[float] | None = None
    first_theta: float | None = None
    as_in_r: bool = False

    @property
    def needs_statmod(self) -> bool:
        """mgcv's Tweedie family has fewer powers and links than statmod's."""
        distribution = self.distribution
        is_usual = distribution.link == "log" and 1 < distribution.power < 2
        return distribution.family == "tweedie" and not is_usual

    @property
    def tolerance_in_python(self) -> float:
        return self.tolerance or (R_TOLERANCE if self.as_in_r else FULL_CONVERGENCE)

    def family_for_r(self) -> dict[str, Any]:
        """The argument of `model_family` in r_scripts/common.R."""
        statmod = links.exponent(self.distribution.link) if self.needs_statmod else None
        if self.needs_statmod and statmod is None:
            raise InputError(
                f"The tweedie family takes the log or a power as its link, not "
                f"{self.distribution.link}. Choose one of those."
            )
        return self.distribution.for_r(first_shape=self.first_theta, statmod=statmod)


@dataclass(frozen=True)
class Estimate:
    engine: str
    versions: dict[str, str]
    estimable: np.ndarray
    """False for a column that earlier ones add up to. Coefficients cover only the others."""
    coefficients: Floats
    covariance: Floats
    predictors: Floats
    """X beta, without the offset."""
    deviance: float
    null_deviance: float
    scale: float
    converged: bool
    theta: float | None = None
    """The negative binomial's, if it was estimated."""


class Orthonormal(NamedTuple):
    """The factors of X = QR, where X has only the design's `estimable` columns."""

    columns: Floats
    """Q."""
    estimable: np.ndarray
    to_design: Floats
    """R⁻¹, which takes coefficients of Q to coefficients of X."""


def orthonormal(design: Design) -> Orthonormal:
    """Orthonormal columns that span the design. A raw polynomial's would cost half the digits."""
    matrix = design.matrix()
    estimable, triangle = independent(matrix)
    to_design = linalg.solve_triangular(triangle, np.eye(len(triangle)))
    return Orthonormal(matrix[:, estimable] @ to_design, estimable, to_design)


def in_r(problem: Problem, start: Start | None) -> Estimate:
    """Fit with `stats::glm`, or with `MASS::glm.nb` where theta is to be estimated."""
    distribution = problem.distribution
    engine = "stats::glm"
    if distribution.estimates_shape:
        engine, versions = "MASS::glm.nb", require("MASS")
    elif problem.needs_statmod:
        versions = require("statmod")
    else:
        versions = require() if distribution.shape is None else require("mgcv")
    options: dict[str, Any] = {
        "family": problem.family_for_r(),
        "tolerance": problem.tolerance or R_TOLERANCE,
        "max_iterations": problem.max_iterations,
        "first_coefficients": problem.first_coefficients,
    }
    if start is not None:
        options["start"] = start.means
        options["first_coefficients"] = start.coefficients
        options["tolerance"] = max(options["tolerance"], start.tolerance)
    result = fit_in_r("glm.R", "fit_glm", problem.design, problem.response, **options)
    return _estimate(engine, versions, result)


def in_lm(problem: Problem, start: Start | None) -> Estimate:
    """Fit with `stats::lm`, which needs no start."""
    versions = require()
    result = fit_in_r("glm.R", "fit_lm", problem.design, problem.response)
    return _estimate("stats::lm", versions, result)


def _estimate(engine: str, versions: dict[str, str], result: dict[str, Any]) -> Estimate:
    for name in ("deviance", "null_deviance", "scale", "converged", "theta"):
        if result.get(name) is not None:
            result[name] = result[name].item()
    return Estimate(engine=engine, versions=versions, **result)
