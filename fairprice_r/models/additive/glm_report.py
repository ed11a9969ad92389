"""From a GLM's estimate, by any engine, to its scorer and the tables of R's summary."""

import numpy as np

from fairprice_r.models.additive.glm_engines import Estimate, Problem
from fairprice_r.models.additive.wald import coefficient_tests, term_tests
from fairprice_r.models.aliasing import warn_of_aliases
from fairprice_r.models.r_job import verify
from fairprice_r.models.training import Fit
from fairprice_r.record import cell
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary


def report(problem: Problem, estimate: Estimate) -> Fit:
    """The fit, in which an aliased column has a coefficient of 0 and no test."""
    design = problem.design
    distribution = problem.distribution
    estimable = estimate.estimable
    size = len(design.names)
    coefficients = np.zeros(size)
    coefficients[estimable] = estimate.coefficients
    covariance = estimate.covariance
    if not estimable.all():
        covariance = np.zeros((size, size))
        covariance[np.ix_(estimable, estimable)] = estimate.covariance
    scorer = Additive(
        terms=tuple(design.terms),
        coefficients=coefficients,
        covariance=covariance if np.isfinite(covariance).all() else None,
        link=distribution.link,
        offsets=design.formula.offsets,
    )
    verify(scorer, design.rows, estimate.predictors)
    if not estimable.all():
        warn_of_aliases(design, ~estimable)

    rank = int(estimable.sum())
    residual_df = None if distribution.has_known_scale else problem.response.rows_weighted - rank
    errors = np.where(estimable, np.sqrt(np.diag(covariance)), np.nan)
    estimates = np.where(estimable, coefficients, np.nan)
    tables = {
        "coefficients": coefficient_tests(design.names, estimates, errors, residual_df),
        "terms": term_tests(design, coefficients, covariance, residual_df),
    }
    statistics = {
        "family": distribution.family,
        "rows": design.rows.size,
        "coefficients": size,
        "rank": rank,
        "deviance": estimate.deviance,
        "null_deviance": estimate.null_deviance,
        "scale": estimate.scale,
        "converged": estimate.converged,
    }
    if distribution.link != "log":
        statistics["link"] = links.label(distribution.link)
    if estimate.theta is not None:
        statistics["theta"] = estimate.theta
    summary = Summary(
        engine=estimate.engine,
        formula=design.formula.text,
        statistics={name: cell(value) for name, value in statistics.items()},
        tables=tables,
    )
    return Fit(scorer, summary, estimate.versions)
