"""Derivatives in the log smoothing parameters rho, at fixed weights.

They come from differentiating X'u = S beta, which holds at every solution (Wood 2008, "Fast stable
direct fitting and smoothness selection for generalized additive models"; Wood 2011).

Subscripts j and k on beta, D and tau are derivatives in rho_j and rho_k. L_j is lambda_j S_j, the
derivative of S, and `penalties` has a row for the diagonal of each. [j = k] is 1 or 0.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fairprice_r.record import Floats


@dataclass(frozen=True)
class Derivatives:
    """Of one number, in the log smoothing parameters rho."""

    gradient: Floats
    hessian: Floats

    def __add__(self, other: Self) -> "Derivatives":
        return Derivatives(self.gradient + other.gradient, self.hessian + other.hessian)

    def __mul__(self, factor: float) -> "Derivatives":
        return Derivatives(factor * self.gradient, factor * self.hessian)


class BetaDerivatives:
    """How the coefficients move with rho. With H = X'WX + S,

        beta_j = -H⁻¹ L_j beta
        beta_jk = [j = k] beta_j - H⁻¹ (L_j beta_k + L_k beta_j)

    beta_jk is only ever needed in a product v' beta_jk, so it is never stored.
    """

    def __init__(self, inverse: Floats, beta: Floats, penalties: Floats) -> None:
        self._inverse = inverse
        self._beta = beta
        self._penalties = penalties
        self._first = -inverse @ (penalties * beta).T

    def of_product(self, v: Floats) -> Derivatives:
        """Of v' beta."""
        gradient = v @ self._first
        cross_terms = (self._penalties * (self._inverse @ v)) @ self._first
        return Derivatives(gradient, np.diag(gradient) - cross_terms - cross_terms.T)

    def of_deviance(self, gram: Floats, penalty: Floats) -> Derivatives:
        """At a solution the deviance's gradient in beta is g = -2 S beta, and

        D_j = g' beta_j
        D_jk = 2 beta_j' X'WX beta_k + g' beta_jk
        """
        linear = self.of_product(-2 * penalty * self._beta)
        return Derivatives(linear.gradient, linear.hessian + 2 * self._first.T @ gram @ self._first)

    def of_penalised_deviance(self) -> Derivatives:
        """Of M = D + beta' S beta, which beta minimises, so that

        M_j = beta' L_j beta
        M_jk = [j = k] M_j + 2 beta' L_j beta_k
        """
        gradient = self._penalties @ self._beta**2
        cross_terms = (self._penalties * self._beta) @ self._first
        return Derivatives(gradient, np.diag(gradient) + cross_terms + cross_terms.T)


def edf_derivatives(p: Floats, penalty: Floats, penalties: Floats) -> Derivatives:
    """With P = (X'WX + S)⁻¹ and Q = P S P, tau = columns - tr(P S), and

    tau_j = tr(L_j (Q - P))
    tau_jk = [j = k] tau_j + 2 tr(L_j P L_k (P - Q))
    """
    q = (p * penalty) @ p
    gradient = penalties @ (q.diagonal() - p.diagonal())
    hessian = 2 * penalties @ (p * (p - q)) @ penalties.T + np.diag(gradient)
    return Derivatives(gradient, hessian)


def determinant_derivatives(p: Floats, penalty: Floats, penalties: Floats) -> Derivatives:
    """Of K = log|X'WX + S| - log|S|, where P = (X'WX + S)⁻¹ and every column has a penalty.

    K_j = tr(L_j P) - tr(L_j S⁻¹)
    K_jk = [j = k] K_j - tr(L_j P L_k P) + tr(L_j S⁻¹ L_k S⁻¹)
    """
    shares = penalties / penalty
    gradient = penalties @ p.diagonal() - shares.sum(axis=1)
    hessian = np.diag(gradient) - penalties @ p**2 @ penalties.T + shares @ shares.T
    return Derivatives(gradient, hessian)
