"""Counting data events in the ON and OFF regions, by estimated energy and zenith."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.observation.field_phases import count_field, event_cells
from magic_unfold.observation.phases import PHASE_EDGES, count_phases
from magic_unfold.readers.events.angles import NO_TIME, refuse_odd_extent
from magic_unfold.readers.events.pulse import Pulse
from magic_unfold.readers.events.regions import (
    ON_STEP,
    InCamera,
    Reflected,
    Regions,
    refuse_overlap,
)
from magic_unfold.readers.events.selection import Selected, Selection, require_events, review
from magic_unfold.readers.events.time.livetime import Clock
from magic_unfold.readers.events.time.timeline import EventList, Timeline, in_good_time, out_of_time
from magic_unfold.readers.trees.reader import Chunk, Tree
from magic_unfold.readers.trees.scan import Piece, Scanner
from magic_unfold.readers.trees.tally import Axis, Extent, Filler, Tally, add_into, added, steps
from magic_unfold.sky.filling import count_in_camera

_STEPS_A_DEGREE = 1e5  # offsets are added as whole numbers, so that the chunks do not matter
HISTOGRAMS = ("theta2", "sky", "other sky", "phases", "field")  # their entries in a tally


@dataclass(frozen=True, eq=False)
class DataCounter:
    """Counts events: all that are selected, or with a camera those in each of the `regions`.

    `keeps_events` and `needs_directions` are as in `RunRequest`. With `by_time`, the events are
    also tallied by a function of their MJD and their measured bin.
    """

    selection: Selection
    zenith_edges: Array
    clock: Clock | None = None
    keeps_events: bool = False
    regions: Regions = field(default_factory=Reflected)
    pulse: Pulse | None = None
    with_sky: bool = True
    needs_directions: Callable[[Array], bool] | None = None
    by_time: Callable[[Array, Array], Array] | None = None

    def __call__(self, file: Any, piece: Piece) -> Tally:
        """Histogram one piece."""
        selection, clock, tally = self.selection, self.clock, dict[str, Any]()
        more = (each for part in (clock, self.pulse) if part for each in part.needed())
        tree = require_events(Tree(file, selection.tree, [*selection.needed(), *more]))
        bins = len(selection.est_edges) - 1
        axes = Axis(selection.est_edges, log=True), Axis(self.zenith_edges)
        filler = Filler(*axes, weighted=bool(selection.weight))
        for chunk in piece.chunks(tree, overlap=int(bool(clock))):
            events = selection.apply(chunk)
            mjd = selection.mjd(chunk) if selection.time else None
            (on, *off), found = self._split(chunk, events, piece.path, mjd)
            filler.fill(on.est_energy, on.zenith, weight=on.weight)
            found["off"] = np.array([np.bincount(each.est_bin, None, bins) for each in off], float)
            if self.keeps_events:
                assert mjd is not None
                found["on events"] = (EventList(mjd[on.which], on.est_bin, on.zenith, on.weight),)
                found["off events"] = tuple(
                    EventList(mjd[each.which], each.est_bin + row * bins, each.zenith, None)
                    for row, each in enumerate(off)
                )
            if self.by_time and mjd is not None:
                found["by time"] = self.by_time(mjd[on.which], on.est_bin)
            if selection.zenith:
                found["zenith"] = Extent.of(chunk[selection.zenith])
            found |= clock.count(chunk, events.in_good_time) if clock else {}
            add_into(tally, events.tally | found)
        return tally | {"on": filler.cells()}

    def _split(
        self, chunk: Chunk, events: Selected, path: Path, mjd: Array | None
    ) -> tuple[list[Selected], Tally]:
        """Return the events of each region, ON first, and what else is tallied of directions."""
        if self.selection.camera is None:
            return [events], {}
        assert self.clock is not None
        which, azimuth = events.which, self.clock.azimuth
        seen = InCamera(
            path,
            events.est_bin,
            events.zenith,
            *self.selection.camera.places(chunk, which),
            mjd=None if mjd is None else mjd[which],
            azimuth=np.nan_to_num(chunk[azimuth][which]) if chunk.has(azimuth) else None,
        )
        offset = np.abs(seen.source)
        sums = np.array([np.rint(offset * _STEPS_A_DEGREE).sum(), len(offset) * _STEPS_A_DEGREE])
        found: Tally = {"offset": Extent.of(offset), "mean offset": sums}
        if self.pulse:
            seen, of_pulse = self.pulse.mark(chunk, which, seen)
            found |= of_pulse
            if self.keeps_events and seen.phase is not None and seen.mjd is not None:
                found["field events"] = (EventList(seen.mjd, self._cells(seen), seen.zenith, None),)
        if self.needs_directions:
            found["directions"] = (seen,)
        regions, histograms = self.count_directions(seen)
        return [events.taken(rows) for rows in regions], found | histograms

    def count_directions(self, every: InCamera) -> tuple[list[Array], Tally]:
        """Return which of the events lie in each region, ON first, and tally their histograms."""
        rows, signal = np.arange(len(every.est_bin)), every
        if every.in_phase is not None:
            rows = np.flatnonzero(every.in_phase[0])
            signal = every.taken(rows)
        marked, found = self.regions.mark(self.selection, signal)
        regions = [rows[each] for each in marked]
        found |= self._sky("sky", signal)
        if every.phase is not None:
            in_cut = self.selection.in_theta2_cut(every.theta2(every.source), every.est_bin)
            shown, bins = in_cut & np.isfinite(every.phase), len(self.selection.est_edges) - 1
            found["phases"] = count_phases(every.phase[shown], every.est_bin[shown], bins)
            found["field"] = count_field(every.phase, self._cells(every), PHASE_EDGES)
        if self.pulse and self.pulse.alpha is not None:  # OFF is the ON region at other phases
            assert every.in_phase is not None
            rows = np.flatnonzero(every.in_phase[1])
            other = every.taken(rows)
            (in_on,), of_other = self.regions.mark(self.selection, other)
            regions.append(rows[in_on])
            found |= self._sky("other sky", other)
            found["theta2"][1] = of_other["theta2"][0]
            found["step: theta2 at the background's phases"] = of_other[ON_STEP]
        return regions, found

    def _cells(self, seen: InCamera) -> Array:
        """Return the `event_cells` of a pulsar's events."""
        cuts = self.selection.theta2_cut
        assert cuts is not None and seen.phase is not None and seen.in_phase is not None
        outside = np.abs(seen.direction - seen.source) - np.sqrt(cuts)[seen.est_bin]
        return event_cells(seen.phase, seen.in_phase[0], seen.in_phase[1], outside)

    def _sky(self, key: str, seen: InCamera) -> Tally:
        if not self.with_sky:
            return {}
        assert self.selection.theta2_cut is not None
        horizontal = None if seen.azimuth is None else (seen.zenith, seen.azimuth)
        radii, positions = np.sqrt(self.selection.theta2_cut), self.regions.positions
        places = seen.direction, seen.source
        return {key: count_in_camera(*places, seen.est_bin, radii, positions, horizontal)}


