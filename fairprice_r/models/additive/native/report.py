"""The summary of a fit, under the names that the R engine uses."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.pirls import Solution
from fairprice_r.models.additive.native.smooths import Curve
from fairprice_r.models.additive.native.solved import Solved
from fairprice_r.models.additive.wald import wald_statistic
from fairprice_r.record import Cell, Floats, Table, cell, table
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary


def summarise(design: Design, solved: Solved, scorer: Additive) -> Summary:
    curves = solved.curves
    solution = solved.solution
    residual_df = None if solved.known_scale else solved.rows - solution.edf
    coefficients = scorer.coefficients
    covariance = scorer.covariance
    if covariance is None:
        covariance = np.zeros((len(coefficients), len(coefficients)))
    tables = {}
    # A saturated model, an aliased column or a constant response leaves some figures undefined.
    with np.errstate(all="ignore"):
        statistics = _statistics(solved)
        tables["coefficients"] = _coefficient_tests(design, coefficients, covariance, residual_df)
        # Smooths have no p-values here. With "terms" present, elimination would take them for 1.
        if not curves:
            tables["terms"] = _term_tests(design, coefficients, covariance, residual_df)
    tables["smooths"] = _smooths(curves, solution, scorer.spans[len(design.terms) :])
    tables["smoothing"] = table({"name": solved.sp.keys(), "sp": solved.sp.values()})
    return Summary(
        engine="python", formula=design.formula.text, statistics=statistics, tables=tables
    )


def _statistics(solved: Solved) -> dict[str, Cell]:
    solution = solved.solution
    likelihood = solution.problem.likelihood
    edf = solution.edf
    rows = solved.rows
    mean = np.average(likelihood.y, weights=likelihood.weights)
    # A numpy number, so that dividing by 0 gives NaN.
    null_deviance = np.float64(solved.null_deviance)
    root_weights = np.sqrt(likelihood.weights)
    residual_variance = np.var(root_weights * (likelihood.y - solution.mu))
    total_variance = np.var(root_weights * (likelihood.y - mean))
    unexplained = residual_variance / total_variance
    statistics = {
        "family": solved.distribution.family,
        "rows": rows,
        "coefficients": len(solution.problem.transform),
        "rank": len(solution.beta),
        "edf": edf,
        "deviance": solution.deviance,
        "null_deviance": null_deviance,
        "deviance_explained": 1 - solution.deviance / null_deviance,
        "adjusted_r_squared": 1 - unexplained * (rows - 1) / (rows - edf),
        "scale": solved.scale,
        "criterion": solved.criterion,
        "score": solved.score,
        "aic": solved.aic,
        "converged": True,
    }
    if len(solution.log_sp):
        statistics["search"] = "full convergence"
    return {name: cell(value) for name, value in statistics.items()}


def _p_value(wald: Floats | float, rank: int, residual_df: float | None) -> Floats:
    """Of a Wald test: F, or chi-squared where the scale is known and needs no `residual_df`."""
    if residual_df is None:
        return special.chdtrc(rank, wald)
    return special.fdtrc(rank, residual_df, wald / rank)


def _coefficient_tests(
    design: Design, coefficients: Floats, covariance: Floats, residual_df: float | None
) -> Table:
    parametric = slice(len(design.names))
    estimates = coefficients[parametric]
    errors = np.sqrt(covariance.diagonal()[parametric])
    z_scores = estimates / np.where(errors > 0, errors, np.nan)
    return table(
        {
            "name": design.names,
            "estimate": estimates,
            "std_error": errors,
            "statistic": z_scores,
            "p_value": _p_value(z_scores**2, 1, residual_df),
        }
    )


def _term_tests(
    design: Design, coefficients: Floats, covariance: Floats, residual_df: float | None
) -> Table:
    """For each parametric term, the Wald test that all its coefficients are 0."""
    tests: dict[str, list] = {"term": [], "df": [], "statistic": [], "p_value": []}
    for label, columns in design.columns_of_terms():
        tested = columns[covariance.diagonal()[columns] > 0]
        rank = len(tested)
        wald = wald_statistic(coefficients, covariance, tested)
        tests["term"].append(label)
        tests["df"].append(float(rank))
        tests["statistic"].append(wald if residual_df is None else wald / rank)
        tests["p_value"].append(_p_value(wald, rank, residual_df))
    return table(tests)


def _smooths(curves: Sequence[Curve], solution: Solution, spans: Sequence[slice]) -> Table:
    """Each curve's degrees of freedom, from its part of F = (X'WX + S)⁻¹ X'WX.

    `edf` sums the diagonal of F, and `reference_df` that of 2F - FF = I - (I - F)².
    """
    problem = solution.problem
    shrinkage = solution.covariance * solution.penalty  # I - F
    edf = np.zeros(len(problem.transform))
    edf[problem.kept] = 1 - shrinkage.diagonal()
    reference_df = np.zeros(len(problem.transform))
    reference_df[problem.kept] = 1 - np.einsum("ij,ji->i", shrinkage, shrinkage)
    return table(
        {
            "name": [curve.term.label for curve in curves],
            "term": [curve.smooth.label for curve in curves],
            "edf": [edf[span].sum() for span in spans],
            "reference_df": [reference_df[span].sum() for span in spans],
            "statistic": [None] * len(curves),
            "p_value": [None] * len(curves),
        }
    )
