"""The two ways to estimate a GLM's coefficients."""

import warnings
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from fairprice_r.errors import FitError
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.restarts import Start, deviance_rounding, null_start
from fairprice_r.models.aliasing import independent
from fairprice_r.models.families import KNOWN_SCALE, Response
from fairprice_r.models.r_job import fit_in_r, require
from fairprice_r.record import Floats
from fairprice_r.stats.deviance import deviance_power

# Each engine's default for the relative change in the deviance at which it stops.
_R_TOLERANCE = 1e-8
_STATSMODELS_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Problem:
    """A GLM to fit, and when to stop."""

    design: Design
    response: Response
    family: str
    shape: float | None
    """The negative binomial's theta, or the Tweedie power."""
    tolerance: float | None
    max_iterations: int


@dataclass(frozen=True)
class Estimate:
    engine: str
    versions: dict[str, str]
    estimable: np.ndarray
    """False for a column that earlier ones add up to. Coefficients cover only the others."""
    coefficients: Floats
    covariance: Floats
    log_rates: Floats
    deviance: float
    null_deviance: float
    scale: float
    converged: bool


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
    """Fit with `stats::glm`. The families that have a shape come from mgcv."""
    versions = require() if problem.shape is None else require("mgcv")
    options: dict[str, Any] = {
        "family": problem.family,
        "shape": problem.shape,
        "tolerance": problem.tolerance or _R_TOLERANCE,
        "max_iterations": problem.max_iterations,
    }
    if start is not None:
        options["start"] = start.means
        options["tolerance"] = max(options["tolerance"], start.tolerance)
    result = fit_in_r("glm.R", "fit_glm", problem.design, problem.response, **options)
    for name in ("deviance", "null_deviance", "scale", "converged"):
        result[name] = result[name].item()
    return Estimate(engine="stats::glm", versions=versions, **result)


def in_statsmodels(problem: Problem, start: Start | None) -> Estimate:
    """Fit with statsmodels, on orthonormal columns."""
    # Imported here, since it is slow to load, and before the warnings are silenced.
    from statsmodels.genmod.generalized_linear_model import GLM

    response = problem.response
    distribution = _statsmodels_family(problem.family, problem.shape)
    power = deviance_power(problem.family, problem.shape)

    def fit(columns: Floats, start: Start | None) -> Any:
        model = GLM(
            response.y, columns, distribution, offset=response.offset, var_weights=response.weights
        )
        start_params = None
        if start is not None:
            start_params = columns.T @ (np.log(start.means) - response.offset)
        return model.fit(
            start_params,
            maxiter=problem.max_iterations,
            atol=deviance_rounding(response, power),
            rtol=problem.tolerance or _STATSMODELS_TOLERANCE,
            scale=1.0,  # So that the deviance that it watches is the one that R watches.
        )

    columns, estimable, to_design = orthonormal(problem.design)
    rows, rank = columns.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Convergence is checked by the caller.
        try:
            result = fit(columns, start)
            null_result = fit(np.full((rows, 1), rows**-0.5), null_start(response, power))
        except (ValueError, np.linalg.LinAlgError) as error:
            raise FitError(
                f"statsmodels could not fit {problem.design.formula.text}\n{error}\n"
                "Merge levels that have few claims, or cap extreme values."
            ) from None
        scale = _pearson_scale(result, problem.family, residual_df=rows - rank)
    null_means = null_result.mu if problem.design.formula.intercept else np.exp(response.offset)
    return Estimate(
        engine="statsmodels",
        versions={"statsmodels": version("statsmodels")},
        estimable=estimable,
        coefficients=to_design @ result.params,
        covariance=to_design @ result.normalized_cov_params @ to_design.T * scale,
        log_rates=columns @ result.params,
        deviance=result.deviance,
        null_deviance=distribution.deviance(response.y, null_means, response.weights),
        scale=scale,
        converged=bool(result.converged),
    )


def _statsmodels_family(family: str, shape: float | None) -> Any:
    from statsmodels.genmod import families

    log = families.links.Log()
    if family == "tweedie":
        return families.Tweedie(log, var_power=shape, eql=True)
    if family == "negative_binomial":
        assert shape is not None
        return families.NegativeBinomial(log, alpha=1 / shape)
    if family == "gamma":
        return families.Gamma(log)
    return families.Poisson(log)


def _pearson_scale(result: Any, family: str, residual_df: int) -> float:
    """Pearson's statistic over its degrees of freedom, where the scale is not known to be 1."""
    if family in KNOWN_SCALE:
        return 1.0
    if residual_df == 0:
        return np.nan
    return result.pearson_chi2 / residual_df