@dataclass(frozen=True, eq=False)
class Directions:
    """The events of a file in the camera, chunk by chunk, and the counter that counted them."""

    counter: DataCounter
    chunks: Sequence[InCamera]

    def histograms(self, start: float, stop: float) -> Tally:
        """Count those between two times in MJD again."""
        inside = []
        for seen in self.chunks:
            assert seen.mjd is not None
            inside.append(seen.taken(np.flatnonzero((seen.mjd >= start) & (seen.mjd < stop))))
        filled = [seen for seen in inside if len(seen.est_bin)] or inside[:1]
        return _histograms(added(self.counter.count_directions(seen)[1] for seen in filled))


@dataclass(frozen=True, eq=False)
class Stretch:
    """The data of one stretch of time: a melibea file, an entry of ``time``, or a part of one.

    Attributes
    ----------
    counts : Tally
        ``on`` as [estimated], or there the weighted excess with its ``variance``; ``off`` as
        [region, estimated] for all regions but ON; and any of the `HISTOGRAMS`.
    time : ndarray
        Effective time in s, as [azimuth, zenith] in the card's bins.
    gti : ndarray or None
    path : Path or None
        Of a melibea file.
    offset : float
        Degrees of the source from the camera's centre, on average. NaN if that is unknown.
    timeline, on, off, directions
        They are there if events were kept. The bins of `off` count on through all its regions.
    field_events : EventList or None
        A pulsar's kept events, with their `event_cells` in place of bins.
    """

    counts: Tally
    time: Array
    gti: Array | None
    path: Path | None = None
    offset: float = np.nan
    timeline: Timeline | None = None
    on: EventList | None = None
    off: EventList | None = None
    directions: Directions | None = None
    field_events: EventList | None = None

    def between(self, start: float, stop: float, with_histograms: bool) -> "Stretch | None":
        """Return the part between two times in MJD, or None if it has no time. It needs events."""
        assert self.gti is not None and self.timeline is not None and self.on is not None
        if stop <= self.gti[0, 0] or self.gti[-1, 1] <= start:
            return None
        if start <= self.gti[0, 0] and self.gti[-1, 1] <= stop:
            return self
        time = self.timeline.by_azimuth((len(self.time), self.time.shape[1]), start, stop)
        if not time.any():
            return None
        counts = event_counts(self.on, self.off, self.counts["off"].shape, start, stop)
        if with_histograms and self.directions:
            counts |= self.directions.histograms(start, stop)
        gti = times.union(self.gti.clip(start, stop))
        return Stretch(counts, time, gti, self.path, self.offset)


