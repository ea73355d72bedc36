"""Tikhonov's penalty on the bin-to-bin change of ΔS/S (the paper's eq13)."""

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.problem import Problem
from magic_unfold.solvers.stacks import times


def regularisation(problem: Problem, unfolded: Array) -> Array:
    """Return Reg(S) = Σ_j (2 (δ_j − δ_{j−1}))², with δ_j = (S_{j+1} − S_j) / (S_{j+1} + S_j).

    The sum runs over the interior bins of every axis.
    """
    left, centre, right = (unfolded[..., each] for each in problem.triplets)
    with np.errstate(divide="ignore", invalid="ignore"):
        second = 2 * ((right - centre) / (right + centre) - (centre - left) / (centre + left))
    return np.vecdot(second, second)


class Curvature:
    """Reg as a function of x = ln S, where (S₂ − S₁)/(S₂ + S₁) = tanh((x₂ − x₁)/2).

    So Reg = 4 Σ r², with r = tanh(U x) − tanh(L x). For each interior bin, U x is half the step up
    to its right neighbour, and L x half the step from its left one.
    """

    reports_hesse = True

    def __init__(self, problem: Problem) -> None:
        left, centre, right = np.eye(problem.prior.shape[-1])[problem.triplets]
        self._up, self._down = (right - centre) / 2, (centre - left) / 2

    def value(self, x: Array) -> Array:
        """Return Reg."""
        second = np.tanh(x @ self._up.T) - np.tanh(x @ self._down.T)
        return 4 * np.vecdot(second, second)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the gradient 8 Jᵀ r, and the Hessian's two parts 8 Jᵀ J and 8 Σ r ∂²r/∂x².

        J is ∂r/∂x. The derivatives of t = tanh are 1 − t² and −2 t (1 − t²).
        """
        up = np.tanh(x @ self._up.T)[..., None]
        down = np.tanh(x @ self._down.T)[..., None]
        second = up - down  # r
        slope_up = (1 - up**2) * self._up
        slope_down = (1 - down**2) * self._down
        jacobian = slope_up - slope_down
        rest = self._down.T @ (second * down * slope_down) - self._up.T @ (second * up * slope_up)
        return 8 * times(second[..., 0], jacobian), 8 * jacobian.mT @ jacobian, 16 * rest

    def by_measured(self, x: Array) -> Array | float:
        """Return zero, since this penalty does not depend on Y."""
        return 0.0

    def stiffness(self, x: Array) -> Array:
        """Return the rough size of the Hessian's diagonal."""
        return np.full(len(x), 4.0)
