"""Schmelling's penalty: the cross entropy of S with a prior."""

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.problem import Problem
from magic_unfold.solvers.stacks import diagonal_matrix, outer, times


def regularisation(problem: Problem, unfolded: Array) -> Array:
    """Return Reg(S) = Σ p ln(p/ε), which is NaN unless S is positive.

    p is S and ε the prior, each divided by its sum.
    """
    positive = unfolded > 0
    value = CrossEntropy(problem).value(np.log(np.where(positive, unfolded, 1)))
    return np.where(positive.all(axis=-1), value, np.nan)


class CrossEntropy:
    """Reg as a function of x = ln S."""

    reports_hesse = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._prior = problem.prior / problem.prior.sum(axis=-1, keepdims=True)
        self._log_prior = np.log(self._prior)

    def _shares(self, x: Array) -> tuple[Array, Array]:
        """Return p and ln(p/ε)."""
        log_p = x - np.logaddexp.reduce(x, axis=-1, keepdims=True)
        return np.exp(log_p), log_p - self._log_prior

    def value(self, x: Array) -> Array:
        """Return Reg."""
        p, log_ratio = self._shares(x)
        # Σ (p − ε) is zero. Taking it off term by term keeps the precision near the prior.
        return (p * log_ratio - self._prior * np.expm1(log_ratio)).sum(axis=-1)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the gradient g = p (ln(p/ε) − Reg), and the Hessian's two parts.

        The convex one is diag(p) − p pᵀ, and the rest is diag(g) − g pᵀ − p gᵀ.
        """
        p, log_ratio = self._shares(x)
        gradient = p * (log_ratio - np.vecdot(p, log_ratio)[..., None])
        cross = outer(gradient, p)
        convex_part = diagonal_matrix(p) - outer(p, p)
        return gradient, convex_part, diagonal_matrix(gradient) - cross - cross.mT

    def by_measured(self, x: Array) -> Array | float:
        """Return ∂g_j/∂Y = p_j (Σ_l p_l Γ_l − Γ_j), where Γ = ∂ ln ε / ∂Y for the default prior."""
        p, gain = self._shares(x)[0], self._problem.prior_gain
        return outer(p, times(p, gain)) - p[..., None] * gain

    def stiffness(self, x: Array) -> Array:
        """Return p, which is about the Hessian's diagonal."""
        return self._shares(x)[0]
