"""Regularisation by stopping an iteration, in closed form for any real count i."""

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.methods.spectral_window import eigenvalues, filtered_gain
from magic_unfold.solvers.problem import Inversion, Problem, Strength, scan_between

# τ λmax. A real i needs it to be at most 1, and at 1 the first mode would not vanish with i.
_RELAXATION = 1 - 1e-12


def _progress(values: Array, iterations: Strength) -> Array:
    """Return 1 − (1 − τλ)^i, accurate for tiny and huge i."""
    with np.errstate(over="ignore"):
        return -np.expm1(iterations * np.log1p(-_RELAXATION * values / values[..., :1]))


def estimate(problem: Problem, strength: Strength, start: Inversion | None) -> Inversion:
    """Iterate C ← C − τ (G C − Y) i times, and return S = Mᵀ C. The relaxation τ is 1/λmax.

    From C = 0 that is a spectral window with f = 1 − (1 − τλ)^i (the paper's eq23). From C = Y, f
    is larger by (1 − τλ)^i λ (eq24).
    """
    values = eigenvalues(problem, "G")
    factors = _progress(values, strength)
    if problem.options.start == "measured":
        factors = factors + (1 - factors) * values
    return problem.linear(filtered_gain(problem, "G", factors))


def estimate_weighted(problem: Problem, strength: Strength, start: Inversion | None) -> Inversion:
    """Iterate S ← S − τ (H S − Mᵀ K⁻¹ Y), from the measured distribution or from zero.

    From zero that is S = D Y, with the window f = 1 − (1 − τλ)^i on the eigenvalues of H.

    H has units, so eq24 cannot be applied to it. The start S = B Y, with the problem's
    `back_projection` B, plays the part of C = Y. It adds (1 − D M) B Y.
    """
    gain = filtered_gain(problem, "H", _progress(eigenvalues(problem, "H"), strength))
    if problem.options.start == "measured":
        gain = gain + problem.back_projection - gain @ problem.migration @ problem.back_projection
    return problem.linear(gain)


def strengths(problem: Problem) -> Array:
    """Return the paper's 30 counts from 1e-5 to 1e10."""
    return scan_between()
