"""A GLM by the native engine, with the figures of R's `glm` and `MASS::glm.nb`."""

from contextlib import suppress

import numpy as np

from fairprice_r.errors import FitError
from fairprice_r.models.additive.glm_engines import Estimate, Problem
from fairprice_r.models.additive.native import figures
from fairprice_r.models.additive.native.cholesky import NotConverged
from fairprice_r.models.additive.native.cores import threads_for
from fairprice_r.models.additive.native.fisher_scoring import fisher_scoring
from fairprice_r.models.additive.native.fitting import solve
from fairprice_r.models.additive.native.likelihood import Likelihood
from fairprice_r.models.additive.native.problem import reparameterise
from fairprice_r.models.additive.native.settings import Settings
from fairprice_r.models.additive.native.variances import has_canonical_link

_ENGINE = "python"


def in_native(problem: Problem) -> Estimate:
    """The fit at which `glm` ends: its optimum, or where `glm` stops short of that.

    `glm` stops short under `as_in_r`, and under a link that is not canonical. Where its steps go
    astray, the optimum is found all the same, except under `as_in_r`.
    """
    distribution = problem.distribution
    has_zeros_it_lacks = distribution.power >= 2 and not problem.response.y.all()
    if distribution.estimates_shape or has_zeros_it_lacks:
        return _at_the_optimum(problem)
    if problem.as_in_r:
        try:
            return _where_r_stops(problem)
        except NotConverged:
            raise FitError(
                f"From where R starts, the fit finds no means that the {distribution.family} "
                f"family can have: {problem.design.formula.text}\n"
                "Give a `start`, or use another link."
            ) from None
    if not has_canonical_link(distribution):
        with suppress(NotConverged):
            estimate = _where_r_stops(problem)
            if estimate.converged:
                return estimate
    return _at_the_optimum(problem)


def _at_the_optimum(problem: Problem) -> Estimate:
    settings = Settings(
        max_iterations=problem.max_iterations,
        tolerance=problem.tolerance,
        first_shape=problem.first_theta,
        first_coefficients=problem.first_coefficients,
    )
    solved = solve(problem.design, problem.response, problem.distribution, settings, as_glm=True)
    estimable = solved.estimable
    return Estimate(
        engine=_ENGINE,
        versions={},
        estimable=estimable,
        coefficients=solved.coefficients[estimable],
        covariance=solved.covariance[estimable][:, estimable],
        predictors=solved.predictors,
        deviance=solved.deviance,
        null_deviance=solved.null_deviance,
        scale=solved.scale,
        converged=True,
        theta=solved.distribution.shape if problem.distribution.estimates_shape else None,
    )


def _where_r_stops(problem: Problem) -> Estimate:
    design = problem.design
    likelihood = Likelihood(problem.distribution, problem.response)
    with threads_for(design.rows.size), np.errstate(all="ignore"):
        model = reparameterise(design, [], likelihood)
        start = None
        if problem.first_coefficients is not None:
            start = np.linalg.lstsq(model.transform, np.array(problem.first_coefficients))[0]
        last = fisher_scoring(
            model,
            start,
            problem.tolerance_in_python,
            problem.max_iterations,
            persist=problem.as_in_r,
        )
        working_residuals = (likelihood.y - last.means.mu) / last.means.slope
        pearson = float(last.weights @ working_residuals**2)
    scale = 1.0
    if not problem.distribution.has_known_scale:
        residual_df = problem.response.rows_weighted - len(last.beta)
        scale = pearson / residual_df if residual_df > 0 else np.nan
    estimable = np.isin(np.arange(len(design.names)), model.kept)
    intercept = design.formula.intercept
    return Estimate(
        engine=_ENGINE,
        versions={},
        estimable=estimable,
        coefficients=model.coefficients(last.beta)[estimable],
        covariance=scale * model.covariance(last.information.inverse)[estimable][:, estimable],
        predictors=last.means.eta - likelihood.offset,
        deviance=max(last.means.deviance, 0.0),
        null_deviance=figures.null_deviance(likelihood, intercept=intercept, as_glm=True),
        scale=scale,
        converged=last.converged,
    )
