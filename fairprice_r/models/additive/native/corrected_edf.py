"""The degrees of freedom in the AIC, which under REML and ML allow for estimated smoothness.

Wood, Pya and Säfken (2016, sections 4 and 5) add two terms to the covariance V of the
coefficients. With V_rho the inverse Hessian of the score in rho, J = d beta / d rho, and R the
Cholesky factor of V,

    V' = J V_rho J'
    V'' = sum over j and k of V_rho[j, k] (dR / d rho_j)' (dR / d rho_k)

The corrected edf is tr((V + V' + V'') X'WX) / phi, but at most tr(2F - FF), where F = V X'WX / phi.
The Hessian here is the working model's, so the result is near mgcv's, and not equal to it.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from fairprice_r.models.additive.native.criterion import Approximation
from fairprice_r.record import Floats

# The precision of a weak prior on each rho. Without it V'' would be unbounded at a straight line.
_PRIOR_PRECISION = 0.1


def corrected_edf(approximation: Approximation, scale: float) -> float:
    """The edf of the fit at the centre of this approximation of REML or ML."""
    model = approximation.model
    solution = model.centre
    hessian = approximation.evaluate(solution.log_sp).derivatives().hessian
    curvatures, directions = np.linalg.eigh(hessian)
    is_curved = curvatures > 0
    variances = np.divide(1, curvatures, out=np.zeros_like(curvatures), where=is_curved)
    bounded_variances = 1 / (np.where(is_curved, curvatures, 0) + _PRIOR_PRECISION)

    fit = model.at(solution.log_sp)
    gram = model.profiled_gram(solution.fisher_gram)
    # A row for each direction in rho: the derivative of the penalty's diagonal.
    penalty_slopes = directions.T @ fit.penalties
    beta_slopes = fit.hessian.solve((penalty_slopes * fit.beta).T)
    through_beta = variances @ np.sum(beta_slopes * (gram @ beta_slopes), axis=0) / scale
    through_root = bounded_variances @ _root_traces(gram, fit.penalty, penalty_slopes)

    is_penalised = solution.penalty > 0
    shrinkage = solution.covariance[np.ix_(is_penalised, is_penalised)] * fit.penalty  # I - F
    greatest = len(solution.beta) - np.sum(shrinkage * shrinkage.T)
    return float(min(solution.edf + through_beta + through_root, greatest))


def _root_traces(gram: Floats, penalty: Floats, penalty_slopes: Floats) -> Floats:
    """tr(dT' G dT) for each derivative dS of the penalty, where T is the inverse of the upper
    Cholesky factor of G + S. Then dT = -T U, with U the upper half of T' dS T."""
    root = solve_triangular(cholesky(gram + np.diag(penalty)), np.eye(len(gram)))
    whitened_gram = root.T @ gram @ root
    traces = []
    for slope in penalty_slopes:
        upper = np.triu((root.T * slope) @ root)
        upper[np.diag_indices_from(upper)] /= 2
        traces.append(np.sum(upper * (whitened_gram @ upper)))
    return np.array(traces)
