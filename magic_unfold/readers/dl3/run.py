"""One run reduced to its ON and OFF events and its response, which can be cut in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.observation.observation import Observation, excess_of, without_histograms


@dataclass(frozen=True, eq=False)
class RegionEvents:
    """The events in a run's regions, in order of time.

    Attributes
    ----------
    time : ndarray
        MJD (UTC).
    cell : ndarray of int
        Twice the number of the measured bin, plus 1 for an OFF event.
    """

    time: Array
    cell: Array


@dataclass(frozen=True, eq=False)
class DL3Run:
    """A `TimedRun`. Its response holds for all of its time, since the file gives only one.

    Attributes
    ----------
    observation : Observation
        The whole run.
    events : RegionEvents
    """

    observation: Observation
    events: RegionEvents
    has_events = True

    @property
    def name(self) -> str:
        """What messages call the run."""
        return self.observation.name

    @property
    def gti(self) -> Array:
        """The good time intervals in MJD (UTC)."""
        assert self.observation.gti is not None
        return self.observation.gti

    def whole(self) -> Observation:
        """Return the run, with the warnings of its reading."""
        return self.observation

    def cut(self, intervals: Array) -> list[Observation | None]:
        """Return a piece for each interval in MJD (UTC), or None where there is no good time."""
        pieces: list[Observation | None] = [None] * len(intervals)
        meeting = (intervals[:, 0] < self.gti[-1, 1]) & (intervals[:, 1] > self.gti[0, 0])
        for index in np.flatnonzero(meeting):
            pieces[index] = self._piece(*intervals[index])
        return pieces

    @cached_property
    def _plain(self) -> Observation:
        return without_histograms(self.observation)

    def _piece(self, start: float, stop: float) -> Observation | None:
        gti = self.gti.clip(start, stop)
        gti = gti[gti[:, 1] > gti[:, 0]]
        if len(gti) == 0:
            return None
        whole, share = self.observation, times.duration(gti) / times.duration(self.gti)
        assert whole.alpha is not None and whole.effective_time is not None
        first, end = np.searchsorted(self.events.time, [start, stop])
        on, off = on_and_off(self.events.cell[first:end], len(whole.usable))
        excess, covariance = excess_of(on, off, whole.alpha)
        return replace(
            self._plain,
            exposure=whole.exposure * share,
            effective_time=whole.effective_time * share,
            on=on,
            off=off,
            excess=excess,
            covariance=covariance,
            gti=gti,
        )


def on_and_off(cells: Array, bins: int) -> Array:
    """Count the cells of `RegionEvents`, as [ON or OFF, measured bin]."""
    return np.bincount(cells, minlength=2 * bins).reshape(bins, 2).T.astype(float)
