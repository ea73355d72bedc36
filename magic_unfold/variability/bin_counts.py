"""Each bin of a light curve as one weighted sum of its counts, to compare the bins by.

No flux that is quoted comes from here: those are the likelihood's. But its flux is not linear in
the counts, and with a few events its scatter under a constant source is known only from toys.
These sums are linear, and all bins weigh the energies alike. So their mean, variance and skewness
can be written down, however few the events.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array, divide, filled_groups
from magic_unfold.core.statistics import WELL_FILLED, Measurement
from magic_unfold.variability.curve_runs import CurveBin, CurveRuns, NuisanceShifts

_WELL_MEASURED = 3.0  # sigma, of a mean flux that can be divided by
# A weight that follows the noise of the OFF counts which it weighs has a bias. If bins share their
# background until they have this many times √N of all N OFF events, that is under 0.2 errors.
_SHARED_OFF = 5.0
UNKNOWN = Measurement(math.nan, math.nan)


@dataclass(frozen=True, eq=False)
class BinCounts:
    """Weighted events in each bin, as plain arrays. Fluxes are factors on the assumed spectrum.

    Attributes
    ----------
    excess, signal : ndarray
        As observed, and as expected for a flux of 1. Their ratio is the bin's mean flux.
    variance : ndarray
        Of the excess, from the bin's own counts. It has no bias, but it is noisy.
    expected_variance, third_moment : ndarray
        Of the excess, if every bin had the mean flux.
    shifts : ndarray
        How one sigma of each MC error and nuisance parameter moves the excess, [bin, cause].
    by_energy : ndarray
        The excess, the signal and the background's variance without weights, [bin, 3, energy].
    """

    excess: Array
    signal: Array
    variance: Array
    expected_variance: Array
    third_moment: Array
    shifts: Array
    by_energy: Array

    @classmethod
    def gaussian(cls, excess: Array, signal: Array, shifts: Array) -> "BinCounts":
        """Take values that have unit Gaussian errors."""
        ones = np.ones(len(excess))
        return cls(excess, signal, ones, ones, 0 * ones, shifts, np.zeros((len(ones), 3, 0)))

    def joined(self, starts: Array) -> "BinCounts":
        """Add neighbouring bins up, from each of the `starts` to the next."""
        return BinCounts(*(np.add.reduceat(each, starts) for each in vars(self).values()))


class WeightedRows:
    """The rows of `CurveRuns`, with the weights that make one sum of each bin.

    The sum is x = Σ c w excess, over the bin's rows with their `factors` c, and over the energies
    with their `weights` w. At the `mean` flux F, a row has the variance V = F s + b at each energy,
    where s is the `signal` and b the `background`'s share. So x has the variance Σ c² w² V and the
    third moment Σ c³ w³ V. Arrays of events are [row, energy].
    """

    def __init__(self, bins: Sequence[CurveBin]) -> None:
        self.curve = curve = CurveRuns.of(bins)
        by_run = curve.folded()
        self._table = table = by_run.summed(curve.row_of_run)
        joining = _joining(table.off.sum(axis=0))
        self.excess, self.signal, self.variance, self.off = (
            each @ joining.T for each in (table.excess, table.signal, table.variance, table.off)
        )
        self.background = self.variance - self.excess  # α (1 + α) OFF
        excess, signal = self.excess.sum(axis=0), self.signal.sum(axis=0)
        self.weights = _weights(excess, signal, self.background.sum(axis=0))
        self.mean = max(float((excess @ self.weights) / (signal @ self.weights)), 0.0)
        self._of_measured_bins = self.weights @ joining
        self.signal_of_runs = by_run.signal @ self._of_measured_bins
        self.factors = curve.row_factors(self.signal_of_runs)

    def shared_background(self, enough_off: Array | float) -> Array:
        """Return the `background`, shared between neighbours until they have enough OFF events."""
        fill = self.off / enough_off
        return self.curve.shared_out(self.background, fill, self.signal > 0, self._table)

    def shifts(self, flux: float, of_nuisances: NuisanceShifts | None) -> Array:
        """Return `BinCounts.shifts` for one flux in all bins."""
        weights = np.outer(self.factors, self._of_measured_bins)
        return self.curve.shifts(weights, np.full(len(self.curve.bins), flux), of_nuisances)

    def counts(self, of_nuisances: NuisanceShifts | None = None) -> BinCounts:
        """Return the sums. Without `of_nuisances`, the shifts are the MC's alone."""
        curve, weights, factors = self.curve, self.weights, self.factors
        # Ten OFF counts make a group however many the rows, since the rate changes along them.
        smooth = self.shared_background(WELL_FILLED)
        expected = self.mean * self.signal + smooth
        observed = curve.observed_variance(np.tile(self._of_measured_bins, (len(factors), 1)))
        of_correlations = observed - self.variance @ weights**2
        under_mean = expected @ weights**2 + of_correlations
        rows = BinCounts(
            excess=factors * (self.excess @ weights),
            signal=factors * (self.signal @ weights),
            variance=factors**2 * observed,
            expected_variance=factors**2 * np.where(under_mean > 0, under_mean, observed),
            third_moment=factors**3 * (expected.clip(0) @ weights**3),
            shifts=np.zeros((len(factors), 0)),
            by_energy=np.stack([self.excess, self.signal, smooth.clip(0)], axis=1),
        )
        counts = rows.joined(curve.bin_of_row.searchsorted(np.arange(len(curve.bins))))
        of_shape = np.array([each.shape_variance for each in curve.bins])
        return replace(
            counts,
            variance=counts.variance + of_shape * counts.excess**2,
            expected_variance=counts.expected_variance
            + of_shape * (self.mean * counts.signal) ** 2,
            shifts=self.shifts(self.mean, of_nuisances),
        )


