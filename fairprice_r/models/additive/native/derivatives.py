"""The derivatives of beta, the deviance and the edf in the log smoothing parameters rho.

They come from differentiating X'u = S beta, which holds at every solution (Wood 2008, "Fast stable
direct fitting and smoothness selection for generalized additive models"; Wood 2017, chapter 6).

Subscripts j and k on beta, eta, D and tau are derivatives in rho_j and rho_k. L_j is lambda_j S_j,
the derivative of S, and `penalties` has a row for the diagonal of each. [j = k] is 1 or 0.
"""

import numpy as np

from fairprice_r.models.additive.native.criterion import Criterion, Derivatives
from fairprice_r.models.additive.native.pirls import Solution
from fairprice_r.record import Floats


class BetaDerivatives:
    """How the coefficients move with rho. With H = X'WX + S, in Newton's weights,

        beta_j = -H⁻¹ L_j beta
        beta_jk = [j = k] beta_j - H⁻¹ (L_j beta_k + L_k beta_j) - H⁻¹ X'(w' eta_j eta_k)

    The last term is the only one that reads rows. It vanishes at fixed weights, and is left to
    `_MovingWeights`. beta_jk is only ever needed in a product v' beta_jk, so it is never stored.
    """

    def __init__(self, inverse: Floats, beta: Floats, penalties: Floats) -> None:
        self.inverse = inverse
        self.penalties = penalties
        self.first = -inverse @ (penalties * beta).T
        """A column for each beta_j."""

    def second(self, v: Floats) -> Floats:
        """The matrix of v' beta_jk, at fixed weights."""
        cross_terms = (self.penalties * (self.inverse @ v)) @ self.first
        return np.diag(v @ self.first) - cross_terms - cross_terms.T


def deviance_derivatives(of_beta: BetaDerivatives, gram: Floats, g: Floats) -> Derivatives:
    """At fixed weights. The deviance's gradient in beta is `g`, which at a solution is -2 S beta.

    D_j = g' beta_j
    D_jk = 2 beta_j' X'WX beta_k + g' beta_jk
    """
    return Derivatives(
        gradient=g @ of_beta.first,
        hessian=2 * of_beta.first.T @ gram @ of_beta.first + of_beta.second(g),
    )


def edf_derivatives(p: Floats, q: Floats, penalties: Floats) -> Derivatives:
    """At fixed weights. With P = (X'WX + S)⁻¹ and Q = P S P, tau = columns - tr(P S), and

    tau_j = tr(L_j (Q - P))
    tau_jk = [j = k] tau_j + 2 tr(L_j P L_k (P - Q))
    """
    gradient = penalties @ (q.diagonal() - p.diagonal())
    hessian = 2 * penalties @ (p * (p - q)) @ penalties.T + np.diag(gradient)
    return Derivatives(gradient, hessian)


class _MovingWeights:
    """What the derivatives gain because the weights depend on eta, and so on rho."""

    def __init__(self, solution: Solution, of_beta: BetaDerivatives) -> None:
        self.matrix = solution.problem.matrix
        self.of_beta = of_beta
        self.eta_first = np.array([self.matrix.times(beta_j) for beta_j in of_beta.first.T])
        """A row for each eta_j = X beta_j."""
        self.weight_slopes = solution.problem.likelihood.newton_weight_slopes(solution.mu)

    def beta_second(self, v: Floats) -> Floats:
        """The term of v' beta_jk that fixed weights lack: -v' H⁻¹ X'(w' eta_j eta_k)."""
        row_factors = self.weight_slopes * self.matrix.times(self.of_beta.inverse @ v)
        return -(self.eta_first * row_factors) @ self.eta_first.T

    def edf(self, at_fixed_weights: Derivatives, p: Floats, q: Floats) -> Derivatives:
        """The derivatives of tau for counts, whose weights have w'' = w' = w.

        X'WX has the derivatives T_j = X' diag(w' eta_j) X and T_jk = X' diag(w'' eta_j eta_k +
        w' eta_jk) X. So tau_j gains tr(T_j Q), and tau_jk gains

            tr(L_k P T_j (P - 2Q)) + tr(L_j P T_k (P - 2Q)) - 2 tr(P T_j Q T_k) + tr(T_jk Q)
        """
        t = np.array([self.matrix.gram(self.weight_slopes * eta_j) for eta_j in self.eta_first])
        p_t = p @ t
        t_q = t @ q
        with_penalty = np.einsum("jab,ba->ja", p_t, p - 2 * q) @ self.of_beta.penalties.T
        with_each_other = np.tensordot(p_t, t_q, axes=([1, 2], [1, 2]))

        # tr(X' diag(c) X Q) is the product of c with the diagonal of X Q X'.
        leverages = self.weight_slopes * self.matrix.quadratic_forms(q)
        v = self.matrix.transpose_times(leverages)
        through_eta_first = (self.eta_first * leverages) @ self.eta_first.T
        second_trace = through_eta_first + self.of_beta.second(v) + self.beta_second(v)

        first_traces = with_penalty + with_penalty.T - 2 * with_each_other
        return Derivatives(
            gradient=at_fixed_weights.gradient + self.eta_first @ leverages,
            hessian=at_fixed_weights.hessian + first_traces + second_trace,
        )


def score_derivatives(criterion: Criterion, solution: Solution) -> Derivatives:
    """The exact gradient and Hessian of GCV or UBRE at a converged fit."""
    penalties = np.exp(solution.log_sp)[:, None] * solution.problem.free_penalties
    of_beta = BetaDerivatives(solution.newton_inverse, solution.beta, penalties)
    moving_weights = _MovingWeights(solution, of_beta)

    g = -2 * solution.penalty * solution.beta
    gradient, hessian = deviance_derivatives(of_beta, solution.newton_gram, g)
    of_deviance = Derivatives(gradient, hessian + moving_weights.beta_second(g))

    p = solution.covariance
    q = (p * solution.penalty) @ p
    of_edf = edf_derivatives(p, q, penalties)
    # The edf is defined by Fisher's weights, which for the Gamma are constant.
    if not solution.problem.likelihood.is_gamma:
        of_edf = moving_weights.edf(of_edf, p, q)
    return criterion.derivatives(solution.deviance, solution.edf, of_deviance, of_edf)
