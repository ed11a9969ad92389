"""From a design to a scorer and a summary."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from fairprice_r.errors import FitError, InputError, listing
from fairprice_r.formula.formula import Formula
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native import smooths
from fairprice_r.models.additive.native.criterion import Criterion
from fairprice_r.models.additive.native.irls import NotConverged, Solution
from fairprice_r.models.additive.native.likelihood import FAMILIES, Likelihood
from fairprice_r.models.additive.native.problem import pose
from fairprice_r.models.additive.native.report import summarise
from fairprice_r.models.additive.native.search import search
from fairprice_r.models.aliasing import warn_of_aliases
from fairprice_r.models.families import Response, not_converged
from fairprice_r.models.training import Fit
from fairprice_r.scoring.additive import LEAST_RATE, Additive

_thread_pools = cache(ThreadpoolController)


def check(formula: Formula, *, family: str, method: str | None, select: bool) -> None:
    """Refuse what this engine lacks, before any other check can ask for something else."""
    if family not in FAMILIES:
        lacks, remedy = f"family={family}", f"Choose one of {listing(FAMILIES)}"
    elif method == "REML":
        lacks, remedy = "method=REML", "Use method=GCV"
    elif select:
        lacks, remedy = "select", "Remove it"
    else:
        for smooth in formula.smooths:
            smooths.check(smooth)
        return
    raise InputError(f"engine=python lacks {lacks}. {remedy}, or use engine=r.")


def fit(
    design: Design,
    response: Response,
    *,
    family: str,
    sp: Mapping[str, float] | None,
    gamma: float,
    knots: Mapping[str, Sequence[float]] | None,
    max_iterations: int,
) -> Fit:
    likelihood = Likelihood(family, response)
    criterion = Criterion(design.rows.size, gamma, likelihood.known_scale)
    # The matrices are small, so BLAS's threads spend longer waiting for each other than working.
    with _thread_pools().limit(limits=1, user_api="blas"):
        curves = smooths.curves(design, knots or {}, sp or {})
        problem = pose(design, curves, likelihood)
        try:
            solution = search(problem, criterion, max_iterations)
        except NotConverged:
            raise not_converged(design.formula, max_iterations) from None
        if len(problem.free) and criterion.value(solution.deviance, solution.edf) == np.inf:
            raise InputError(
                f"GCV needs more rows than gamma times the degrees of freedom, but there are "
                f"{criterion.rows:,} rows, and gamma is {gamma:g}. Lower gamma, or drop terms."
            )
        scale = likelihood.scale(solution.mu, criterion.rows - solution.edf)
        covariance = scale * problem.transform @ solution.covariance @ problem.transform.T
        scorer = Additive(
            terms=(*design.terms, *(curve.term for curve in curves)),
            coefficients=problem.transform @ solution.beta,
            covariance=(covariance + covariance.T) / 2 if np.isfinite(scale) else None,
        )
        _verify(scorer, design, solution)
        if len(problem.kept) < len(scorer.coefficients):
            warn_of_aliases(design, ~np.isin(np.arange(len(design.names)), problem.kept))
        return Fit(scorer, summarise(design, curves, solution, criterion, scorer, scale))


def _verify(scorer: Additive, design: Design, solution: Solution) -> None:
    """The fit is made on well-conditioned columns; the scorer's own may cancel its digits away."""
    sample = slice(None, None, design.rows.size // 2000 + 1)
    fitted = solution.mu[sample] / np.exp(solution.problem.likelihood.offset[sample])
    ratio = scorer.rate(design.rows.take(sample)) / np.maximum(fitted, LEAST_RATE)
    if not (gap := np.abs(ratio - 1).max()) < 1e-6:
        raise FitError(
            f"The saved form of this model would miss its fitted rates by {gap:.1e}, so it is "
            "refused. Centre features with very large values, or use poly() without raw=TRUE."
        )
