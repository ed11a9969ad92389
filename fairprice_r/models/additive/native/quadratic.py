"""The working linear model of one fit, on which a score costs no pass over the rows.

This is the model whose score performance iteration minimises (Wood 2017, chapter 6). Here it only
proposes smoothing parameters, which exact fits then judge. A criterion adds one term, linear in
beta, for the way in which the weights move. With it the model has the exact score's gradient.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairprice_r.models.additive.native.cholesky import Cholesky
from fairprice_r.models.additive.native.derivatives import BetaDerivatives
from fairprice_r.models.additive.native.pirls import Solution
from fairprice_r.record import Floats


@dataclass(frozen=True)
class WorkingFit:
    """The working model at one rho, in its penalised columns."""

    penalties: Floats
    """A row for each free lambda_j S_j."""
    penalty: Floats
    hessian: Cholesky
    beta: Floats
    shift: Floats
    """beta less the centre's."""
    deviance: float

    @cached_property
    def derivatives(self) -> BetaDerivatives:
        return BetaDerivatives(self.hessian.inverse, self.beta, self.penalties)


class QuadraticModel:
    """The fits if the weights stayed those of the `centre`, whose coefficients are b.

    With G = X'WX, and u the centre's score residuals, so that X'u is its penalty times b,

        D(beta) = D(b) - 2 (beta - b)' X'u + (beta - b)' G (beta - b)
        beta = b + (G + S)⁻¹ (X'u - S b)

    The columns that no penalty touches are profiled out, which leaves their Schur complement in
    the place of G.
    """

    def __init__(self, centre: Solution) -> None:
        self.centre = centre
        self._is_penalised = centre.penalty > 0
        self.gram, self._regression = self._profile(centre.newton_gram)
        self._fixed_penalty = centre.problem.fixed_penalty[self._is_penalised]
        self._free_penalties = centre.problem.free_penalties[:, self._is_penalised]
        self._beta = centre.beta[self._is_penalised]
        self._score_vector = centre.penalty[self._is_penalised] * self._beta

    def at(self, log_sp: Floats) -> WorkingFit:
        penalties = np.exp(log_sp)[:, None] * self._free_penalties
        penalty = self._fixed_penalty + penalties.sum(axis=0)
        hessian = Cholesky(self.gram, penalty)
        shift = hessian.solve(self._score_vector - penalty * self._beta)
        change = float(shift @ (self.gram @ shift - 2 * self._score_vector))
        deviance = self.centre.deviance + change
        return WorkingFit(penalties, penalty, hessian, self._beta + shift, shift, deviance)

    def beta(self, log_sp: Floats) -> Floats:
        """All the coefficients at `log_sp`: a close start for the exact fit."""
        shift = self.at(log_sp).shift
        beta = self.centre.beta.copy()
        beta[self._is_penalised] += shift
        beta[~self._is_penalised] -= self._regression @ shift
        return beta

    def edf_removed(self, log_sp: Floats) -> Floats:
        """The edf that each penalty takes. Unlike `log_sp`, it is constant on a flat stretch."""
        fit = self.at(log_sp)
        return fit.penalties @ fit.hessian.inverse.diagonal()

    def profiled_gram(self, gram: Floats) -> Floats:
        """The Schur complement in an X'WX with any weights."""
        return self.gram if gram is self.centre.newton_gram else self._profile(gram)[0]

    def profiled_gradient(self, gradient: Floats) -> Floats:
        """A gradient in all of beta, as one in the penalised columns while the others follow."""
        return gradient[self._is_penalised] - gradient[~self._is_penalised] @ self._regression

    def _profile(self, gram: Floats) -> tuple[Floats, Floats]:
        """The Schur complement, and the regression of the penalised columns on the others."""
        penalised = self._is_penalised
        others = ~penalised
        cross = gram[np.ix_(others, penalised)]
        regression = Cholesky(gram[np.ix_(others, others)], np.zeros(len(cross))).solve(cross)
        return gram[np.ix_(penalised, penalised)] - cross.T @ regression, regression
