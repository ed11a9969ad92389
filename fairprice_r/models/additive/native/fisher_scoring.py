"""A GLM by the steps that R's `glm` takes, so as to stop where it stops.

`glm` starts near the observed values and repeats Fisher's step (McCullagh and Nelder 1989, 2.5),

    beta += (X'WX)⁻¹ X'u

until the deviance changes by less than a tolerance. Under a link that is not the family's canonical
one this converges only linearly, so even at 1e-14 the prices end about 1e-7 from the optimum.
"""

from dataclasses import dataclass

import numpy as np

from fairprice_r.models.additive.native.cholesky import Cholesky, NotConverged
from fairprice_r.models.additive.native.likelihood import Means
from fairprice_r.models.additive.native.problem import Problem
from fairprice_r.models.additive.restarts import R_DEVIANCE_FLOOR, r_start
from fairprice_r.record import Floats
from fairprice_r.scoring import links

# A change in the deviance under this share of the terms that cancel in it is mostly rounding.
_ROUNDING = 1e-11
# An iteration that has gone uphill this often is taken to be lost.
_MOST_RISES = 3


@dataclass(frozen=True)
class LastStep:
    beta: Floats
    means: Means
    weights: Floats
    """Fisher's, from before the step. `glm` takes the scale and the covariance from these."""
    information: Cholesky
    """X'WX with those weights."""
    converged: bool


def fisher_scoring(
    problem: Problem, beta: Floats | None, tolerance: float, max_iterations: int, *, persist: bool
) -> LastStep:
    """Iterate from `beta`, or else from R's own start.

    With `persist` it goes on as R does whatever happens, and halves a step that leaves the valid
    means. Otherwise it gives up then, and when the deviance keeps rising.

    Raises:
        NotConverged: It found no valid means, or gave up.
    """
    likelihood = problem.likelihood
    matrix = problem.matrix
    if beta is None:
        first_means = r_start(likelihood.distribution, likelihood.response)
        means = likelihood.at(links.predictor(likelihood.link, first_means))
    else:
        means = likelihood.at(likelihood.offset + matrix.times(beta))
    if means.deviance == np.inf:
        raise NotConverged

    rises = 0
    for _ in range(max_iterations):
        previous, previous_beta = means, beta
        weights = previous.fisher_weights
        information = Cholesky(matrix.gram(weights), np.zeros(matrix.width))
        if previous_beta is None:
            pseudodata = weights * (previous.eta - likelihood.offset) + previous.score_residuals
            beta = information.solve(matrix.transpose_times(pseudodata))
        else:
            score = matrix.transpose_times(previous.score_residuals)
            beta = previous_beta + information.solve(score)
        means = likelihood.at(likelihood.offset + matrix.times(beta))
        halvings = 0
        while means.deviance == np.inf:
            if previous_beta is None or not persist or halvings == max_iterations:
                raise NotConverged
            halvings += 1
            beta = (beta + previous_beta) / 2
            means = likelihood.at(likelihood.offset + matrix.times(beta))

        change = _change_in_deviance(previous, means)
        step = LastStep(
            beta=beta,
            means=means,
            weights=weights,
            information=information,
            converged=abs(change) < tolerance * (abs(means.deviance) + R_DEVIANCE_FLOOR),
        )
        if step.converged:
            break
        rises += previous_beta is not None and change > 0
        if rises == _MOST_RISES and not persist:
            raise NotConverged
    return step


def _change_in_deviance(before: Means, after: Means) -> float:
    """A tiny one comes from the slope, dD / d eta = -2u, by the trapezium rule."""
    change = after.deviance - before.deviance
    if abs(change) > _ROUNDING * before.likelihood.magnitude:
        return change
    return -float((before.score_residuals + after.score_residuals) @ (after.eta - before.eta))
