"""The summary of a fit, under the names that the R engine uses."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native import significance
from fairprice_r.models.additive.native.significance import Significance
from fairprice_r.models.additive.native.solved import Solved
from fairprice_r.models.additive.wald import coefficient_tests, term_tests
from fairprice_r.models.families import SHAPES
from fairprice_r.record import Cell, Integers, Table, cell, table
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.summary import Summary


def summarise(design: Design, solved: Solved, scorer: Additive) -> Summary:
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
        parametric = slice(len(design.names))
        errors = np.sqrt(covariance.diagonal()[parametric])
        tables["coefficients"] = coefficient_tests(
            design.names, coefficients[parametric], errors, residual_df
        )
        tables["terms"] = term_tests(design, coefficients, covariance, residual_df, count=float)
        tables["smooths"] = _smooths(solved, scorer.spans[len(design.terms) :], residual_df)
    tables["smoothing"] = table({"name": solved.sp.keys(), "sp": solved.sp.values()})
    return Summary(
        engine="python", formula=design.formula.text, statistics=statistics, tables=tables
    )


def _statistics(solved: Solved) -> dict[str, Cell]:
    solution = solved.solution
    likelihood = solved.means.likelihood
    edf = solution.edf
    rows = solved.rows
    mean = np.average(likelihood.y, weights=likelihood.weights)
    # A numpy number, so that dividing by 0 gives NaN.
    null_deviance = np.float64(solved.null_deviance)
    root_weights = np.sqrt(likelihood.weights)
    residual_variance = np.var(root_weights * (likelihood.y - solved.means.mu))
    total_variance = np.var(root_weights * (likelihood.y - mean))
    unexplained = residual_variance / total_variance
    statistics = {
        "family": solved.distribution.family,
        "rows": len(likelihood.y),
        "coefficients": len(solved.coefficients),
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
    if len(solution.log_sp) or solved.estimated_shapes:
        statistics["search"] = "full convergence"
    distribution = solved.distribution
    if distribution.family in SHAPES:
        statistics[SHAPES[distribution.family]] = distribution.shape
    if distribution.link != "log":
        statistics["link"] = links.label(distribution.link)
    return {name: cell(value) for name, value in statistics.items()}


def _smooths(solved: Solved, spans: Sequence[slice], residual_df: float | None) -> Table:
    """Each curve's degrees of freedom, from its part of F = (X'WX + S)⁻¹ X'WX, and its test.

    `edf` sums the diagonal of F. The test has as many degrees of freedom as that of 2F - FF.
    """
    solution = solved.solution
    kept = solution.problem.kept
    coordinates = [np.flatnonzero((span.start <= kept) & (kept < span.stop)) for span in spans]
    is_random = np.zeros(len(kept), dtype=bool)
    for curve, own in zip(solved.curves, coordinates, strict=True):
        is_random[own] = all(basis == "re" for _, basis, _ in curve.smooth.margins())

    edf, tests = [], []
    for curve, span, own in zip(solved.curves, spans, coordinates, strict=True):
        # Rows and columns of I - F. As 2F - FF = I - (I - F)², no more of it is needed.
        rows = solution.covariance[own] * solution.penalty
        columns = solution.covariance[:, own] * solution.penalty[own]
        edf.append(len(own) - np.trace(rows[:, own]))
        test_df = len(own) - np.sum(rows * columns.T)
        if len(own) == 0 or not solved.scale > 0:
            tests.append(Significance(test_df, np.nan, np.nan))
        elif curve.null_dimension == 0:
            tests.append(_random_effect_test(solved, own, is_random, residual_df))
        else:
            tests.append(_smooth_test(solved, span, own, test_df, residual_df))
    return table(
        {
            "name": [curve.term.label for curve in solved.curves],
            "term": [curve.smooth.label for curve in solved.curves],
            "edf": edf,
            "reference_df": [test.reference_df for test in tests],
            "statistic": [test.statistic for test in tests],
            "p_value": [test.p_value for test in tests],
        }
    )


def _smooth_test(
    solved: Solved, span: slice, own: Integers, df: float, residual_df: float | None
) -> Significance:
    """The test of the curve that has this `span` of the coefficients, and these coordinates."""
    solution = solved.solution
    transform = solution.problem.transform
    # Column i of `to_term` is coordinate i as a function of this term. Where nearly aliased terms
    # have been orthogonalised, other terms' coordinates hold a part of it too.
    to_term = transform[span]
    basis = to_term[:, own]
    lengths = np.linalg.norm(basis, axis=0)
    from_term = np.linalg.pinv(basis / lengths) / lengths[:, None]
    to_own = from_term @ to_term
    if np.count_nonzero(transform[:, own]) == np.count_nonzero(basis):
        gram = solution.fisher_gram[np.ix_(own, own)]
    else:
        alone = np.zeros((len(transform), len(own)))
        alone[span] = basis
        orthogonal, triangle = np.linalg.qr(transform)
        in_coordinates = solve_triangular(triangle, orthogonal.T @ alone)
        gram = in_coordinates.T @ solution.fisher_gram @ in_coordinates
    return significance.of_smooth(
        beta=to_own @ solution.beta,
        covariance=solved.scale * to_own @ solution.covariance @ to_own.T,
        gram=gram,
        df=df,
        residual_df=residual_df,
        orientation=from_term[:, 0],
    )


def _random_effect_test(
    solved: Solved, own: Integers, is_random: np.ndarray, residual_df: float | None
) -> Significance:
    """The test of a wholly penalised curve. Other `bs="re"` terms stay random under its null.

    With C = (X'WX + S)⁻¹, the estimate then has the covariance C (X'WX + S_r) C, times the scale.
    Here S_r is the penalty of those other terms.
    """
    solution = solved.solution
    random_penalty = np.where(is_random, solution.penalty, 0)
    random_penalty[own] = 0
    rows = solution.covariance[own]
    null_covariance = (rows @ solution.fisher_gram + rows * random_penalty) @ rows.T
    return significance.of_random_effect(
        beta=solution.beta[own],
        covariance=solved.scale * rows[:, own],
        null_covariance=solved.scale * null_covariance,
        residual_df=residual_df,
    )
