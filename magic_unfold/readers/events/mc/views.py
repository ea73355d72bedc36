"""The response in each *view* of the data: a ring of offsets, an azimuth bin and a zenith bin.

Arrays over views are [ring, azimuth, zenith]. The azimuth axis has one more entry than there are
bins, for any azimuth: it holds the time whose azimuth is unknown, and the MC of all azimuths.

In so many cells most would have one generated shower or none. But a production draws a shower's
energy apart from its azimuth and offset. So a view takes all of a file's showers, by energy and
zenith, times the share of that zenith bin's showers that lie in the view.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.observation import ZenithResponse
from magic_unfold.readers.events.angles import azimuth_bin
from magic_unfold.readers.trees.tally import Extent

ANY = -1  # on the azimuth axis
HALF_RING = 0.1  # degrees either side of the data's offset, as in flute


def is_diffuse(offset: Extent) -> bool:
    """Tell diffuse MC from point-like, by the extent of one file's offsets in degrees."""
    return offset.high - offset.low > HALF_RING


@dataclass(frozen=True, eq=False)
class Views:
    """The effective time in s in each view.

    `rings` are [ring, inner and outer radius] in degrees. None stands for one ring of all offsets.
    """

    zenith_edges: Array
    time: Array
    rings: Array | None = None

    @classmethod
    def of(
        cls, zenith_edges: Array, times: Sequence[Array], offsets: Array | None = None
    ) -> "Views":
        """Add up runs' times [azimuth, zenith]. With their `offsets` in degrees, do so in rings."""
        rings = None if offsets is None else _rings(offsets, np.sum(times, axis=(1, 2)))
        time = np.zeros((1 if rings is None else len(rings), *times[0].shape))
        ring_of_run = nearest_ring(rings, 0 if offsets is None else offsets, len(times))
        np.add.at(time, ring_of_run, times)
        first, last = np.flatnonzero(time.any(axis=(0, 1)))[[0, -1]]
        return cls(zenith_edges[first : last + 2], time[..., first : last + 1], rings)

    @property
    def azimuth_bins(self) -> int:
        """The number of equal bins from 0 to 360 degrees."""
        return int(self.time.shape[1]) - 1

    @cached_property
    def filled(self) -> Array:
        """Mark the views that need MC of their own. Without rings, `ANY` is simply all MC."""
        filled = self.time > 0
        filled[:, ANY] = filled.any(axis=1) & (self.rings is not None)
        return filled

    @cached_property
    def column(self) -> Array:
        """The number of each view among the `filled` ones, or else −1."""
        return np.where(self.filled, self.filled.cumsum().reshape(self.time.shape) - 1, -1)

    def ring_of(self, offset: Array | float) -> Array:
        """Return the ring that holds each offset in degrees, or else the number of rings."""
        assert self.rings is not None
        place = np.searchsorted(self.rings.ravel(), offset, "right")
        # The radii alternate between inner and outer, so an odd place is inside a ring.
        return np.where(place % 2, place // 2, len(self.rings))

    def columns(self, zenith: Array, azimuth: Array | None, offset: Array) -> list[Array]:
        """Return the column of each event's azimuth bin, and that of any azimuth; −1 for none."""
        z = np.searchsorted(self.zenith_edges, zenith, "right")
        ring = 0 if self.rings is None else self.ring_of(offset)
        bins = [] if azimuth is None else [azimuth_bin(azimuth, self.azimuth_bins)]
        column = np.pad(self.column, ((0, 1), (0, 0), (1, 1)), constant_values=-1)
        return [column[ring, each, z] for each in bins + [ANY] * (self.rings is not None)]

    def shares(self, counted: Array | None, offset: Extent) -> Array:
        """Return the share of a file's showers in each view, of those in its zenith bin.

        `counted` is [ring and none, azimuth, zenith], with a length of 1 for what is not known.
        Showers of unknown azimuth are taken as even in it, and those of unknown offset as lying
        at the `offset` of the file's events.
        """
        counted = np.ones((1, 1, 1)) if counted is None else counted
        share = divide(counted, counted.sum(axis=(0, 1)))
        if self.rings is not None and len(share) == 1:
            if is_diffuse(offset):
                raise UnfoldError(
                    "is diffuse MC, but its generated showers have no offsets. That needs the tree "
                    "OriginalMC with MSrcPosCam, and one impact radius. Set generated_source_x and "
                    "generated_source_y in branches, or use point-like MC."
                )
            is_its_ring = np.arange(len(self.rings)) == self.ring_of(offset.high)
            share = share * is_its_ring[:, None, None]
        in_rings = share[: len(self.time)]
        found = np.zeros(self.time.shape)
        found[:, :ANY] = in_rings * (in_rings.shape[1] / self.azimuth_bins)
        found[:, ANY] = in_rings.sum(axis=1)
        return found


def nearest_ring(rings: Array | None, offsets: Array | float, runs: int = 1) -> Array:
    """Return the ring that serves runs at some offsets. One without any event takes the first."""
    if rings is None:
        return np.zeros(runs, int)
    distances = np.abs(np.reshape(offsets, (-1, 1)) - rings.mean(axis=1))
    return np.nan_to_num(distances).argmin(axis=1)


def _rings(offsets: Array, seconds: Array) -> Array:
    """Return rings about the runs' offsets that do not overlap, so that none shares MC events.

    Offsets nearer than `HALF_RING` share a ring, about their mean over time.
    """
    known = np.flatnonzero(np.isfinite(offsets) & (seconds > 0))
    known = known[offsets[known].argsort()]
    centres, weights = offsets[known].tolist(), seconds[known].tolist()
    while len(centres) > 1 and (gaps := np.diff(centres)).min() < HALF_RING:
        pair = slice(gaps.argmin(), gaps.argmin() + 2)
        centres[pair] = [np.average(centres[pair], weights=weights[pair])]
        weights[pair] = [sum(weights[pair])]
    gaps = np.diff([-np.inf, *centres, np.inf])
    half = np.minimum(np.minimum(gaps[1:], gaps[:-1]) / 2, HALF_RING)
    return np.column_stack([centres - half, centres + half])


@dataclass(frozen=True, eq=False)
class ViewResponse:
    """Area × migration in m² and its variance [estimated, true, column], and each view's column."""

    views: Views
    area: Array
    variance: Array
    column: Array

    def over_all_azimuths(self) -> "ViewResponse":
        """Return the response that takes no notice of azimuth."""
        return replace(self, column=np.broadcast_to(self.column[:, [ANY]], self.column.shape))

    def during(self, time: Array) -> ZenithResponse:
        """Return the mean over some seconds in each view, for the zenith bins that they span.

        In a zenith bin A = Σ w A(column), with the variance Σ w² V(column), where w is the share of
        the bin's time that the column serves. Views with one column share its MC, and so its error.
        """
        by_zenith, where = time.sum(axis=(0, 1)), np.nonzero(time)
        first, last = where[2].min(), where[2].max()
        used, column = np.unique(self.column[where], return_inverse=True)
        weights = np.zeros((len(used), last + 1 - first))
        np.add.at(weights, (column, where[2] - first), divide(time, by_zenith)[where])
        return ZenithResponse(
            self.views.zenith_edges[first : last + 2],
            by_zenith[first : last + 1],
            self.area[..., used] @ weights,
            self.variance[..., used] @ weights**2,
        )

    def of_run(self, offset: float, time: Array) -> ZenithResponse:
        """Return the mean over a run's seconds [azimuth, zenith], at an offset in degrees."""
        in_rings = np.zeros(self.column.shape)
        in_rings[nearest_ring(self.views.rings, offset)] = time
        return self.during(in_rings)
