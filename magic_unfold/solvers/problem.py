"""The paper's Y, K and M, checked and prepared once for every method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_array, divide
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.core.limits import MAX_BINS, require_at_most
from magic_unfold.core.statistics import correlation

SUM_TOLERANCE = 1e-3  # of a column of M; covers matrices printed with few digits

Window = Callable[[Array, float], Array]


@dataclass(frozen=True)
class Options:
    """The choices that some methods offer. `magic_unfold.solve` documents them."""

    sum_constraint: bool = True
    window: str | Window = "smooth"
    basis: str = "G"
    start: str = "measured"

    def __post_init__(self) -> None:
        one_of("basis", self.basis, ("G", "H"))
        one_of("start", self.start, ("measured", "zero"))
        if not callable(self.window):
            one_of("window", self.window, ("smooth", "sharp"))


@dataclass(frozen=True)
class Estimate:
    """What a method returns: S over the active columns, and its derivative by Y."""

    unfolded: Array
    gain: Array
    covariance: Array
    hesse: Array | None = None
    converged: bool = True
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Problem:
    """Y = M S with flat axes.

    Methods see only the `active` columns of M, each renormalised to the measured bins at hand.
    `acceptance`, the paper's A_addcut, undoes that afterwards.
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

    @cached_property
    def acceptance(self) -> Array:
        """The share of each true bin's events that reach the measured bins."""
        return self.given_migration.sum(axis=0)

    @cached_property
    def active(self) -> Array:
        """Marks the columns that are not null."""
        return self.acceptance > 0

    @cached_property
    def migration(self) -> Array:
        """M, with unit columns."""
        return self.given_migration[:, self.active] / self.acceptance[self.active]

    @cached_property
    def whitening(self) -> Array:
        """W, with Wᵀ W = K⁻¹."""
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @cached_property
    def whitened(self) -> Array:
        """W M, whose square is H."""
        return self.whitening @ self.migration

    @cached_property
    def plain_svd(self) -> tuple[Array, Array, Array]:
        """U, s and Vᵀ of M, cut to its rank. The eigenvalues of G are s²."""
        u, s, vt = np.linalg.svd(self.migration, full_matrices=False)
        rank = int((s > s[0] * 1e-12).sum())
        return u[:, :rank], s[:rank], vt[:rank]

    @cached_property
    def weighted_svd(self) -> tuple[Array, Array, Array]:
        """U, s and Vᵀ of W M, cut to the rank of M. The eigenvalues of H are s²."""
        u, s, vt = np.linalg.svd(self.whitened, full_matrices=False)
        return u[:, : self.rank], s[: self.rank], vt[: self.rank]

    @property
    def rank(self) -> int:
        """The rank of G."""
        return len(self.plain_svd[1])

    @cached_property
    def fed(self) -> Array:
        """1 for the measured bins that some true bin feeds, else 0."""
        return (self.migration.sum(axis=1) > 0).astype(float)

    @cached_property
    def back_projection(self) -> Array:
        """B, such that B Y is the measured distribution moved onto the true bins."""
        shares = (self.given_migration * (1 if self.guess is None else self.guess))[:, self.active]
        return divide(shares.T, shares.sum(axis=1))

    @cached_property
    def positive_measured(self) -> Array:
        """Y, raised to a tenth of its error where it is lower."""
        return np.maximum(self.measured, 0.1 * np.sqrt(self.covariance.diagonal()))

    @cached_property
    def prior(self) -> Array:
        """The prior, not normalised. By default it is close to Y, as in the paper."""
        if self.given_prior is None:
            return self.back_projection @ self.positive_measured
        return (self.given_prior * self.acceptance)[self.active]

    @cached_property
    def prior_gain(self) -> Array:
        """The derivative of the prior's logarithm by Y: zero for the user's own."""
        follows = (self.positive_measured == self.measured) & (self.given_prior is None)
        return self.back_projection * follows / self.prior[:, None]

    @cached_property
    def triplets(self) -> Array:
        """Indices [3, n] of three active neighbours in a row, along every true axis."""
        index = np.where(self.active, self.active.cumsum() - 1, -1).reshape(self.true_shape)
        rows = (np.moveaxis(index, axis, 0) for axis in range(index.ndim))
        found = np.hstack([[r[:-2].ravel(), r[1:-1].ravel(), r[2:].ravel()] for r in rows])
        return found[:, (found >= 0).all(axis=0)]

    def residual(self, unfolded: Array) -> Array:
        """Return W (M S − Y), whose square is chi0²."""
        return self.whitened @ unfolded - self._whitened_measured

    @cached_property
    def _whitened_measured(self) -> Array:
        return self.whitening @ self.measured

    def linear(self, gain: Array, warnings: tuple[str, ...] = ()) -> Estimate:
        """Return the estimate S = D Y, with T = D K Dᵀ."""
        return Estimate(
            gain @ self.measured, gain, gain @ self.covariance @ gain.T, warnings=warnings
        )


