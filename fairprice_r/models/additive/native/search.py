"""The search for smoothing parameters.

The score has several optima, often near-equal, and each exact value costs a fit. So the optima are
first located on a quadratic model of the deviance, which reads no rows, from many starts. Those
that could be the best are then followed on the exact score.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from fairprice_r.models.additive.native.criterion import (
    Criterion,
    Path,
    Slopes,
    edf_slopes,
    exact_slopes,
)
from fairprice_r.models.additive.native.irls import NotConverged, Solution, invert, solve
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.record import Floats

T = TypeVar("T")

_MOST_STEPS = 200
_LONGEST_STEP = 4.0
# A descent ends when the next step promises less than this share of the score.
_TOLERANCE = 1e-10
# How much worse than the best an optimum may look and still be tried, in degrees of freedom.
_MARGIN = 0.5
_MOST_TRIED = 6


@dataclass(frozen=True)
class Point(Generic[T]):
    log_sp: Floats
    value: float
    slopes: Callable[[], Slopes]
    fit: T


@dataclass(frozen=True)
class Range:
    """Each penalty acts from `low` to `high`. Beyond, the score flattens out."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Range":
        # Columns have length 1, so a penalty of 1 halves a coefficient.
        logs = [-np.log(line[line > 0]) for line in problem.free]
        return cls(np.array([x.min() for x in logs]), np.array([x.max() for x in logs]))

    def at(self, share: Floats | float) -> Floats:
        return (self.low - 4) + share * (self.high - self.low + 6)

    def clip(self, log_sp: Floats) -> Floats:
        return np.clip(log_sp, np.maximum(self.low - 20, self.high - 27), self.high + 22)


def search(problem: Problem, criterion: Criterion, max_iterations: int) -> Solution:
    """The fit with the least score that can be found."""
    span = Range.of(problem)

    def point(solution: Solution) -> Point[Solution]:
        value = criterion.value(solution.deviance, solution.edf)
        return Point(solution.log_sp, value, lambda: exact_slopes(criterion, solution), solution)

    def exact(log_sp: Floats, near: Point[Solution]) -> Point[Solution]:
        return point(solve(problem, log_sp, near.fit.beta, max_iterations))

    best = point(solve(problem, span.at(0.5), problem.start, max_iterations))
    if not len(problem.free):
        return best.fit
    if best.value == np.inf:
        best = exact(span.at(2.0), best)
    first = _Quadratic(best.fit, criterion)
    with suppress(NotConverged):
        ahead = exact(_descend(first, first(best.log_sp), span).log_sp, best)
        best = min(best, ahead, key=lambda point: point.value)
    best = _descend(exact, best, span)
    tried = [best.log_sp]
    while True:
        centre = best
        for log_sp in _promising(_Quadratic(centre.fit, criterion), span, tried):
            tried.append(log_sp)
            with suppress(NotConverged):
                found = _descend(exact, exact(log_sp, centre), span)
                tried.append(found.log_sp)
                best = min(best, found, key=lambda point: point.value)
        if not best.value < centre.value * (1 - 1e-8):
            return best.fit


def _descend(
    evaluate: Callable[[Floats, Point[T]], Point[T]], point: Point[T], span: Range
) -> Point[T]:
    """Newton's method, kept downhill and within the range."""
    for _ in range(_MOST_STEPS):
        # Far from its centre, the quadratic model's deviance can fall below zero.
        if not 0 < point.value < np.inf:
            return point
        gradient, hessian = point.slopes()
        pushed = point.log_sp - np.sign(gradient)
        moving = span.clip(pushed) != point.log_sp
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(moving, moving)])
        downhill = -gradient[moving] @ axes
        least = np.abs(downhill) / _LONGEST_STEP + _TOLERANCE * point.value / 100
        step = np.zeros_like(gradient)
        step[moving] = axes @ (downhill / np.maximum(np.abs(curvatures), least))
        while -gradient @ step > _TOLERANCE * point.value:
            try:
                trial = evaluate(span.clip(point.log_sp + step), point)
                if trial.value < point.value:
                    break
            except NotConverged:
                pass
            step /= 3
        else:
            return point
        point = trial
    raise NotConverged


class _Quadratic:
    """The score if the weights stayed those of one fit. Unpenalised columns are profiled out."""

    def __init__(self, fit: Solution, criterion: Criterion) -> None:
        self.fit, self.criterion = fit, criterion
        inside, gram = fit.problem.free.any(axis=0), fit.information
        outside = ~inside
        link = gram[np.ix_(outside, inside)]
        held = fit.penalty[outside]
        inverse = invert(gram[np.ix_(outside, outside)], held)
        self.gram = gram[np.ix_(inside, inside)] - link.T @ inverse @ link
        self.free, self.beta = fit.problem.free[:, inside], fit.beta[inside]
        self.pull = fit.penalty[inside] * self.beta
        self.edf = fit.edf + fit.covariance.diagonal()[inside] @ fit.penalty[inside]
        self.target = self.gram @ self.beta + self.pull

    def __call__(self, log_sp: Floats, near: object = None) -> Point[None]:
        parts = np.exp(log_sp)[:, None] * self.free
        penalty = parts.sum(axis=0)
        p = invert(self.gram, penalty)
        beta = p @ self.target
        shift = beta - self.beta
        deviance = self.fit.deviance + float(shift @ (self.gram @ shift - 2 * self.pull))
        edf = float(self.edf - p.diagonal() @ penalty)

        def slopes() -> Slopes:
            of_deviance = Path(p, beta, parts).deviance(self.gram, -2 * penalty * beta)
            of_edf = edf_slopes(p, (p * penalty) @ p, parts)
            return self.criterion.slopes(deviance, edf, of_deviance, of_edf)

        return Point(log_sp, self.criterion.value(deviance, edf), slopes, None)

    def shrinkage(self, log_sp: Floats) -> Floats:
        """The edf that each penalty takes. Unlike `log_sp`, it is constant on a flat stretch."""
        parts = np.exp(log_sp)[:, None] * self.free
        return parts @ invert(self.gram, parts.sum(axis=0)).diagonal()


def _promising(model: _Quadratic, span: Range, tried: list[Floats]) -> list[Floats]:
    """The model's optima that are new, and near enough to the best to be worth exact fits."""
    here = model.fit.log_sp
    count = len(here)
    # The starts are the same on every run: a fit must be repeatable.
    starts = list(span.at(np.random.default_rng(0).random((4 + 2 * min(count, 8), count))))
    starts += [
        np.where(np.arange(count) == j, span.at(share), here)
        for j in range(count)
        for share in (0.1, 0.5, 1.0)
    ]
    optima = []
    for start in starts:
        with suppress(NotConverged):
            optima.append(_descend(model, model(start), span))
    limit = model.criterion.value(model.fit.deviance, model.fit.edf + _MARGIN)
    seen, chosen = [model.shrinkage(log_sp) for log_sp in tried], []
    for optimum in sorted(optima, key=lambda point: point.value):
        profile = model.shrinkage(optimum.log_sp)
        if optimum.value < limit and all(np.abs(profile - other).max() > 0.1 for other in seen):
            seen.append(profile)
            chosen.append(optimum.log_sp)
    return chosen[:_MOST_TRIED]
