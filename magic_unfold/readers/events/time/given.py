"""The effective time that a card gives for trees, by zenith range and good time interval."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.time_bins import elapsed
from magic_unfold.readers.events.angles import NO_TIME, refuse_radians, spread
from magic_unfold.readers.events.data import Sample, Stretch, event_counts
from magic_unfold.readers.events.time.timeline import EventList, Timeline, out_of_time
from magic_unfold.settings.section import Section

_ALL_ZENITHS = (0.0, 90.0)
# Events show that the zenith angle rose or fell steadily if so many follow it so closely.
_FEWEST_EVENTS, _STEADY_CORRELATION = 10, 0.9
_NARROW = 5.0  # degrees; over less, it hardly matters when the telescope was at which angle
_ROUNDING = 1.0  # s, by which the ends of a card's intervals may be off


@dataclass(frozen=True, eq=False)
class GivenTime:
    """One entry of the key ``time``: seconds spread evenly over a range of degrees."""

    zenith_range: tuple[float, float]
    seconds: float
    gti: Array | None = None

    def by_zenith(self, edges: Array) -> Array:
        """Return the seconds in each zenith bin."""
        return self.seconds * spread(edges, *self.zenith_range)

    def timeline(self, edges: Array, events: EventList) -> tuple[Timeline, bool]:
        """Return when its seconds were, and whether the zenith angle is known well enough.

        If its `events` show the angle rising or falling, it does so at a constant rate. Otherwise
        every moment has the whole range.
        """
        assert self.gti is not None
        bins = np.flatnonzero(seconds := self.by_zenith(edges))
        # Each interval and each zenith bin covers a stretch of the good time, from 0 to 1.
        lengths = np.diff(self.gti)[:, 0]
        marks = np.append(0, lengths.cumsum()) / lengths.sum()
        trend = _trend(np.interp(events.time, self.gti.ravel(), elapsed(self.gti)), events.zenith)
        low, high = np.zeros(len(bins)), np.ones(len(bins))
        if trend:
            bins = bins[::trend]
            steps = np.append(0, seconds[bins].cumsum()) / seconds.sum()
            low, high = steps[:-1], steps[1:]
        # What each interval has in common with each zenith bin, as [interval, bin, from and to].
        begins, ends = marks[:-1, None], marks[1:, None]
        shared = np.stack([np.maximum(begins, low), np.minimum(ends, high)], axis=-1)
        starts, stops = self.gti[:, :1, None], self.gti[:, 1:, None]
        segments = (starts + (shared - begins[..., None]) * lengths.sum()).clip(starts, stops)
        interval, k = np.nonzero(np.diff(segments)[..., 0] > 0)
        share = np.diff(shared)[interval, k, 0] / (high - low)[k]
        timeline = Timeline(self.gti, segments[interval, k], bins[k], seconds[bins][k] * share)
        return timeline, bool(trend) or len(bins) == 1 or np.ptp(self.zenith_range) <= _NARROW


def _trend(time: Array, zenith: Array) -> int:
    """Return 1 if the zenith angle rises steadily with time, -1 if it falls, and else 0."""
    if len(time) < _FEWEST_EVENTS or np.ptp(time) == 0 or np.ptp(zenith) == 0:
        return 0
    correlation = np.corrcoef(time, zenith)[0, 1]
    return int(np.sign(correlation)) if abs(correlation) > _STEADY_CORRELATION else 0


def given_times(section: Section, has_zenith: bool) -> list[GivenTime]:
    """Return the entries of a card's ``time``."""
    given = section["time"]
    if not isinstance(given, list) or not given:
        if has_zenith:
            raise UnfoldError(
                "the MC has a zenith, so give the time by range: time = [{ zenith = [5, 35], "
                "seconds = 3600 }]."
            )
        return [GivenTime(_ALL_ZENITHS, units.scalar(given, units.TIME, "time"))]
    entries = [_entry(section.inner("time", each), has_zenith) for each in given]
    refuse_radians(max(each.zenith_range[1] for each in entries), "the zenith of the times")
    gtis = [each.gti for each in entries if each.gti is not None]
    if 0 < len(gtis) < len(entries):
        raise UnfoldError("some entries of time have the key 'gti'. Give it for all, or for none.")
    if sum(map(times.duration, gtis)) - times.duration(times.union(*gtis)) > times.SAME_TIME:
        raise UnfoldError("the gti of two entries of time overlap. Give each stretch of time once.")
    return entries


def _entry(entry: Section, has_zenith: bool) -> GivenTime:
    low, high = _ALL_ZENITHS
    if has_zenith:
        low, high = entry["zenith"]
    elif "zenith" in entry:
        raise UnfoldError("time is given by zenith, but the MC has no key 'zenith'. Add it.")
    if high > _ALL_ZENITHS[1]:
        raise UnfoldError("the zenith of a time must lie from 0 to 90 degrees.")
    seconds = entry["seconds"]
    if "gti" not in entry:
        return GivenTime((low, high), seconds)
    gti = entry["gti"]
    if not np.isfinite(gti).all() or seconds > times.duration(gti) + _ROUNDING * len(gti):
        raise UnfoldError(
            f"an entry of time has {seconds:g} s, and its gti last {times.duration(gti):g} s. They "
            "must have both ends, and hold the effective time."
        )
    return GivenTime((low, high), seconds, gti)


