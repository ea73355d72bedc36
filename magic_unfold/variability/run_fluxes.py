"""The flux of each run of one instrument, and whether the runs agree.

A run's flux is a weighted sum of its excess, which has no bias however few the counts. The assumed
spectrum only sets the weights: every measured bin may depart from it, in all runs alike. So runs
are compared at the energies that they share, and a poor model is not taken for a variation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide, membership
from magic_unfold.core.statistics import WELL_FILLED
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import common_edges
from magic_unfold.variability.folded_runs import FoldedRuns, photons_of
from magic_unfold.variability.steadiness import steady_probability

_SHAPE_FREEDOM = 0.3  # by which a measured bin may depart from the assumed spectrum, at one sigma
_BIN_WIDTH = 0.125  # decades; finer bins are joined to about this
_BANDS = 8  # of runs with like thresholds, each of which shares the spectrum of its background


@dataclass(frozen=True, eq=False)
class RunFluxes:
    """Each array has an entry for each run.

    Attributes
    ----------
    flux, error : ndarray
        As factors on the assumed spectrum. A flux may be negative.
    energy : ndarray
        The mean ln E at which a run measures its flux, which rises with its threshold.
    rate : ndarray
        Its weighted signal per second, for the assumed spectrum.
    information, edges : ndarray
        What each measured bin adds to its 1 / error², [run, bin]; and those bins, GeV.
    probability : float
        That the runs of a steady source would differ as much.
    """

    flux: Array
    error: Array
    energy: Array
    rate: Array
    information: Array
    edges: Array
    probability: float

    @classmethod
    def of(
        cls,
        runs: Sequence[Observation],
        places: Array,
        seconds: Array,
        spectrum: tuple[Array, Array],
        background_error: float,
        own_background_errors: Array | float = 0.0,
    ) -> "RunFluxes":
        """Measure the runs. Those of one number in `places` are one run, which lasted `seconds`.

        `spectrum` is the fine grid in GeV and the photons on it. `background_error` is the share
        by which the background of all runs may be off, and `own_background_errors` are those by
        which each run's may be, independently of the others.

        With the signal s and the expected variance V of each measured bin, a run's flux is
        Σ (s / V) excess / Σ (s² / V), and its variance is 1 / Σ (s² / V). Both are then corrected
        for what all runs together tell of the shape and the background.
        """
        fine, photons = spectrum
        edges = _joined_edges(common_edges(runs))
        own_photons = photons_of(runs, lambda true_edges: membership(fine, true_edges) @ photons)
        table = FoldedRuns.of(runs, own_photons, edges)
        if len(seconds) < len(runs):
            table = table.summed(places)
        is_exposed = table.signal > 0
        signal = table.signal + 1e-100 * is_exposed
        # All runs weigh the energies alike here, so that no fluctuation can imitate a trend.
        total_variance = (table.poisson_signal + table.noise).sum(axis=0).clip(0) + 1
        weighted = signal * signal.sum(axis=0) / total_variance
        energy = divide(weighted @ np.log(centres(edges)), weighted.sum(axis=1))
        bands = _bands(energy)
        noise = _smoothed(table.noise, seconds[:, None] * is_exposed, bands)
        background = _smoothed(table.background, is_exposed, bands)
        inverse_variance = divide(1.0, table.poisson_signal + noise)
        weights = signal * inverse_variance
        information = weights * signal
        total = information.sum(axis=1) + 1e-300
        fit = _fitted(
            table.excess - signal, signal, background_error * background, inverse_variance
        )
        own_mismatch = own_background_errors * np.vecdot(weights, background) / total
        mc_variance = np.vecdot(weights**2, table.mc_variance) / total / total
        probability = steady_probability(
            fit.change - fit.moves @ fit.causes,
            1 / total + mc_variance + own_mismatch**2,
            fit.moves @ np.linalg.cholesky(fit.covariance),
            energy,
            # The fourth cumulant of Poisson counts is their variance: Σ w⁴ V = Σ w³ s.
            kurtosis=divide(np.vecdot(weights**3, signal), total**2),
            mc_error=math.sqrt(mc_variance @ total / total.sum()),
        )
        of_shape = np.maximum(1 + fit.moves[:, :-1] @ fit.causes[:-1], _SHAPE_FREEDOM)
        of_background = fit.moves[:, -1] * fit.causes[-1]
        flux = (1 + fit.change - of_background) / of_shape
        rate = weighted.sum(axis=1) / seconds
        return cls(flux, total**-0.5 / of_shape, energy, rate, information, edges, probability)


def _joined_edges(edges: Array) -> Array:
    """Keep every n-th edge and the last, for bins of about `_BIN_WIDTH`."""
    bins, decades = len(edges) - 1, math.log10(edges[-1] / edges[0])
    step = max(round(_BIN_WIDTH * bins / decades), 1)
    return np.append(edges[:-1:step], edges[-1])


class _CommonCauses(NamedTuple):
    """What moves the fluxes of all runs: the shape in each bin, and last the background."""

    change: Array  # of each run's flux from 1, with the causes held at zero
    moves: Array  # how one sigma of each cause moves those fluxes, [run, cause]
    causes: Array  # as fitted, in sigma
    covariance: Array  # of the causes


def _fitted(
    residual: Array, signal: Array, mismatch: Array, inverse_variance: Array
) -> _CommonCauses:
    """Fit a change of each run's flux, and the causes that all runs share, by least squares.

    The arguments are [run, bin], and the model of the excess less the signal is

        residual = (change[run] + 0.3 z[bin]) signal + z[-1] mismatch,

    where the causes z have unit Gaussian priors, and the changes are free.
    """

    def by_causes(counts: Array) -> Array:
        """Return Σ counts × (the model's derivative by each cause) / V, as [run, cause]."""
        weighted = counts * inverse_variance
        return np.column_stack([_SHAPE_FREEDOM * weighted * signal, np.vecdot(weighted, mismatch)])

    shared, weights = by_causes(signal), signal * inverse_variance
    total = np.vecdot(weights, signal) + 1e-300
    change, moves = np.vecdot(weights, residual) / total, shared / total[:, None]
    precision = np.diag(_SHAPE_FREEDOM * shared.sum(axis=0))
    precision[-1] = precision[:, -1] = by_causes(mismatch).sum(axis=0)
    # With a free flux for each run, only the counts' course within the runs tells of the causes.
    covariance = np.linalg.inv(precision + np.eye(len(precision)) - shared.T @ moves)
    causes = covariance @ (by_causes(residual).sum(axis=0) - change @ shared)
    return _CommonCauses(change, moves, causes, covariance)


def _bands(energy: Array) -> Array:
    """Return the number of each run's band. The bands have about equally many runs."""
    rounded = energy.round(6)  # runs of one response stay together, whatever their order
    ranks = np.sort(rounded).searchsorted(rounded)
    return ranks * _BANDS // len(energy)


def _smoothed(counts: Array, exposure: Array, bands: Array) -> Array:
    """Return the expected counts, [run, bin]. Sparse counts are no measure of their own variance.

    The runs of a band share one spectrum of counts per `exposure`. Each run scales it by
    (its counts + 10) / (its share + 10), so that only a well-filled run has a size of its own.
    """
    members = (bands == np.arange(_BANDS)[:, None]).astype(float)
    per_exposure = divide((members @ counts).clip(0), members @ exposure)
    shares = per_exposure[bands] * exposure
    sizes = (counts.sum(axis=1).clip(0) + WELL_FILLED) / (shares.sum(axis=1) + WELL_FILLED)
    return shares * sizes[:, None]
