"""Newton's method for the log smoothing parameters rho, from one start to one local minimum.

As in mgcv, the Hessian is made positive definite, steps are capped, and a step that does not lower
the score is shortened (Wood 2017, chapter 6).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from fairprice_r.models.additive.native.cholesky import NotConverged
from fairprice_r.models.additive.native.derivatives import Derivatives
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.record import Floats

_MOST_STEPS = 200
_LONGEST_STEP = 4.0
_STEP_DIVISOR = 3

# In rho: how far starts reach beyond a penalty's active range, and how far the search may go.
_STARTS_BELOW = 4
_STARTS_ABOVE = 2
_LIMIT_BELOW_LOW = 20
_LIMIT_BELOW_HIGH = 27
_LIMIT_ABOVE_HIGH = 15


@dataclass(frozen=True)
class Point:
    """The score at one rho."""

    log_sp: Floats
    score: float
    derivatives: Callable[[], Derivatives]
    """A function, because they are costly and a rejected step never needs them."""


@dataclass(frozen=True)
class Bounds:
    least: Floats
    greatest: Floats

    def clip(self, log_sp: Floats) -> Floats:
        return np.minimum(np.maximum(log_sp, self.least), self.greatest)

    def around(self, centre: Floats, radius: float) -> "Bounds":
        return Bounds(self.clip(centre - radius), self.clip(centre + radius))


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

    @property
    def bounds(self) -> Bounds:
        """Those that stand for no smoothing and for infinite smoothing."""
        least = np.maximum(self.low - _LIMIT_BELOW_LOW, self.high - _LIMIT_BELOW_HIGH)
        return Bounds(np.minimum(least, self.low - _STARTS_BELOW), self.high + _LIMIT_ABOVE_HIGH)


def minimise(
    evaluate: Callable[[Floats], Point], start: Floats, bounds: Bounds, tolerance: float
) -> Point:
    """The local minimum downhill from `start`, where no step promises more than `tolerance`."""
    point = evaluate(start)
    for _ in range(_MOST_STEPS):
        if not np.isfinite(point.score):
            break
        derivatives = point.derivatives()
        step = _newton_step(point.log_sp, derivatives, bounds, tolerance)
        while -derivatives.gradient @ step > tolerance:
            with suppress(NotConverged):
                trial = evaluate(bounds.clip(point.log_sp + step))
                if trial.score < point.score:
                    point = trial
                    break
            step = step / _STEP_DIVISOR
        else:
            break
    return point


def _newton_step(
    log_sp: Floats, derivatives: Derivatives, bounds: Bounds, tolerance: float
) -> Floats:
    """Minus the inverse Hessian times the gradient, in the rho that no bound holds back.

    Each eigenvalue of the Hessian is replaced by its absolute value, so that the step goes
    downhill, and raised where the step along its eigenvector would be too long.
    """
    gradient = derivatives.gradient
    can_move = np.where(gradient > 0, log_sp > bounds.least, log_sp < bounds.greatest)
    eigenvalues, eigenvectors = np.linalg.eigh(derivatives.hessian[can_move][:, can_move])
    descent = -gradient[can_move] @ eigenvectors
    # The second term keeps 0 / 0 out of a direction in which the score is flat.
    least_curvature = np.abs(descent) / _LONGEST_STEP + tolerance / 100
    curvature = np.maximum(np.abs(eigenvalues), least_curvature)
    step = np.zeros_like(gradient)
    step[can_move] = eigenvectors @ (descent / curvature)
    return step
