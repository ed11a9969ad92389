"""The scores by which smoothing parameters are chosen: what they share, and GCV and UBRE.

UBRE = D / n + 2 gamma phi tau / n - phi, where the scale phi is known.
GCV = n D / (n - gamma tau)², where it is not (Wood 2017, chapter 6).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fairprice_r.models.additive.native.cholesky import Cholesky
from fairprice_r.models.additive.native.derivatives import Derivatives, edf_derivatives
from fairprice_r.models.additive.native.newton import Point
from fairprice_r.models.additive.native.pirls import Solution
from fairprice_r.models.additive.native.quadratic import QuadraticModel
from fairprice_r.record import Floats


@dataclass(frozen=True)
class Scored:
    """An exact fit and its score."""

    solution: Solution
    score: float
    scale: float | None = None
    """The one that REML or ML used."""
    approximation: "Approximation | None" = None
    """The one with which a search ended, around this fit or one all but the same."""


@dataclass(frozen=True)
class Approximation:
    """The score around an exact fit, with the exact value and gradient there."""

    model: QuadraticModel
    evaluate: Callable[[Floats], Point]
    size: float
    """Of the terms that make up the score, against which its changes are judged."""
    per_edf: float
    """What one more degree of freedom adds to the score."""
    log_determinant_slope: Callable[[Floats, Floats], float] | None = None
    """For REML and ML: the derivative of log|X'WX + S| in a shape, from those of u and w."""


class Criterion(Protocol):
    @property
    def name(self) -> str: ...

    def score(self, solution: Solution, near: Scored | None = None) -> Scored:
        """The exact score, as mgcv reports it. The score of a fit `near` it may save time."""

    def approximate(self, centre: Scored) -> Approximation: ...


@dataclass(frozen=True)
class PredictionError:
    """GCV, or UBRE if the `scale` is known."""

    rows: int
    gamma: float
    scale: float | None

    @property
    def name(self) -> str:
        return "GCV" if self.scale is None else "UBRE"

    def score(self, solution: Solution, near: Scored | None = None) -> Scored:
        return Scored(solution, self._score(solution.deviance, solution.edf))

    def approximate(self, centre: Scored) -> Approximation:
        """The edf is defined by Fisher's weights f, and moves with them by v' (beta - b).

        v is X'(f' diag(X Q X')), where Q = P S P and P = (X'FX + S)⁻¹.
        """
        solution = centre.solution
        model = QuadraticModel(solution)
        gram = model.profiled_gram(solution.fisher_gram)
        v = model.profiled_gradient(_edf_gradient(solution))
        width = len(solution.beta)

        def evaluate(log_sp: Floats) -> Point:
            fit = model.at(log_sp)
            hessian = fit.hessian if gram is model.gram else Cholesky(gram, fit.penalty)
            edf = float(width - hessian.inverse.diagonal() @ fit.penalty + v @ fit.shift)

            def derivatives() -> Derivatives:
                of_deviance = fit.derivatives.of_deviance(model.gram, fit.penalty)
                of_edf = edf_derivatives(hessian.inverse, fit.penalty, fit.penalties)
                of_edf += fit.derivatives.of_product(v)
                return self._derivatives(fit.deviance, edf, of_deviance, of_edf)

            # Far from its centre, the quadratic model's deviance can fall below zero.
            score = self._score(fit.deviance, edf) if fit.deviance >= 0 else np.inf
            return Point(log_sp, score, derivatives)

        return Approximation(
            model=model,
            evaluate=evaluate,
            size=centre.score + (self.scale or 0),
            per_edf=self._score(solution.deviance, solution.edf + 1) - centre.score,
        )

    def _score(self, deviance: float, edf: float) -> float:
        if self.scale is not None:
            return (deviance + 2 * self.gamma * self.scale * edf) / self.rows - self.scale
        residual_df = self.rows - self.gamma * edf
        return self.rows * deviance / residual_df**2 if residual_df > 0 else np.inf

    def _derivatives(
        self, deviance: float, edf: float, of_deviance: Derivatives, of_edf: Derivatives
    ) -> Derivatives:
        """The score's derivatives from those of D and tau, by the chain rule.

        UBRE is linear in both. For GCV, write V for it and subscripts for derivatives in rho. With
        a = n / (n - gamma tau)² and b = 2 gamma / (n - gamma tau),

            V_j = a (D_j + b D tau_j)
            V_jk = a (D_jk + b (D_j tau_k + D_k tau_j + D (tau_jk + 1.5 b tau_j tau_k)))
        """
        if self.scale is not None:
            return (of_deviance + of_edf * (2 * self.gamma * self.scale)) * (1 / self.rows)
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


def _edf_gradient(solution: Solution) -> Floats:
    """d tau / d beta, at fixed smoothing parameters."""
    slopes = solution.means.fisher_weight_slopes
    if not slopes.any():
        return np.zeros_like(solution.beta)
    is_penalised = solution.penalty > 0
    root = solution.covariance[:, is_penalised] * np.sqrt(solution.penalty[is_penalised])
    matrix = solution.problem.matrix
    return matrix.transpose_times(slopes * matrix.quadratic_forms(root @ root.T))
