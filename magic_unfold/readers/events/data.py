"""Counting data events in the ON and OFF regions, by estimated energy and zenith."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.readers.events.pulse import Pulse
from magic_unfold.readers.events.regions import (
    ON_STEP,
    InCamera,
    Reflected,
    Regions,
    refuse_overlap,
)
from magic_unfold.readers.events.selection import Selected, Selection, require_events, review
from magic_unfold.readers.events.time.event_runs import DataRun, EventList
from magic_unfold.readers.events.time.livetime import Clock
from magic_unfold.readers.events.time.timeline import Timeline, out_of_time
from magic_unfold.readers.events.zenith import NO_TIME, refuse_odd_extent
from magic_unfold.readers.trees.filling import Axis, Filler
from magic_unfold.readers.trees.reader import Chunk, Tree
from magic_unfold.readers.trees.scan import Piece, Scanner
from magic_unfold.readers.trees.tally import Extent, Tally, add_into, steps
from magic_unfold.sky.filling import count_in_camera

_STEPS_A_DEGREE = 1e5  # offsets are added as whole numbers, so that the chunks do not matter


@dataclass(frozen=True, eq=False)
class DataCounter:
    """Counts events: all that are selected, or with a camera those in each of the `regions`."""

    selection: Selection
    zenith_edges: Array
    clock: Clock | None = None
    keeps_events: bool = False
    regions: Regions = field(default_factory=Reflected)
    pulse: Pulse | None = None
    with_sky: bool = True

    def __call__(self, file: Any, piece: Piece) -> Tally:
        """Histogram one piece."""
        selection, clock, tally = self.selection, self.clock, dict[str, Any]()
        more = (each for part in (clock, self.pulse) if part for each in part.needed())
        tree = require_events(Tree(file, selection.tree, [*selection.needed(), *more]))
        bins, axes = (
            len(selection.est_edges) - 1,
            (Axis(selection.est_edges, True), Axis(self.zenith_edges)),
        )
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
        places = self.selection.camera.places(chunk, events.which)
        every = seen = InCamera(events, *places, path, None if mjd is None else mjd[events.which])
        offset = np.abs(seen.source)
        sums = np.array([np.rint(offset * _STEPS_A_DEGREE).sum(), len(offset) * _STEPS_A_DEGREE])
        found: Tally = {"offset": Extent.of(offset), "mean offset": sums}
        if self.pulse:
            in_phase, of_pulse = self.pulse.mark(self.selection, chunk, every)
            seen, found = every.taken(in_phase[0]), found | of_pulse
        marked, own = self.regions.mark(self.selection, seen)
        regions = [seen.events.taken(each) for each in marked]
        found |= own | self._sky("sky", chunk, seen)
        if self.pulse and self.pulse.alpha is not None:
            other = every.taken(in_phase[1])
            (marked,), own = self.regions.mark(self.selection, other)
            regions.append(other.events.taken(marked))
            found |= self._sky("other sky", chunk, other)
            found["theta2"][1] = own["theta2"][0]
            found["step: theta2 at the background's phases"] = own[ON_STEP]
        return regions, found

    def _sky(self, key: str, chunk: Chunk, seen: InCamera) -> Tally:
        if not self.with_sky:
            return {}
        assert self.clock is not None and self.selection.theta2_cut is not None
        horizontal, events = None, seen.events
        if chunk.has(self.clock.azimuth):
            horizontal = events.zenith, np.nan_to_num(chunk[self.clock.azimuth][events.which])
        radii, positions = np.sqrt(self.selection.theta2_cut), self.regions.positions
        places = seen.direction, seen.source
        return {key: count_in_camera(*places, events.est_bin, radii, positions, horizontal)}


@dataclass(frozen=True, eq=False)
class DataFile:
    """How a file with a clock saw the source, and its own `counts` by measured bin."""

    path: Path
    identity: str
    counts: Tally
    gti: Array | None
    time: Array  # s, as [azimuth, zenith]
    offset: float  # degrees from the camera's centre, on average; NaN if no event passed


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
    files: list[DataFile] = field(default_factory=list)
    tally: Tally = field(default_factory=dict)  # all else that was counted
    # If the counter keeps events: by file where there was a clock, or else all together.
    runs: list[DataRun] = field(default_factory=list)
    events: EventList | None = None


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
            file = path, scanner.identities[path]
            sample.files.append(_data_file(*file, tally, counter.clock, seconds, timeline))
            sample.warnings += [f"{path.name}: {each}" for each in warnings]
            lists = tally.pop("on events", ()), tally.pop("off events", ())
            if counter.keeps_events and timeline and seconds.any():
                kept = [EventList.joined(each).moved_into(timeline.gti) for each in lists if each]
                off_events = kept[1] if kept[1:] else None
                theta2 = tally["theta2"] if len(tally["off"]) == 1 else None
                run = path.name, (f"{scanner.identities[path]}/",), timeline, kept[0]
                sample.runs.append(DataRun(*run, off_events, theta2, sample.files[-1].offset, path))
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


def _data_file(
    path: Path, identity: str, tally: Tally, clock: Clock, seconds: Array, timeline: Timeline | None
) -> DataFile:
    time = timeline.by_azimuth(clock.shape) if timeline else np.zeros(clock.shape)
    if timeline is None:
        time[-1] = seconds
    counts = {key: x for key, x in tally.items() if key in ("off", "sky", "other sky", "phases")}
    counts |= {"on": tally["on"].dense()[0].sum(axis=1), "theta2": tally["theta2"][:2].copy()}
    total, count = tally["mean offset"]
    offset = float(divide(total, count, np.nan))
    return DataFile(path, identity, counts, timeline.gti if timeline else None, time, offset)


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