def checked_problem(
    measured: Any, covariance: Any, migration: Any, prior: Any, options: Options
) -> Problem:
    """Build a Problem from a user's arrays or histograms."""
    y = as_array(measured, "measured")
    if y.ndim == 0 or y.size == 0:
        raise UnfoldError("measured must be an array or a histogram with at least one bin.")
    require_at_most(y.size, MAX_BINS, "measured bins", "Use wider bins.")
    if covariance is None:
        covariance = _own_variances(measured, y)
    k = checked_covariance(as_array(covariance, "covariance"), y.shape)
    _check_axes(measured, migration)
    m, true_shape = _checked_migration(as_array(migration, "migration", non_negative=True), y.shape)
    if prior is not None:
        prior = as_array(prior, "prior").ravel()
        if prior.size != m.shape[1] or (prior[m.any(axis=0)] <= 0).any():
            raise UnfoldError(f"prior must be {m.shape[1]} positive values, one a true bin.")
    return Problem(y.ravel(), k, m, true_shape, prior, options=options)


def checked_covariance(given: Array, shape: tuple[int, ...]) -> Array:
    """Return K as a positive definite matrix, from variances or a full covariance."""
    size = int(np.prod(shape))
    if given.shape in (shape, (size,)):
        k = np.diag(given.ravel())
    elif given.shape in (shape + shape, (size, size)):
        k = given.reshape(size, size)
    else:
        raise UnfoldError(
            f"the covariance has shape {given.shape}. Give variances of shape {shape}, or a "
            f"{size} by {size} matrix."
        )
    if (k.diagonal() <= 0).any():
        raise UnfoldError(
            f"the covariance is not positive definite: bin {int(k.diagonal().argmin())} has "
            f"variance {k.diagonal().min():g}. Leave empty bins out, or give them the variance "
            "of one event."
        )
    scaled = correlation(k)
    if np.abs(scaled - scaled.T).max() > 1e-6:
        raise UnfoldError("the covariance is not symmetric. Give the whole matrix.")
    if np.count_nonzero(k) > size and np.linalg.eigvalsh(scaled)[0] < 1e-12:
        raise UnfoldError(
            "the covariance is not positive definite. Check its correlations, and leave out bins "
            "that are sums of others."
        )
    return (k + k.T) / 2


def _own_variances(measured: Any, values: Array) -> Array:
    variances = measured.variances() if hasattr(measured, "variances") else None
    if variances is None or (np.array_equal(variances, values) and (values % 1 != 0).any()):
        raise UnfoldError(
            "measured has no errors. Give its covariance, or a histogram with weight storage."
        )
    return np.asarray(variances)


def _check_axes(measured: Any, migration: Any) -> None:
    if not (hasattr(measured, "variances") and hasattr(migration, "variances")):
        return
    for ours, theirs in zip(measured.axes, migration.axes, strict=False):
        a, b = (x.edges() if callable(x.edges) else x.edges for x in (ours, theirs))
        if len(a) != len(b) or not np.allclose(a, b, rtol=1e-5, atol=1e-9 * np.ptp(a)):
            raise UnfoldError(
                "the first axes of migration do not have the edges of measured. Put the measured "
                "axes first (is it transposed?), and bin both alike."
            )


def _checked_migration(m: Array, shape: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
    size = int(np.prod(shape))
    if m.ndim > len(shape) and m.shape[: len(shape)] == shape:
        true_shape = m.shape[len(shape) :]
    elif m.ndim == 2 and len(m) == size:
        true_shape = m.shape[1:]
    else:
        hint = " It looks transposed." if m.shape[-len(shape) :] == shape else ""
        raise UnfoldError(
            f"migration has shape {m.shape}, but its first axes must be the measured ones, "
            f"{shape}, followed by the true ones.{hint}"
        )
    if not m.any():
        raise UnfoldError("migration is all zero. Check that it was filled.")
    m = m.reshape(size, -1)
    require_at_most(m.shape[1], MAX_BINS, "true bins", "Use wider bins.")
    refuse_transposed(m)
    if m.sum(axis=0).max() > 1 + SUM_TOLERANCE:
        raise UnfoldError(
            f"migration is not normalised: a true bin's probabilities add up to "
            f"{m.sum(axis=0).max():.4g}. Divide each column by the number of events in that true "
            "bin, and check that it is not transposed."
        )
    return m, true_shape


def refuse_transposed(migration: Array) -> None:
    """Raise if the rows of M, and not its columns, are the probability distributions."""
    rows, columns = migration.sum(axis=1), migration.sum(axis=0)
    rows_are_unit = np.abs(rows[rows > 0] - 1).max(initial=0) < SUM_TOLERANCE
    if rows.max() < 1 + SUM_TOLERANCE and (
        columns.max() > 1 + SUM_TOLERANCE
        or (rows_are_unit and 0 < columns.max() < 1 - SUM_TOLERANCE)
    ):
        raise UnfoldError(
            "the migration matrix looks transposed, or is not normalised: it adds up to 1 over "
            "the true bins, where it should over the measured ones. Swap its axes, or normalise "
            "each true bin."
        )
