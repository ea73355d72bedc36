"""Bin-by-bin correction factors: simple, stable, and biased towards the assumed distribution.

The paper takes S_MC and Y_MC from the MC as it was generated, and warns that iterating on the
corrected bins is unstable. We fold an assumed spectrum, and `unfold` iterates only the three
parameters of a log-parabola, which is stable.
"""

import numpy as np

from magic_unfold.core.arrays import divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.solvers.problem import Inversion, Problem


def estimate(problem: Problem, strength: float, start: Inversion | None) -> Inversion:
    """Return S_j = c_j Y_j, with c_j = ε_j / (M ε)_j for the prior ε: the paper's S_MC / Y_MC.

    Y_j and (M ε)_j are sums over the measured bins that are paired with true bin j. Where the prior
    expects no event in them, S_j = ΣY ε_j / Σε.
    """
    rows, columns = problem.given_migration.shape
    if problem.pairing is None and rows != columns:
        raise UnfoldError(
            f"correction factors need the same measured and true bins, not {rows} and {columns}. "
            "Rebin, or choose another method."
        )
    pairing = (np.eye(rows) if problem.pairing is None else problem.pairing)[problem.active]
    assumed = problem.prior
    expected = pairing @ problem.migration @ assumed
    gain = pairing * divide(assumed, expected)[:, None]
    undefined = expected == 0
    gain[undefined] = np.outer(assumed[undefined] / assumed.sum(), problem.reached)
    warnings = [
        "Correction factors are right only if the assumed distribution is the true one: the "
        "result is biased towards it, and its errors are often too small."
    ]
    if undefined.any() and problem.pairing is None:
        warnings.append(
            f"The factors of bins {np.flatnonzero(problem.active)[undefined].tolist()} are "
            "undefined, since no event is expected there. They show the assumed distribution."
        )
    if ((pairing @ problem.measured == 0) & ~undefined).any():
        warnings.append("An empty measured bin gives a zero, whatever its neighbours hold.")
    return problem.linear(gain, tuple(warnings))
