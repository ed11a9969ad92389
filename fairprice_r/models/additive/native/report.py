"""The summary of a fit, under the names that the R engine uses."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native.criterion import Criterion
from fairprice_r.models.additive.native.irls import Solution
from fairprice_r.models.additive.native.smooths import Curve
from fairprice_r.record import Cell, Floats, Table, cell, table
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary


def summarise(
    design: Design,
    curves: Sequence[Curve],
    solution: Solution,
    criterion: Criterion,
    scorer: Additive,
    scale: float,
) -> Summary:
    df = np.inf if criterion.known_scale else criterion.rows - solution.edf
    covariance = scorer.covariance
    if covariance is None:
        covariance = np.zeros((len(scorer.coefficients),) * 2)
    # A saturated model, an aliased column or a constant response leaves some figures undefined.
    with np.errstate(all="ignore"):
        statistics = _statistics(solution, criterion, scale, design.formula.intercept)
        tables = {"coefficients": _coefficients(design, scorer.coefficients, covariance, df)}
        # Smooths have no p-values here. With "terms" present, elimination would take them for 1.
        if not curves:
            tables["terms"] = _terms(design, scorer, covariance, df)
    tables["smooths"] = _smooths(curves, solution, scorer.spans[len(design.terms) :])
    estimated = iter(np.exp(solution.log_sp))
    sp = {c.term.label: next(estimated) if c.sp is None else c.sp for c in curves if c.has_penalty}
    tables["smoothing"] = table({"name": sp, "sp": sp.values()})
    return Summary(
        engine="python", formula=design.formula.text, statistics=statistics, tables=tables
    )


def _statistics(
    solution: Solution, criterion: Criterion, scale: float, intercept: bool
) -> dict[str, Cell]:
    likelihood, edf, rows = solution.problem.likelihood, solution.edf, criterion.rows
    y, root = likelihood.y, np.sqrt(likelihood.weights)
    mean = np.average(y, weights=likelihood.weights)
    # Without an intercept, mgcv's null model ignores the offset.
    flat = likelihood.flat_rate() * np.exp(likelihood.offset) if intercept else np.full(rows, mean)
    null_deviance = np.float64(likelihood.deviance(np.log(flat), flat))
    unexplained = np.var(root * (y - solution.mu)) / np.var(root * (y - mean))
    statistics = {
        "family": likelihood.family,
        "rows": rows,
        "coefficients": len(solution.problem.transform),
        "rank": len(solution.beta),
        "edf": edf,
        "deviance": solution.deviance,
        "null_deviance": null_deviance,
        "deviance_explained": 1 - solution.deviance / null_deviance,
        "adjusted_r_squared": 1 - unexplained * (rows - 1) / (rows - edf),
        "scale": scale,
        "criterion": criterion.name,
        "score": criterion.score(solution.deviance, edf),
        "aic": likelihood.aic(solution.mu, edf, scale),
        "converged": True,
    }
    if len(solution.log_sp):
        statistics["search"] = "full convergence"
    return {name: cell(value) for name, value in statistics.items()}


def _p_value(wald: Floats | float, rank: int, df: float) -> Floats:
    return special.chdtrc(rank, wald) if df == np.inf else special.fdtrc(rank, df, wald / rank)


def _coefficients(design: Design, coefficients: Floats, covariance: Floats, df: float) -> Table:
    count = len(design.names)
    estimates, errors = coefficients[:count], np.sqrt(covariance.diagonal()[:count])
    statistics = estimates / np.where(errors > 0, errors, np.nan)
    return table(
        {
            "name": design.names,
            "estimate": estimates,
            "std_error": errors,
            "statistic": statistics,
            "p_value": _p_value(statistics**2, 1, df),
        }
    )


def _terms(design: Design, scorer: Additive, covariance: Floats, df: float) -> Table:
    """Wald tests: F, or chi-squared where the scale is known."""
    lines = []
    spans = scorer.spans[design.formula.intercept :]
    for term, span in zip(design.formula.products, spans, strict=True):
        fitted = span.start + np.flatnonzero(covariance.diagonal()[span] > 0)
        errors, rank = np.sqrt(covariance.diagonal()[fitted]), len(fitted)
        z = scorer.coefficients[fitted] / errors
        correlation = covariance[np.ix_(fitted, fitted)] / np.outer(errors, errors)
        wald = z @ np.linalg.lstsq(correlation, z)[0] if rank else np.float64("nan")
        statistic = wald if df == np.inf else wald / rank
        lines.append((term.label, float(rank), statistic, _p_value(wald, rank, df)))
    names = ("term", "df", "statistic", "p_value")
    return table({name: [line[i] for line in lines] for i, name in enumerate(names)})


def _smooths(curves: Sequence[Curve], solution: Solution, spans: Sequence[slice]) -> Table:
    # With F = 1 - shrinkage, edf sums the diagonal of F, and reference_df that of 2F - FF.
    shrinkage = solution.covariance * solution.penalty
    edf, reference = np.zeros((2, len(solution.problem.transform)))
    edf[solution.problem.kept] = 1 - shrinkage.diagonal()
    reference[solution.problem.kept] = 1 - np.einsum("ij,ji->i", shrinkage, shrinkage)
    return table(
        {
            "name": [curve.term.label for curve in curves],
            "term": [curve.smooth.label for curve in curves],
            "edf": [edf[span].sum() for span in spans],
            "reference_df": [reference[span].sum() for span in spans],
            "statistic": [None] * len(curves),
            "p_value": [None] * len(curves),
        }
    )
