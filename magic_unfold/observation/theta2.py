"""ON and OFF events against theta², the squared angle to the source or to an OFF position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import RANGE_TOLERANCE, Array

# In deg². They reach ten times a usual cut, and a usual cut holds about four of them. Only for a
# wide circle about an extended source are they stretched.
THETA2_EDGES = np.linspace(0, 0.2, 41)


@dataclass(frozen=True, eq=False)
class Theta2:
    """The events that pass every cut but the one on theta², for each measured bin.

    Attributes
    ----------
    edges : ndarray
        Edges of the theta² bins, deg².
    on : ndarray
        Events about the source, as [estimated, theta²].
    background, background_variance : ndarray
        Alpha × OFF and alpha² × OFF, as [estimated, theta²].
    cut_min, cut_max : ndarray
        The cut in each measured bin, deg². They differ where bins or runs with different cuts
        were added, and are 0 in a bin that nothing went into.
    """

    edges: Array
    on: Array
    background: Array
    background_variance: Array
    cut_min: Array
    cut_max: Array

    @classmethod
    def from_counts(
        cls, on: Array, off: Array, alpha: Array | float, cut: Array | float
    ) -> "Theta2":
        """Return the record of ON and OFF counts [estimated, theta²] in `THETA2_EDGES`.

        `off` is the sum over all OFF positions. `alpha`, and `cut` in deg², are one number or one
        for each measured bin.
        """
        scale, cuts = np.full(len(on), alpha, float)[:, None], np.full(len(on), cut, float)
        return cls(THETA2_EDGES, np.asarray(on, float), scale * off, scale**2 * off, cuts, cuts)

    def radii(self, usable: Array) -> list[float]:
        """Return the least and the greatest radius of the cut in degrees, or the only one."""
        filled = usable & (self.cut_max > 0)
        if not filled.any():
            return []
        return np.sqrt(np.unique([self.cut_min[filled].min(), self.cut_max[filled].max()])).tolist()

    def outside_cut(self) -> Array:
        """Return which cells [estimated, theta²] lie wholly outside the cut of every run."""
        return self.edges[:-1] >= self.cut_max[:, None] * (1 - RANGE_TOLERANCE)


def add_theta2(records: Sequence[Theta2], rows: Sequence[Array]) -> Theta2:
    """Add the histograms of several runs. `rows` are as in `add_histograms`.

    Runs with unlike theta² bins are added in the widest bins, as far out as every run reaches.
    """
    edges = _common_edges([each.edges for each in records])
    bins = len(rows[0])
    sums = np.zeros((3, bins, len(edges) - 1))
    cut_min, cut_max = np.full(bins, np.inf), np.zeros(bins)
    for each, into in zip(records, rows, strict=True):
        counts = into @ np.array([each.on, each.background, each.background_variance])
        sums += counts if np.array_equal(each.edges, edges) else counts @ _shares(each.edges, edges)
        goes_in = (into > 0) & (each.cut_max > 0)
        cut_min = np.minimum(cut_min, np.where(goes_in, each.cut_min, np.inf).min(axis=1))
        cut_max = np.maximum(cut_max, np.where(goes_in, each.cut_max, 0).max(axis=1))
    on, background, variance = sums
    return Theta2(edges, on, background, variance, np.minimum(cut_min, cut_max), cut_max)


def _common_edges(binnings: Sequence[Array]) -> Array:
    """Return the edges of the widest bins, cut off where the shortest histogram ends."""
    widest = max(binnings, key=lambda edges: edges[1])
    reach = min(edges[-1] for edges in binnings)
    return np.append(widest[widest < reach * (1 - RANGE_TOLERANCE)], reach)


def _shares(edges: Array, new_edges: Array) -> Array:
    """Return each bin's share in each new one, as [bin, new bin], for events even in theta²."""
    below_edge = (new_edges - edges[:-1, None]) / np.diff(edges)[:, None]
    return np.diff(below_edge.clip(0, 1))
