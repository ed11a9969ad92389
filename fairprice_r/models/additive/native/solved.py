"""A fitted model in its terms' own coefficients, with the figures that a summary reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairprice_r.models.additive.native import figures
from fairprice_r.models.additive.native.corrected_edf import corrected_edf
from fairprice_r.models.additive.native.criterion import Scored
from fairprice_r.models.additive.native.likelihood import Means
from fairprice_r.models.additive.native.pirls import Solution
from fairprice_r.models.additive.native.saturated import Saturated
from fairprice_r.models.additive.native.smooths import Curve
from fairprice_r.models.families import Distribution
from fairprice_r.record import Floats


@dataclass(frozen=True)
class Solved:
    curves: Sequence[Curve]
    best: Scored
    means: Means
    """The fit on every row of the design."""
    saturated: Saturated
    intercept: bool
    """Whether the null model has one."""
    as_glm: bool
    """Whether the figures follow R's `glm`, and not mgcv."""
    rows: int
    """Those that count towards the residual degrees of freedom."""
    criterion: str
    given_scale: float | None
    """The user's, or 1 for a family that has no scale."""
    is_extended: bool
    """Whether the family is mgcv's `nb` or `tw`."""
    estimated_shapes: int

    @property
    def solution(self) -> Solution:
        return self.best.solution

    @property
    def score(self) -> float:
        """NaN for a GLM, which has no criterion."""
        return self.best.score

    @property
    def distribution(self) -> Distribution:
        """With its shape, if that was estimated."""
        return self.means.likelihood.distribution

    @property
    def known_scale(self) -> bool:
        return self.given_scale is not None

    @cached_property
    def scale(self) -> float:
        """NaN if the model leaves nothing from which to estimate it."""
        if self.given_scale is not None:
            return self.given_scale
        residual_df = self.rows - self.solution.edf
        if self.as_glm:
            return figures.pearson_scale(self.means, residual_df)
        if self.is_extended and self.best.scale and not self.solution.is_exact:
            return self.best.scale
        return figures.fletcher_scale(self.means, residual_df)

    @cached_property
    def null_deviance(self) -> float:
        likelihood = self.means.likelihood
        return figures.null_deviance(likelihood, intercept=self.intercept, as_glm=self.as_glm)

    @cached_property
    def aic(self) -> float:
        """mgcv's: 2 (edf + the family's parameters - log-likelihood)."""
        if self.solution.is_exact and not self.known_scale:
            return np.nan
        scale = self.best.scale or self.scale
        log_likelihood = figures.log_likelihood(self.means, self.saturated, scale, self.known_scale)
        parameters = self.estimated_shapes + (not self.distribution.has_known_scale)
        edf = self.solution.edf
        if self.best.scale and self.best.approximation and np.isfinite(log_likelihood):
            edf = corrected_edf(self.best.approximation, self.best.scale)
        return 2 * (edf + parameters - log_likelihood)

    @property
    def sp(self) -> dict[str, float]:
        """Every penalty's smoothing parameter, by its name."""
        estimates = iter(np.exp(self.solution.log_sp))
        return {
            penalty.name: next(estimates) if penalty.sp is None else penalty.sp
            for curve in self.curves
            for penalty in curve.penalties
        }

    @property
    def deviance(self) -> float:
        return self.solution.deviance

    @cached_property
    def coefficients(self) -> Floats:
        """An aliased column's is 0."""
        return self.solution.problem.coefficients(self.solution.beta)

    @cached_property
    def covariance(self) -> Floats:
        """(X'WX + S)⁻¹ phi, with 0 for an aliased column."""
        return self.scale * self.solution.problem.covariance(self.solution.covariance)

    @property
    def estimable(self) -> np.ndarray:
        """False for a column that earlier ones add up to."""
        return np.isin(np.arange(len(self.coefficients)), self.solution.problem.kept)

    @property
    def predictors(self) -> Floats:
        """X beta, without the offset."""
        return self.solution.problem.predictors(self.solution.beta)
