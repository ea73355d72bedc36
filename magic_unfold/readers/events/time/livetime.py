"""Effective time and good time intervals from the events' own clock.

Elapsed time is the sum of the intervals between consecutive events, less the gaps. Events lost
upstream do not shorten it. The live share follows from the time since the previous trigger, which
lost events do not change either: its mean is the dead time plus the mean live wait.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.readers.events.angles import azimuth_bin
from magic_unfold.readers.events.time.timeline import Timeline
from magic_unfold.readers.trees.reader import Chunk, Quantity
from magic_unfold.readers.trees.tally import Extent, SparseHistogram, Tally

DEAD_TIME = 26e-6  # s an event
_GAP = 20  # mean intervals; chance makes a longer one twice in 1e9 events
_STEPS_AN_OCTAVE, _OCTAVES = 4, 64
_STEPS = _STEPS_AN_OCTAVE * _OCTAVES
_NS = 1e9
_FEW_EVENTS = 100  # a zenith bin with fewer takes its rate from the whole file
_MOST_DEAD = 0.5  # of the time; more points to a wrong dead_time or time_diff
# The time since the previous trigger cannot exceed the interval, but for rounding: 1% and 1 ms.
_ROUNDING_FACTOR, _ROUNDING_NS = 1.01, 1e6
# A clock may step back now and then. More events out of order than both of these is disorder.
_STRAY_EVENTS, _STRAY_SHARE = 10, 1e-3
# s. A shorter gap does not end a good time interval: it counts as dead time. Only longer intervals
# are remembered one by one, which bounds their number.
_SHORTEST_BREAK = 1.0
_SEGMENT = 10.0  # s; the zenith angle moves by at most 0.04 degrees in it


@dataclass(frozen=True, eq=False)
class Clock:
    """Tallies intervals by zenith bin and by length, in whole ns, so that sums are exact."""

    mjd: Quantity
    millisec: Quantity
    nanosec: Quantity
    time_diff: Quantity
    zenith: Quantity
    zenith_edges: Array
    dead_time: float
    max_gap: float | None
    azimuth: Quantity
    azimuth_bins: int

    @property
    def shape(self) -> tuple[int, int]:
        """That of a time by azimuth and zenith. The last azimuth bin is for an unknown one."""
        return self.azimuth_bins + 1, len(self.zenith_edges) - 1

    def needed(self) -> list[Quantity]:
        """Return what must be read."""
        return [self.mjd, self.millisec, self.nanosec, self.time_diff, self.zenith, self.azimuth]

    @cached_property
    def in_days(self) -> tuple[Quantity, ...]:
        """The parts that add up to an event's MJD."""
        return (
            self.mjd,
            replace(self.millisec, factor=1e-3 / times.SECONDS_PER_DAY),
            replace(self.nanosec, factor=1 / _NS / times.SECONDS_PER_DAY),
        )

    def count(self, chunk: Chunk, is_good: Array | None) -> Tally:
        """Tally the intervals that end in a chunk, which overlaps the one before by an event.

        An interval goes with the event that ends it: it counts if that one `is_good`.
        """
        day, ms, ns = chunk[self.mjd], chunk[self.millisec], chunk[self.nanosec]
        interval = np.rint((np.diff(day) * 86_400_000 + np.diff(ms)) * 1e6 + np.diff(ns))
        zenith, since_trigger = chunk[self.zenith][1:], np.rint(chunk[self.time_diff][1:] * _NS)
        z = np.searchsorted(self.zenith_edges, zenith, side="right") - 1
        bins = len(self.zenith_edges) - 1
        kept = (z >= 0) & (z < bins) & (interval > 0) & np.isfinite(interval)
        if self.max_gap is not None:
            kept &= interval <= self.max_gap * _NS
        if is_good is not None:
            kept &= is_good[1:]
        seconds = day * times.SECONDS_PER_DAY + ms / 1e3 + ns / _NS
        tally = {"backwards": int(np.count_nonzero(~(interval >= 0))), "times": Extent.of(seconds)}
        which: Any = slice(None) if kept.all() else kept
        z, interval, since_trigger = z[which], interval[which], since_trigger[which]
        # A run's first event, or one after a clock fault, has no meaningful time difference.
        sound = (since_trigger > 0) & (since_trigger <= _ROUNDING_FACTOR * interval + _ROUNDING_NS)
        sums = (interval, np.where(sound, since_trigger, 0), sound, None)
        cell = z * _STEPS + _step(interval)
        dense = [np.bincount(cell, each, bins * _STEPS).reshape(bins, -1) for each in sums]
        z = z + bins * self._azimuth_bin(chunk, which)
        segments = self._segments(chunk, np.flatnonzero(kept), seconds[1:][which], z, interval)
        return tally | {"intervals": SparseHistogram.of(*dense), "segments": (segments,)}

    def _azimuth_bin(self, chunk: Chunk, which: Any) -> Array | int:
        if not chunk.has(self.azimuth):
            return self.azimuth_bins
        return azimuth_bin(chunk[self.azimuth][1:][which], self.azimuth_bins)

    def _mjd(self, chunk: Chunk, which: Array) -> Array:
        """Return the time of a few events, equal to the last bit to the sum of `in_days`."""
        parts = zip((self.mjd, self.millisec, self.nanosec), self.in_days, strict=True)
        day, ms, ns = (chunk[part][which] * scaled.factor for part, scaled in parts)
        return day + ms + ns

    def _segments(
        self, chunk: Chunk, first_event: Array, end: Array, z: Array, interval: Array
    ) -> Array:
        """Join intervals into segments: rows of start, stop, `z`, ns, and whether long.

        `z` counts the zenith bins, through one azimuth bin after another.
        A long interval stays a segment of its own, since only the whole file shows if it is a gap.
        """
        if len(z) == 0:
            return np.zeros((0, 5))
        slot, is_long = np.floor(end * (1 / _SEGMENT)), interval > _SHORTEST_BREAK * _NS
        ends = (slot[1:] != slot[:-1]) | (z[1:] != z[:-1]) | is_long[1:] | is_long[:-1]
        if first_event[-1] - first_event[0] >= len(z):
            ends |= np.diff(first_event) != 1
        first = np.append(0, np.flatnonzero(ends) + 1)
        last = np.append(first[1:], len(z)) - 1
        start, stop = self._mjd(chunk, first_event[first]), self._mjd(chunk, first_event[last] + 1)
        elapsed, is_long = np.add.reduceat(interval, first), is_long[first]
        # Where the zenith bin or a cut flickers, there is now nearly a segment for each event.
        apart = np.abs(start[1:] - stop[:-1]) > _SHORTEST_BREAK / times.SECONDS_PER_DAY
        apart |= is_long[1:] | is_long[:-1] | (np.diff(slot[first]) != 0)
        key = np.append(0, apart.cumsum()) * np.prod(self.shape) + z[first]
        order = key.argsort(kind="stable")
        groups = np.flatnonzero(np.diff(key[order], prepend=-1))
        return np.column_stack(
            [
                np.minimum.reduceat(start[order], groups),
                np.maximum.reduceat(stop[order], groups),
                z[first][order][groups],
                np.add.reduceat(elapsed[order], groups),
                is_long[order][groups],
            ]
        )

    def effective_time(self, tally: Tally) -> tuple[Array, list[str]]:
        """Return one whole file's effective time in s in each zenith bin, and warnings.

        It is T (1 − d / m). T is the sum of the intervals that are no gaps, d the dead time of an
        event, and m the mean time since the previous trigger.
        """
        # As [quantity, zenith, step of length]. The quantities are the sum of the intervals, the
        # sum and the number of sound times since a trigger, and the number of intervals.
        sums, warnings = tally["intervals"].dense(), []
        by_length = sums[3].sum(axis=0)
        if not by_length.any():
            return np.zeros(sums.shape[1]), []
        sums = sums * (np.arange(_STEPS) <= self._longest_steps(sums[3])[:, None])
        elapsed, since_trigger, triggers, _ = sums.sum(axis=2)
        if triggers.sum() == 0:
            warnings.append("Its time differences are not set, so no dead time was taken off.")
        mean = np.where(
            triggers > _FEW_EVENTS,
            divide(since_trigger, triggers),
            divide(since_trigger.sum(), triggers.sum()),
        )
        dead = divide(self.dead_time * _NS, mean)
        if dead.max() > _MOST_DEAD:
            warnings.append("It is dead over half of the time. Check dead_time and time_diff.")
        if tally["backwards"] > max(_STRAY_EVENTS, _STRAY_SHARE * by_length.sum()):
            warnings.append(
                f"{tally['backwards']:,} events are out of order in time, so the effective time "
                "is too long. Sort the events, or give the runs as separate files."
            )
        return elapsed / _NS * (1 - dead).clip(0), warnings

    def timeline(self, tally: Tally, effective_time: Array) -> Timeline | None:
        """Spread a whole file's effective time over its segments. None if its times are no MJD."""
        rows = np.concatenate(tally["segments"])
        longest = self._longest_steps(tally["intervals"].dense()[3])
        starts, stops, cell, elapsed, is_long = rows.T
        azimuth, z = np.divmod(cell.astype(int), self.shape[1])
        is_gap = (is_long > 0) & (_step(elapsed) > longest[z])
        kept = ~is_gap & (effective_time[z] > 0)
        starts, stops, elapsed, azimuth, z = (x[kept] for x in (starts, stops, elapsed, azimuth, z))
        # An interval does not hold its stop, and the last event must be inside.
        segments = np.column_stack([starts, np.nextafter(np.maximum(starts, stops), np.inf)])
        gti = times.union(segments)
        if len(gti) == 0:
            return Timeline(gti, segments, z, np.zeros(0), azimuth)
        try:
            times.as_intervals((gti[0, 0], gti[-1, 1]), "the time of the events")
        except UnfoldError:
            return None
        is_break = (gti[1:, 0] - gti[:-1, 1]) * times.SECONDS_PER_DAY > _SHORTEST_BREAK
        gti = np.column_stack(
            [gti[np.append(True, is_break), 0], gti[np.append(is_break, True), 1]]
        )
        share = elapsed / np.bincount(z, elapsed)[z]
        return Timeline(gti, segments, z, effective_time[z] * share, azimuth)

    def _longest_steps(self, counts: Array) -> Array:
        """Return for each zenith bin the last step of length that is not a gap.

        That is at `_GAP` mean intervals. The mean is taken as median / ln 2, which holds for
        exponential waits and which the gaps themselves do not move.
        """
        if self.max_gap is not None:  # longer intervals were never counted
            return np.full(len(counts), _STEPS)
        enough = counts.sum(axis=1, keepdims=True) >= _FEW_EVENTS
        counts = np.where(enough, counts, counts.sum(axis=0))
        median = (counts.cumsum(axis=1) >= counts.sum(axis=1, keepdims=True) / 2).argmax(axis=1)
        return median + _STEPS_AN_OCTAVE * np.log2(_GAP / np.log(2))


def _step(interval: Array) -> Array:
    """Return the step of length that an interval in ns is counted in."""
    return np.minimum(np.log2(interval) * _STEPS_AN_OCTAVE, _STEPS - 1).astype(int)
