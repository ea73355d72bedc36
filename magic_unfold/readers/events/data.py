"""Counting data events in the ON and OFF regions, by estimated energy and zenith."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.observation.theta2 import THETA2_EDGES
from magic_unfold.readers.events.selection import Selected, Selection, require_events, review
from magic_unfold.readers.events.time.event_runs import DataRun, EventList
from magic_unfold.readers.events.time.livetime import Clock
from magic_unfold.readers.events.time.timeline import Timeline, out_of_time
from magic_unfold.readers.events.zenith import NO_TIME, refuse_odd_extent
from magic_unfold.readers.trees.filling import Axis, Filler
from magic_unfold.readers.trees.reader import Chunk, Tree
from magic_unfold.readers.trees.scan import Piece, Scanner
from magic_unfold.readers.trees.tally import Extent, Tally, add_into, steps

_THETA2_BINS = len(THETA2_EDGES) - 1
_JUST_TOUCHING = 1e-6  # relative; regions whose cut was rounded from the largest do not overlap


@dataclass(frozen=True, eq=False)
class DataCounter:
    """Counts events in `regions` regions: the source's, and the wobble OFF positions."""

    selection: Selection
    zenith_edges: Array
    clock: Clock | None = None
    regions: int = 1
    keeps_events: bool = False

    def __call__(self, file: Any, piece: Piece) -> Tally:
        """Histogram one piece."""
        selection, clock, tally = self.selection, self.clock, dict[str, Any]()
        needed = [*selection.needed(), *(clock.needed() if clock else ())]
        tree = require_events(Tree(file, selection.tree, needed))
        axes = Axis(selection.est_edges, log=True), Axis(self.zenith_edges)
        on, off = (Filler(*axes, weighted=bool(selection.weight)) for _ in range(2))
        for chunk in piece.chunks(tree, overlap=int(bool(clock))):
            events = selection.apply(chunk)
            regions, found = self._regions(chunk, events)
            for number, kept in enumerate(regions):
                weight = None if events.weight is None else events.weight[kept]
                (off if number else on).fill(
                    events.est_energy[kept], events.zenith[kept], weight=weight
                )
            if self.keeps_events:
                mjd = selection.mjd(chunk)[events.which]
                every = EventList(mjd, events.est_bin, events.zenith, events.weight)
                found["on events"] = (every.taken(regions[0]),)
                found["off events"] = tuple(every.taken(kept) for kept in regions[1:])
            if selection.zenith:
                found["zenith"] = Extent.of(chunk[selection.zenith])
            found |= clock.count(chunk, events.in_good_time) if clock else {}
            add_into(tally, events.tally | found)
        return tally | {"on": on.cells(), "off": off.cells()}

    def _regions(self, chunk: Chunk, events: Selected) -> tuple[Array, Tally]:
        """Mark the events [region, event] that pass the theta² cut, and tally their theta²."""
        camera, cut = self.selection.camera, self.selection.theta2_cut
        if camera is None or cut is None:
            return np.ones((1, len(events.which)), bool), {}
        theta2 = camera.theta2(chunk, events.which, self.regions)
        regions = theta2 < cut[events.est_bin]
        found: Tally = {"step: theta2 about the source": int(np.count_nonzero(regions[0]))}
        if self.regions > 1:
            found["step: theta2 about the OFF positions"] = int(np.count_nonzero(regions[1:]))
        found["offset"] = Extent.of(camera.offset(chunk, events.which))
        # An event counts for its nearest position alone. ON and OFF then lose the same share
        # where the rings overlap, and a bright source does not show up in OFF.
        least = theta2.min(axis=0)
        column = np.minimum(least * (_THETA2_BINS / THETA2_EDGES[-1]), _THETA2_BINS).astype(int)
        shape = (2, len(cut), _THETA2_BINS + 1)
        cell = ((least < theta2[0]) * shape[1] + events.est_bin) * shape[2] + column
        found["theta2"] = np.bincount(cell, None, np.prod(shape)).reshape(shape)[..., :-1]
        return regions, found


@dataclass(frozen=True, eq=False)
class DataFile:
    """How a file with a clock saw the source."""

    path: Path
    time: Array  # s, as [azimuth, zenith]
    offset: float  # degrees from the camera's centre; NaN if no event passed


@dataclass
class Sample:
    """What a list of data files holds."""

    on: Array  # sums of weights and of their squares, [2, estimated, zenith]
    off: Array  # the same in the wobble OFF regions
    time: Array  # s in each zenith bin, if there was a clock
    steps: dict[str, int] = field(default_factory=dict)
    identities: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    gti: Array | None = None
    files: list[DataFile] = field(default_factory=list)
    theta2: Array | None = None  # [ON and OFF, estimated, theta²]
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
    on, off = np.zeros((2, 2, len(counter.selection.est_edges) - 1, bins))
    sample, total = Sample(on, off, np.zeros(bins)), dict[str, Any]()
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
            sample.files.append(_data_file(path, tally, counter.clock, seconds, timeline))
            sample.warnings += [f"{path.name}: {each}" for each in warnings]
            lists = tally.pop("on events", ()), tally.pop("off events", ())
            if counter.keeps_events and timeline and seconds.any():
                kept = [EventList.joined(each).moved_into(timeline.gti) for each in lists if each]
                off_events, theta2 = (kept[1], tally["theta2"]) if kept[1:] else (None, None)
                run = path.name, (f"{scanner.identities[path]}/",), timeline, kept[0]
                sample.runs.append(DataRun(*run, off_events, theta2, sample.files[-1].offset))
        if counter.regions > 1:
            with blame(path):
                _refuse_overlap(counter, tally["offset"].low)
        tally.pop("on").add_to(on)
        tally.pop("off").add_to(off)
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
    sample.steps, sample.theta2 = steps(total), total.get("theta2")
    sample.events = EventList.joined(total["on events"]) if "on events" in total else None
    return sample


def _data_file(
    path: Path, tally: Tally, clock: Clock, seconds: Array, timeline: Timeline | None
) -> DataFile:
    time = timeline.by_azimuth(clock.shape) if timeline else np.zeros(clock.shape)
    if timeline is None:
        time[-1] = seconds
    return DataFile(path, time, tally["offset"].middle)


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


def _refuse_overlap(counter: DataCounter, offset: float) -> None:
    assert counter.selection.theta2_cut is not None
    largest = (offset * np.sin(np.pi / counter.regions)) ** 2
    if (cut := counter.selection.theta2_cut.max()) > largest * (1 + _JUST_TOUCHING):
        raise UnfoldError(
            f"with the source {offset:.2f} degrees from the centre and {counter.regions - 1} OFF "
            f"positions, regions of theta2 < {cut:.3g} overlap. Keep theta2 below {largest:.3g}, "
            "use fewer off_positions, or give separate OFF runs."
        )
