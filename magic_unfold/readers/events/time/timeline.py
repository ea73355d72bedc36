"""When a run was taking data and at which zenith angle, and when its events came."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.observation.run import OutOfTimeError, overlapping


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
        """Return the same as [azimuth, zenith]. An azimuth that is not followed is unknown."""
        azimuth_bin = np.array(-1) if self.azimuth_bin is None else self.azimuth_bin
        time = np.zeros(shape)
        np.add.at(time, (azimuth_bin, self.zenith_bin), self._seconds(start, stop))
        return time

    def _seconds(self, start: float, stop: float) -> Array:
        """Return each segment's seconds, times the share of it that lies between two times."""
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


@dataclass(frozen=True, eq=False)
class EventList:
    """Events that passed every cut, in order of time."""

    time: Array  # MJD
    est_bin: Array
    zenith: Array
    weight: Array | None

    @classmethod
    def joined(cls, lists: Iterable["EventList"]) -> "EventList":
        """Return the events of several lists, which need not be in order."""
        given = list(lists)
        weights = [each.weight for each in given if each.weight is not None]
        unsorted = cls(
            np.concatenate([each.time for each in given]),
            np.concatenate([each.est_bin for each in given]),
            np.concatenate([each.zenith for each in given]),
            np.concatenate(weights) if weights else None,
        )
        return unsorted.taken(unsorted.time.argsort(kind="stable"))

    def taken(self, which: Array) -> "EventList":
        """Return some of the events."""
        weight = None if self.weight is None else self.weight[which]
        return EventList(self.time[which], self.est_bin[which], self.zenith[which], weight)

    def moved_into(self, gti: Array) -> "EventList":
        """Return the events with their times `in_good_time`."""
        return replace(self, time=in_good_time(self.time, gti))

    def sums(self, bins: int, start: float = -np.inf, stop: float = np.inf) -> Array:
        """Return the sums of weights and of their squares [2, estimated] between two times."""
        inside = slice(*np.searchsorted(self.time, (start, stop)))
        weight = None if self.weight is None else self.weight[inside]
        weights = weight, None if weight is None else weight**2
        return np.array([np.bincount(self.est_bin[inside], each, bins) for each in weights], float)


def in_good_time(time: Array, gti: Array) -> Array:
    """Move each time outside the good time intervals to the end of the interval before it.

    That is the time of a lone event between two gaps, or one that rounding has moved. The event is
    counted in the whole run, so it must be in one of its pieces.
    """
    before = (np.searchsorted(gti[:, 0], time, "right") - 1).clip(0)
    starts, stops = gti[before].T
    return np.asarray(time.clip(starts, np.nextafter(stops, 0)))


def out_of_time(gtis: Sequence[Array]) -> OutOfTimeError:
    """Return the error for a time range that leaves nothing of runs with these intervals."""
    known = times.union(*gtis)
    return OutOfTimeError(
        f"no run lies in time_range. The runs span MJD {known.min():.5f} to {known.max():.5f}. "
        "Change time_range, or leave it out."
    )
