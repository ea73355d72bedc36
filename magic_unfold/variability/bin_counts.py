"""Each bin of a light curve as one weighted sum of its counts, to compare the bins by.

No flux that is quoted comes from here: those are the likelihood's. But its flux is not linear in
the counts, and with a few events its scatter under a constant source is known only from toys.
These sums are linear, and all bins weigh the energies alike. So their mean, variance and skewness
can be written down, however few the events.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, centres, divide, filled_groups, membership
from magic_unfold.likelihood.counts.pooling import enough_off
from magic_unfold.likelihood.dataset import Dataset
from magic_unfold.models.integrals import Function, photons
from magic_unfold.observation.mc.errors import anticorrelation, mc_groups, mc_sigma
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up, common_edges


@dataclass(frozen=True, eq=False)
class BinCounts:
    """Weighted events in each bin. Fluxes are factors on the assumed spectrum.

    Attributes
    ----------
    excess, signal : ndarray
        As observed, and as expected for a flux of 1.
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


class Folding:
    """The bins of a light curve in their common measured bins, with a dN/dE for all or for each."""

    def __init__(self, bins: Sequence[Observation], shape: Function | Sequence[Function]) -> None:
        self.bins = bins
        self._runs = [(number, run) for number, each in enumerate(bins) for run in each.runs]
        self.edges = common_edges([run for _, run in self._runs])
        self._shapes = [shape] * len(bins) if callable(shape) else shape
        self._known: dict[tuple[int, bytes], Array] = {}

    def _photons(self, number: int, edges: Array) -> Array:
        shape = self._shapes[number]
        if (key := (id(shape), edges.tobytes())) not in self._known:
            self._known[key] = photons(shape, edges)
        return self._known[key]

    def _into(self, run: Observation) -> Array:
        return membership(run.est_edges, self.edges) * run.usable

    def sums(self) -> Array:
        """Return the excess, the signal, the variance and OFF, each as [bin, measured bin]."""
        sums = np.zeros((4, len(self.bins), len(self.edges) - 1))
        for number, run in self._runs:
            signal = run.exposure @ self._photons(number, run.true_edges)
            variance = run.covariance.diagonal()
            off = variance if run.off is None else run.off
            sums[:, number] += np.array([run.excess, signal, variance, off]) @ self._into(run).T
        return sums

    def variance(self, weights: Array) -> Array:
        """Return that of each bin's weighted excess, which may be correlated between energies."""
        own = ((weights @ self._into(run), run.covariance) for _, run in self._runs)
        return np.bincount([number for number, _ in self._runs], [x @ k @ x for x, k in own])

    def shifts(self, weights: Array, fluxes: Array) -> Array:
        """Return how one sigma of each MC error and nuisance moves a weighted excess, [bin, cause].

        `weights` is [bin, measured bin], and `fluxes` has each bin's factor on the shape. Bins that
        share a zenith angle's MC share its error. `Dataset.mc_covariance` knows that too, but its
        matrix would grow with the square of the bins.
        """
        causes: dict[Hashable, Array] = defaultdict(lambda: np.zeros(len(self.bins)))
        for sample, group in enumerate(mc_groups([run for _, run in self._runs])):
            for number, run in (self._runs[index] for index in group):
                own = weights[number] @ self._into(run)
                squared = (fluxes[number] * self._photons(number, run.true_edges)) ** 2
                for zenith, sigma in mc_sigma(run).items():
                    variance = own**2 @ sigma**2
                    if run.mc_fixed_share is not None:
                        variance -= (own @ anticorrelation(run.mc_fixed_share, sigma**2)) ** 2
                    causes[sample, zenith][number] += np.sqrt(max(variance @ squared, 0))
        for number in {number for number, run in self._runs if run.nuisance}:
            runs = self.bins[number].runs
            total = replace(add_up(runs, self.edges), parts=runs)
            dataset = Dataset(total, None, "poisson")
            point = dataset.fixed(fluxes[number] * self._photons(number, dataset.edges))
            slopes = weights[number] @ dataset.expected_excess(total, point)[1]
            for name, width in dataset.widths.items():
                causes[name][number] = width * slopes[point.place(name)]
        return np.array(list(causes.values())).reshape(-1, len(self.bins)).T


def bin_counts(
    bins: Sequence[Observation],
    shape: Function | Sequence[Function],
    shape_variance: Array | float = 0.0,
) -> BinCounts:
    """Sum the usable measured bins of each time bin, for a spectrum of that dN/dE.

    If each bin has a shape of its own, all must have one integral flux. `shape_variance` is then
    the relative variance that the fit of each shape adds to its flux.
    """
    folding = Folding(bins, shape)
    sums = folding.sums()
    # Join the energies until each has a background that can be weighed by.
    energies = range(sums.shape[2])
    groups = filled_groups(energies[::-1], sums[3].sum(axis=0) / enough_off())
    members = np.array([np.isin(energies, group) for group in groups], float)
    excess, signal, variance, off = sums @ members.T
    background = variance - excess  # its share of the variance: alpha (1 + alpha) OFF
    weights = _weights(*(each.sum(axis=0) for each in (excess, signal, background)))
    mean = max(float((excess @ weights).sum() / (signal @ weights).sum()), 0.0)
    thresholds = sums[1] @ np.log(centres(folding.edges)) / (sums[1].sum(axis=1) + 1e-300)
    smooth = _smoothed(background, off, signal, bins, thresholds)
    expected = mean * signal + smooth
    whole = folding.variance(weights @ members)
    under_mean = expected @ weights**2 + whole - variance @ weights**2
    return BinCounts(
        excess @ weights,
        signal @ weights,
        whole + shape_variance * (excess @ weights) ** 2,
        np.where(under_mean > 0, under_mean, whole)
        + shape_variance * (mean * signal @ weights) ** 2,
        expected.clip(0) @ weights**3,
        folding.shifts(np.tile(weights @ members, (len(bins), 1)), np.full(len(bins), mean)),
        np.stack([excess, signal, smooth.clip(0)], axis=1),
    )


def _weights(excess: Array, signal: Array, background: Array) -> Array:
    """Return the best weight of each energy, for the mean flux or else one of one sigma."""
    background = background.clip(0)
    flux = max(excess.sum(), np.sqrt(background.sum() + 1)) / signal.sum()
    weights = divide(signal, flux * signal + background)
    return weights / weights.max()


def _smoothed(
    background: Array, off: Array, signal: Array, bins: Sequence[Observation], thresholds: Array
) -> Array:
    """Share the background of sparse bins out by their time, at each energy.

    Those of one instrument share it that are nearest in their threshold, and then in time: near
    the threshold, the rate changes tenfold with the zenith angle. For that reason too the groups
    do not grow with the number of bins, as those of pooling do.
    """
    gtis: list[Any] = [each.gti for each in bins]  # every bin has them
    seconds = np.array(
        [x.effective_time or times.duration(gti) for x, gti in zip(bins, gtis, strict=True)]
    )
    smooth, order = background.copy(), thresholds.round(6).argsort(kind="stable").tolist()
    for instrument in {each.instrument for each in bins}:
        for energy, fill in enumerate(off.T / enough_off()):
            own = [n for n in order if bins[n].instrument == instrument and signal[n, energy]]
            for group in filled_groups(own, fill):
                share = seconds[group] / seconds[group].sum()
                smooth[group, energy] = share * background[group, energy].sum()
    return smooth
