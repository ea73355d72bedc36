"""Tikhonov's penalty on the bin-to-bin change of ΔS/S (the paper's eq13)."""

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.problem import Problem


def regularisation(problem: Problem, unfolded: Array) -> float:
    """Return Reg(S) as printed, summed over the interior bins of every axis."""
    left, centre, right = unfolded[problem.triplets]
    with np.errstate(divide="ignore", invalid="ignore"):
        second = 2 * ((right - centre) / (right + centre) - (centre - left) / (centre + left))
    return float(second @ second)


class Curvature:
    """Reg as a function of x = ln S, where (S₂ − S₁)/(S₂ + S₁) = tanh((x₂ − x₁)/2)."""

    reports_hesse = True

    def __init__(self, problem: Problem) -> None:
        left, centre, right = np.eye(len(problem.prior))[problem.triplets]
        self._up, self._down = (right - centre) / 2, (centre - left) / 2

    def value(self, x: Array) -> float:
        """Return Reg."""
        second = np.tanh(self._up @ x) - np.tanh(self._down @ x)
        return 4 * float(second @ second)

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the gradient, and the convex and the remaining part of the Hessian."""
        up, down = np.tanh(self._up @ x), np.tanh(self._down @ x)
        slope_up, slope_down = self._up.T * (1 - up**2), self._down.T * (1 - down**2)
        jacobian, second = slope_up - slope_down, up - down
        rest = (slope_down * (second * down)) @ self._down - (slope_up * (second * up)) @ self._up
        return 8 * jacobian @ second, 8 * jacobian @ jacobian.T, 16 * rest

    def by_measured(self, x: Array) -> Array | float:
        """Return the gradient's derivative by Y."""
        return 0.0

    def stiffness(self, x: Array) -> Array:
        """Return the rough size of the Hessian's diagonal."""
        return np.full(len(x), 4.0)
