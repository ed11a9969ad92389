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
from fairprice_r.models.additive.native.likelihood import FAMILIES, Likelihood
from fairprice_r.models.additive.native.pirls import NotConverged, Solution
from fairprice_r.models.additive.native.problem import reparameterise
from fairprice_r.models.additive.native.report import summarise
from fairprice_r.models.additive.native.search import search
from fairprice_r.models.aliasing import warn_of_aliases
from fairprice_r.models.families import Distribution, Response, not_converged
from fairprice_r.models.training import Fit
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.links import LEAST_RATE
from fairprice_r.scoring.scorer import without_offsets

_VERIFIED_ROWS = 2000
# The most by which a scorer's rate may differ from the fitted one, as a share of it.
_TOLERANCE = 1e-6

_thread_pools = cache(ThreadpoolController)


def check(
    formula: Formula, distribution: Distribution, *, method: str | None, lacking: Sequence[str]
) -> None:
    """Refuse what this engine lacks, before any other check can ask for something else.

    `lacking` names the other settings in use that only mgcv has.
    """

    def lacks(feature: str, remedy: str) -> InputError:
        return InputError(f"engine=python lacks {feature}. {remedy}, or use engine=r.")

    if distribution.family not in FAMILIES:
        raise lacks(f"family={distribution.family}", f"Choose one of {listing(FAMILIES)}")
    if distribution.link != "log":
        raise lacks(f"link={distribution.link}", "Use link=log")
    if method not in (None, "GCV"):
        raise lacks(f"method={method}", "Use method=GCV")
    if lacking:
        raise lacks(lacking[0], "Remove it")
    for smooth in formula.smooths:
        smooths.check(smooth)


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
    """Fit a GAM, estimating the smoothing parameters that are not given."""
    likelihood = Likelihood(family, response)
    criterion = Criterion(rows=design.rows.size, gamma=gamma, known_scale=likelihood.known_scale)
    # The matrices are small, so BLAS's threads spend longer waiting for each other than working.
    with _thread_pools().limit(limits=1, user_api="blas"):
        curves = smooths.curves(design, knots or {}, sp or {})
        problem = reparameterise(design, curves, likelihood)
        try:
            solution = search(problem, criterion, max_iterations)
        except NotConverged:
            raise not_converged(design.formula, max_iterations) from None
        was_searched = len(problem.free_penalties) > 0
        if was_searched and criterion.score(solution.deviance, solution.edf) == np.inf:
            raise InputError(
                f"GCV needs more rows than gamma times the degrees of freedom, but there are "
                f"{criterion.rows:,} rows, and gamma is {gamma:g}. Lower gamma, or drop terms."
            )
        scale = likelihood.scale(solution.mu, criterion.rows - solution.edf)
        scorer = _scorer(design, curves, solution, scale)
        _verify(scorer, design, solution)
        if len(problem.kept) < len(scorer.coefficients):
            parametric = np.arange(len(design.names))
            warn_of_aliases(design, zeroed=~np.isin(parametric, problem.kept))
        return Fit(scorer, summarise(design, curves, solution, criterion, scorer, scale))


def _scorer(
    design: Design, curves: Sequence[smooths.Curve], solution: Solution, scale: float
) -> Additive:
    """The solution in the terms' own coefficients, with the covariance (X'WX + S)⁻¹ phi."""
    transform = solution.problem.transform
    covariance = scale * transform @ solution.covariance @ transform.T
    symmetric = (covariance + covariance.T) / 2
    return Additive(
        terms=(*design.terms, *(curve.term for curve in curves)),
        coefficients=transform @ solution.beta,
        covariance=symmetric if np.isfinite(scale) else None,
        offsets=design.formula.offsets,
    )


def _verify(scorer: Additive, design: Design, solution: Solution) -> None:
    """The fit is made on well-conditioned columns; the scorer's own may cancel its digits away."""
    sample = slice(None, None, design.rows.size // _VERIFIED_ROWS + 1)
    fitted = solution.mu[sample] / np.exp(solution.problem.likelihood.offset[sample])
    scored = without_offsets(scorer).rate(design.rows.take(sample))
    gap = np.abs(scored / np.maximum(fitted, LEAST_RATE) - 1).max()
    if np.isnan(gap) or gap >= _TOLERANCE:
        raise FitError(
            f"The saved form of this model would miss its fitted rates by {gap:.1e}, so it is "
            "refused. Centre features with very large values, or use poly() without raw=TRUE."
        )
