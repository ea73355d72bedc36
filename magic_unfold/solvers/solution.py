"""The result of solving Y = M S, and the quantities by which the paper judges it."""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.results.display import Displayed
from magic_unfold.core.statistics import chi2_probability, deviations
from magic_unfold.solvers.methods import schmelling, tikhonov
from magic_unfold.solvers.problem import Inversion, Problem

# The paper's three conditions. It gives the first number; the others are our reading of
# "comparable" and "not much lower". Trace(T) = Trace(K), which the paper finds acceptable as a
# rule, leaves 40 to 80% of the rank.
LEAST_PROBABILITY = 0.01
LARGEST_NOISE_RATIO = 2.0
LEAST_SHARE_OF_RANK = 0.35

CHI2, NOISE_RATIO, TRACE_R, JUDGED_CHI2 = range(4)  # the order of `fit_quantities`


@dataclass(frozen=True, eq=False)
class Scan:
    """The paper's five quantities at each scanned strength, from strong to weak."""

    strength: Array
    chi2: Array
    noise_ratio: Array
    trace_r: Array
    reg_tikhonov: Array
    reg_schmelling: Array


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Displayed):
    """An unfolded distribution. Matrices are over the flattened bins, in C order.

    Attributes
    ----------
    method : str
    unfolded : ndarray
        S, in the units of Y and the shape of the true axes, after the correction for A_addcut.
    covariance : ndarray
        T as the paper defines it: from HESSE for Tikhonov, propagated for the rest.
    propagated_covariance, hesse_covariance : ndarray
        D K Dᵀ, and HESSE's matrix (None for the methods that do not minimise).
    gain : ndarray
        D, the derivative of S by Y.
    acceptance : ndarray
        A_addcut, the column sums of the given M. Where it is zero S is not determined, and zero.
    measured, measured_covariance, migration : ndarray
        Y, K and M as given.
    strength : float or None
        The paper's w or i. Larger is weaker.
    scan : Scan or None
        The next five quantities against the strength.
    chi2, noise_ratio, trace_r, reg_tikhonov, reg_schmelling : float
        chi0², Trace(T)/Trace(K) before the correction for A_addcut, Trace(R), and both Reg(S).
    ndf : int
        The paper's count: measured bins less the rank, plus one for the sum constraint.
    eigenvalues : ndarray
        The non-zero eigenvalues of G, largest first.
    converged : bool
    warnings : tuple of str
    """

    method: str
    unfolded: Array
    covariance: Array
    propagated_covariance: Array
    hesse_covariance: Array | None
    gain: Array
    acceptance: Array
    measured: Array
    measured_covariance: Array
    migration: Array
    strength: float | None
    scan: Scan | None
    chi2: float
    noise_ratio: float
    trace_r: float
    reg_tikhonov: float
    reg_schmelling: float
    ndf: int
    eigenvalues: Array
    converged: bool
    warnings: tuple[str, ...]
    _judged_chi2: float | None = None  # `chi2` allowing for the errors of M, if it has any

    @property
    def errors(self) -> Array:
        """The standard deviations of S, in its shape."""
        return deviations(self.covariance).reshape(self.unfolded.shape)

    @property
    def before_correction(self) -> Array:
        """S before the correction for A_addcut: the events inside the measured range."""
        return self.unfolded * self.acceptance

    @property
    def folded(self) -> Array:
        """M S."""
        return self.migration @ self.unfolded.ravel()

    @property
    def regularisation_matrix(self) -> Array:
        """The paper's R: element [i, k] is the derivative of (M S)_i by Y_k."""
        return self.migration @ self.gain

    @property
    def resolution(self) -> Array:
        """D M: element [j, l] is the derivative of the unfolded S_j by the true S_l."""
        return self.gain @ self.migration

    @property
    def rank(self) -> int:
        """The rank of G."""
        return len(self.eigenvalues)

    @property
    def effective_ndf(self) -> float:
        """Measured bins less Trace(R)."""
        return self.measured.size - self.trace_r

    @property
    def probability(self) -> float:
        """The chi² probability for `ndf`; for `effective_ndf` where that count is zero."""
        return chi2_probability(self.chi2, self.ndf or self.effective_ndf)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the result is not acceptable."""
        chi2 = self.chi2 if self._judged_chi2 is None else self._judged_chi2
        reasons = common_reasons(self.converged, chi2, self.effective_ndf)
        if not self.noise_ratio <= LARGEST_NOISE_RATIO:
            reasons.append(f"Trace(T)/Trace(K) is {self.noise_ratio:.3g}: noise is amplified")
        if self.trace_r < LEAST_SHARE_OF_RANK * self.rank:
            reasons.append(
                f"Trace(R) is {self.trace_r:.1f} of a possible {self.rank}: the regularisation "
                "dominates"
            )
        return tuple(reasons)

    @property
    def acceptable(self) -> bool:
        """Whether the result converged and meets the paper's three conditions."""
        return not self.reasons


def common_reasons(converged: bool, chi2: float, effective_ndf: float) -> list[str]:
    """Return what speaks against a result of any method."""
    reasons = [] if converged else ["it did not converge"]
    # The chi² of a weakly regularised square problem is nearly zero, as is its freedom.
    probability = chi2_probability(chi2, max(effective_ndf, 1))
    if probability < LEAST_PROBABILITY:
        reasons.append(f"the chi2 probability is {probability:.2g}: it does not fit the counts")
    return reasons


def fit_quantities(problem: Problem, estimate: Inversion) -> tuple[Array, Array, Array, Array]:
    """Return chi0² = |W (M S − Y)|², Trace(T)/Trace(K), and Trace(R) = Σ M_ij D_ji.

    The fourth is the chi² from which a probability is taken, which allows for the errors of M.
    """
    residual = problem.residual(estimate.unfolded)
    chi2 = np.vecdot(residual, residual)
    noise_ratio = estimate.covariance.trace(axis1=-2, axis2=-1) / problem.covariance.trace()
    trace_r = (problem.migration.T * estimate.gain).sum(axis=(-2, -1))
    return chi2, noise_ratio, trace_r, problem.judged_chi2(residual)


def regularisations(problem: Problem, unfolded: Array) -> tuple[Array, Array]:
    """Return Tikhonov's and Schmelling's Reg(S)."""
    return tikhonov.regularisation(problem, unfolded), schmelling.regularisation(problem, unfolded)


def correction(problem: Problem) -> Array:
    """Return C, [true bin, active bin], such that (C S)_j = S_j / A_addcut_j.

    A true bin that is not active gets zero.
    """
    return np.diag(divide(1.0, problem.acceptance))[:, problem.active]
