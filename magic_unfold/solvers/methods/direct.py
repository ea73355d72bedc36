"""The direct solutions, without regularisation."""

from magic_unfold.solvers.problem import Inversion, Problem


def estimate(problem: Problem, strength: float, start: Inversion | None) -> Inversion:
    """Return S = H⁻¹ Mᵀ K⁻¹ Y, which is Mᵀ G⁻¹ Y where the problem is underconstrained.

    With the singular values of W M = U s Vᵀ, both are S = V s⁻¹ Uᵀ W Y.
    """
    u, s, vt = problem.weighted_svd
    free = problem.migration.shape[1] - problem.rank
    warning = (
        f"The problem is underconstrained: {free} combinations of true bins are not measured. "
        "They are set to zero, and the errors leave them out."
    )
    gain = (vt.T / s) @ u.T @ problem.whitening
    return problem.linear(gain, (warning,) if free else ())
