"""The working linear model of one fit, on which a score costs no pass over the rows.

This is the model whose score performance iteration minimises (Wood 2017, chapter 6). Here it only
proposes smoothing parameters, which exact fits then judge.
"""

import numpy as np

from fairprice_r.models.additive.native.criterion import Criterion, Derivatives
from fairprice_r.models.additive.native.derivatives import (
    BetaDerivatives,
    deviance_derivatives,
    edf_derivatives,
)
from fairprice_r.models.additive.native.newton import Point
from fairprice_r.models.additive.native.pirls import Solution, penalised_inverse
from fairprice_r.record import Floats


class QuadraticModel:
    """The score if the weights stayed those of the `centre` fit, whose coefficients are b.

    With G = X'WX, and u the centre's score residuals, so that X'u is its penalty times b,

        D(beta) = D(b) - 2 (beta - b)' X'u + (beta - b)' G (beta - b)
        beta = (G + S)⁻¹ (G b + X'u)

    The columns that no free penalty touches are profiled out, which leaves their Schur complement
    in the place of G.
    """

    def __init__(self, centre: Solution, criterion: Criterion) -> None:
        self.centre = centre
        self.criterion = criterion
        free = centre.problem.free_penalties.any(axis=0)
        profiled = ~free
        gram = centre.fisher_gram
        cross = gram[np.ix_(profiled, free)]
        inverse = penalised_inverse(gram[np.ix_(profiled, profiled)], centre.penalty[profiled])
        self._gram = gram[np.ix_(free, free)] - cross.T @ inverse @ cross
        self._free_penalties = centre.problem.free_penalties[:, free]
        self._beta = centre.beta[free]
        self._score_vector = centre.penalty[free] * self._beta
        self._right_side = self._gram @ self._beta + self._score_vector
        edf_removed = centre.covariance.diagonal()[free] @ centre.penalty[free]
        self._edf_before_free_penalties = centre.edf + edf_removed

    def evaluate(self, log_sp: Floats, near: object = None) -> Point[None]:
        """The score at `log_sp`. It is in closed form, so it needs no point `near` to start at."""
        penalties = self._penalties(log_sp)
        penalty = penalties.sum(axis=0)
        inverse = penalised_inverse(self._gram, penalty)
        beta = inverse @ self._right_side
        shift = beta - self._beta
        change = float(shift @ (self._gram @ shift - 2 * self._score_vector))
        deviance = self.centre.deviance + change
        edf = float(self._edf_before_free_penalties - inverse.diagonal() @ penalty)

        def derivatives() -> Derivatives:
            of_beta = BetaDerivatives(inverse, beta, penalties)
            of_deviance = deviance_derivatives(of_beta, self._gram, -2 * penalty * beta)
            of_edf = edf_derivatives(inverse, (inverse * penalty) @ inverse, penalties)
            return self.criterion.derivatives(deviance, edf, of_deviance, of_edf)

        objective = self.criterion.objective(deviance, edf)
        return Point(log_sp=log_sp, objective=objective, derivatives=derivatives, fit=None)

    def edf_removed(self, log_sp: Floats) -> Floats:
        """The edf that each penalty takes. Unlike `log_sp`, it is constant on a flat stretch."""
        penalties = self._penalties(log_sp)
        return penalties @ penalised_inverse(self._gram, penalties.sum(axis=0)).diagonal()

    def _penalties(self, log_sp: Floats) -> Floats:
        return np.exp(log_sp)[:, None] * self._free_penalties