def bin_counts(bins: Sequence[CurveBin], of_nuisances: NuisanceShifts | None = None) -> BinCounts:
    """Sum the usable measured bins of each time bin, as `WeightedRows` states."""
    return WeightedRows(bins).counts(of_nuisances)


def off_for_weights(off: Array) -> Array:
    """Return how many OFF events, of those in [row, energy], a background needs to be a weight."""
    return np.asarray(np.maximum(WELL_FILLED, _SHARED_OFF * np.sqrt(off.sum(axis=0))))


def _joining(off: Array) -> Array:
    """Join measured bins from the top down, until each has a background that can be weighed by.

    Return the 0/1 matrix [joined energy, measured bin].
    """
    numbers = range(len(off))
    groups = filled_groups(numbers[::-1], off / WELL_FILLED)
    return np.array([np.isin(numbers, group) for group in groups], float)


def _weights(excess: Array, signal: Array, background: Array) -> Array:
    """Return w = s / (F s + b) in each energy bin, scaled to a maximum of 1.

    s is the assumed spectrum's signal, and b = α(1 + α) OFF the background's variance.
    F = max(Σ excess, √(Σb + 1)) / Σs is the mean flux, floored at one sigma.
    """
    background = background.clip(0)
    flux = max(excess.sum(), np.sqrt(background.sum() + 1)) / signal.sum()
    weights = divide(signal, flux * signal + background)
    return weights / weights.max()


def excess_variance(counts: BinCounts) -> Measurement:
    """Return the normalised excess variance of Vaughan et al. (2003), with its error.

    For N fluxes with the mean F, the variance S² and the errors σ, it is (S² − ⟨σ²⟩) / F², and
    its error is √((2 ⟨σ⁴⟩ + 4 ⟨σ²⟩ (S² − ⟨σ²⟩)) / N) / F². The errors include each shift, as far as
    it differs between the bins.

    It is NaN unless there are two bins and a well-measured mean. The error is theirs, and that of
    Gammapy's ``compute_fvar``, where all bins have equal errors. Otherwise their ⟨σ²⟩² gives less
    than the scatter of repeated measurements, so we take ⟨σ⁴⟩.
    """
    flux, variance = counts.excess / counts.signal, counts.variance / counts.signal**2
    bins, mean = len(flux), flux.mean()
    if bins < 2 or mean <= _WELL_MEASURED * math.sqrt(variance.sum()) / bins:
        return UNKNOWN
    shifts = counts.shifts / counts.signal[:, None]
    variance = variance + ((shifts - shifts.mean(axis=0)) ** 2).sum(axis=1) * bins / (bins - 1)
    found = flux.var(ddof=1) - variance.mean()
    error = math.sqrt((2 * (variance**2).mean() + 4 * variance.mean() * max(found, 0)) / bins)
    return Measurement(float(found / mean**2), float(error / mean**2))
