"""Runs whose selected events are kept, so that they can be cut at any times without a new read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, divide
from magic_unfold.observation.observation import (
    Observation,
    ZenithResponse,
    excess_of,
    without_histograms,
)
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.readers.events.mc.views import ViewResponse
from magic_unfold.readers.events.time.timeline import Timeline, overlapping
from magic_unfold.sky.filling import with_histograms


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
        """Give an event outside the good time intervals the time of the last one's end.

        That is a lone event between two gaps, or one that rounding has moved. It is counted in the
        whole run, so it must be in one of its pieces.
        """
        starts, stops = gti[(np.searchsorted(gti[:, 0], self.time, "right") - 1).clip(0)].T
        return replace(self, time=self.time.clip(starts, np.nextafter(stops, 0)))

    def sums(self, bins: int, start: float = -np.inf, stop: float = np.inf) -> Array:
        """Return the sums of weights and of their squares [2, estimated] between two times."""
        inside = slice(*np.searchsorted(self.time, (start, stop)))
        weight = None if self.weight is None else self.weight[inside]
        weights = weight, None if weight is None else weight**2
        return np.array([np.bincount(self.est_bin[inside], each, bins) for each in weights], float)


@dataclass(frozen=True, eq=False)
class DataRun:
    """What is kept of one run. Its timeline counts the zenith bins of the card."""

    name: str
    data_ids: tuple[str, ...]
    timeline: Timeline
    on: EventList  # or the weighted events of an excess
    off: EventList | None = None  # its measured bins count on through all regions but ON
    theta2: Array | None = None  # [ON and OFF, estimated, theta²]
    offset: float = np.nan  # degrees of the source from the camera's centre
    path: Path | None = None


# Returns the OFF and alpha of a run between two times in MJD.
OffOfPiece = Callable[[DataRun, float, float], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class EventRun:
    """A `TimedRun` of events. All runs of a `total` share its response and its MC.

    Attributes
    ----------
    total : Observation
        All the runs together.
    response : ZenithResponse
        Its response, also where it shows no zenith axis.
    first_bin : int
        The zenith bin of the card at which the response begins.
    off_rate : ndarray or None
        With separate OFF runs, their rate [estimated, zenith]. Their counts are shared out in
        proportion to the background that it predicts, so that none is used twice.
    by_view : ViewResponse or None
        Where the response depends on azimuth or offset too.
    off_of_piece : callable or None
        Where the background is from wobble partners.
    """

    data: DataRun
    total: Observation
    response: ZenithResponse
    first_bin: int
    off_rate: Array | None = None
    by_view: ViewResponse | None = None
    off_of_piece: OffOfPiece | None = None
    has_events = True

    @property
    def name(self) -> str:
        """What messages call the run."""
        return self.data.name

    @property
    def gti(self) -> Array:
        """The good time intervals, [interval, (start, stop)] in MJD (UTC)."""
        return self.data.timeline.gti

    def whole(self) -> Observation:
        """Return the run, with the warnings of its reading."""
        (run,) = self.cut(np.array([[-np.inf, np.inf]]))
        assert run is not None
        counts, of_all = self.data.theta2, self.total.theta2
        if counts is not None and of_all is not None and run.alpha is not None:
            theta2 = Theta2.from_counts(counts[0], counts[1], run.alpha, of_all.cut_max)
            run = with_histograms(run, theta2)
        return replace(run, warnings=self.total.warnings)

    def cut(self, intervals: Array) -> list[Observation | None]:
        """Return a piece for each interval in MJD (UTC), or None where there is no good time."""
        pieces: list[Observation | None] = [None] * len(intervals)
        if len(near := overlapping(intervals, self.gti)) == 0:
            return pieces
        origin = replace(self.total.origin, data_ids=self.data.data_ids, selection={})
        template = replace(
            without_histograms(self.total), name=self.name, origin=origin, warnings=()
        )
        for index in near:
            pieces[index] = self._piece(template, *intervals[index])
        return pieces

    @property
    def _zenith_bins(self) -> slice:
        return slice(self.first_bin, self.first_bin + len(self.response.time))

    def response_in(self, views: ViewResponse, *interval: float) -> ZenithResponse:
        """Return the mean of a response by view over the run, or between two times in MJD."""
        shape = views.column.shape[1], self._zenith_bins.stop
        time = self.data.timeline.by_azimuth(shape, *interval)
        return views.of_run(self.data.offset, time[:, self._zenith_bins])

    def _piece(self, template: Observation, start: float, stop: float) -> Observation | None:
        zenith_bins = self._zenith_bins
        time = self.data.timeline.by_zenith(zenith_bins.stop, start, stop)[zenith_bins]
        if not time.any():
            return None
        zenith, bins = replace(self.response, time=time), len(template.usable)
        if self.by_view is not None:
            zenith = self.response_in(self.by_view, start, stop)
        exposure, variance = np.zeros((2, *template.exposure.shape))
        for z in np.flatnonzero(zenith.time):  # a short piece has one or two out of dozens
            exposure += zenith.area[..., z] * zenith.time[z]
            variance += zenith.variance[..., z] * zenith.time[z] ** 2
        on, on_variance = self.data.on.sums(bins, start, stop)
        off, alpha, excess, covariance = None, template.alpha, on, np.diag(on_variance)
        if alpha is not None:
            if self.off_of_piece is not None:
                off, alpha = self.off_of_piece(self.data, start, stop)
            elif self.off_rate is not None:
                rate, by_time = self.off_rate[:, zenith_bins], time.sum() / self.response.time.sum()
                off = template.off * divide(rate @ time, rate @ self.response.time, by_time)
            else:
                assert self.data.off is not None
                off = self.data.off.sums(bins, start, stop)[0]
            excess, covariance = excess_of(on, off, alpha)
        return replace(
            template,
            exposure=exposure,
            exposure_variance=variance,
            excess=excess,
            covariance=covariance,
            on=None if off is None else on,
            off=off,
            alpha=alpha,
            usable=template.usable & exposure.any(axis=1),
            effective_time=float(time.sum()),
            zenith=None if template.zenith is None else zenith,
            gti=times.union(self.gti.clip(start, stop)),
        )


def event_runs(
    runs: Sequence[DataRun],
    total: Observation,
    response: ZenithResponse,
    zenith_edges: Array,
    off_rate: Array | None = None,
    by_view: ViewResponse | None = None,
    off_of_piece: OffOfPiece | None = None,
) -> list[EventRun]:
    """Give each run the response of all. `zenith_edges` are those that the timelines count."""
    first_bin = int(np.searchsorted(zenith_edges, response.edges[0]))
    shared = total, response, first_bin, off_rate, by_view, off_of_piece
    return [EventRun(run, *shared) for run in runs]