@dataclass(frozen=True, eq=False)
class EntryCounter:
    """Finds the entry of ``time`` that each event belongs to. The entries have their `gti`."""

    intervals: Array  # of all entries, in order of time
    entry: Array  # of each interval
    shape: tuple[int, int]  # the entries and one more, by the measured bins

    @classmethod
    def of(cls, entries: Sequence[GivenTime], bins: int) -> "EntryCounter":
        """Return the counter for so many measured bins."""
        gtis = [each.gti for each in entries if each.gti is not None]
        entry = np.repeat(np.arange(len(gtis)), [len(each) for each in gtis])
        intervals = np.concatenate(gtis)
        order = intervals[:, 0].argsort()
        return cls(intervals[order], entry[order], (len(gtis) + 1, bins))

    def entries_at(self, mjd: Array) -> Array:
        """Return each event's entry, or the number of entries for one outside all of them."""
        between = (self.intervals[1:, 0] + self.intervals[:-1, 1]) / 2
        nearest = np.searchsorted(between, mjd, "right")
        starts, stops = self.intervals[nearest].T
        seconds_outside = np.abs(mjd - mjd.clip(starts, stops)) * times.SECONDS_PER_DAY
        return np.where(seconds_outside > _ROUNDING, self.shape[0] - 1, self.entry[nearest])

    def __call__(self, mjd: Array, est_bin: Array) -> Array:
        """Count events as [entry, estimated]. The last row has those outside every entry."""
        cell = self.entries_at(mjd) * self.shape[1] + est_bin
        return np.bincount(cell, None, np.prod(self.shape)).reshape(self.shape).astype(float)


def counted_entries(
    entries: Sequence[GivenTime], on: Sample, off: Sample, edges: Array
) -> dict[int, Stretch]:
    """Return the entries with time by their number, for samples that an `EntryCounter` counted.

    Return none unless they hold every event, since the runs must add up to their total.
    """
    if "by time" not in on.tally or "by time" not in off.tally:
        return {}
    counts = np.array([on.tally["by time"], off.tally["by time"]])  # [sample, entry, estimated]
    found = {}
    for row, entry in enumerate(entries):
        if (seconds := entry.by_zenith(edges)).any():
            own = {"on": counts[0, row], "off": counts[1:, row]}
            found[row + 1] = Stretch(own, seconds[None], entry.gti)
    held = counts[:, [number - 1 for number in found]].sum()
    return found if held == counts.sum() else {}


def timed_entries(
    entries: Sequence[GivenTime],
    samples: Mapping[str, Sample],
    edges: Array,
    time_range: Array | None,
    by_run: bool,
) -> tuple[dict[int, Stretch], list[str]]:
    """Return the entries with time in the range by their number, and warnings.

    The samples have kept their events.
    """
    bins = next(iter(samples.values())).on.shape[1]
    counter = EntryCounter.of(entries, bins)
    shared = [
        _events_by_entry(each.events, entries, counter, name)
        for name, each in samples.items()
        if each.events
    ]
    runs, gtis, warnings = {}, [], []
    for number, (entry, *lists) in enumerate(zip(entries, *shared, strict=True), 1):
        if not entry.by_zenith(edges).any():
            continue
        whole, knows_zenith = entry.timeline(edges, EventList.joined(lists))
        timeline = whole.within(time_range)
        gtis.append(whole.gti)
        if not timeline.seconds.any():
            continue
        kept = [each.taken(times.contains(timeline.gti, each.time)) for each in lists]
        on, off = kept[0], kept[1] if kept[1:] else None
        counts, time = event_counts(on, off, (1, bins)), timeline.by_zenith(len(edges) - 1)[None]
        runs[number] = Stretch(counts, time, timeline.gti, timeline=timeline, on=on, off=off)
        is_cut = times.duration(whole.gti) - times.duration(timeline.gti) > times.SAME_TIME
        if not knows_zenith and (by_run or is_cut):
            low, high = entry.zenith_range
            warnings.append(
                f"The events do not show when the telescope was where between {low:g} and {high:g} "
                "degrees zenith, so every part of that entry of time has the response of the "
                f"whole. Give the time in entries of at most {_NARROW:g} degrees."
            )
    if not runs:
        raise out_of_time(gtis) if gtis else UnfoldError(NO_TIME)
    return runs, warnings


def samples_in_runs(samples: Mapping[str, Sample], runs: Collection[Stretch]) -> dict[str, Sample]:
    """Return the samples with only the events of some runs, and without their zenith axis."""
    found, gti = {}, times.union(*(run.gti for run in runs if run.gti is not None))
    lists = [run.on for run in runs if run.on], [run.off for run in runs if run.off]
    for (name, sample), each in zip(samples.items(), lists, strict=False):
        events = EventList.joined(each)
        steps = sample.steps | {"inside time_range": len(events.time)}
        sums = events.sums(sample.on.shape[1])[..., None]
        found[name] = replace(sample, on=sums, steps=steps, gti=gti)
    return found


def _events_by_entry(
    events: EventList, entries: Sequence[GivenTime], counter: EntryCounter, label: str
) -> list[EventList]:
    """Return the events of each entry. Raise if some were taken outside all of them."""
    gtis = [each.gti for each in entries if each.gti is not None]
    entry = counter.entries_at(events.time)
    if (stray := entry == len(gtis)).any():
        raise UnfoldError(
            f"{stray.sum():,} {label} events lie outside every gti, the first at MJD "
            f"{events.time[stray][0]:.5f}. Check that event_time gives an MJD in UTC, and that "
            "time lists every run."
        )
    return [events.taken(entry == k).moved_into(gti) for k, gti in enumerate(gtis)]
