"""A pulsar's phase: the ranges that select events, and the events against it.

A range is a set of intervals between 0 and 1, as `times.as_phases` makes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.observation.field_phases import FieldPhases

PHASE_EDGES = np.linspace(0, 1, 51)  # a bin is about as wide as a peak of the Crab pulsar


@dataclass(frozen=True, eq=False)
class PhaseCut:
    """The phases of the signal and of the background, each as [interval, start and stop].

    `off` is None where the background comes from the sky, at the phases of the signal. Either way
    the exposure is that of the whole time, so that a pulsed flux is the mean over the period.
    """

    on: Array
    off: Array | None

    @property
    def alpha(self) -> float:
        """The width of `on` over that in which the background is counted: alpha, if all is even."""
        return 1.0 if self.off is None else width(self.on) / width(self.off)

    def marks(self, phases: Array) -> Array:
        """Mark the phases in each range, as [on or off, event]."""
        off = np.zeros((0, 2)) if self.off is None else self.off
        return np.array([contains(self.on, phases), contains(off, phases)])


def width(intervals: Array) -> float:
    """Return the share of the period that intervals cover."""
    return float(np.diff(intervals).sum())


def contains(intervals: Array, phases: Array) -> Array:
    """Mark the phases inside the intervals. Whole turns do not count, and NaN is never inside."""
    with np.errstate(invalid="ignore"):
        return times.contains(intervals, phases % 1)


def describe(intervals: Array) -> str:
    """Write intervals for a message, with one that wraps in one piece."""
    pairs = intervals.tolist()
    if len(pairs) > 1 and pairs[0][0] == 0 and pairs[-1][1] == 1:
        pairs[0][0] = pairs.pop()[0]
    return " and ".join(f"{start:g} to {stop:g}" for start, stop in pairs)


@dataclass(frozen=True, eq=False)
class PhaseCounts:
    """The events that pass every cut but the one on the phase.

    Attributes
    ----------
    counts : ndarray
        In `PHASE_EDGES`, as [estimated, phase].
    on, off : ndarray
        The phases of the signal and of the background, as [interval, start and stop]. `off` is
        empty if the background is from the sky.
    """

    counts: Array
    on: Array
    off: Array
    _field: FieldPhases | None = None  # files of release 0.3 have none


def count_phases(phase: Array, est_bin: Array, bins: int) -> Array:
    """Return the `counts` of `PhaseCounts` for events of the ON region. These add up."""
    columns = len(PHASE_EDGES) - 1
    cell = est_bin.astype(int) * columns + np.floor(phase * columns).astype(int) % columns
    return np.bincount(cell, None, bins * columns).reshape(bins, columns).astype(float)


def add_phase_counts(records: Sequence[PhaseCounts], rows: Sequence[Array]) -> PhaseCounts | None:
    """Add the counts of several runs, or return None if their ranges of phase differ.

    `rows` are as in `add_histograms`.
    """
    ranges = {(each.on.tobytes(), each.off.tobytes()) for each in records}
    if len(ranges) > 1:
        return None
    counts = [into @ each.counts for each, into in zip(records, rows, strict=True)]
    fields = [each._field for each in records if each._field]
    field = sum(fields[1:], fields[0]) if len(fields) == len(records) else None
    return replace(records[0], counts=np.sum(counts, axis=0), _field=field)