def event_counts(
    on: EventList,
    off: EventList | None,
    shape: tuple[int, ...],
    start: float = -np.inf,
    stop: float = np.inf,
) -> Tally:
    """Return the counts of a `Stretch` between two times. `shape` is [OFF region, estimated]."""
    regions, bins = shape
    weights, variance = on.sums(bins, start, stop)
    in_off = np.zeros(shape) if off is None else off.sums(regions * bins, start, stop)[0]
    return {"on": weights, "variance": variance, "off": in_off.reshape(shape)}


@dataclass
class Sample:
    """What a list of data files holds."""

    on: Array  # sums of weights and of their squares, [2, estimated, zenith]
    off: Array  # events [region, estimated], of all regions but ON
    time: Array  # s in each zenith bin, if there was a clock
    steps: dict[str, int] = field(default_factory=dict)
    identities: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    gti: Array | None = None
    files: list[Stretch] = field(default_factory=list)  # if there was a clock
    tally: Tally = field(default_factory=dict)  # all else that was counted
    events: EventList | None = None  # if they were kept, and there was no clock

    @property
    def paths(self) -> list[Path]:
        """Those of the `files`."""
        return [file.path for file in self.files if file.path]


def read_sample(
    scanner: Scanner,
    paths: Sequence[Path],
    counter: DataCounter,
    label: str,
    why_not_skip: str = "",
) -> Sample:
    """Count a list of data files."""
    bins, time_range = len(counter.zenith_edges) - 1, counter.selection.time_range
    on, total = np.zeros((2, len(counter.selection.est_edges) - 1, bins)), dict[str, Any]()
    sample = Sample(on, np.zeros(0), np.zeros(bins), tally=total)
    gtis: list[Array | None] = []
    for path, tally in scanner.scan(paths, counter, label, why_not_skip):
        if counter.clock:
            with blame(path):
                seconds, timeline, warnings = _time_of(tally, counter)
            gtis.append(timeline.gti if timeline else None)
            if timeline and time_range is not None:
                timeline = timeline.within(time_range)
                seconds = timeline.by_zenith(bins)
                if not seconds.any():
                    continue
            sample.time += seconds
            sample.files.append(_stretch(path, tally, counter, seconds, timeline))
            sample.warnings += [f"{path.name}: {each}" for each in warnings]
        if (cut := counter.selection.theta2_cut) is not None:
            with blame(path):
                refuse_overlap(counter.regions.positions, cut.max(), tally["offset"])
        tally.pop("on").add_to(on)
        sample.identities.append(scanner.identities[path])
        add_into(total, tally)
    if gtis and len(known := [each for each in gtis if each is not None]) == len(gtis):
        sample.gti = times.union(*known)
        if time_range is not None and not sample.identities:
            raise out_of_time(known) if len(sample.gti) else UnfoldError(NO_TIME)
        if time_range is not None:
            sample.gti = times.intersection(sample.gti, time_range)
    if "zenith" in total:
        refuse_odd_extent(total["zenith"], f"the zenith of the {label}")
    sample.warnings += review(label, total)
    sample.steps, sample.off = steps(total), total["off"]
    sample.events = EventList.joined(total["on events"]) if "on events" in total else None
    return sample


