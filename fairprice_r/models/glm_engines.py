"""The two ways to estimate a GLM's coefficients."""

import warnings
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import linalg

from fairprice_r.errors import FitError
from fairprice_r.models.design import Design
from fairprice_r.models.families import KNOWN_SCALE, Response
from fairprice_r.models.r_job import fit_in_r, require
from fairprice_r.record import Floats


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


def in_r(
    design: Design,
    response: Response,
    family: str,
    shape: float | None,
    tolerance: float | None,
    max_iterations: int,
) -> Estimate:
    versions = require(*["mgcv"] * (shape is not None))
    options = {"tolerance": tolerance or 1e-8, "max_iterations": max_iterations}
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

    def fit(columns: Floats) -> Any:
        model = GLM(
            response.y, columns, distribution, response.offset, var_weights=response.weights
        )
        # With the scale at 1, the deviance that it watches is the one that R watches.
        return model.fit(maxiter=max_iterations, atol=1e-15, rtol=tolerance or 1e-14, scale=1.0)

    matrix = np.hstack([term.matrix(design.rows) for term in design.terms])
    estimable, triangle = _independent(matrix)
    # Orthonormal columns, since a raw polynomial's condition would cost half of the digits.
    back = linalg.solve_triangular(triangle, np.eye(len(triangle)))
    matrix = matrix[:, estimable] @ back
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Convergence is checked by the caller.
        try:
            result, flat = fit(matrix), fit(np.ones((len(matrix), 1)))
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


def _independent(matrix: Floats) -> tuple[np.ndarray, Floats]:
    """Which columns add something to those before them, as R decides, and their QR triangle."""
    reduced = np.asarray(np.linalg.qr(matrix, mode="r"))
    basis, keep = np.empty((len(reduced), 0)), []
    for column in reduced.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        keep.append(np.linalg.norm(rest) > 1e-11 * np.linalg.norm(column))
        if keep[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(keep), np.triu(basis.T @ reduced[:, keep])
