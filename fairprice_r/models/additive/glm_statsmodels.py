"""A GLM by statsmodels, with R's links and, under `as_in_r`, R's start and stopping rule."""

import warnings
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import optimize, special

from fairprice_r.errors import FitError, InputError
from fairprice_r.models.additive.glm_engines import Estimate, Problem, orthonormal
from fairprice_r.models.additive.restarts import (
    R_DEVIANCE_FLOOR,
    Start,
    deviance_rounding,
    mean_start,
    null_start,
    r_start,
)
from fairprice_r.models.families import Distribution, Response
from fairprice_r.record import Floats
from fairprice_r.scoring import links

# Theta is searched for in this range, and until its relative change is this small.
_THETA_RANGE = (1e-6, 1e6)
_THETA_TOLERANCE = 1e-10


def in_statsmodels(problem: Problem, start: Start | None) -> Estimate:
    """Fit with statsmodels, on orthonormal columns."""
    # Imported here, since it is slow to load, and before the warnings are silenced.
    import statsmodels.genmod.generalized_linear_model  # noqa: F401

    response = problem.response
    if problem.distribution.power >= 2 and not response.y.all():
        raise InputError(
            "statsmodels lacks zeros under a variance of mu^2 or more. Use engine=python."
        )
    columns, estimable, to_design = orthonormal(problem.design)
    first_means = None if start is None else start.means
    if start is None and problem.first_coefficients is not None:
        eta = problem.design.matrix() @ problem.first_coefficients + response.offset
        first_means = links.mean(problem.distribution.link, eta)

    theta = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Convergence is checked by the caller.
        try:
            if problem.distribution.estimates_shape:
                problem, result = _fit_with_theta(problem, columns, first_means)
                theta = problem.distribution.shape
            else:
                result = _fit(problem, columns, first_means)
            _check_means(problem.distribution, result.mu)
        except InputError:
            raise
        except (ValueError, np.linalg.LinAlgError) as error:
            raise FitError(
                f"statsmodels could not fit {problem.design.formula.text}\n{error}\n"
                "Merge levels that have few claims, or cap extreme values."
            ) from None
        null_deviance = _null_deviance(problem, result.family)
        scale = _pearson_scale(result, problem, rank=columns.shape[1])
    return Estimate(
        engine="statsmodels",
        versions={"statsmodels": version("statsmodels")},
        estimable=estimable,
        coefficients=to_design @ result.params,
        covariance=to_design @ result.normalized_cov_params @ to_design.T * scale,
        predictors=columns @ result.params,
        deviance=result.deviance,
        null_deviance=null_deviance,
        scale=scale,
        converged=bool(result.converged),
        theta=theta,
    )


def _fit(problem: Problem, columns: Floats, first_means: Floats | None) -> Any:
    """Iteratively reweighted least squares, from these means or else from the family's own."""
    from statsmodels.genmod.generalized_linear_model import GLM

    response = problem.response
    family = _family(problem.distribution)
    tolerance = problem.tolerance_in_python
    least_change = deviance_rounding(response, problem.distribution.power)
    if problem.as_in_r:
        least_change = tolerance * R_DEVIANCE_FLOOR
        if first_means is None:
            first_means = r_start(problem.distribution, response)
    if first_means is not None:
        family.starting_mu = lambda y: first_means
    model = GLM(response.y, columns, family, offset=response.offset, var_weights=response.weights)
    return model.fit(
        maxiter=problem.max_iterations,
        atol=least_change,
        rtol=tolerance,
        scale=1.0,  # So that the deviance that it watches is the one that R watches.
    )


def _check_means(distribution: Distribution, means: Floats) -> None:
    """R halves a step that leaves the family's means. statsmodels goes on from there."""
    is_valid = np.isfinite(means)
    if distribution.power > 0:
        is_valid &= means > 0
    if distribution.is_binomial:
        is_valid &= means < 1
    if not is_valid.all():
        link = links.label(distribution.link)
        raise ValueError(f"The {link} link gave means that the family lacks. Try engine=python.")


def _fit_with_theta(
    problem: Problem, columns: Floats, first_means: Floats | None
) -> tuple[Problem, Any]:
    """Alternate between the coefficients and theta, as `MASS::glm.nb` does, from a Poisson fit."""
    poisson = Distribution("poisson", problem.distribution.link)
    result = _fit(replace(problem, distribution=poisson), columns, first_means)
    previous = np.inf
    for _ in range(problem.max_iterations):
        theta = _likeliest_theta(problem.response, result.mu)
        problem = replace(problem, distribution=replace(problem.distribution, shape=theta))
        result = _fit(problem, columns, result.mu)
        if abs(theta - previous) <= _THETA_TOLERANCE * theta:
            return problem, result
        previous = theta
    result.converged = False
    return problem, result


def _likeliest_theta(response: Response, mu: Floats) -> float:
    """The root of the negative binomial's score in theta, at these means (Lawless 1987).

    The score is the sum of w (psi(theta + y) - psi(theta) - log(1 + mu / theta) + (mu - y) /
    (mu + theta)), with psi the digamma function.
    """
    y = response.y

    def score(log_theta: float) -> float:
        theta = np.exp(log_theta)
        digammas = special.digamma(theta + y) - special.digamma(theta)
        return float(response.weights @ (digammas - np.log1p(mu / theta) + (mu - y) / (mu + theta)))

    least, greatest = np.log(_THETA_RANGE)
    if score(greatest) >= 0:
        raise InputError(
            "The counts vary no more than Poisson counts do, so theta has no finite estimate. "
            "Use family=poisson."
        )
    return float(np.exp(optimize.brentq(score, least, greatest, xtol=1e-13)))


def _null_deviance(problem: Problem, family: Any) -> float:
    """The deviance of the intercept alone, or without one of the offset alone."""
    response = problem.response
    distribution = problem.distribution
    if not problem.design.formula.intercept:
        means = links.mean(distribution.link, response.offset)
    else:
        if distribution.is_multiplicative:
            start = null_start(response, distribution.power)
        else:
            start = mean_start(response, distribution.link)
        ones = np.ones((len(response.y), 1))
        try:
            means = _fit(problem, ones, start.means).mu
        except ValueError:
            return np.nan
    return family.deviance(response.y, means, response.weights)


def _family(distribution: Distribution) -> Any:
    """statsmodels' family with this variance, and with R's link."""
    from statsmodels.genmod import families

    class Link(families.links.Link):
        def __call__(self, means: Floats) -> Floats:
            return links.predictor(distribution.link, means)

        def inverse(self, eta: Floats) -> Floats:
            return links.mean(distribution.link, eta)

        def deriv(self, means: Floats) -> Floats:
            return 1 / links.slope(distribution.link, self(means))

    link = {"link": Link(), "check_link": False}
    if distribution.is_binomial:
        return families.Binomial(**link)
    if distribution.family == "negative_binomial":
        assert distribution.shape is not None
        return families.NegativeBinomial(alpha=1 / distribution.shape, **link)
    by_power = {
        0: families.Gaussian,
        1: families.Poisson,
        2: families.Gamma,
        3: families.InverseGaussian,
    }
    if distribution.power in by_power:
        return by_power[int(distribution.power)](**link)
    return families.Tweedie(var_power=distribution.power, **link)


def _pearson_scale(result: Any, problem: Problem, rank: int) -> float:
    """Pearson's statistic over its degrees of freedom, where the scale is not known to be 1."""
    if problem.distribution.has_known_scale:
        return 1.0
    residual_df = problem.response.rows_weighted - rank
    return result.pearson_chi2 / residual_df if residual_df > 0 else np.nan
