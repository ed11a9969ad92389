"""The scores by which smoothing parameters are chosen (Wood 2017, chapter 6).

UBRE = D / n + 2 gamma tau / n - 1, where the scale is known to be 1.
GCV = n D / (n - gamma tau)², where it is not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairprice_r.record import Floats


class Derivatives(NamedTuple):
    """Of one number, in the log smoothing parameters rho."""

    gradient: Floats
    hessian: Floats


@dataclass(frozen=True)
class Criterion:
    rows: int
    gamma: float
    known_scale: bool

    @property
    def name(self) -> str:
        return "UBRE" if self.known_scale else "GCV"

    def objective(self, deviance: float, edf: float) -> float:
        """What the search minimises: GCV, or UBRE + 1. Being positive, it has relative errors."""
        if self.known_scale:
            return (deviance + 2 * self.gamma * edf) / self.rows
        residual_df = self.rows - self.gamma * edf
        if residual_df > 0:
            return self.rows * deviance / residual_df**2
        return np.inf

    def score(self, deviance: float, edf: float) -> float:
        """GCV or UBRE, as mgcv reports it."""
        objective = self.objective(deviance, edf)
        return objective - 1 if self.known_scale else objective

    def derivatives(
        self, deviance: float, edf: float, of_deviance: Derivatives, of_edf: Derivatives
    ) -> Derivatives:
        """The score's derivatives from those of D and tau, by the chain rule.

        UBRE is linear in both. For GCV, write V for it and subscripts for derivatives in rho. With
        a = n / (n - gamma tau)² and b = 2 gamma / (n - gamma tau),

            V_j = a (D_j + b D tau_j)
            V_jk = a (D_jk + b (D_j tau_k + D_k tau_j + D (tau_jk + 1.5 b tau_j tau_k)))
        """
        if self.known_scale:
            return Derivatives(
                gradient=(of_deviance.gradient + 2 * self.gamma * of_edf.gradient) / self.rows,
                hessian=(of_deviance.hessian + 2 * self.gamma * of_edf.hessian) / self.rows,
            )
        residual_df = self.rows - self.gamma * edf
        a = self.rows / residual_df**2
        b = 2 * self.gamma / residual_df
        cross_terms = np.outer(of_deviance.gradient, of_edf.gradient)
        edf_terms = of_edf.hessian + 1.5 * b * np.outer(of_edf.gradient, of_edf.gradient)
        through_edf = cross_terms + cross_terms.T + deviance * edf_terms
        return Derivatives(
            gradient=a * (of_deviance.gradient + b * deviance * of_edf.gradient),
            hessian=a * (of_deviance.hessian + b * through_edf),
        )
