"""From a design to a scorer and a summary."""

from collections.abc import Sequence

import numpy as np

from fairprice_r.errors import FitError, InputError, listing
from fairprice_r.formula.formula import Formula
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native import smooths
from fairprice_r.models.additive.native.cores import threads_for
from fairprice_r.models.additive.native.criterion import Criterion
from fairprice_r.models.additive.native.likelihood import FAMILIES, Likelihood
from fairprice_r.models.additive.native.pirls import NotConverged, Solution
from fairprice_r.models.additive.native.problem import reparameterise
from fairprice_r.models.additive.native.report import summarise
from fairprice_r.models.additive.native.search import search
from fairprice_r.models.additive.native.settings import Settings
from fairprice_r.models.additive.native.solved import Solved
from fairprice_r.models.aliasing import warn_of_aliases
from fairprice_r.models.families import Distribution, Response, not_converged
from fairprice_r.models.training import Fit
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.links import LEAST_RATE
from fairprice_r.scoring.scorer import without_offsets

_VERIFIED_ROWS = 2000
# The most by which a scorer's rate may differ from the fitted one, as a share of it.
_TOLERANCE = 1e-6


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


def fit(design: Design, response: Response, distribution: Distribution, settings: Settings) -> Fit:
    """Fit a GAM, estimating the smoothing parameters that are not given."""
    if len(design.names) > design.rows.size and not design.formula.smooths:
        raise design.too_wide(len(design.names))
    solved = solve(design, response, distribution, settings)
    scorer = Additive(
        terms=(*design.terms, *(curve.term for curve in solved.curves)),
        coefficients=solved.coefficients,
        covariance=solved.covariance if np.isfinite(solved.scale) else None,
        link=distribution.link,
        offsets=design.formula.offsets,
    )
    _verify(scorer, design, solved.solution)
    if not solved.estimable.all():
        warn_of_aliases(design, zeroed=~solved.estimable[: len(design.names)])
    return Fit(scorer, summarise(design, solved, scorer))


def solve(
    design: Design,
    response: Response,
    distribution: Distribution,
    settings: Settings,
    *,
    as_glm: bool = False,
    curves: Sequence[smooths.Curve] | None = None,
) -> Solved:
    """The fitted model. `as_glm` asks for the conventions of R's `glm`, and not of mgcv.

    A caller that fits one design many times gives the `curves`, so that they are built once.
    """
    likelihood = Likelihood(distribution.family, response)
    rows = design.rows.size
    criterion = Criterion(rows=rows, gamma=settings.gamma, known_scale=likelihood.known_scale)
    with threads_for(rows):
        if curves is None:
            curves = smooths.curves(
                design, settings.knots or {}, settings.sp or {}, settings.select
            )
        problem = reparameterise(design, curves, likelihood)
        try:
            solution = search(problem, criterion, settings.max_iterations)
        except NotConverged:
            raise not_converged(design.formula, settings.max_iterations) from None
    score = criterion.score(solution.deviance, solution.edf)
    if len(problem.free_penalties) > 0 and score == np.inf:
        raise InputError(
            f"GCV needs more rows than gamma times the degrees of freedom, but there are "
            f"{rows:,} rows, and gamma is {settings.gamma:g}. Lower gamma, or drop terms."
        )
    scale = likelihood.scale(solution.mu, rows - solution.edf)
    if as_glm and not likelihood.known_scale and np.isfinite(scale):
        pearson = likelihood.fisher_weights(solution.mu) @ (likelihood.y / solution.mu - 1) ** 2
        scale = float(pearson / (rows - solution.edf))
    if design.formula.intercept:
        null_mu = likelihood.null_rate() * np.exp(likelihood.offset)
    elif as_glm:
        null_mu = np.exp(likelihood.offset)
    else:
        # Without an intercept, mgcv's null model ignores the offset.
        null_mu = np.full(rows, np.average(likelihood.y, weights=likelihood.weights))
    estimates = iter(np.exp(solution.log_sp))
    return Solved(
        curves=curves,
        solution=solution,
        distribution=distribution,
        rows=rows,
        criterion=criterion.name,
        score=score,
        scale=scale,
        known_scale=likelihood.known_scale,
        null_deviance=likelihood.deviance(np.log(null_mu), null_mu),
        aic=likelihood.aic(solution.mu, solution.edf, scale),
        sp={
            penalty.name: next(estimates) if penalty.sp is None else penalty.sp
            for curve in curves
            for penalty in curve.penalties
        },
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
