"""Sharing runs out among the bins of a light curve."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array, nearest
from magic_unfold.core.caps import require_at_most
from magic_unfold.core.errors import UnfoldError, first_few, unknown
from magic_unfold.observation.checks.run_marks import event_classes
from magic_unfold.observation.run import Run, Slot

RUN, NIGHT, BLOCKS = _NAMES = ("run", "night", "blocks")
PAIRS = "intervals"
# At the latitudes of Cherenkov telescopes, daylight and twilight last longer than this.
_SHORTEST_DAY = 10 / 24  # days
# No site is dark for this long. Sites around the globe can leave shorter gaps than a day does.
_LONGEST_NIGHT = 16 / 24  # days
MOST_NAMED = 10  # bins in one warning
_MOST_BINS = 100_000  # if all hold different counts, they take minutes and about a GB
_FEWER_BINS = "Use longer bins, or a time_range."
# Of a duration. A bin with less data has over twice the error of the rest, and only spoils a plot.
_SLIVER = 0.25
_SAME_TIME = times.SAME_TIME / times.SECONDS_PER_DAY


@dataclass(frozen=True, eq=False)
class TimeBins:
    """How time is divided: by run, by night, into `seconds`, or into `intervals` in MJD (UTC).

    Blocks get their intervals from the data, before any run is shared out.
    """

    label: str
    seconds: float | None = None
    intervals: Array | None = None

    @classmethod
    def of(cls, by: Any) -> "TimeBins":
        """Take a name, a duration, edges, or pairs of start and stop."""
        if isinstance(by, str) and "," in by:
            by = [by]
        if isinstance(by, str) and by.strip()[:1].isalpha():
            if by not in _NAMES:
                hint = "Or give a duration such as '5 min', or edges in MJD."
                raise UnfoldError(f"{unknown('binning', by, _NAMES)} {hint}")
            return cls(by)
        if isinstance(by, timedelta | np.timedelta64):
            by = f"{np.timedelta64(by) / np.timedelta64(1, 's'):.10g} s"
        elif hasattr(by, "jd1") and hasattr(by, "sec"):  # astropy's TimeDelta
            if not by.isscalar:
                raise UnfoldError("by takes one duration. Give bins of several lengths as edges.")
            by = f"{by.sec:.10g} s"
        if isinstance(by, list | tuple) or getattr(by, "shape", None):
            given = [_typed_pair(x) if isinstance(x, str) and "," in x else x for x in by]
            if any(isinstance(x, list | tuple) or getattr(x, "shape", None) for x in given):
                return cls(PAIRS, intervals=_checked_pairs(given))
            edges = np.array([times.as_mjd(edge, "an edge of by") for edge in given])
            if len(edges) < 2 or (np.diff(edges) <= 0).any():
                raise UnfoldError("by needs two edges or more, each later than the one before.")
            return cls.between(edges)
        if not units.has_unit(by) or str(by).strip()[-1:].isdigit():
            raise UnfoldError(
                f"by is {by!r}. Give 'run', 'night', a duration with its unit such as '5 min', or "
                "a list of edges or of (start, stop) pairs in MJD."
            )
        return cls(str(by).strip(), units.scalar(by, units.TIME, "by"))

    @classmethod
    def between(cls, edges: Any, only: Any = None) -> "TimeBins":
        """Take rising edges in MJD. Bins with gaps between them are given as `only`, in pairs."""
        intervals = np.column_stack([edges[:-1], edges[1:]]) if only is None else np.array(only)
        return cls("edges", intervals=intervals)

    @property
    def setting(self) -> Any:
        """The plain value of ``by`` that gives these bins."""
        if self.intervals is None:
            return self.label
        return self.intervals if self.label == PAIRS else np.unique(self.intervals)

    def may_cut(self, gti: Array) -> bool:
        """Tell whether an edge may fall inside a run with these good time intervals."""
        if self.label == RUN or not len(gti):
            return False
        if self.intervals is not None:
            return bool(((self.intervals > gti[0, 0]) & (self.intervals < gti[-1, 1])).any())
        if self.label == NIGHT or (self.seconds or 0) >= times.SECONDS_PER_DAY:
            return len(nights(gti)) > 1
        return True

    def over(self, gti: Array) -> Array:
        """Return the bins for some good time intervals, as [bin, (start, stop)] in MJD (UTC)."""
        if self.intervals is not None:
            bins = self.intervals
        elif self.seconds is None:
            bins = nights(gti)
        elif self.seconds >= times.SECONDS_PER_DAY:
            bins = _whole_nights(nights(gti), self.seconds / times.SECONDS_PER_DAY)
        else:
            bins = _steps(gti, self.seconds / times.SECONDS_PER_DAY)
        # An edge that misses the end of a run by rounding must not leave a bin of a microsecond.
        ends = gti.ravel()[nearest(gti.ravel(), bins)]
        return np.where(abs(ends - bins) < _SAME_TIME, ends, bins)


def _typed_pair(word: str) -> list[str | None]:
    """Read START,STOP as the command line gives it."""
    return [None if end.strip().lower() == "none" else end for end in word.split(",")]


def _checked_pairs(pairs: Sequence[Any]) -> Array:
    """Return pairs as [bin, (start, stop)] in MJD (UTC), in the order in which they were given."""
    bins = [times.as_intervals(pair, "each bin of by") for pair in pairs]
    if any(len(each) > 1 for each in bins):
        raise UnfoldError("each bin of by must be one start and one stop.")
    starts, stops = np.array(sorted(each[0].tolist() for each in bins)).T
    if (overlaps := starts[1:] < stops[:-1]).any():
        raise UnfoldError(
            f"two bins of by overlap before MJD {stops[overlaps.argmax()]:.5f}, so events would "
            "count twice. Let each start where the last stops, or later."
        )
    return np.concatenate(bins)


def nights(gti: Array) -> Array:
    """Return the start and stop of each night. They are found from the gaps, whatever the site."""
    gaps = gti[1:, 0] - gti[:-1, 1]
    cuts = [0, *(np.flatnonzero(gaps > _SHORTEST_DAY) + 1), len(gti)]
    waiting, found = list(pairwise(cuts)), []
    while waiting:
        first, end = waiting.pop()
        start, stop = gti[first, 0], gti[end - 1, 1]
        if stop - start > _LONGEST_NIGHT and end - first > 1:
            widest = first + 1 + int(gaps[first : end - 1].argmax())
            waiting += [(first, widest), (widest, end)]
        else:
            found.append((start, stop))
    return np.array(sorted(found))


def _whole_nights(of_nights: Array, days: float) -> Array:
    """Join nights into bins of some days, which begin at the noon before the first night."""
    middles = of_nights.mean(axis=1)
    first_noon = middles[0] - 0.5
    _, first_night = np.unique((middles - first_noon) // days, return_index=True)
    starts, stops = of_nights[first_night, 0], np.maximum.reduceat(of_nights[:, 1], first_night)
    return np.column_stack([starts, stops])


def _steps(gti: Array, days: float) -> Array:
    """Return bins of one length, which begin anew with each night."""
    of_nights = nights(gti)
    counts = np.ceil((of_nights[:, 1] - of_nights[:, 0]) / days)
    needed = times.duration(gti) / times.SECONDS_PER_DAY / days
    require_at_most(int(needed), _MOST_BINS, "time bins", _FEWER_BINS)
    edges = [
        np.minimum(start + days * np.arange(count + 1), stop)
        for (start, stop), count in zip(of_nights, counts, strict=True)
    ]
    pause = np.array([0, _SLIVER * days])  # one that is shorter does not end a stretch of data
    stretches = times.union(gti + pause) - pause
    edges = [_without_slivers(each, stretches, _SLIVER * days) for each in edges]
    return np.concatenate([np.column_stack([each[:-1], each[1:]]) for each in edges])


def _without_slivers(edges: Array, stretches: Array, least: float) -> Array:
    """Move an edge to the end of a stretch of data, if it leaves a bin fewer than `least` days."""
    ends = stretches.ravel()
    good_days = np.diff(np.interp(edges, ends, elapsed(stretches)))  # in each bin
    inner, before, after = edges[1:-1], good_days[:-1], good_days[1:]
    in_data = times.contains(stretches, [inner - _SAME_TIME, inner + _SAME_TIME]).all(axis=0)
    moves = in_data & (np.minimum(before, after) < least)
    # An edge moves towards its emptier side: to the stop of its stretch, or back to the start.
    own_stop = ends.searchsorted(inner[moves], "right")
    moved = np.where((before < after)[moves], ends[own_stop - 1], ends[own_stop])
    return np.unique([edges[0], *inner[~moves], *moved.clip(edges[0], edges[-1]), edges[-1]])


def elapsed(gti: Array) -> Array:
    """Return the good time before each start and stop, in the unit of `gti`."""
    durations = gti[:, 1] - gti[:, 0]
    at_stop = durations.cumsum()
    at_start = np.append(0, at_stop[:-1])
    return np.column_stack([at_start, at_stop]).ravel()


def good_times(runs: Sequence[Run]) -> list[Array]:
    """Return the good time intervals of each run, in MJD (UTC). All must have some."""
    gtis = [run.gti for run in runs if run.gti is not None and len(run.gti)]
    if len(gtis) < len(runs):
        pairs = zip(_names(runs), runs, strict=True)
        undated = (name for name, run in pairs if run.gti is None or not len(run.gti))
        raise UnfoldError(
            f"bins of time need times, and there are none in {', '.join(undated)}. Give event "
            "files, or files with good time intervals."
        )
    return gtis


def _names(runs: Sequence[Run]) -> list[str]:
    return [run.name or f"observation {number}" for number, run in enumerate(runs, 1)]


def share_out(runs: Sequence[Run], by: TimeBins) -> tuple[list[list[Slot]], list[str]]:
    """Return the slots of runs in each bin that has any, and warnings.

    The bins are in order of time, but pairs stay in the order in which they were given.
    """
    names, gtis = _names(runs), good_times(runs)
    if by.label == RUN:
        wholes = [run.whole for run in runs]
        groups = sorted(event_classes(wholes), key=lambda group: gtis[group[0]][0, 0])
        return [[runs[n].whole_slot for n in group] for group in groups], []
    bins = by.over(everything := times.union(*gtis))
    bins = bins[order := bins[:, 0].argsort(kind="stable")]
    starts, stops = np.ascontiguousarray(bins.T)
    slots: dict[int, list[Slot]] = defaultdict(list)
    cut_through, left_out = [], []
    for run, name, gti in zip(runs, names, gtis, strict=True):
        first = stops.searchsorted(gti[0, 0], "right")  # of the bins that reach into the run
        end = starts.searchsorted(gti[-1, 1])
        own = {first + number: slot for number, slot in run.slots(bins[first:end]).items()}
        for number, slot in own.items():
            slots[order[number]].append(slot)
        if run.has_events:
            continue
        if not own:
            left_out.append(name)
        elif times.duration(times.difference(gti, bins[list(own)])) >= times.SAME_TIME:
            cut_through.append(name)
    warnings = _binned_warnings(cut_through, left_out)
    if by.intervals is not None:  # a duration was judged before its bins were made
        require_at_most(len(slots), _MOST_BINS, "time bins", _FEWER_BINS)
    if not slots:
        span = f"The runs span MJD {everything.min():.5f} to {everything.max():.5f}."
        raise UnfoldError(" ".join(["no bin of time holds data.", span, *warnings]))
    if by.label == PAIRS and (empty := [str(n + 1) for n in range(len(bins)) if n not in slots]):
        listed = first_few(empty, MOST_NAMED)
        warnings.append(f"These bins of by hold no data, and are left out: number {listed}.")
    return [slots[number] for number in sorted(slots)], warnings


def _binned_warnings(cut_through: list[str], left_out: list[str]) -> list[str]:
    fates = {
        "An edge cuts through these runs, so each is taken whole into the bin that holds most of "
        "it": cut_through,
        "These runs are left out, since no bin holds half of one": left_out,
    }
    remedy = "Binned counts cannot be cut in time: give the event files, or bin by run."
    return [f"{fate}: {', '.join(names)}. {remedy}" for fate, names in fates.items() if names]
