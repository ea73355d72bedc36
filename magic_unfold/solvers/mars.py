"""The strength as MARS's class MUnfold (2005) chooses it: one of 30 fixed weights.

Its S comes out for Schmelling and Bertero. For Tikhonov the rule is the same, but it is applied to
our T: MARS's own is 2/w times that, and its minimiser fails at most weights.
"""

from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import AnalysisError, UnfoldError
from magic_unfold.solvers.path import Path
from magic_unfold.solvers.problem import Problem
from magic_unfold.solvers.solution import CHI2, NOISE_RATIO
from magic_unfold.solvers.stacks import diagonal_matrix, outer
from magic_unfold.solvers.strength import NEAR_LEAST_CHI2, Choice
from magic_unfold.solvers.table import SOLVERS

RULE = "mars"
MARS_METHODS = ("tikhonov", "schmelling", "bertero", "bertero-weighted")

_WEIGHTS = 10 ** (np.arange(30) / 3 - 5)  # three a decade, from 1e-5
_SAME_WEIGHT = 1e-4  # relative; S then differs by less than a thousandth of its errors
_MOST_SCANS = 20  # for Schmelling's weights; three are usual


def as_in_mars(problem: Problem, name: str) -> tuple[Path, Choice]:
    """Scan MARS's weights, and choose one. The path's problem has MARS's default prior."""
    if name not in MARS_METHODS:
        raise UnfoldError(
            f"MARS has no {name}. The strength {RULE!r} is for {', '.join(MARS_METHODS)}."
        )
    if name == "schmelling":
        return _schmelling(problem)
    path = Path(problem, SOLVERS[name], _WEIGHTS)
    return path, _chosen(path, path.all_quantities()[NOISE_RATIO])


def _eligible(path: Path) -> Array:
    """Mark the weights whose chi0² is below the number of bins with Y above its error.

    If there are none, it must be below twice the least. A failed minimisation never counts.
    """
    problem = path.problem
    chi2 = np.where(path.converged(), path.all_quantities()[CHI2], np.nan)
    if np.isnan(chi2).all():
        raise AnalysisError("it converged at none of MARS's weights. Use another strength.")
    least = np.nanmin(chi2)
    significant = (problem.measured > np.sqrt(problem.covariance.diagonal())).sum()
    return chi2 < significant if least < significant else chi2 <= NEAR_LEAST_CHI2 * least


def _chosen(path: Path, noise_ratios: Array) -> Choice:
    """Take the eligible weight whose Trace(T)/Trace(K) is nearest to 1."""
    distances = np.where(_eligible(path), abs(noise_ratios - 1), np.inf)
    return Choice(path.strengths[distances.argmin()])


def _schmelling(problem: Problem) -> tuple[Path, Choice]:
    """Scan Schmelling's method at MARS's weights, which are ours times ΣS.

    ΣS depends on the weight, so the scan is repeated with the last totals until the eligible
    weights are met. MARS's default prior is flat in the events that reach the measured bins.
    """
    if problem.given_prior is None:
        problem = replace(problem, given_prior=divide(1.0, problem.acceptance))
    path, totals = None, problem.positive_measured.sum()
    for _ in range(_MOST_SCANS):
        # Far from the data the total can grow faster than the weight; a scan must still rise.
        strengths = np.minimum.accumulate((_WEIGHTS / totals)[::-1])[::-1]
        path = Path(problem, SOLVERS["schmelling"], strengths, path)
        unfolded = path.unfolded()
        totals = unfolded.sum(axis=1)
        noise = noise_at_fixed_total(unfolded, strengths, problem.migration, problem.covariance)
        choice = _chosen(path, noise)
        misses = abs(strengths * totals / _WEIGHTS - 1)
        if (misses[_eligible(path)] < _SAME_WEIGHT).all():
            return path, choice
    assert path is not None
    warning = "The search for MARS's weights did not converge, so MARS may choose another."
    return path, replace(choice, warnings=(warning,))


def noise_at_fixed_total(s: Array, weights: Array, m: Array, k: Array) -> Array:
    """Return Schmelling's Trace(T)/Trace(K) as MARS has it, without the error of the total N.

    There T = D K Dᵀ and D = V Mᵀ (K + M V Mᵀ)⁻¹, with V = w (N diag(S) − S Sᵀ). `s` has a row for
    each of our `weights` w.
    """
    totals = s.sum(axis=1)[:, None, None]
    spread = weights[:, None, None] * (totals * diagonal_matrix(s) - outer(s, s))
    gain = np.linalg.solve(k + m @ spread @ m.T, m @ spread).mT
    return (gain @ k * gain).sum(axis=(1, 2)) / k.trace()
