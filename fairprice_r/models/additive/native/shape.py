"""Estimating the negative binomial's theta or the Tweedie power.

A shape is all but orthogonal to the coefficients, so it can be improved at fixed means, in turn
with them. It is searched for on a scale t on which the likelihood is smooth up to both ends. For
the Tweedie t is the power. For the negative binomial it is log(1 / theta + 1 / m), where m is a
typical count, so that the Poisson lies at a finite t. Derivatives in t are central differences.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from fairprice_r.errors import InputError
from fairprice_r.models.additive.native.cholesky import NotConverged
from fairprice_r.models.additive.native.criterion import Approximation, Scored
from fairprice_r.models.additive.native.likelihood import Means
from fairprice_r.models.additive.native.pirls import Solution, Stop, pirls
from fairprice_r.models.additive.native.saturated import Saturated
from fairprice_r.models.additive.native.scalar import Parabola, minimise_scalar
from fairprice_r.models.additive.native.settings import Settings
from fairprice_r.models.families import Distribution, Response

_THETA_RANGE = (1e-6, 1e10)
_POWER_RANGE = (1.01, 1.99)
_DIFFERENCE = 1e-4
# Theta's maximum likelihood estimate is found when a turn moves t by less than this.
_TOLERANCE = 1e-8

# From a distribution, D + beta' S beta and a scale to start at: the best scale, and a score.
Profile: TypeAlias = Callable[[Distribution, float, float | None], tuple[float, float]]


class _Stencil(NamedTuple):
    """Three fits at the same means, with shapes a little apart."""

    score: Parabola
    log_scale_slope: float
    scale: float
    below: Means
    above: Means


@dataclass(frozen=True)
class Shape:
    """A shape that is to be estimated."""

    first: float
    limits: tuple[float, float]
    typical_count: float | None
    """None for the Tweedie."""

    @classmethod
    def of(cls, distribution: Distribution, response: Response, settings: Settings) -> Self:
        if distribution.family == "negative_binomial":
            totals = response.weights * response.y
            typical_count = totals @ response.y / totals.sum() if totals.any() else 1.0
            first = float(np.clip(settings.first_shape or 1.0, *_THETA_RANGE))
            return cls(first, _THETA_RANGE, typical_count)
        least, greatest = settings.power_range or _POWER_RANGE
        if greatest - least < 2 * _DIFFERENCE:
            raise InputError(
                f"`power_range` must rise from the least power to the greatest, unlike {least:g} "
                f"to {greatest:g}. Widen it, or give `power`."
            )
        first = settings.first_shape or (least + greatest) / 2
        if not least <= first <= greatest:
            raise InputError(
                f"`init_power` must lie from {least:g} to {greatest:g}, not at {first:g}. Change "
                "it, or `power_range`."
            )
        return cls(first, (least, greatest), None)

    def position(self, shape: float | None) -> float:
        """t."""
        assert shape is not None
        if self.typical_count is None:
            return shape
        return float(np.log(1 / shape + 1 / self.typical_count))

    def at(self, t: float) -> float:
        """The shape."""
        if self.typical_count is None:
            return float(np.clip(t, *self.limits))
        inverse = np.expm1(t + np.log(self.typical_count)) / self.typical_count
        return float(1 / np.clip(inverse, 1 / self.limits[1], 1 / self.limits[0]))

    @property
    def bounds(self) -> tuple[float, float]:
        """Of t."""
        least, greatest = sorted(self.position(limit) for limit in self.limits)
        return least, greatest

    @property
    def longest_step(self) -> float:
        return 0.15 if self.typical_count is None else 1.5

    def likeliest(self, solution: Solution, profile: Profile) -> float:
        """The best shape at this fit's means."""
        scale = None

        def parabola(t: float) -> Parabola:
            nonlocal scale
            stencil = self._stencil(solution, t, profile, scale)
            scale = stencil.scale
            return stencil.score

        start = self.position(solution.means.likelihood.distribution.shape)
        return self.at(minimise_scalar(parabola, start, self.bounds, self.longest_step)[0])

    def slope(self, centre: Scored, approximation: Approximation, profile: Profile) -> "ShapeSlope":
        """The score as t moves. Its slope is exact, but its curvature is that at fixed means."""
        solution = centre.solution
        t = self.position(solution.means.likelihood.distribution.shape)
        score, log_scale_slope, _, below, above = self._stencil(solution, t, profile, centre.scale)
        of_residuals = (above.score_residuals - below.score_residuals) / (2 * _DIFFERENCE)
        of_weights = (above.newton_weights - below.newton_weights) / (2 * _DIFFERENCE)
        assert approximation.log_determinant_slope
        slope = score.slope + approximation.log_determinant_slope(of_residuals, of_weights) / 2
        in_log_sp = approximation.evaluate(solution.log_sp).derivatives().gradient
        slope += log_scale_slope * in_log_sp.sum()
        return ShapeSlope(self, t, Parabola(centre.score, slope, score.curvature), log_scale_slope)

    def _stencil(
        self, solution: Solution, t: float, profile: Profile, scale: float | None
    ) -> _Stencil:
        least, greatest = self.bounds
        middle = float(np.clip(t, least + _DIFFERENCE, greatest - _DIFFERENCE))
        fits, scales, scores = [], [], []
        for side in (-1, 0, 1):
            likelihood = solution.means.likelihood.with_shape(self.at(middle + side * _DIFFERENCE))
            fits.append(likelihood.at(solution.means.eta))
            misfit = max(fits[-1].deviance + solution.roughness, np.finfo(float).tiny ** 0.5)
            scale, score = profile(likelihood.distribution, misfit, scale)
            scales.append(scale)
            scores.append(score)
        at_middle = Parabola(
            value=scores[1],
            slope=(scores[2] - scores[0]) / (2 * _DIFFERENCE),
            curvature=(scores[2] - 2 * scores[1] + scores[0]) / _DIFFERENCE**2,
        )
        score_at_t = Parabola(
            value=at_middle.value + at_middle.change(t - middle),
            slope=at_middle.slope + at_middle.curvature * (t - middle),
            curvature=at_middle.curvature,
        )
        log_scale_slope = np.log(scales[2] / scales[0]) / (2 * _DIFFERENCE)
        return _Stencil(score_at_t, log_scale_slope, scales[1], below=fits[0], above=fits[2])