def _histograms(tally: Tally) -> Tally:
    """Return a tally's `HISTOGRAMS`. Of theta², only the rows of ON and of the first OFF count."""
    found = {key: tally[key] for key in HISTOGRAMS if key in tally}
    return found | {"theta2": tally["theta2"][:2].copy()}


def _stretch(
    path: Path, tally: Tally, counter: DataCounter, seconds: Array, timeline: Timeline | None
) -> Stretch:
    """Return the stretch of a whole file, and take its events out of the tally."""
    assert counter.clock is not None
    time = timeline.by_azimuth(counter.clock.shape) if timeline else np.zeros(counter.clock.shape)
    if timeline is None:
        time[-1] = seconds  # at an unknown azimuth
    on = tally["on"].dense()[0].sum(axis=1)
    counts = {"on": on, "off": tally["off"].reshape(-1, len(on))} | _histograms(tally)
    summed_offset, events = tally["mean offset"]
    offset = float(divide(summed_offset, events, np.nan))
    stretch = Stretch(counts, time, timeline.gti if timeline else None, path, offset)
    on_lists, off_lists, of_field, chunks = (
        tally.pop(key, ()) for key in ("on events", "off events", "field events", "directions")
    )
    if not (counter.keeps_events and timeline and seconds.any()):
        return stretch
    gti, directions = timeline.gti, None
    if counter.needs_directions and counter.needs_directions(gti):
        moved = [replace(seen, mjd=in_good_time(seen.mjd, gti)) for seen in chunks]
        directions = Directions(counter, moved)
    return replace(
        stretch,
        timeline=timeline,
        on=EventList.joined(on_lists).moved_into(gti),
        off=EventList.joined(off_lists).moved_into(gti) if off_lists else None,
        directions=directions,
        field_events=EventList.joined(of_field).moved_into(gti) if of_field else None,
    )


def _time_of(tally: Tally, counter: DataCounter) -> tuple[Array, Timeline | None, list[str]]:
    """Take the clock's entries out of a whole file's tally, and return what follows from them."""
    assert counter.clock is not None
    seconds, warnings = counter.clock.effective_time(tally)
    if not seconds.any() and tally["step: inside the zenith range"] > 1:
        raise UnfoldError("the event times do not advance. Check their branches.")
    timeline = counter.clock.timeline(tally, seconds)
    if timeline is None and counter.selection.time:
        raise UnfoldError(
            f"its first event is at MJD {tally['times'].low / times.SECONDS_PER_DAY:.6g}, which is "
            "no time of an observation. Check the branches mjd, millisec and nanosec."
        )
    del tally["intervals"], tally["segments"]
    return seconds, timeline, warnings
