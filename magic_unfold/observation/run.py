"""The runs that every reader returns. One that has kept its events can be cut at any time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, unique
from magic_unfold.observation.observation import Observation


class OutOfTimeError(UnfoldError):
    """No run of one observation lies in the time range. Other observations may still have some."""


@dataclass(frozen=True, eq=False)
class RunRequest:
    """Which data a reader of events is to read, and what it must keep of them.

    By default it keeps no event, so that its memory does not grow with their number.

    Attributes
    ----------
    time_range : ndarray or None
        [interval, start and stop] in MJD (UTC).
    keeps_events : bool
        Keep the time and the bin of each ON and OFF event, so that the runs can be cut.
    needs_directions : callable or None
        Given the good time intervals of a file, it tells whether to keep all of its events with
        their directions too. Only then can a piece of that file have histograms.
    independent_pieces : bool
        For a background from wobble partners. By default each piece takes its share, so that the
        pieces add up to the whole. To be compared with each other, they must measure their own.
    """

    time_range: Array | None = None
    keeps_events: bool = False
    needs_directions: Callable[[Array], bool] | None = None
    independent_pieces: bool = False


# A light curve needs no histograms of its bins, since it checks the sky on all runs together.
FOR_A_LIGHT_CURVE = RunRequest(keeps_events=True, independent_pieces=True)


class KeptEvents(Protocol):
    """What a format keeps of a run, to count any stretch of it without opening a file."""

    def piece(
        self, run: Observation, start: float, stop: float, with_histograms: bool
    ) -> Observation | None:
        """Return `run` with the counts, time and response from `start` to `stop` in MJD (UTC).

        Return None if it has no good time there.
        """


@dataclass(frozen=True, eq=False)
class Run:
    """One run of any format.

    Attributes
    ----------
    whole : Observation
        All of it, with the warnings and the origin of its reading.
    events : KeptEvents or None
        None if its file holds binned counts, or if the events were not asked for.
    """

    whole: Observation
    events: KeptEvents | None = None

    @property
    def name(self) -> str:
        """What messages call the run."""
        return self.whole.name

    @property
    def gti(self) -> Array | None:
        """The good time intervals, [interval, (start, stop)] in MJD (UTC), if they are known."""
        return self.whole.gti

    @property
    def has_events(self) -> bool:
        """Whether it can be cut at any time. If not, it can only be taken whole."""
        return self.events is not None

    def cut(self, intervals: Array, with_histograms: bool = False) -> list[Observation | None]:
        """Return a piece for each of the `intervals`, [interval, (start, stop)] in MJD (UTC).

        A piece has its own counts, times and response, and all else from the whole. It is None
        where the run has no good time. An event at `start` is inside, and one at `stop` is not.
        A run without events goes whole into the interval that holds half of it or more.

        Histograms of a piece's events are larger than all the rest of it and slower to count, so
        they are made only on request.
        """
        if (gti := self.gti) is None:
            raise UnfoldError(
                f"{self.name or 'an observation'} has no times. Give event files, or files with "
                "good time intervals."
            )
        pieces: list[Observation | None] = [None] * len(intervals)
        if self.events is None:
            starts, stops = intervals[:, :1], intervals[:, 1:]
            days = (gti[:, 1].clip(starts, stops) - gti[:, 0].clip(starts, stops)).sum(axis=1)
            if 2 * days.max(initial=0) * times.SECONDS_PER_DAY >= times.duration(gti) > 0:
                pieces[days.argmax()] = self.whole
            return pieces
        for index in overlapping(intervals, gti):
            start, stop = intervals[index]
            if start <= gti[0, 0] and gti[-1, 1] <= stop:
                pieces[index] = self.whole
            else:
                pieces[index] = self.events.piece(self._template, start, stop, with_histograms)
        return pieces

    @cached_property
    def _template(self) -> Observation:
        """The whole without the records that describe all of its events."""
        origin = replace(self.whole.origin, selection={})
        return replace(self.whole, origin=origin, _histograms=None)


@dataclass(frozen=True, eq=False)
class Runs:
    """What a reader returns.

    Attributes
    ----------
    total : Observation
        The runs together. It may say more than they do: what concerns all of them, it says once.
    events : sequence of KeptEvents or None
        One for each of ``total.runs``.
    """

    total: Observation
    events: Sequence[KeptEvents | None]

    @classmethod
    def binned(cls, total: Observation) -> "Runs":
        """Return the runs of an observation that has no events."""
        return cls(total, [None] * len(total.runs))

    def each(self) -> list[Run]:
        """Return the runs, each with the warnings, files and notes that concern all of them."""
        wholes, origin = self.total.runs, self.total.origin
        warnings = _of_none(self.total.warnings, [run.warnings for run in wholes])
        shared = {
            key: _of_none(getattr(origin, key), [getattr(run.origin, key) for run in wholes])
            for key in ("files", "skipped", "notes")
        }

        def told(run: Observation) -> Observation:
            if not (warnings or any(shared.values())):
                return run
            fields = {key: (*getattr(run.origin, key), *more) for key, more in shared.items()}
            own_origin = replace(run.origin, **fields)  # type: ignore[arg-type]
            return replace(run, warnings=unique([*warnings, *run.warnings]), origin=own_origin)

        return [Run(told(run), events) for run, events in zip(wholes, self.events, strict=True)]


def _of_none(of_total: Sequence[str], of_runs: Sequence[Sequence[str]]) -> list[str]:
    """Return the total's entries that no run has."""
    known = {entry for entries in of_runs for entry in entries}
    return [entry for entry in of_total if entry not in known]


def overlapping(intervals: Array, gti: Array) -> Array:
    """Return the indices of the intervals that reach into the span of a run."""
    starts, stops = intervals.T
    return np.flatnonzero((stops > gti[0, 0]) & (starts < gti[-1, 1]) & (stops > starts))