@dataclass(frozen=True)
class ShapeSlope:
    """The score as t moves. What smooths a fit is lambda / phi, so rho moves with log phi."""

    shape: Shape
    t: float
    score: Parabola
    log_scale_slope: float

    def step(self, share: float) -> tuple[float, float, float, float]:
        """Newton's step, up to this share of the longest.

        Returns:
            The new shape, the shift in every free rho, the gain promised, and the share taken.
        """
        shape = self.shape
        longest = share * shape.longest_step
        least, greatest = shape.bounds
        step = self.score.step(max(least - self.t, -longest), min(greatest - self.t, longest))
        shift = self.log_scale_slope * step
        return (
            shape.at(self.t + step),
            shift,
            -self.score.change(step),
            abs(step) / shape.longest_step,
        )


def with_likeliest_theta(solution: Solution, shape: Shape, stop: Stop) -> Solution:
    """The maximum likelihood fit, by turns of theta and the coefficients, as in `MASS::glm.nb`."""
    problem = solution.problem
    saturated = Saturated(problem.likelihood.response)

    def profile(distribution: Distribution, deviance: float, _: object) -> tuple[float, float]:
        return 1.0, deviance / 2 - saturated(distribution, 0).value

    previous_move = np.inf
    for _ in range(stop.max_iterations):
        before = shape.position(solution.means.likelihood.distribution.shape)
        theta = shape.likeliest(solution, profile)
        problem = replace(problem, likelihood=problem.likelihood.with_shape(theta))
        solution = pirls(problem, solution.log_sp, solution.beta, stop)
        move = abs(shape.position(theta) - before)
        # Where the likelihood is very flat, its rounding keeps t from settling.
        if move < _TOLERANCE or previous_move <= move < _DIFFERENCE / 10:
            if shape.position(theta) - shape.bounds[0] < _TOLERANCE:
                raise InputError(
                    "The counts vary no more than Poisson counts do, so theta has no finite "
                    "estimate. Use family=poisson."
                )
            return solution
        previous_move = move
    raise NotConverged
