"""The paper's Y, K and M, prepared once for every method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.core.statistics import whitening
from magic_unfold.solvers.stacks import times

Window = Callable[[Array, float], Array]
Strength = float | Array  # one, or a column of them

_LARGEST_STACKED = 40  # bins on either axis; with more, a stack saves no time and costs memory
_LEAST_SINGULAR_VALUE = 1e-12  # of the largest; a smaller one is rounding, and adds no rank
_LEAST_POSITIVE = 0.1  # of its error; stands in for a lower Y where a prior must be positive
_SCAN = np.linspace(0, 1, 30)  # the paper scans 30 strengths


def scan_between(strongest: float = 1e-5, weakest: float = 1e10) -> Array:
    """Return the strengths of a scan, evenly spaced in the logarithm. By default the paper's."""
    return strongest ** (1 - _SCAN) * weakest**_SCAN


@dataclass(frozen=True)
class Options:
    """The choices that some methods offer. `magic_unfold.solve` documents them."""

    sum_constraint: bool = True
    window: str | Window = "smooth"
    basis: str = "G"
    start: str = "measured"
    smooth_migration: bool = False  # whoever builds the problem does it, for any method

    def __post_init__(self) -> None:
        one_of("basis", self.basis, ("G", "H"))
        one_of("start", self.start, ("measured", "zero"))
        for name in ("sum_constraint", "smooth_migration"):
            if np.ndim(value := getattr(self, name)) or value not in (True, False):
                raise UnfoldError(f"{name} must be true or false, not {value!r}.")
        if not callable(self.window):
            one_of("window", self.window, ("smooth", "sharp"))


@dataclass(frozen=True)
class Inversion:
    """What a method returns, over the active columns of M.

    For a stack of strengths the arrays have one more axis in front.

    Attributes
    ----------
    unfolded : ndarray
        S.
    gain : ndarray
        D = ∂S/∂Y, as [true, measured].
    covariance : ndarray
        The T that is reported: `hesse` for Tikhonov's method, and D K Dᵀ for the others.
    hesse : ndarray or None
        T from the curvature at the minimum, if the method minimises.
    """

    unfolded: Array
    gain: Array
    covariance: Array
    hesse: Array | None = None
    converged: bool = True
    warnings: tuple[str, ...] = ()
    # The method's `finish` may move it by more than rounding.
    is_rough: bool = False

    def row(self, index: int | slice) -> "Inversion":
        """Return one estimate of a stack, or a part of the stack."""
        hesse = None if self.hesse is None else self.hesse[index]
        return Inversion(self.unfolded[index], self.gain[index], self.covariance[index], hesse)


