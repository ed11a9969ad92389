"""REML and ML: minus the log of the marginal likelihood, by Laplace's approximation.

With H = X'WX + S in Newton's weights, M unpenalised coefficients, and |S|₊ the product of the
penalty's positive eigenvalues (Wood 2011; Wood, Pya and Säfken 2016),

    REML = ((D + beta' S beta) / (2 phi) - l_s) / gamma
           + (log|H| - log|S|₊) / 2 - M log(2 pi phi / gamma) / 2

ML integrates out only the penalised coefficients. So it lacks the last term, and its H is Z'HZ,
where the columns of Z span the range of S. An unknown scale phi is the one with the least score.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairprice_r.models.additive.native.cholesky import Cholesky
from fairprice_r.models.additive.native.criterion import Approximation, Scored
from fairprice_r.models.additive.native.derivatives import Derivatives, determinant_derivatives
from fairprice_r.models.additive.native.newton import Point
from fairprice_r.models.additive.native.pirls import Solution
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.models.additive.native.quadratic import QuadraticModel
from fairprice_r.models.additive.native.saturated import Saturated
from fairprice_r.models.additive.native.scalar import Parabola, minimise_scalar
from fairprice_r.models.families import Distribution
from fairprice_r.record import Floats

# A level with no claims has no finite coefficient, and its weights fall at every step. In log|H|
# they are held at this share of the null model's, or else every step would seem a better fit.
_LEAST_WEIGHT = 1e-8
# An exact fit would have a scale of 0. The misfit is held at this share of its terms' magnitude.
_LEAST_MISFIT = 1e-25
# How far log phi may lie from the log of the mean misfit.
_LOG_SCALE_RANGE = 40


@dataclass(frozen=True)
class _Determinant:
    """H at one fit, in the coefficients that are integrated out."""

    gram: Floats
    hessian: Cholesky
    held_rows: np.ndarray
    """The rows whose weights have vanished."""


@dataclass(frozen=True, kw_only=True)
class _Marginal(Scored):
    determinant: _Determinant


class MarginalLikelihood:
    """REML, or ML, for one model. `scale` is None unless it is known."""

    def __init__(
        self,
        name: str,
        problem: Problem,
        saturated: Saturated,
        rows: int,
        gamma: float,
        scale: float | None,
    ) -> None:
        self.name = name
        self._problem = problem
        self._saturated = saturated
        self._rows = rows
        self._gamma = gamma
        self._scale = scale
        self._is_penalised = problem.penalty(np.zeros(len(problem.free_penalties))) > 0
        self._is_restricted = name == "REML"
        # As in mgcv, the columns that were dropped as aliased are counted.
        unpenalised = problem.sparse_transform.shape[0] - int(self._is_penalised.sum())
        self._flat_priors = unpenalised if self._is_restricted else 0

    def score(self, solution: Solution, near: Scored | None = None) -> Scored:
        if self._scale is None and self._rows <= self._gamma * self._flat_priors:
            # The score would fall without end as the scale grew.
            return Scored(solution, np.inf)
        likelihood = solution.problem.likelihood
        scale, fit_term = self.profile(
            likelihood.distribution, _misfit(solution), near.scale if near else None
        )
        determinant = self._determinant(solution)
        log_penalty = np.log(solution.penalty[self._is_penalised]).sum()
        log_ratio = determinant.hessian.log_determinant - log_penalty
        if self._is_restricted:
            # The flat prior of the unpenalised coefficients is one in the terms' own coordinates.
            log_ratio -= 2 * self._problem.log_determinant
        return _Marginal(solution, fit_term + log_ratio / 2, scale, determinant=determinant)

    def profile(
        self, distribution: Distribution, misfit: float, first_scale: float | None
    ) -> tuple[float, float]:
        """The best scale for a `misfit` D + beta' S beta, and the score less its determinants."""
        gamma = self._gamma

        def parabola(log_scale: float) -> Parabola:
            saturated = self._saturated(distribution, log_scale)
            scaled = misfit * np.exp(-log_scale) / 2
            normaliser = self._flat_priors * (log_scale + np.log(2 * np.pi / gamma)) / 2
            return Parabola(
                value=(scaled - saturated.value) / gamma - normaliser,
                slope=-(scaled + saturated.slope) / gamma - self._flat_priors / 2,
                curvature=(scaled - saturated.curvature) / gamma,
            )

        if self._scale is not None:
            return self._scale, parabola(np.log(self._scale)).value
        usual = np.log(misfit / self._rows)
        bounds = (usual - _LOG_SCALE_RANGE, usual + _LOG_SCALE_RANGE)
        start = usual if first_scale is None else np.clip(np.log(first_scale), *bounds)
        log_scale, value = minimise_scalar(parabola, start, bounds)
        return float(np.exp(log_scale)), value

    def approximate(self, centre: Scored) -> Approximation:
        """log|H| moves with the weights by v' (beta - b), where v is X'(w' diag(X H⁻¹ X')).

        An unknown scale is taken to move in proportion to the misfit, as it does for the normal.
        """
        assert isinstance(centre, _Marginal)
        assert centre.scale is not None
        solution = centre.solution
        matrix = solution.problem.matrix
        model = QuadraticModel(solution)
        gram = centre.determinant.gram
        inverse = centre.determinant.hessian.inverse
        if self._is_restricted:
            gram = model.profiled_gram(gram)
        else:
            inverse = self._range @ inverse @ self._range.T
        leverages = matrix.quadratic_forms(inverse)
        leverages[centre.determinant.held_rows] = 0
        whole_v = matrix.transpose_times(solution.means.newton_weight_slopes * leverages)
        v = model.profiled_gradient(whole_v)

        misfit_at_centre = _misfit(solution)
        per_misfit = 1 / (2 * self._gamma * centre.scale)

        def relative(log_sp: Floats) -> Point:
            fit = model.at(log_sp)
            hessian = fit.hessian if gram is model.gram else Cholesky(gram, fit.penalty)
            log_ratio = hessian.log_determinant - np.log(fit.penalty).sum() + v @ fit.shift
            misfit = fit.deviance + float(fit.penalty @ fit.beta**2)
            growth = misfit / misfit_at_centre
            if self._scale is not None:
                fit_term = per_misfit * (misfit - misfit_at_centre)
            else:
                fit_term = per_misfit * misfit_at_centre * np.log(growth) if growth > 0 else np.inf

            def derivatives() -> Derivatives:
                of_fit = fit.derivatives.of_penalised_deviance()
                if self._scale is None:
                    squares = np.outer(of_fit.gradient, of_fit.gradient) / misfit
                    of_fit = Derivatives(of_fit.gradient, of_fit.hessian - squares) * (1 / growth)
                of_ratio = determinant_derivatives(hessian.inverse, fit.penalty, fit.penalties)
                return of_fit * per_misfit + (of_ratio + fit.derivatives.of_product(v)) * 0.5

            return Point(log_sp, fit_term + log_ratio / 2, derivatives)

        constant = centre.score - relative(solution.log_sp).score

        def evaluate(log_sp: Floats) -> Point:
            point = relative(log_sp)
            return Point(log_sp, point.score + constant, point.derivatives)

        def log_determinant_slope(of_residuals: Floats, of_weights: Floats) -> float:
            of_beta = solution.hessian.solve(matrix.transpose_times(of_residuals))
            return float(leverages @ of_weights + whole_v @ of_beta)

        return Approximation(
            model=model,
            evaluate=evaluate,
            size=self._rows,
            per_edf=1.0,
            log_determinant_slope=log_determinant_slope,
        )

    def _determinant(self, solution: Solution) -> _Determinant:
        gram = solution.newton_gram
        rows, floors = self._floors
        is_low = solution.means.fisher_weights[rows] < floors
        if is_low.any():
            weights = solution.means.newton_weights.copy()
            weights[rows[is_low]] = floors[is_low]
            gram = solution.problem.matrix.gram(weights)
        if not self._is_restricted:
            gram = self._range.T @ gram @ self._range
            hessian = Cholesky(gram, solution.penalty[self._is_penalised])
        else:
            hessian = Cholesky(gram, solution.penalty) if is_low.any() else solution.hessian
        return _Determinant(gram, hessian, held_rows=rows[is_low])

    @cached_property
    def _floors(self) -> tuple[np.ndarray, Floats]:
        """The rows whose y no mean can reach, and the least weight of each."""
        likelihood = self._problem.likelihood
        is_extreme = likelihood.y == 0
        if likelihood.distribution.is_binomial:
            is_extreme |= likelihood.y == 1
        rows = np.flatnonzero(is_extreme)
        return rows, _LEAST_WEIGHT * likelihood.null_weights()[rows]

    @cached_property
    def _range(self) -> Floats:
        """Z: each penalised coordinate, less the part that in the terms' own has no penalty."""
        penalised = self._is_penalised
        to_terms = self._problem.transform
        basis = np.eye(len(penalised))[:, penalised]
        orthonormal, triangle = np.linalg.qr(to_terms[:, ~penalised])
        basis[~penalised] = -np.linalg.solve(triangle, orthonormal.T @ to_terms[:, penalised])
        return basis


def _misfit(solution: Solution) -> float:
    least = _LEAST_MISFIT * solution.problem.likelihood.magnitude
    return max(solution.deviance + solution.roughness, least)
