"""Newton's method in one unknown: a scale, a shape, or the intercept of a null model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fairprice_r.models.additive.native.cholesky import NotConverged

_MOST_STEPS = 200
# After a step so short, the error is near its square.
_SHORT_STEP = 1e-5


class Parabola(NamedTuple):
    """A function near one point."""

    value: float
    slope: float
    curvature: float

    def step(self, least: float, greatest: float) -> float:
        """Newton's step, between these limits. Where the function is not convex, to a limit."""
        if self.curvature > 0:
            return float(np.clip(-self.slope / self.curvature, least, greatest))
        return least if self.slope > 0 else greatest

    def change(self, step: float) -> float:
        return step * (self.slope + step * max(self.curvature, 0) / 2)


def minimise_scalar(
    parabola: Callable[[float], Parabola],
    x: float,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    longest_step: float = 2.0,
) -> tuple[float, float]:
    """The local minimum downhill from `x`, and the value there. Outside its domain that is inf."""
    here = parabola(x)
    for _ in range(_MOST_STEPS):
        step = here.step(max(bounds[0] - x, -longest_step), min(bounds[1] - x, longest_step))
        if not np.isfinite(step):
            break
        while abs(step) > _SHORT_STEP:
            there = parabola(x + step)
            # A slope that has all but vanished shows progress where rounding hides it in the value.
            is_flat = step * there.slope <= 0 and abs(there.slope) < abs(here.slope) / 10
            if there.value < here.value or (is_flat and abs(step) < longest_step / 100):
                break
            step /= 2
        else:
            return x + step, here.value + here.change(step)
        x += step
        here = there
    raise NotConverged
