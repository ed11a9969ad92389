"""From a GLM's estimate, by any engine, to its scorer and the tables of R's summary."""

import numpy as np
from scipy import stats

from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.glm_engines import Estimate, Problem
from fairprice_r.models.additive.wald import wald_statistic
from fairprice_r.models.aliasing import warn_of_aliases
from fairprice_r.models.r_job import verify
from fairprice_r.models.training import Fit
from fairprice_r.record import Floats, Table, cell, table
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
    with np.errstate(all="ignore"):
        z_scores = coefficients / errors
    coefficient_table = table(
        {
            "name": design.names,
            "estimate": np.where(estimable, coefficients, np.nan),
            "std_error": errors,
            "statistic": z_scores,
            "p_value": [_wald_test(z**2, 1, residual_df)[1] for z in z_scores],
        }
    )
    term_table = _term_tests(design, coefficients, covariance, np.isfinite(z_scores), residual_df)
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
        tables={"coefficients": coefficient_table, "terms": term_table},
    )
    return Fit(scorer, summary, estimate.versions)


def _term_tests(
    design: Design,
    coefficients: Floats,
    covariance: Floats,
    is_testable: np.ndarray,
    residual_df: int | None,
) -> Table:
    """For each term, the Wald test that all its coefficients are 0."""
    tests: dict[str, list] = {"term": [], "df": [], "statistic": [], "p_value": []}
    for label, columns in design.columns_of_terms():
        tested = columns[is_testable[columns]]
        wald = wald_statistic(coefficients, covariance, tested)
        statistic, p_value = _wald_test(wald, len(tested), residual_df)
        tests["term"].append(label)
        tests["df"].append(len(tested))
        tests["statistic"].append(statistic)
        tests["p_value"].append(p_value)
    return table(tests)


def _wald_test(wald: float, df: int, residual_df: int | None) -> tuple[float, float]:
    """A statistic and its p-value: F, or chi-squared where the scale needs no `residual_df`."""
    if residual_df is None:
        return wald, stats.chi2.sf(wald, df)
    f_statistic = wald / max(df, 1)
    return f_statistic, stats.f.sf(f_statistic, df, residual_df)
