"""The two ways to estimate a GLM's coefficients."""

import warnings
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import linalg

from fairprice_r.errors import FitError
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.restarts import Start, flat_start, rounding
from fairprice_r.models.aliasing import independent
from fairprice_r.models.families import KNOWN_SCALE, Response
from fairprice_r.models.r_job import fit_in_r, require
from fairprice_r.record import Floats
from fairprice_r.stats.deviance import deviance_power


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


def orthonormal(design: Design) -> tuple[Floats, np.ndarray, Floats]:
    """Orthonormal columns that span the design, which of its own are estimable, and the map back.

    A raw polynomial's condition would cost half of the digits.
    """
    matrix = design.matrix()
    estimable, triangle = independent(matrix)
    back = linalg.solve_triangular(triangle, np.eye(len(triangle)))
    return matrix[:, estimable] @ back, estimable, back


def in_r(
    design: Design,
    response: Response,
    family: str,
    shape: float | None,
    tolerance: float | None,
    max_iterations: int,
    start: Start | None,
) -> Estimate:
    versions = require(*["mgcv"] * (shape is not None))
    options: dict[str, Any] = {"tolerance": tolerance or 1e-8, "max_iterations": max_iterations}
    if start:
        options |= {"start": start.means, "tolerance": max(options["tolerance"], start.tolerance)}
    result = fit_in_r("glm.R", "fit_glm", design, response, family=family, shape=shape, **options)
    for name in ("deviance", "null_deviance", "scale", "converged"):
        result[name] = result[name].item()
    return Estimate("stats::glm", versions, **result)


def in_statsmodels(
    design: Design,
    response: Response,
    family: str,
    shape: float | None,
    tolerance: float | None,
    max_iterations: int,
    start: Start | None,
) -> Estimate:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    log = families.links.Log()
    if family == "tweedie":
        distribution = families.Tweedie(log, var_power=shape, eql=True)
    elif family == "negative_binomial" and shape:
        distribution = families.NegativeBinomial(log, alpha=1 / shape)
    else:
        distribution = families.Gamma(log) if family == "gamma" else families.Poisson(log)

    least_change = rounding(response, deviance_power(family, shape))

    def fit(columns: Floats, means: Floats | None) -> Any:
        model = GLM(
            response.y, columns, distribution, response.offset, var_weights=response.weights
        )
        first = None if means is None else columns.T @ (np.log(means) - response.offset)
        # With the scale at 1, the deviance that it watches is the one that R watches.
        return model.fit(
            first, maxiter=max_iterations, atol=least_change, rtol=tolerance or 1e-14, scale=1.0
        )

    matrix, estimable, back = orthonormal(design)
    constant = np.full((len(matrix), 1), len(matrix) ** -0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Convergence is checked by the caller.
        try:
            result = fit(matrix, start.means if start else None)
            flat = fit(constant, flat_start(response, deviance_power(family, shape)).means)
        except (ValueError, np.linalg.LinAlgError) as error:
            raise FitError(
                f"statsmodels could not fit {design.formula.text}\n{error}\n"
                "Merge levels that have few claims, or cap extreme values."
            ) from None
        spare = len(matrix) - len(back)
        scale = 1.0 if family in KNOWN_SCALE else result.pearson_chi2 / spare if spare else np.nan
    null = flat.mu if design.formula.intercept else np.exp(response.offset)
    return Estimate(
        engine="statsmodels",
        versions={"statsmodels": version("statsmodels")},
        estimable=estimable,
        coefficients=back @ result.params,
        covariance=back @ result.normalized_cov_params @ back.T * scale,
        log_rates=matrix @ result.params,
        deviance=result.deviance,
        null_deviance=distribution.deviance(response.y, null, response.weights),
        scale=scale,
        converged=bool(result.converged),
    )
