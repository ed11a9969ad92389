"""From a design to a scorer and a summary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fairprice_r.errors import FitError, InputError
from fairprice_r.formula.formula import Formula
from fairprice_r.models.additive.design import Design
from fairprice_r.models.additive.native import smooths
from fairprice_r.models.additive.native.cholesky import NotConverged
from fairprice_r.models.additive.native.cores import threads_for
from fairprice_r.models.additive.native.criterion import Criterion, PredictionError, Scored
from fairprice_r.models.additive.native.likelihood import Likelihood
from fairprice_r.models.additive.native.marginal import MarginalLikelihood
from fairprice_r.models.additive.native.pirls import InvalidMeans, Solution, Stop, pirls
from fairprice_r.models.additive.native.problem import Problem, reparameterise
from fairprice_r.models.additive.native.report import summarise
from fairprice_r.models.additive.native.saturated import Saturated
from fairprice_r.models.additive.native.search import search
from fairprice_r.models.additive.native.settings import Settings
from fairprice_r.models.additive.native.shape import Shape, with_likeliest_theta
from fairprice_r.models.additive.native.solved import Solved
from fairprice_r.models.additive.native.starts import first_fit
from fairprice_r.models.aliasing import warn_of_aliases
from fairprice_r.models.families import SHAPES, Distribution, Response, not_converged
from fairprice_r.models.training import Fit
from fairprice_r.scoring import links
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.scorer import without_offsets

_MARGINAL = ("REML", "ML")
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

    if method not in (None, "GCV", *_MARGINAL):
        raise lacks(f"method={method}", "Use method=GCV, REML or ML")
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
    _verify(scorer, design, solved)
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

    A refit of the same design may pass an earlier fit's `curves`, so as not to build them again.
    """
    _check_zeros(distribution, response)
    shape = Shape.of(distribution, response, settings) if distribution.estimates_shape else None
    is_extended = shape is not None or (settings.extended and distribution.family in SHAPES)
    name = _criterion_name(settings.method, is_extended)
    scale = _given_scale(distribution, settings.scale, name, is_extended)
    first = replace(distribution, shape=shape.first) if shape else distribution
    likelihood = Likelihood(first, response)
    saturated = Saturated(response)
    # mgcv counts the rows of weight 0, except in a linear model whose smoothness GCV chooses.
    is_linear = distribution == Distribution("gaussian", "identity") and name == "GCV"
    rows = response.rows_weighted if as_glm or is_linear else design.rows.size
    stop = Stop(settings.max_iterations, tolerance=settings.tolerance or 0)
    with threads_for(design.rows.size):
        if curves is None:
            curves = smooths.curves(
                design, settings.knots or {}, settings.sp or {}, settings.select
            )
        problem = reparameterise(design, curves, likelihood, merging=shape is None)
        criterion: Criterion = PredictionError(rows, settings.gamma, scale)
        if name in _MARGINAL:
            criterion = MarginalLikelihood(name, problem, saturated, rows, settings.gamma, scale)
        try:
            if as_glm:
                best = Scored(_glm(problem, shape, settings.first_coefficients, stop), np.nan)
            else:
                best = search(problem, criterion, shape, stop)
        except InvalidMeans:
            raise _invalid_means(design.formula, distribution) from None
        except NotConverged:
            raise not_converged(design.formula, settings.max_iterations) from None
    _check_residuals(best, criterion, shape, settings.gamma, rows)
    means = best.solution.means
    if problem.places is not None:
        means = likelihood.at(likelihood.offset + problem.predictors(best.solution.beta))
    return Solved(
        curves=curves,
        best=best,
        means=means,
        saturated=saturated,
        intercept=design.formula.intercept or (is_extended and not as_glm),
        as_glm=as_glm,
        rows=rows,
        criterion=criterion.name,
        given_scale=scale,
        is_extended=is_extended,
        estimated_shapes=int(shape is not None),
    )


def _check_residuals(
    best: Scored, criterion: Criterion, shape: Shape | None, gamma: float, rows: int
) -> None:
    """Refuse a search that had too little left over to judge by."""
    solution = best.solution
    if len(solution.log_sp) > 0 and best.score == np.inf:
        raise InputError(
            f"{criterion.name} needs more rows than gamma times the degrees of freedom, but there "
            f"are {rows:,} rows, and gamma is {gamma:g}. Lower gamma, or drop terms."
        )
    if shape and solution.problem.likelihood.distribution.family == "tweedie" and solution.is_exact:
        raise InputError(
            f"The power cannot be estimated from {rows:,} rows that the model fits exactly. Give "
            "it, as in `power=1.5`: here every power gives the same prices."
        )


def _criterion_name(method: str | None, is_extended: bool) -> str:
    """As in mgcv, the extended families have only REML and ML."""
    if method in _MARGINAL:
        return method
    return "REML" if is_extended else "GCV"


def _given_scale(
    distribution: Distribution, scale: float | None, criterion: str, is_extended: bool
) -> float | None:
    """mgcv's `scale` is known if it is positive, and estimated if it is negative.

    As there, it is ignored by `negbin`, and by the Poisson and the binomial under REML and ML.
    """
    usual = 1.0 if distribution.has_known_scale else None
    if not scale:
        return usual
    if is_extended:
        return scale if scale > 0 else usual
    if usual and (criterion in _MARGINAL or distribution.family == "negative_binomial"):
        return usual
    return scale if scale > 0 else None


def _glm(
    problem: Problem, shape: Shape | None, coefficients: Sequence[float] | None, stop: Stop
) -> Solution:
    """The maximum likelihood fit, from the user's `coefficients` if there are any."""
    no_sp = np.empty(0)
    if coefficients is None:
        solution = first_fit(problem, no_sp, stop)
    else:
        beta = np.linalg.lstsq(problem.transform, np.array(coefficients, dtype=float))[0]
        solution = pirls(problem, no_sp, beta, stop)
    return solution if shape is None else with_likeliest_theta(solution, shape, stop)


def _check_zeros(distribution: Distribution, response: Response) -> None:
    if distribution.power >= 2 and not response.y.all():
        raise InputError(
            "engine=python lacks zeros under a variance of mu^2 or more. Use family=tweedie with "
            "a power below 2, or engine=r."
        )


def _invalid_means(formula: Formula, distribution: Distribution) -> FitError:
    allowed = "between 0 and 1" if distribution.is_binomial else "above 0"
    safe_link = "logit" if distribution.is_binomial else "log"
    return FitError(
        f"The {links.label(distribution.link)} link leads to means that are not {allowed}, which "
        f"the {distribution.family} family cannot fit: {formula.text}\n"
        f"Use link={safe_link}, or drop terms."
    )


def _verify(scorer: Additive, design: Design, solved: Solved) -> None:
    """The fit is made on well-conditioned columns; the scorer's own may cancel its digits away."""
    sample = slice(None, None, design.rows.size // _VERIFIED_ROWS + 1)
    likelihood = solved.means.likelihood
    fitted = solved.means.eta[sample]
    scored = without_offsets(scorer).predictors(design.rows.take(sample), [{}])[0]
    gap = np.abs(scored + likelihood.offset[sample] - fitted).max()
    if likelihood.link_power:
        gap /= np.abs(fitted).max() or 1
    if np.isnan(gap) or gap >= _TOLERANCE:
        raise FitError(
            f"The saved form of this model would miss its fitted rates by {gap:.1e}, so it is "
            "refused. Centre features with very large values, or use poly() without raw=TRUE."
        )
