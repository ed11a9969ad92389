"""The search for the smoothing parameters with the least score.

The score has several local minima, often near-equal, and each exact value costs a fit. So the
minima are first located on a quadratic model of the deviance, which reads no rows, from many
starts. Those that could be the best are then followed on the exact score.
"""

from contextlib import suppress

import numpy as np

from fairprice_r.models.additive.native.criterion import Criterion
from fairprice_r.models.additive.native.derivatives import score_derivatives
from fairprice_r.models.additive.native.newton import ActiveRange, Point, minimise
from fairprice_r.models.additive.native.pirls import NotConverged, Solution, pirls
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.models.additive.native.quadratic import QuadraticModel
from fairprice_r.record import Floats

# Starts, as shares of each penalty's active range.
_MIDDLE = 0.5
_STRAIGHT_LINES = 2.0
_SHARES_TRIED_ALONE = (0.1, 0.5, 1.0)
_FEWEST_RANDOM_STARTS = 4
_RANDOM_STARTS_PER_PENALTY = 2
_MOST_RANDOM_STARTS = 20
# How much worse than the best a minimum may look and still be tried, in degrees of freedom.
_EDF_MARGIN = 0.5
# Two minima are the same unless they differ by more than this in some smooth's degrees of freedom.
_DISTINCT_EDF = 0.1
_MOST_CANDIDATES = 6
# A round that lowers the score by more than this share is followed by another.
_LEAST_IMPROVEMENT = 1e-8


def search(problem: Problem, criterion: Criterion, max_iterations: int) -> Solution:
    """The fit with the least score that can be found."""
    active = ActiveRange.of(problem)

    def fit_from(beta: Floats, log_sp: Floats) -> Point[Solution]:
        solution = pirls(problem, log_sp, beta, max_iterations)
        return Point(
            log_sp=log_sp,
            objective=criterion.objective(solution.deviance, solution.edf),
            derivatives=lambda: score_derivatives(criterion, solution),
            fit=solution,
        )

    def exact(log_sp: Floats, near: Point[Solution]) -> Point[Solution]:
        return fit_from(near.fit.beta, log_sp)

    best = fit_from(problem.start, active.at(_MIDDLE))
    if len(problem.free_penalties) == 0:
        return best.fit
    if best.objective == np.inf:
        # There are too few rows for so many degrees of freedom.
        best = exact(active.at(_STRAIGHT_LINES), best)

    # One round of performance iteration saves most of the exact steps to the first minimum.
    model = QuadraticModel(best.fit, criterion)
    with suppress(NotConverged):
        proposal = minimise(model.evaluate, model.evaluate(best.log_sp), active)
        best = _better(best, exact(proposal.log_sp, best))
    best = minimise(exact, best, active)

    tried = [best.log_sp]
    improved = True
    while improved:
        centre = best
        for log_sp in _candidates(QuadraticModel(centre.fit, criterion), active, tried):
            tried.append(log_sp)
            with suppress(NotConverged):
                minimum = minimise(exact, exact(log_sp, centre), active)
                tried.append(minimum.log_sp)
                best = _better(best, minimum)
        improved = best.objective < centre.objective * (1 - _LEAST_IMPROVEMENT)
    return best.fit


def _better(best: Point[Solution], challenger: Point[Solution]) -> Point[Solution]:
    return challenger if challenger.objective < best.objective else best


def _candidates(model: QuadraticModel, active: ActiveRange, tried: list[Floats]) -> list[Floats]:
    """The model's minima that are new, and near enough to the best to be worth exact fits."""
    minima = []
    for start in _starts(model.centre.log_sp, active):
        with suppress(NotConverged):
            minima.append(minimise(model.evaluate, model.evaluate(start), active))

    limit = model.criterion.objective(model.centre.deviance, model.centre.edf + _EDF_MARGIN)
    seen = [model.edf_removed(log_sp) for log_sp in tried]
    candidates = []
    for minimum in sorted(minima, key=lambda point: point.objective):
        edf_removed = model.edf_removed(minimum.log_sp)
        is_new = all(np.abs(edf_removed - other).max() > _DISTINCT_EDF for other in seen)
        if is_new and minimum.objective < limit:
            seen.append(edf_removed)
            candidates.append(minimum.log_sp)
    return candidates[:_MOST_CANDIDATES]


def _starts(centre: Floats, active: ActiveRange) -> list[Floats]:
    """Random starts, and starts that move one of the centre's smoothing parameters at a time."""
    count = len(centre)
    wanted = _FEWEST_RANDOM_STARTS + _RANDOM_STARTS_PER_PENALTY * count
    # The seed is fixed, because a fit must be repeatable.
    shares = np.random.default_rng(0).random((min(wanted, _MOST_RANDOM_STARTS), count))
    starts = list(active.at(shares))
    for j in range(count):
        for share in _SHARES_TRIED_ALONE:
            start = centre.copy()
            start[j] = active.at(share)[j]
            starts.append(start)
    return starts
