"""What a light curve keeps of its counts and its good times, so that a profile can be fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.variability.bin_counts import BinCounts, WeightedRows, off_for_weights
from magic_unfold.variability.curve_runs import NuisanceShifts

_GAUSS_NODES = 3


class TimeNodes(NamedTuple):
    """Times in MJD, each with its bin and its weight in that bin's mean."""

    mjd: Array
    bins: Array
    weights: Array

    def means(self, function: Callable[[Array], Array]) -> Array:
        """Return the mean of a function of MJD in each bin."""
        return np.bincount(self.bins, self.weights * function(self.mjd))


@dataclass(frozen=True, eq=False)
class TimedCounts:
    """The sums of `BinCounts`, with all that is expected of them at any flux F in cm⁻² s⁻¹.

    Attributes
    ----------
    excess, signal, variance : ndarray
        As in `BinCounts`. A bin expects the excess m = signal × F / `unit_flux`.
    variance_terms : ndarray
        Its variance is b + k m + q m², and these are b, k and q, [bin, 3]. They are due to the
        background, to the signal, and to the bin's own index if it has one.
    shared_background : ndarray
        The term b, from so many bins that the noise of the bin's own OFF counts is not in it.
    event_weight : ndarray
        The third moment of the excess over its variance.
    background_shifts, signal_shifts : ndarray
        One sigma of an MC error or a nuisance adds the first to the excess, and m times the
        second, [bin, cause].
    gti, gti_shares, gti_bins : ndarray
        The good time intervals in MJD, the share of its bin's signal that each has, and that bin.
    unit_flux : float
        That of the assumed spectrum.
    """

    excess: Array
    signal: Array
    variance: Array
    variance_terms: Array
    shared_background: Array
    event_weight: Array
    background_shifts: Array
    signal_shifts: Array
    gti: Array
    gti_shares: Array
    gti_bins: Array
    unit_flux: float

    @classmethod
    def of(
        cls,
        rows: WeightedRows,
        counts: BinCounts,
        gtis: Sequence[Array],
        unit_flux: float,
        of_nuisances: NuisanceShifts | None,
    ) -> Self:
        """Take the `counts` of some `rows`, and the good times of each of their runs."""
        curve, signal = rows.curve, counts.signal

        def variance_of(events: Array) -> Array:
            return np.bincount(curve.bin_of_row, rows.factors**2 * (events @ rows.weights**2))

        k = variance_of(rows.signal) / signal
        q = np.array([each.shape_variance for each in curve.bins])
        at_mean = rows.mean * signal
        background = counts.expected_variance - k * at_mean - q * at_mean**2
        shared = variance_of(rows.shared_background(off_for_weights(rows.off)))
        least = k**2 * signal / signal.sum()  # no OFF event at all still allows for one

        # The shifts are linear in the flux, so those at two fluxes give them at any.
        without_signal = np.zeros_like(counts.shifts)
        if any(run.nuisance for run in curve.runs):
            without_signal = rows.shifts(0.0, of_nuisances)
        flux = rows.mean or 1.0
        with_signal = counts.shifts if rows.mean else rows.shifts(flux, of_nuisances)

        # A run counts by the signal that it adds to the sum. With levels, that goes with its time.
        of_runs = rows.factors[curve.row_of_run] * divide(rows.signal_of_runs, curve.levels)
        gti = np.concatenate(gtis)
        run_of_gti = np.repeat(np.arange(len(gtis)), [len(each) for each in gtis])
        days = gti[:, 1] - gti[:, 0]
        of_gtis = days * divide(of_runs, np.bincount(run_of_gti, days))[run_of_gti]
        gti_bins = curve.bin_of_run[run_of_gti]
        return cls(
            excess=counts.excess,
            signal=signal,
            variance=counts.variance,
            variance_terms=np.column_stack([np.maximum(background, least), k, q]),
            shared_background=np.maximum(shared, least),
            event_weight=np.where(at_mean + background > 0, _event_weight(counts), k),
            background_shifts=without_signal,
            signal_shifts=(with_signal - without_signal) / (flux * signal[:, None]),
            gti=gti,
            gti_shares=of_gtis / np.bincount(gti_bins, of_gtis)[gti_bins],
            gti_bins=gti_bins,
            unit_flux=unit_flux,
        )

    def expected_variance(self, excess: Array) -> Array:
        """Return the variance of each bin, if it expects that excess."""
        b, k, q = self.variance_terms.T
        return np.asarray(b + k * excess.clip(0) + q * excess**2)

    def nodes(self, pieces: int) -> TimeNodes:
        """Return Gauss–Legendre nodes, with the good times cut into at least so many pieces."""
        days = self.gti[:, 1] - self.gti[:, 0]
        cuts = np.ceil(pieces * days / days.sum()).astype(int).clip(1)
        interval = np.repeat(np.arange(len(days)), cuts)
        place = np.arange(len(interval)) - (cuts.cumsum() - cuts)[interval]
        x, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
        length = (days / cuts)[interval, None]
        mjd = self.gti[interval, :1] + length * (place[:, None] + (x + 1) / 2)
        shares = np.outer((self.gti_shares / cuts)[interval], weights / 2)
        return TimeNodes(mjd.ravel(), self.gti_bins[interval].repeat(_GAUSS_NODES), shares.ravel())


def _event_weight(counts: BinCounts) -> Array:
    return divide(counts.third_moment, counts.expected_variance)
