"""A fitted model in its terms' own coefficients, with the figures that a summary reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairprice_r.models.additive.native.pirls import Solution
from fairprice_r.models.additive.native.smooths import Curve
from fairprice_r.models.families import Distribution
from fairprice_r.record import Floats


@dataclass(frozen=True)
class Solved:
    curves: Sequence[Curve]
    solution: Solution
    distribution: Distribution
    """With its shape, if that was estimated."""
    rows: int
    """Those that count towards the residual degrees of freedom."""
    criterion: str
    score: float
    scale: float
    """NaN if the model leaves nothing from which to estimate it."""
    known_scale: bool
    null_deviance: float
    aic: float
    sp: dict[str, float]
    """Every penalty's smoothing parameter, by its name."""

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
        return self.solution.problem.matrix.times(self.solution.beta)
