"""The first fit of a model, which has no earlier one to start from."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fairprice_r.models.additive.native.cholesky import Cholesky, NotConverged
from fairprice_r.models.additive.native.pirls import InvalidMeans, Solution, Stop, pirls
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.models.additive.native.thinning import thinned_start
from fairprice_r.record import Floats
from fairprice_r.scoring import links

# A later start must lower the penalised deviance by this share to count as another minimum.
_ANOTHER_MINIMUM = 1e-8


def first_fit(problem: Problem, log_sp: Floats, stop: Stop) -> Solution:
    """The fit from that of a sample, or one rate for all, or the observed values, where R starts.

    A deviance that is not convex may have several minima, so then the better of the two is kept.
    """
    with suppress(NotConverged):
        close = thinned_start(problem, log_sp, stop)
        if close is not None:
            return pirls(problem, log_sp, close, stop)
    starts: list[Callable[[], Floats]] = [
        lambda: problem.start,
        lambda: _observed_start(problem, log_sp),
    ]
    best: Solution | None = None
    failures = []
    for start in starts:
        try:
            solution = pirls(problem, log_sp, start(), stop)
        except NotConverged as failure:
            failures.append(failure)
            continue
        if problem.likelihood.is_convex:
            return solution
        if best is None or _misfit(solution) < _misfit(best) * (1 - _ANOTHER_MINIMUM):
            best = solution
    if best is None:
        raise failures[0]
    return best


def _misfit(solution: Solution) -> float:
    return solution.deviance + solution.roughness


def _observed_start(problem: Problem, log_sp: Floats) -> Floats:
    """One weighted regression of the pseudodata, at means that lie close to y."""
    likelihood = problem.likelihood
    y = likelihood.y
    if likelihood.distribution.is_binomial:
        mu = (likelihood.weights * y + 0.5) / (likelihood.weights + 1)
    elif likelihood.distribution.power == 0 and likelihood.link_power in (1, -1):
        mu = np.where(y == 0, np.abs(y).mean() / 10, y)
    else:
        mu = np.where(y > 0, y, np.abs(y).mean() / 10)
    means = likelihood.at(links.predictor(likelihood.link, mu))
    if means.deviance == np.inf:
        raise InvalidMeans
    weights = means.fisher_weights
    weighted_pseudodata = weights * (means.eta - likelihood.offset) + means.score_residuals
    hessian = Cholesky(problem.matrix.gram(weights), problem.penalty(log_sp))
    return hessian.solve(problem.matrix.transpose_times(weighted_pseudodata))
