"""Newton's method for the log smoothing parameters rho, from one start to one local minimum.

As in mgcv, the Hessian is made positive definite, steps are capped, and a step that does not lower
the score is shortened (Wood 2017, chapter 6).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, Self, TypeAlias, TypeVar

import numpy as np

from fairprice_r.models.additive.native.criterion import Derivatives
from fairprice_r.models.additive.native.pirls import NotConverged
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.record import Floats

T = TypeVar("T")

_MOST_STEPS = 200
_LONGEST_STEP = 4.0
_STEP_DIVISOR = 3
# A descent ends when the next step promises less than this share of the score.
_TOLERANCE = 1e-10

# In rho: how far starts reach beyond a penalty's active range, and how far the search may go.
_STARTS_BELOW = 4
_STARTS_ABOVE = 2
_LIMIT_BELOW_LOW = 20
_LIMIT_BELOW_HIGH = 27
_LIMIT_ABOVE_HIGH = 22


@dataclass(frozen=True)
class Point(Generic[T]):
    """The score at one rho, and the fit that gave it."""

    log_sp: Floats
    objective: float
    derivatives: Callable[[], Derivatives]
    """A function, because they are costly and a rejected step never needs them."""
    fit: T


# The score at a rho, given a point nearby from which a fit can start.
Evaluate: TypeAlias = Callable[[Floats, Point[T]], Point[T]]


@dataclass(frozen=True)
class ActiveRange:
    """Where each rho matters. Beyond it, the score flattens out.

    At `low` a penalty halves its roughest component, and at `high` its smoothest.
    """

    low: Floats
    high: Floats

    @classmethod
    def of(cls, problem: Problem) -> Self:
        # Columns have length 1, so a coefficient is halved where lambda times its penalty is 1.
        halving = [-np.log(penalty[penalty > 0]) for penalty in problem.free_penalties]
        return cls(
            low=np.array([log_sp.min() for log_sp in halving]),
            high=np.array([log_sp.max() for log_sp in halving]),
        )

    def at(self, share: Floats | float) -> Floats:
        """A start, from almost no smoothing at a `share` of 0 to almost straight lines at 1."""
        width = self.high - self.low + (_STARTS_BELOW + _STARTS_ABOVE)
        return (self.low - _STARTS_BELOW) + share * width

    def clip(self, log_sp: Floats) -> Floats:
        """Hold rho to bounds that stand for no smoothing and for infinite smoothing."""
        least = np.maximum(self.low - _LIMIT_BELOW_LOW, self.high - _LIMIT_BELOW_HIGH)
        return np.clip(log_sp, least, self.high + _LIMIT_ABOVE_HIGH)


def minimise(evaluate: Evaluate[T], point: Point[T], active: ActiveRange) -> Point[T]:
    """The local minimum that lies downhill from `point`."""
    for _ in range(_MOST_STEPS):
        # Far from its centre, the quadratic model's deviance can fall below zero.
        if not np.isfinite(point.objective) or point.objective <= 0:
            return point
        derivatives = point.derivatives()
        step = _newton_step(point, derivatives, active)
        lower = _backtrack(evaluate, point, derivatives.gradient, step, active)
        if lower is None:
            return point
        point = lower
    raise NotConverged


def _newton_step(point: Point[T], derivatives: Derivatives, active: ActiveRange) -> Floats:
    """Minus the inverse Hessian times the gradient, in the rho that no bound holds back.

    Each eigenvalue of the Hessian is replaced by its absolute value, so that the step goes
    downhill, and raised where the step along its eigenvector would be too long.
    """
    gradient, hessian = derivatives
    can_move = active.clip(point.log_sp - np.sign(gradient)) != point.log_sp
    eigenvalues, eigenvectors = np.linalg.eigh(hessian[np.ix_(can_move, can_move)])
    descent = -gradient[can_move] @ eigenvectors
    # The second term keeps 0 / 0 out of a direction in which the score is flat.
    least_curvature = np.abs(descent) / _LONGEST_STEP + _TOLERANCE * point.objective / 100
    curvature = np.maximum(np.abs(eigenvalues), least_curvature)
    step = np.zeros_like(gradient)
    step[can_move] = eigenvectors @ (descent / curvature)
    return step


def _backtrack(
    evaluate: Evaluate[T], point: Point[T], gradient: Floats, step: Floats, active: ActiveRange
) -> Point[T] | None:
    """Shorten the step until the score falls. None once it promises too little to try."""
    while -gradient @ step > _TOLERANCE * point.objective:
        with suppress(NotConverged):
            trial = evaluate(active.clip(point.log_sp + step), point)
            if trial.objective < point.objective:
                return trial
        step = step / _STEP_DIVISOR
    return None
