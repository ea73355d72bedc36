"""When a run was taking data, and at which zenith angle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.observation.timed_run import OutOfTimeError


@dataclass(frozen=True, eq=False)
class Timeline:
    """Effective time in segments, over each of which it is spread evenly.

    Attributes
    ----------
    gti : ndarray
        The good time intervals, [interval, (start, stop)] in MJD (UTC).
    segments : ndarray
        [segment, (start, stop)] in MJD. Those of different zenith bins may overlap.
    zenith_bin, seconds : ndarray
        The zenith bin and the effective time of each segment.
    azimuth_bin : ndarray or None
        Where the azimuth is followed. The bin after the last is for an unknown one.
    """

    gti: Array
    segments: Array
    zenith_bin: Array
    seconds: Array
    azimuth_bin: Array | None = None

    def by_zenith(self, bins: int, start: float = -np.inf, stop: float = np.inf) -> Array:
        """Return the effective time in s in each zenith bin, between two times in MJD."""
        return np.bincount(self.zenith_bin, self._seconds(start, stop), bins).astype(float)

    def by_azimuth(
        self, shape: tuple[int, int], start: float = -np.inf, stop: float = np.inf
    ) -> Array:
        """Return the same as [azimuth, zenith]."""
        assert self.azimuth_bin is not None
        time = np.zeros(shape)
        np.add.at(time, (self.azimuth_bin, self.zenith_bin), self._seconds(start, stop))
        return time

    def _seconds(self, start: float, stop: float) -> Array:
        inside = np.diff(self.segments.clip(start, stop))[:, 0] / np.diff(self.segments)[:, 0]
        return self.seconds * inside

    def within(self, intervals: Array | None) -> "Timeline":
        """Return the part inside a set of intervals."""
        if intervals is None or len(self.gti) == 0:
            return self
        near = intervals[overlapping(intervals, self.gti)]
        parts = self.segments.clip(near[:, None, :1], near[:, None, 1:])
        shares = np.diff(parts)[..., 0] / np.diff(self.segments)[:, 0]
        interval, segment = np.nonzero(shares)
        return Timeline(
            times.intersection(self.gti, near),
            parts[interval, segment],
            self.zenith_bin[segment],
            self.seconds[segment] * shares[interval, segment],
            None if self.azimuth_bin is None else self.azimuth_bin[segment],
        )


def overlapping(intervals: Array, gti: Array) -> Array:
    """Return the indices of the intervals that reach into the span of a run."""
    starts, stops = intervals.T
    return np.flatnonzero((stops > gti[0, 0]) & (starts < gti[-1, 1]) & (stops > starts))


def out_of_time(gtis: Sequence[Array]) -> OutOfTimeError:
    """Return the error for a time range that leaves nothing of runs with these intervals."""
    known = times.union(*gtis)
    return OutOfTimeError(
        f"no run lies in time_range. The runs span MJD {known.min():.5f} to {known.max():.5f}. "
        "Change time_range, or leave it out."
    )
