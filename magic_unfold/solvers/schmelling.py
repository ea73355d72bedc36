"""Schmelling's penalty: the cross entropy of S with a prior."""

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.problem import Problem


def regularisation(problem: Problem, unfolded: Array) -> float:
    """Return Reg(S) = Σ p ln(p/ε), which is NaN unless S is positive."""
    return CrossEntropy(problem).value(np.log(unfolded)) if (unfolded > 0).all() else np.nan


class CrossEntropy:
    """Reg as a function of x = ln S."""

    reports_hesse = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._prior = problem.prior / problem.prior.sum()
        self._log_prior = np.log(self._prior)

    def _shares(self, x: Array) -> tuple[Array, Array]:
        """Return p and ln(p/ε)."""
        log_p = x - np.logaddexp.reduce(x)
        return np.exp(log_p), log_p - self._log_prior

    def value(self, x: Array) -> float:
        """Return Reg."""
        p, log_ratio = self._shares(x)
        # Σ (p − ε) is zero. Taking it off term by term keeps the precision near the prior.
        return float((p * log_ratio - self._prior * np.expm1(log_ratio)).sum())

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the gradient, and the convex and the remaining part of the Hessian."""
        p, log_ratio = self._shares(x)
        gradient = p * (log_ratio - p @ log_ratio)
        cross = gradient[:, None] * p
        return gradient, np.diag(p) - p[:, None] * p, np.diag(gradient) - cross - cross.T

    def by_measured(self, x: Array) -> Array | float:
        """Return the gradient's derivative by Y, which enters through the default prior."""
        p, gain = self._shares(x)[0], self._problem.prior_gain
        return -p[:, None] * (gain - p @ gain)

    def stiffness(self, x: Array) -> Array:
        """Return the rough size of the Hessian's diagonal."""
        return self._shares(x)[0]
