"""Default true bins, which follow the signal.

They are chosen by the significance that a smooth fit *expects*. Going by the counts themselves
would give a bin of its own to every upward fluctuation, and so bias the points.
"""

from functools import cached_property

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide, membership
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.likelihood.counts.statistic import OnOff
from magic_unfold.observation import binning
from magic_unfold.observation.smooth_counts import smooth_counts

_LEAST_EXPOSURE = 0.01  # of the largest; default bins stop there
# A bin that expects this many sigma nearly always reaches the two that make it a point. Were it
# often a limit, the points would be its upward fluctuations.
_AIM = 4.0
_HOPELESS = 1.5  # sigma; such bins at the threshold are left out
_WIDEST_POINT = 0.8  # decades; the mean of a wider bin says little
_LIMIT_WIDTH = 0.6  # decades
_NEARLY_ALL = 0.9  # of the significance


class DefaultBins:
    """The default bins for one analysis, without absorption. Edges are GeV."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._fine = analysis.dataset.edges
        observation = analysis.observation
        exposure = analysis.dataset.on_fine_grid(observation, observation.exposure)
        self._exposure = exposure * observation.usable[:, None]
        self._signal = self._exposure * analysis.parabola  # [measured, fine]
        grid = observation.true_edges
        self._grid = grid[(grid > self._fine[0] * 0.999) & (grid < self._fine[-1] * 1.001)]

    @cached_property
    def _expected(self) -> binning.Counts:
        """The counts that the smooth fit expects, over a smoothed OFF.

        With its signal s, ON = s + α OFF, and the excess has the variance ON + α² OFF.
        """
        observation, signal = self._analysis.observation, self._signal.sum(axis=1)
        if observation.off is None or observation.alpha is None:
            return binning.Counts(signal, observation.covariance, None)
        usable, off = observation.usable, observation.off
        if usable.sum() > 1:
            logs = np.log10(observation.est_edges)
            middles, widths = (logs[1:] + logs[:-1]) / 2, np.diff(logs)
            off = np.zeros(len(usable))
            off[usable] = smooth_counts(observation.off[usable], middles[usable], widths[usable])
        on = signal + observation.alpha * off
        return binning.Counts(signal, np.diag(on + observation.alpha**2 * off), on + off)

    @cached_property
    def _measured(self) -> binning.MeasuredBins:
        """The measured bins, joined as the expected counts need unless the user gave them."""
        join = self._analysis.settings.est_edges is None
        return binning.measured_bins(self._analysis.observation, self._expected, join=join)

    def _span(self, est_edges: Array, photons: Array) -> tuple[float, float]:
        """Return the range of true energies from which a spectrum feeds some measured bins."""
        into = membership(self._analysis.observation.est_edges, est_edges)
        return binning.true_range(into @ self._exposure * photons, self._fine)

    @cached_property
    def _even(self) -> tuple[Array, Array]:
        """Bins of one width: those with a signal, and the same continued as far as data reach."""
        analysis, measured = self._analysis, self._measured
        # Without a signal the fitted slope is noise, so the typical one sets the outer range.
        low, high = self._span(measured.edges, np.exp(analysis.start.log_photons))
        exposure = analysis.dataset.exposure
        exposed = centres(self._fine)[exposure > _LEAST_EXPOSURE * exposure.max()]
        reach = max(low, exposed[0]), min(high, exposed[-1])
        width = binning.TRUE_TO_MEASURED_WIDTH * measured.width
        if measured.significant is None:
            return binning.true_bins(self._grid, width, reach, reach)
        used = self.rows()
        edges, continued = binning.true_bins(
            self._grid, width, self._span(used, analysis.parabola), reach
        )
        # With a bin beyond each end, there must not be more true bins than measured ones.
        return edges[: max(len(used) - 2, 3)], continued

    def rows(self) -> Array:
        """Return the measured bins of the paper's methods: those expected to be significant."""
        edges = self._measured.over(None)
        return binning.well_filled(self._analysis.observation, edges, self._expected)

    def for_paper(self) -> Array:
        """Return bins of equal width, as Tikhonov's penalty assumes, and all with a signal."""
        return self._even[0]

    def _sigmas(self, edges: Array, first: int) -> Array:
        """Return the significance expected of a true bin from edge `first` to each later edge.

        It is the root of the likelihood ratio with which the expected counts reject the same
        spectrum without that bin's events. Without ON and OFF it is √Σ(events² / variance) over
        measured bins.
        """
        observation, expected = self._analysis.observation, self._expected
        usable, total = observation.usable, expected.excess
        by_true_bin = membership(self._fine, edges[first:]) @ self._signal.T
        own = by_true_bin.cumsum(axis=0)[:, usable]  # [upper edge, measured bin]
        variance = expected.covariance.diagonal()[usable]
        if observation.alpha is None:
            return np.sqrt(divide(own**2, variance).sum(axis=1))
        alpha, total = observation.alpha[usable], total[usable]
        # The variance of the excess is s + α (1 + α) OFF.
        off = np.maximum(variance - total, 0) / (alpha * (1 + alpha))
        match = OnOff(total + alpha * off, off, alpha).match(np.maximum(total - own, 0))
        return np.sqrt(np.maximum(match.value, 0))

    def _sigmas_by_width(self, edges: Array, first: int) -> Array:
        """Return the significance expected for each width that a bin from `first` may have.

        A bin ends once it holds nearly all that is left. Under a steep spectrum a wider one would
        claim energies from which no event came.
        """
        sigmas = self._sigmas(edges, first)
        decades = np.log10(edges[first + 1 :] / edges[first])
        useful = (sigmas < _NEARLY_ALL * sigmas[-1]).sum() + 1
        allowed = (decades <= _WIDEST_POINT).sum()
        return sigmas[: max(min(useful, allowed), 2)]

    def _is_unexpected(self, edges: Array, first: int, last: int) -> bool:
        return bool(self._sigmas(edges, first)[last - first - 1] < binning.SIGNIFICANT)

    def unexpected(self, edges: Array) -> Array:
        """Mark the bins in which the smooth fit expects less than a point needs."""
        return np.array([self._is_unexpected(edges, n, n + 1) for n in range(len(edges) - 1)])

    def for_likelihood(self) -> Array:
        """Return bins that widen as the signal falls, and end with one or two for limits.

        Each is a run of the even bins, and as narrow as it can be while it expects four sigma.
        """
        edges = self._even[1]
        logs, last = np.log10(edges), len(edges) - 1

        def widened(first: int) -> int:
            """Return the upper edge of a bin for a limit. It takes in a narrow rest."""
            wanted = logs[first] + _LIMIT_WIDTH
            end = last if logs[last] < wanted + _LIMIT_WIDTH / 2 else np.abs(logs - wanted).argmin()
            return max(int(end), first + 1)

        first = 0  # the lowest edge from which a bin can become a point
        while first < last:
            sigmas = self._sigmas_by_width(edges, first)
            if sigmas[0] >= _HOPELESS and sigmas[-1] >= _AIM:
                break
            first += 1
        else:  # no point is expected anywhere
            kept = [0]
            while kept[-1] < last:
                kept.append(widened(kept[-1]))
            return edges[kept]
        kept = [first]
        while kept[-1] < last and (sigmas := self._sigmas_by_width(edges, kept[-1]))[-1] >= _AIM:
            kept.append(kept[-1] + 1 + int((sigmas >= _AIM).argmax()))
        if kept[-1] < last:  # one bin that may still show a hint, and one beyond it
            kept.append(min(kept[-1] + len(sigmas), max(last - 1, kept[-1] + 1)))
        if kept[-1] < last:
            kept.append(widened(kept[-1]))
            is_narrow = logs[kept[-1]] - logs[kept[-2]] < _LIMIT_WIDTH / 2
            if is_narrow and self._is_unexpected(edges, kept[-3], kept[-1]):  # one limit says more
                del kept[-2]
        return edges[kept]
