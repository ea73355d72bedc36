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
from magic_unfold.core.errors import UnfoldError, unknown
from magic_unfold.core.limits import require_at_most
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.timed_run import TimedRun

RUN, NIGHT = "run", "night"
# At the latitudes of Cherenkov telescopes, daylight and twilight last longer than this.
_SHORTEST_DAY = 10 / 24  # days
# No site is dark for this long. Sites around the globe can leave shorter gaps than a day does.
_LONGEST_NIGHT = 16 / 24  # days
_MOST_BINS = 100_000  # they take a quarter of an hour, and some GB
_SAME_TIME = times.SAME_TIME / times.SECONDS_PER_DAY


@dataclass(frozen=True, eq=False)
class TimeBins:
    """How time is divided: by run, by night, into `seconds`, or into `intervals` in MJD (UTC)."""

    label: str
    seconds: float | None = None
    intervals: Array | None = None

    @classmethod
    def of(cls, by: Any) -> "TimeBins":
        """Take a name, a duration or edges."""
        if isinstance(by, str) and by.strip()[:1].isalpha():
            if by not in (RUN, NIGHT):
                hint = "Or give a duration such as '5 min', or edges in MJD."
                raise UnfoldError(f"{unknown('binning', by, (RUN, NIGHT))} {hint}")
            return cls(by)
        if isinstance(by, timedelta | np.timedelta64):
            by = f"{np.timedelta64(by) / np.timedelta64(1, 's')} s"
        if isinstance(by, list | tuple) or getattr(by, "shape", None):
            edges = np.array([times.as_mjd(edge, "an edge of by") for edge in by])
            if len(edges) < 2 or (np.diff(edges) <= 0).any():
                raise UnfoldError("by needs two edges or more, each later than the one before.")
            return cls.between(edges)
        if not units.has_unit(by) or str(by).strip()[-1:].isdigit():
            raise UnfoldError(
                f"by is {by!r}. Give 'run', 'night', a duration with its unit such as '5 min', or "
                "a list of edges in MJD."
            )
        return cls(str(by).strip(), units.scalar(by, units.TIME, "by"))

    @classmethod
    def between(cls, edges: Any, only: Any = None) -> "TimeBins":
        """Take rising edges in MJD. Bins with gaps between them are given as `only`, in pairs."""
        intervals = np.column_stack([edges[:-1], edges[1:]]) if only is None else np.array(only)
        return cls("edges", intervals=intervals)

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
    first = np.unique((middles - middles[0] + 0.5) // days, return_index=True)[1]
    return np.column_stack([of_nights[first, 0], np.maximum.reduceat(of_nights[:, 1], first)])


def _steps(gti: Array, days: float) -> Array:
    """Return bins of one length, which begin anew with each night."""
    of_nights = nights(gti)
    counts = np.ceil((of_nights[:, 1] - of_nights[:, 0]) / days)
    needed = times.duration(gti) / times.SECONDS_PER_DAY / days
    require_at_most(int(needed), _MOST_BINS, "time bins", "Use longer bins, or a time_range.")
    edges = [
        np.minimum(start + days * np.arange(count + 1), stop)
        for (start, stop), count in zip(of_nights, counts, strict=True)
    ]
    return np.concatenate([np.column_stack([each[:-1], each[1:]]) for each in edges])


def share_out(runs: Sequence[TimedRun], by: TimeBins) -> tuple[list[list[Observation]], list[str]]:
    """Return the pieces of runs in each bin that has any, in order of time, and warnings."""
    names = [run.name or f"observation {number}" for number, run in enumerate(runs, 1)]
    gtis = [run.gti for run in runs if run.gti is not None and len(run.gti)]
    if len(gtis) < len(runs):
        undated = (n for n, r in zip(names, runs, strict=True) if r.gti is None or not len(r.gti))
        raise UnfoldError(
            f"a light curve needs times, and there are none in {', '.join(undated)}. Give event "
            "files, or files with good time intervals."
        )
    if by.label == RUN:
        return [[runs[n].whole()] for n in np.argsort([gti[0, 0] for gti in gtis])], []
    bins = by.over(everything := times.union(*gtis))
    starts, stops = np.ascontiguousarray(bins.T)
    pieces, cut_through, left_out = defaultdict(list), [], []
    for run, name, gti in zip(runs, names, gtis, strict=True):
        first, end = stops.searchsorted(gti[0, 0], "right"), starts.searchsorted(gti[-1, 1])
        cut = run.cut(bins[first:end]) if end > first else []
        own = {number: piece for number, piece in enumerate(cut, first) if piece is not None}
        for number, piece in own.items():
            pieces[number].append(piece)
        if run.has_events:
            continue
        if not own:
            left_out.append(name)
        elif times.duration(times.difference(gti, bins[list(own)])) >= times.SAME_TIME:
            cut_through.append(name)
    warnings = _binned_warnings(cut_through, left_out)
    if not pieces:
        span = f"The runs span MJD {everything.min():.5f} to {everything.max():.5f}."
        raise UnfoldError(" ".join(["no bin of the light curve holds data.", span, *warnings]))
    return [pieces[number] for number in sorted(pieces)], warnings


def _binned_warnings(cut_through: list[str], left_out: list[str]) -> list[str]:
    fates = {
        "An edge cuts through these runs, so each is taken whole into the bin that holds most of "
        "it": cut_through,
        "These runs are left out, since no bin holds half of one": left_out,
    }
    remedy = "Binned counts cannot be cut in time: give the event files, or bin by run."
    return [f"{fate}: {', '.join(names)}. {remedy}" for fate, names in fates.items() if names]
