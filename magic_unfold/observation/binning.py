"""Choosing measured and true bins from the data, as the paper advises."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import (
    Array,
    centres,
    divide,
    filled_groups,
    membership,
    nearest,
    spans,
)
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.statistics import WELL_FILLED
from magic_unfold.observation.observation import Observation

TRUE_TO_MEASURED_WIDTH = 1.4
SIGNIFICANT = 2.0  # sigma
_WIDTHS = (0.1, 0.15, 0.2, 0.3)  # decades; measured bins are joined to the first that is enough
_TYPICAL_SIGNIFICANCE = 3.0  # sigma; the median of a stretch of bins that is enough
# Significant bins in a row: so many are enough for a spectrum, and fewer than so many are no reason
# to choose a binning.
_ENOUGH_BINS, _FEWEST_BINS = 5, 3
# Of a bin. An edge is kept if it falls short of the wanted width by less than this, which is just
# under a half so that rounding does not decide on a regular grid.
_NEARLY_HALF = 0.45
# The quantiles of the true energy, in the first and the last measured bin, at which the true range
# ends. They lie a little outside the medians.
_LOW_QUANTILE, _HIGH_QUANTILE = 0.45, 0.55
_MOST_OVERHANG = 0.3  # of a true bin, by which the lowest may reach below the range


class Counts(NamedTuple):
    """What bins are chosen by: counts as observed, or as a smooth fit expects them."""

    excess: Array
    covariance: Array
    events: Array | None  # ON and OFF together

    @classmethod
    def observed(cls, observation: Observation) -> "Counts":
        """Return an observation's own counts."""
        on, off = observation.on, observation.off
        events = None if on is None or off is None else on + off
        return cls(observation.excess, observation.covariance, events)


@dataclass(frozen=True)
class MeasuredBins:
    """Measured edges in GeV over the usable range, and the significant stretch among them."""

    edges: Array
    significant: Array | None  # its edges

    @property
    def width(self) -> float:
        """The typical width in decades."""
        edges = self.edges if self.significant is None else self.significant
        return float(np.median(np.diff(np.log10(edges))))

    def over(self, true_edges: Array | None) -> Array:
        """Return the edges of the significant bins, widened to cover any `true_edges`."""
        if self.significant is None:
            raise AnalysisError(
                "there are too few significant measured bins for the paper's chi2. Use the "
                "likelihood, which gives limits, or set est_range."
            )
        if true_edges is None:
            return self.significant
        low, high = (
            min(self.significant[0], true_edges[0]),
            max(self.significant[-1], true_edges[-1]),
        )
        wanted = np.flatnonzero((centres(self.edges) > low) & (centres(self.edges) < high))
        return self.edges[wanted[0] : wanted[-1] + 2]


def _usable_edges(observation: Observation) -> Array:
    usable = np.flatnonzero(observation.usable)
    return observation.est_edges[usable[0] : usable[-1] + 2]


def _joined(edges: Array, width: float) -> Array:
    """Keep those of `edges` that make bins about `width` decades wide, or wider."""
    logs, kept = np.log10(edges), [0]
    for index in range(1, len(logs)):
        last_bin = logs[index] - logs[index - 1]
        if logs[index] - logs[kept[-1]] > width - _NEARLY_HALF * last_bin:
            kept.append(index)
    if kept[-1] != len(logs) - 1:  # what is left over joins the last bin
        kept = [*kept[: max(len(kept) - 1, 1)], len(logs) - 1]
    return edges[kept]


def _significant_stretch(
    observation: Observation, edges: Array, counts: Counts
) -> tuple[Array | None, float]:
    """Return the edges of the best stretch of significant bins, and its median significance.

    Each bin scores its significance, clipped to between 0 and 4 sigma, less 2 sigma. The best
    stretch has the highest sum of scores, so a weak bin between strong ones stays in it.
    """
    into = membership(observation.est_edges, edges) * observation.usable
    variance = ((into @ counts.covariance) * into).sum(axis=1)
    significance = divide(into @ counts.excess, np.sqrt(np.maximum(variance, 0)))
    scores = significance.clip(0, 2 * SIGNIFICANT) - SIGNIFICANT
    running = np.append(0, scores.cumsum())
    best_ending_here = running - np.minimum.accumulate(running)
    end = int(best_ending_here.argmax())
    if end == 0:
        return None, 0.0
    start = int(running[:end].argmin())
    return edges[start : end + 1], float(np.median(significance[start:end]))


