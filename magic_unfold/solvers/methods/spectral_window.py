"""Regularisation by damping the small eigenvalues of G or H."""

import numpy as np

from magic_unfold.core.arrays import Array, as_array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.solvers.problem import Inversion, Problem, Strength, scan_between


def eigenvalues(problem: Problem, basis: str) -> Array:
    """Return the non-zero eigenvalues of G or H, largest first."""
    return (problem.plain_svd if basis == "G" else problem.weighted_svd)[1] ** 2


def filtered_gain(problem: Problem, basis: str, factors: Array) -> Array:
    """Return D of S = D Y, with the term of each eigenvalue λ multiplied by its factor f.

    On G this is the paper's D = Mᵀ Σ (f/λ) g gᵀ, for the eigenvectors g. With M = U s Vᵀ and λ =
    s², that is V (f/s) Uᵀ. On H it is V (f/s) Uᵀ W, with W M = U s Vᵀ.
    """
    u, s, vt = problem.plain_svd if basis == "G" else problem.weighted_svd
    gain = (vt.mT * (factors / s)[..., None, :]) @ u.mT
    return gain if basis == "G" else gain @ problem.whitening


def estimate(problem: Problem, strength: Strength, start: Inversion | None) -> Inversion:
    """Apply the window f(λ, i) of the problem's options, at the strength i.

    The smooth window is f = 1 / (1 + (λmax / (i λ))²), so it halves the term with λ = λmax / i. The
    sharp one keeps the i largest eigenvalues whole, and drops the others.
    """
    basis, window = problem.options.basis, problem.options.window
    values = eigenvalues(problem, basis)
    if callable(window):
        factors = as_array(window(values.copy(), float(strength)), "the window's result")
        if factors.shape != values.shape:
            raise UnfoldError(f"the window must return {len(values)} factors, one an eigenvalue.")
    elif window == "sharp":
        kept = np.maximum(np.round(strength), 1)
        factors = (np.arange(problem.rank) < kept).astype(float)
    else:
        factors = (1 / np.hypot(1, values[..., :1] / values / strength)) ** 2
    return problem.linear(filtered_gain(problem, basis, factors))


def takes_stacks(problem: Problem) -> bool:
    """Tell whether the window is one of ours. The user's takes one strength and one matrix."""
    return not callable(problem.options.window)


def together(problem: Problem, strengths: Array, start: Inversion | None) -> Inversion | None:
    """Solve at all strengths at once."""
    return estimate(problem, strengths[:, None], None) if takes_stacks(problem) else None


def strengths(problem: Problem) -> Array:
    """Return strengths from nearly closed to fully open."""
    window, values = problem.options.window, eigenvalues(problem, problem.options.basis)
    if callable(window):
        return scan_between()
    if window == "sharp":
        return np.arange(1.0, len(values) + 1)
    return scan_between(0.3, 100 * values[0] / values[-1])


def is_stepped(problem: Problem) -> bool:
    """Tell whether only the scanned strengths exist."""
    return problem.options.window == "sharp"
