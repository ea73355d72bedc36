"""Checking a user's Y, K and M."""

from typing import Any

import numpy as np

from magic_unfold.core import titles, units
from magic_unfold.core.arrays import SAME_EDGE, Array, as_array
from magic_unfold.core.caps import MAX_UNFOLDED_BINS, require_at_most, require_room_for
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.histograms import axis_edges
from magic_unfold.core.statistics import correlation
from magic_unfold.solvers.problem import Options, Problem
from magic_unfold.solvers.smoothing import smoothed

SUM_TOLERANCE = 1e-3  # of a column of M; covers matrices printed with few digits
_ASYMMETRY = 1e-6  # of a correlation; covers float32
_SINGULAR = 1e-12  # the smallest eigenvalue of a correlation matrix that can be inverted


def checked_problem(
    measured: Any, covariance: Any, migration: Any, prior: Any, options: Options
) -> Problem:
    """Build a Problem from a user's arrays or histograms."""
    for what, given in (("measured", measured), ("prior", prior)):
        if titles.is_histogram(given):
            titles.refuse_density(given, what)
    unit = units.kind_of(measured) or units.COUNTS
    y = units.convert(measured, unit, "measured")
    if y.ndim == 0 or y.size == 0:
        raise UnfoldError("measured must be an array or a histogram with at least one bin.")
    require_room_for(y.size)
    if covariance is None:
        covariance = _own_variances(measured, y)
    k = checked_covariance(units.convert(covariance, units.squared(unit), "covariance"), y.shape)
    _check_axes(measured, migration)
    m, m_variance = titles.contents(migration, units.NUMBER, "migration")
    m, true_shape = _checked_migration(as_array(m, "migration", non_negative=True), y.shape)
    warnings: tuple[str, ...] = ()
    if options.smooth_migration:
        if y.ndim > 1 or len(true_shape) > 1:
            raise UnfoldError("smooth_migration needs one measured and one true axis.")
        # A histogram that was never given errors says that its variances are its contents.
        errors = None if m_variance is None or np.array_equal(m_variance, m) else m_variance**0.5
        ends = np.arange(len(m)) + np.array([[0.0], [1.0]])  # in bins: row i runs from i to i + 1
        smoothing = smoothed(m, errors, ends, np.arange(m.shape[1]) + 0.5)
        m, warnings = smoothing.migration, smoothing.warnings
    if prior is not None:
        prior = units.convert(prior, units.kind_of(prior) or unit, "prior").ravel()
        if prior.size != m.shape[1] or (prior[m.any(axis=0)] <= 0).any():
            raise UnfoldError(f"prior must be {m.shape[1]} positive values, one a true bin.")
    return Problem(y.ravel(), k, m, true_shape, prior, options=options, warnings=warnings)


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
    if np.abs(scaled - scaled.T).max() > _ASYMMETRY:
        raise UnfoldError("the covariance is not symmetric. Give the whole matrix.")
    if np.count_nonzero(k) > size and np.linalg.eigvalsh(scaled)[0] < _SINGULAR:
        raise UnfoldError(
            "the covariance is not positive definite. Check its correlations, and leave out bins "
            "that are sums of others."
        )
    return (k + k.T) / 2


def _own_variances(measured: Any, values: Array) -> Array:
    """Return a histogram's variances. Its contents may stand for them only if they are counts."""
    variances = measured.variances() if hasattr(measured, "variances") else None
    if variances is None or (np.array_equal(variances, values) and (values % 1 != 0).any()):
        raise UnfoldError(
            "measured has no errors. Give its covariance, or a histogram with weight storage."
        )
    return np.asarray(variances)


def _check_axes(measured: Any, migration: Any) -> None:
    """Raise if both are histograms, and the first axes of M are not those of Y."""
    if not (titles.is_histogram(measured) and titles.is_histogram(migration)):
        return
    for ours, theirs in zip(measured.axes, migration.axes, strict=False):
        a, b = axis_edges(ours), axis_edges(theirs)
        if len(a) != len(b) or not np.allclose(a, b, rtol=SAME_EDGE, atol=1e-9 * np.ptp(a)):
            raise UnfoldError(
                "the first axes of migration do not have the edges of measured. Put the measured "
                "axes first (is it transposed?), and bin both alike."
            )


def _checked_migration(m: Array, shape: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
    """Return M as [measured, true] with flat axes, and the shape of the true ones."""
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
    require_at_most(m.shape[1], MAX_UNFOLDED_BINS, "true bins", "Use wider bins.")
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
