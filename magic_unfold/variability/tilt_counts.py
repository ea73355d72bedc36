"""Each bin of a light curve as one weighted sum of its counts that measures its spectral index.

A bin's own fit has a small bias, since its flux and its background are fitted to the same few
events. That is harmless in one bin, but over a thousand it adds up to many errors of their mean.
The sums here are linear in the counts, and their mean is zero at the right index for any flux and
any background. They are to the index what those of `bin_counts` are to the flux.
"""

from collections.abc import Sequence

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.models.integrals import Function, Product
from magic_unfold.variability.bin_counts import BinCounts, off_for_weights
from magic_unfold.variability.curve_runs import CurveBin, CurveRuns, NuisanceShifts
from magic_unfold.variability.folded_runs import FoldedRuns

_FLUX_STEPS = 4  # the weights need only a rough flux, and each step gains a digit


class TiltCounts:
    """The bins of a light curve, ready to be compared with any spectrum that is roughly `dnde`.

    Arrays are [bin, measured bin]. The runs of a bin are added up, with their levels.
    """

    def __init__(self, bins: Sequence[CurveBin], dnde: Function) -> None:
        self._bins = bins
        # With their own fitted spectra, bins that fluctuated alike would share their background.
        curve = self._with_spectrum(dnde)
        by_row = curve.folded().summed(curve.row_of_run)
        # The variance of the excess that is not the signal's: α (1 + α) OFF, or all that was given.
        own = by_row.variance - by_row.excess * divide(by_row.poisson_signal, by_row.signal)
        enough = off_for_weights(by_row.off)
        smooth = curve.shared_out(own, by_row.off / enough, by_row.signal > 0, by_row)
        first_rows = curve.bin_of_row.searchsorted(np.arange(len(bins)))
        self._own_background, self._background = np.add.reduceat([own, smooth], first_rows, 1)

    def against(self, dnde: Function, of_nuisances: NuisanceShifts | None = None) -> BinCounts:
        """Return the sums that measure by which power of the energy each bin differs from dN/dE.

        The spectrum gives the signal s in each measured bin, and its derivative by that power is
        t. With the bin's flux F and the variances V = F s + b, the weights are

            w = F (t − t̄ s) / V,    t̄ = Σ (t s / V) / Σ (s² / V).

        Since Σ w s = 0, the sum Σ w excess does not depend on the flux. It expects F Σ w t times
        the power, which is the `signal` of the result. Without `of_nuisances` there are no shifts.
        """
        curve, table = self._folded(dnde)
        signal = table.signal
        slope = self._folded(Product(dnde, np.log))[1].signal
        flux = self._fluxes(table)
        variance = flux * table.poisson_signal + self._background
        by_flux = divide(signal, variance)
        mean_slope = divide(_total(by_flux * slope), _total(by_flux * signal))
        weights = flux * divide(slope - mean_slope * signal, variance)
        # A bin's background may be brighter than that of its neighbours, as in moonlight.
        norm = divide(_total(self._own_background) + 1, _total(self._background) + 1)
        expected = flux * table.poisson_signal + norm * self._background
        of_rows = weights[curve.bin_of_row]
        observed = np.bincount(curve.bin_of_row, curve.observed_variance(of_rows))
        of_correlations = observed - np.vecdot(weights**2, table.variance)
        shifts = np.zeros((len(flux), 0))
        if of_nuisances is not None:
            shifts = curve.shifts(of_rows, flux[:, 0], of_nuisances)
        return BinCounts(
            excess=np.vecdot(weights, table.excess),
            signal=np.vecdot(weights, flux * slope),
            variance=observed,
            expected_variance=np.vecdot(weights**2, expected) + of_correlations,
            third_moment=np.vecdot(weights**3, expected),
            shifts=shifts,
            by_energy=np.zeros((len(flux), 3, 0)),
        )

    def _with_spectrum(self, dnde: Function) -> CurveRuns:
        return CurveRuns.of([each._replace(dnde=dnde) for each in self._bins])

    def _folded(self, dnde: Function) -> tuple[CurveRuns, FoldedRuns]:
        curve = self._with_spectrum(dnde)
        return curve, curve.folded().summed(curve.bin_of_run)

    def _fluxes(self, table: FoldedRuns) -> Array:
        """Return each bin's F = Σ (s excess / V) / Σ (s² / V) as a column, but at least its error.

        Of all measures of the flux, only this one has no correlation with the sums that it weighs.
        """
        flux = np.maximum(_total(table.excess), 1) / _total(table.signal)
        for _ in range(_FLUX_STEPS):
            weights = divide(table.signal, flux * table.poisson_signal + self._background)
            information = _total(weights * table.signal)
            flux = np.maximum(_total(weights * table.excess), np.sqrt(information)) / information
        return flux


def _total(values: Array) -> Array:
    """Add the measured bins up, to a column."""
    return np.asarray(values.sum(axis=1, keepdims=True))