def measured_bins(observation: Observation, counts: Counts, *, join: bool) -> MeasuredBins:
    """Find the narrowest measured bins in which the excess is significant."""
    own = _usable_edges(observation)
    best, most = None, 0
    for width in _WIDTHS if join else (0.0,):
        edges = _joined(own, width)
        stretch, typical = _significant_stretch(observation, edges, counts)
        if stretch is None:
            continue
        bins = len(stretch) - 1
        if bins >= _ENOUGH_BINS and typical >= _TYPICAL_SIGNIFICANCE:
            return MeasuredBins(edges, stretch)
        if bins >= most:
            best, most = MeasuredBins(edges, stretch), bins
    if best is None or (join and most < _FEWEST_BINS):
        edges = _joined(own, _WIDTHS[1]) if join else own
        return MeasuredBins(edges, None)
    return best


def well_filled(observation: Observation, edges: Array, counts: Counts) -> Array:
    """Join bins, from the top down, until each has enough counts for a Gaussian error."""
    if counts.events is None:
        return edges
    events = membership(observation.est_edges, edges) @ (counts.events * observation.usable)
    groups = filled_groups(range(len(events))[::-1], events / WELL_FILLED)
    lowest_bins = [group[-1] for group in reversed(groups)]
    return edges[[*lowest_bins, -1]]


def sparse_warnings(observation: Observation) -> list[str]:
    """Say so if some usable bins have too few counts for a Gaussian error."""
    if observation.on is None or observation.off is None:
        return []
    sparse = observation.usable & (observation.on + observation.off < WELL_FILLED)
    if not sparse.any():
        return []
    return [
        f"The measured bins from {spans(observation.est_edges, sparse)} have too few counts for a "
        "chi2, which biases the flux low. Use the likelihood, or wider bins."
    ]


def true_range(counts: Array, fine_edges: Array) -> tuple[float, float]:
    """Return the true energies that the expected `counts`, [measured, fine], mostly come from."""
    counts = counts[counts.any(axis=1)]

    def log_quantile(row: Array, share: float) -> float:
        below_edge = np.append(0, row.cumsum()) / row.sum()
        return float(np.interp(share, below_edge, np.log(fine_edges)))

    low, high = log_quantile(counts[0], _LOW_QUANTILE), log_quantile(counts[-1], _HIGH_QUANTILE)
    return float(np.exp(min(low, high))), float(np.exp(max(low, high)))


def true_bins(
    grid: Array, width: float, core: tuple[float, float], reach: tuple[float, float]
) -> tuple[Array, Array]:
    """Return edges on a fine `grid` over the `core` range, and those continued over the `reach`.

    The bins are about `width` decades wide, and a whole number of fine bins. Energies are in GeV.
    """
    logs = np.log10(grid)
    (low, high), (lowest, highest) = np.log10(core), np.log10(reach)
    start = nearest(logs, np.array(low))
    fine = np.median(np.diff(logs)[min(start, len(logs) - 2) :])
    step = fine * max(round(width / fine), 1)
    count = max(round((high - logs[start]) / step), 1)
    below = max(int((logs[start] - lowest) / step + _MOST_OVERHANG), 0)
    total = max(round((highest - logs[start]) / step), count)

    def snapped(first: int, last: int) -> Array:
        index = np.unique(nearest(logs, logs[start] + step * np.arange(first, last + 1)))
        if len(index) > 1:
            return grid[index]
        upper = max(index[0], 1)  # there must be one bin at least
        return grid[[upper - 1, upper]]

    return snapped(0, count), snapped(-below, total)


def completed(edges: Array, fine_edges: Array, signal: Array) -> Array:
    """Add true bins at both ends, so that every event in the measured bins has a true bin.

    `signal` is the expected counts over their errors, [measured, fine]. New bins are as wide as
    their neighbours while what lies beyond is significant, and the problem stays
    overconstrained; the last takes all that is left.
    """
    # The significance of all that lies in and above each fine bin, and in and below it.
    beyond = np.linalg.norm(signal[:, ::-1].cumsum(axis=1), axis=0)[::-1]
    before = np.linalg.norm(signal.cumsum(axis=1), axis=0)
    logs = np.log(fine_edges)
    above = _outward(np.log(edges[-2:]), logs, np.append(beyond, 0))
    # Downwards is upwards in the mirror, so `below` counts the fine edges from the top.
    below = _outward(-np.log(edges[1::-1]), -logs[::-1], np.append(before[::-1], 0))
    while len(edges) + len(above) + len(below) > len(signal) and max(len(above), len(below)) > 1:
        longer = max(above, below, key=len)
        del longer[-2]  # joins its two outermost bins
    return np.concatenate([fine_edges[::-1][below][::-1], edges, fine_edges[above]])


def _outward(last_bin: Array, logs: Array, significance_beyond: Array) -> list[int]:
    """Return the fine edges that continue a binning upwards."""
    width, index = last_bin[1] - last_bin[0], int(nearest(logs, last_bin[1]))
    added: list[int] = []
    while significance_beyond[index] > 0:
        index = max(int(nearest(logs, logs[index] + width)), index + 1)
        if significance_beyond[index] < SIGNIFICANT:
            index = len(logs) - 1
        added.append(index)
    return added