@dataclass(frozen=True)
class Problem:
    """Y = M S with flat axes.

    Methods see only the `active` columns of M, each renormalised to the measured bins at hand.
    `acceptance`, the paper's A_addcut, undoes that afterwards. For a method that `takes_stacks`, M
    may be a stack of matrices that differ only slightly.
    """

    measured: Array
    covariance: Array
    given_migration: Array
    true_shape: tuple[int, ...]
    given_prior: Array | None = None
    # A rough S that shares each measured bin out among the true ones. Flat if absent.
    guess: Array | None = None
    # For correction factors: 1 where a measured bin (column) stands for a true one (row).
    pairing: Array | None = None
    options: Options = field(default_factory=Options)
    # The derivative of the guess's logarithm by Y, for a method that starts from the guess.
    guess_gain: Array | None = None
    warnings: tuple[str, ...] = ()  # from its preparation
    # The covariance of M S from the errors of M. No estimate uses it, only the judgement of one.
    mc_covariance: Array | None = None

    @cached_property
    def acceptance(self) -> Array:
        """A_addcut = Σ_i M_ij: the share of a true bin's events that reach the measured bins."""
        return self.given_migration.sum(axis=-2)

    @cached_property
    def active(self) -> Array:
        """Marks the columns that are not null."""
        return np.atleast_2d(self.acceptance)[0] > 0

    @cached_property
    def migration(self) -> Array:
        """M_ij / A_addcut_j in the active columns, so that each adds up to 1."""
        return self.given_migration[..., self.active] / self.acceptance[..., None, self.active]

    @cached_property
    def whitening(self) -> Array:
        """W, with Wᵀ W = K⁻¹."""
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @cached_property
    def whitened(self) -> Array:
        """W M, so that H = (W M)ᵀ (W M)."""
        return self.whitening @ self.migration

    @cached_property
    def plain_svd(self) -> tuple[Array, Array, Array]:
        """U, s and Vᵀ of M, cut to its rank. The eigenvalues of G are s²."""
        u, s, vt = np.linalg.svd(self.migration, full_matrices=False)
        is_nonzero = s > s[..., :1] * _LEAST_SINGULAR_VALUE
        rank = int(is_nonzero.sum(axis=-1).min())  # of a stack, the lowest
        return u[..., :rank], s[..., :rank], vt[..., :rank, :]

    @cached_property
    def weighted_svd(self) -> tuple[Array, Array, Array]:
        """U, s and Vᵀ of W M, cut to the rank of M. The eigenvalues of H are s²."""
        u, s, vt = np.linalg.svd(self.whitened, full_matrices=False)
        return u[..., : self.rank], s[..., : self.rank], vt[..., : self.rank, :]

    @property
    def is_small(self) -> bool:
        """Whether many such problems are best solved as a stack."""
        return max(self.migration.shape[-2:]) <= _LARGEST_STACKED

    @property
    def rank(self) -> int:
        """The rank of G."""
        return self.plain_svd[1].shape[-1]

    @cached_property
    def reached(self) -> Array:
        """1 for the measured bins that some true bin feeds, else 0."""
        return (np.atleast_2d(self.migration.sum(axis=-1))[0] > 0).astype(float)

    @cached_property
    def back_projection(self) -> Array:
        """B, such that B Y is the measured distribution moved onto the true bins.

        B_ji = M_ij g_j / Σ_l M_il g_l for the `guess` g, with M as given. That is the share of the
        events in measured bin i that would come from true bin j.
        """
        shares = self.given_migration * (1 if self.guess is None else self.guess)
        shares = shares[..., self.active].mT
        return divide(shares, shares.sum(axis=-2, keepdims=True))

    @cached_property
    def positive_measured(self) -> Array:
        """Y, raised to a tenth of its error where it is lower."""
        return np.maximum(self.measured, _LEAST_POSITIVE * np.sqrt(self.covariance.diagonal()))

    @cached_property
    def prior(self) -> Array:
        """The prior ε, not normalised: the user's times A_addcut, or else B Y₊.

        Y₊ is `positive_measured`, so the default is close to Y, as in the paper.
        """
        if self.given_prior is None:
            return self.back_projection @ self.positive_measured
        return (self.given_prior * self.acceptance)[..., self.active]

    @cached_property
    def prior_gain(self) -> Array:
        """∂ ln ε_j / ∂Y_i = B_ji / ε_j. It is zero for the user's prior, and where Y was raised."""
        follows = (self.positive_measured == self.measured) & (self.given_prior is None)
        return self.back_projection * follows / self.prior[..., None]

    @cached_property
    def triplets(self) -> Array:
        """Indices [3, n] of three active neighbours in a row, along every true axis."""
        # Each true bin's number among the active ones, or −1.
        index = np.where(self.active, self.active.cumsum() - 1, -1).reshape(self.true_shape)
        by_axis = []
        for axis in range(index.ndim):
            along = np.moveaxis(index, axis, 0)
            by_axis.append([along[:-2].ravel(), along[1:-1].ravel(), along[2:].ravel()])
        triplets = np.hstack(by_axis)
        return triplets[:, (triplets >= 0).all(axis=0)]

    def residual(self, unfolded: Array) -> Array:
        """Return W (M S − Y), whose square is chi0²."""
        return times(unfolded, self.whitened.mT) - self._whitened_measured

    def judged_chi2(self, residual: Array) -> Array:
        """Return chi0² with the `mc_covariance` added to K, from a `residual`."""
        if self.mc_covariance is not None:
            residual = residual @ self._mc_whitening.T
        return np.vecdot(residual, residual)

    @cached_property
    def _mc_whitening(self) -> Array:
        of_mc = self.whitening @ self.mc_covariance @ self.whitening.T
        return whitening(np.eye(len(of_mc)) + of_mc)

    @cached_property
    def _whitened_measured(self) -> Array:
        return self.whitening @ self.measured

    def linear(self, gain: Array, warnings: tuple[str, ...] = ()) -> Inversion:
        """Return the estimate S = D Y, with T = D K Dᵀ."""
        return Inversion(
            gain @ self.measured, gain, gain @ self.covariance @ gain.mT, warnings=warnings
        )
