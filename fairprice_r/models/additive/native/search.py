"""The search for the smoothing parameters, and the family's shape, with the least score.

An exact score costs a fit, but a criterion's approximation around a fit reads no rows. So the
approximation is minimised, the fit is made there, and so on until nothing more is promised. Since
it has the exact gradient, this ends at a minimum of the exact score. Where it misleads, it is next
minimised within a smaller region (Nocedal and Wright 2006, chapter 4).

The score has several local minima, often near-equal. The others are located on the approximation,
from many starts, and those that could be the best are followed in the same way.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fairprice_r.models.additive.native.cholesky import NotConverged
from fairprice_r.models.additive.native.criterion import Approximation, Criterion, Scored
from fairprice_r.models.additive.native.marginal import MarginalLikelihood
from fairprice_r.models.additive.native.newton import ActiveRange, minimise
from fairprice_r.models.additive.native.pirls import Solution, Stop, pirls
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.models.additive.native.quadratic import QuadraticModel
from fairprice_r.models.additive.native.shape import Shape, ShapeSlope
from fairprice_r.models.additive.native.starts import first_fit
from fairprice_r.record import Floats

# A descent ends when the next step promises less than this share of the score's size.
_TOLERANCE = 1e-10
_MOST_STEPS = 300
# The region shrinks after a step that keeps less than this share of its promise, and by as much.
_POOR_SHARE = 0.25
# PIRLS's last step: for a fit that only shows the way, and for one whose score is compared. The
# score is a mean over the rows, so with more of them the degrees of freedom need fewer digits.
_ROUGH_STEP = 0.1
_STEP_PER_ROW = 2e-11
_LONGEST_LAST_STEP = 1e-5

# Starts, as shares of each penalty's active range.
_MIDDLE = 0.5
_SHARES_TRIED_ALONE = (0.1, 0.5, 1.0)
_FEWEST_RANDOM_STARTS = 4
_RANDOM_STARTS_PER_PENALTY = 2
_MOST_RANDOM_STARTS = 20
# How much worse than the best a minimum may look and still be tried, in degrees of freedom.
_EDF_MARGIN = 0.5
# Two minima are the same unless they differ by more than this in some smooth's degrees of freedom.
_DISTINCT_EDF = 0.1
# Other minima are located to this share of what a degree of freedom costs.
_LOCATING_TOLERANCE = 1e-4
_MOST_CANDIDATES = 6
# A descent is given up if this many times the promised gain would not make it the best.
_OPTIMISM = 10


def search(problem: Problem, criterion: Criterion, shape: Shape | None, stop: Stop) -> Scored:
    """The fit with the least score that can be found. `shape` is given if it is to be estimated."""
    if len(problem.free_penalties) == 0 and shape is None:
        return criterion.score(first_fit(problem, np.empty(0), stop))
    return _Search(problem, criterion, shape, stop).run()


class _Search:
    def __init__(
        self, problem: Problem, criterion: Criterion, shape: Shape | None, stop: Stop
    ) -> None:
        self.problem = problem
        self.criterion = criterion
        self.shape = shape
        self.active = ActiveRange.of(problem)
        self.bounds = self.active.bounds
        # Scores are compared to more digits than a user's tolerance would leave them.
        self.final_stop = replace(stop, tolerance=0)
        last_step = np.clip(_STEP_PER_ROW * problem.matrix.rows, stop.last_step, _LONGEST_LAST_STEP)
        self.stop = replace(self.final_stop, last_step=last_step)

    def run(self) -> Scored:
        best = self._descend(self._start())
        tried = [best.solution.log_sp]
        centre = None
        while best is not centre and best.approximation and len(self.problem.free_penalties):
            centre, approximation = best, best.approximation
            for log_sp in self._candidates(centre, approximation, tried):
                tried.append(log_sp)
                with suppress(NotConverged):
                    start = self._fit(approximation.model, log_sp, centre)
                    minimum = self._descend(start, to_beat=best.score)
                    tried.append(minimum.solution.log_sp)
                    if minimum.score < best.score - _tolerance(approximation):
                        best = minimum
        if self.stop == self.final_stop:
            return best
        solution = best.solution
        solution = pirls(solution.problem, solution.log_sp, solution.beta, self.final_stop)
        return replace(self.criterion.score(solution, best), approximation=best.approximation)

    def _start(self) -> Scored:
        """A fit with middling smoothness shows the way, so it need not be exact."""
        rough = replace(self.stop, last_step=_ROUGH_STEP)
        with suppress(NotConverged):
            first = self._with_shape(first_fit(self.problem, self.active.at(_MIDDLE), rough), rough)
            solution = first.solution
            if first.score < np.inf and not solution.is_exact:
                approximation = self.criterion.approximate(first)
                log_sp = minimise(
                    approximation.evaluate, solution.log_sp, self.bounds, _tolerance(approximation)
                ).log_sp
                for proposal in (log_sp, solution.log_sp):
                    with suppress(NotConverged):
                        fit = self._fit(approximation.model, proposal, first)
                        if fit.score < first.score + approximation.per_edf:
                            return fit
        # Curves may need more degrees of freedom than the rows have, or lead to invalid means.
        straight = first_fit(self.problem, self.bounds.greatest, self.stop)
        return self._with_shape(straight, self.stop)

    def _with_shape(self, solution: Solution, stop: Stop) -> Scored:
        """The fit again, with the shape that suits its means, and with as much smoothing."""
        has_no_scale = (
            solution.is_exact and not self.problem.likelihood.distribution.has_known_scale
        )
        if self.shape is None or has_no_scale:
            return self.criterion.score(solution)
        assert isinstance(self.criterion, MarginalLikelihood)
        likelihood = solution.problem.likelihood.with_shape(
            self.shape.likeliest(solution, self.criterion.profile)
        )
        # The weights change with the shape, and with them the range in which penalties matter.
        weights = likelihood.at(solution.means.eta).fisher_weights
        shift = np.log(weights.sum() / solution.means.fisher_weights.sum())
        self.active = ActiveRange(self.active.low + shift, self.active.high + shift)
        self.bounds = self.active.bounds
        problem = replace(self.problem, likelihood=likelihood)
        return self.criterion.score(pirls(problem, solution.log_sp + shift, solution.beta, stop))

    def _fit(
        self,
        model: QuadraticModel,
        log_sp: Floats,
        near: Scored,
        shape: float | None = None,
        shift: float = 0.0,
    ) -> Scored:
        """The exact fit at `log_sp`, or with another `shape` at `log_sp` plus `shift`."""
        problem = model.centre.problem
        if shape is not None:
            problem = replace(problem, likelihood=problem.likelihood.with_shape(shape))
        shifted = self.bounds.clip(log_sp + shift)
        try:
            solution = pirls(problem, shifted, model.beta(log_sp), self.stop)
        except NotConverged:
            solution = pirls(problem, shifted, model.centre.beta, self.stop)
        return self.criterion.score(solution, near)

    def _descend(self, fit: Scored, to_beat: float = np.inf) -> Scored:
        """The local minimum downhill from `fit`. It is given up if `to_beat` is out of reach."""
        if fit.score == np.inf or fit.solution.is_exact:
            return fit
        radius = np.inf
        centre = None
        for _ in range(_MOST_STEPS):
            if fit is not centre:
                centre = fit
                approximation = self.criterion.approximate(centre)
                in_shape = self._shape_slope(centre, approximation)
                tolerance = _tolerance(approximation)
                log_sp = centre.solution.log_sp
            region = self.bounds.around(log_sp, radius)
            proposal = minimise(approximation.evaluate, log_sp, region, tolerance / 10)
            promised = approximation.evaluate(log_sp).score - proposal.score
            length = np.abs(proposal.log_sp - log_sp).max(initial=0)
            shape, shift = None, 0.0
            if in_shape is not None:
                shape, shift, gain, shape_length = in_shape.step(min(radius, 1))
                promised += gain
                length = max(length, shape_length)
            is_hopeless = radius == np.inf and centre.score - _OPTIMISM * promised > to_beat
            if not promised > tolerance or is_hopeless:
                return replace(centre, approximation=approximation)

            gained = 0.0
            with suppress(NotConverged):
                trial = self._fit(approximation.model, proposal.log_sp, centre, shape, shift)
                gained = centre.score - trial.score
                if gained > 0:
                    fit = trial
            radius = 2 * radius if gained > _POOR_SHARE * promised else _POOR_SHARE * length
        raise NotConverged

    def _shape_slope(self, centre: Scored, approximation: Approximation) -> ShapeSlope | None:
        if self.shape is None:
            return None
        assert isinstance(self.criterion, MarginalLikelihood)
        return self.shape.slope(centre, approximation, self.criterion.profile)

    def _candidates(
        self, centre: Scored, approximation: Approximation, tried: list[Floats]
    ) -> list[Floats]:
        """The approximation's minima that are new, and good enough to be worth exact fits."""
        model = approximation.model
        tolerance = max(_LOCATING_TOLERANCE * approximation.per_edf, _tolerance(approximation))
        minima = []
        for start in _starts(centre.solution.log_sp, self.active):
            with suppress(NotConverged):
                minima.append(minimise(approximation.evaluate, start, self.bounds, tolerance))

        limit = centre.score + _EDF_MARGIN * approximation.per_edf
        seen = []
        for log_sp in tried:
            with suppress(NotConverged):
                seen.append(model.edf_removed(log_sp))
        candidates = []
        for minimum in sorted(minima, key=lambda point: point.score):
            edf_removed = model.edf_removed(minimum.log_sp)
            is_new = all(np.abs(edf_removed - other).max() > _DISTINCT_EDF for other in seen)
            if is_new and minimum.score < limit:
                seen.append(edf_removed)
                candidates.append(minimum.log_sp)
        return candidates[:_MOST_CANDIDATES]


def _tolerance(approximation: Approximation) -> float:
    return _TOLERANCE * approximation.size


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
