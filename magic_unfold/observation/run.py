"""The runs that every reader returns. One that has kept its events can be cut at any time."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.caps import require_room_for_pieces
from magic_unfold.core.errors import UnfoldError, unique
from magic_unfold.observation.observation import Observation


class OutOfTimeError(UnfoldError):
    """No run of one observation lies in the time range. Other observations may still have some."""


@dataclass(frozen=True, eq=False)
class Planned:
    """How a response without events is to be used: at an offset in degrees, in bins in GeV."""

    offset: float | None
    est_edges: Array | None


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
    planned : Planned or None
        For a forecast, which also takes a response that has no events.
    """

    time_range: Array | None = None
    keeps_events: bool = False
    needs_directions: Callable[[Array], bool] | None = None
    independent_pieces: bool = False
    planned: Planned | None = None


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

    def content(self, run: Observation, start: float, stop: float) -> Hashable:
        """Return a value that is equal for two pieces if they differ only in their `gti`.

        It is far quicker to get than the piece. Most bins of a split second hold the same few
        counts, so a light curve measures only one bin of each content.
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

        It is None where the run has no good time. See `slots` and `Slot.piece`.
        """
        slots = self.slots(intervals)
        return [
            slots[index].piece(with_histograms) if index in slots else None
            for index in range(len(intervals))
        ]

    def slots(self, intervals: Array) -> "dict[int, Slot]":
        """Return the slots of those `intervals` in which the run has good time, by their number.

        An event at a start is inside, and one at a stop is not. A run without events goes whole
        into the interval that holds half of it or more.
        """
        if (gti := self.gti) is None:
            raise UnfoldError(
                f"{self.name or 'an observation'} has no times. Give event files, or files with "
                "good time intervals."
            )
        starts, stops = intervals.T
        if self.events is None:
            days = np.diff(gti.clip(starts[:, None, None], stops[:, None, None])).sum(axis=(1, 2))
            if 2 * days.max(initial=0) * times.SECONDS_PER_DAY >= times.duration(gti) > 0:
                return {int(days.argmax()): self.whole_slot}
            return {}
        # Of the good time intervals, these are the first and the last that reach into each.
        first, last = gti[:, 1].searchsorted(starts, "right"), gti[:, 0].searchsorted(stops) - 1
        filled = np.flatnonzero((first <= last) & (stops > starts))
        begins = np.maximum(starts[filled], gti[first[filled], 0])
        ends = np.minimum(stops[filled], gti[last[filled], 1])
        rows = np.column_stack([intervals[filled], begins, ends]).tolist()
        return {
            index: Slot(self, start, stop, (begin, end))
            for index, (start, stop, begin, end) in zip(filled.tolist(), rows, strict=True)
        }

    @cached_property
    def whole_slot(self) -> "Slot":
        """The slot that holds all of the run, which must have good time."""
        assert self.gti is not None
        return Slot(self, -np.inf, np.inf, (float(self.gti[0, 0]), float(self.gti[-1, 1])))

    @cached_property
    def _template(self) -> Observation:
        """The whole without the records that describe all of its events."""
        origin = replace(self.whole.origin, selection={})
        return replace(self.whole, origin=origin, _histograms=None)


class Slot(NamedTuple):
    """A run's part of one bin of time, before it is cut out. It takes next to no memory.

    Attributes
    ----------
    start, stop : float
        Of the bin, MJD (UTC).
    span : (float, float)
        The run's first and last good time in it.
    """

    run: Run
    start: float
    stop: float
    span: tuple[float, float]

    @property
    def is_whole(self) -> bool:
        """Whether it holds all of the run."""
        return self.span == self.run.whole_slot.span

    def piece(self, with_histograms: bool = False) -> Observation | None:
        """Cut it out, with its own counts, times and response, and all else from the whole run.

        Histograms of a piece's events are larger than all the rest of it and slower to count, so
        they are made only on request. A slot within a short dead time has no piece.
        """
        if self.is_whole or (events := self.run.events) is None:
            return self.run.whole
        return events.piece(self.run._template, self.start, self.stop, with_histograms)

    def content(self) -> Hashable:
        """Return a value that is equal for two slots if their pieces differ only in `gti`."""
        if self.is_whole or (events := self.run.events) is None:
            return self.run
        return self.run, events.content(self.run._template, self.start, self.stop)


def require_room_to_cut(slots: Iterable[Slot]) -> None:
    """Raise unless the pieces of all these slots can be kept. A whole run needs no new room."""
    cut = [len(slot.run.whole.usable) for slot in slots if not slot.is_whole]
    require_room_for_pieces(cut, "Use longer bins of time, a time_range, or wider measured bins.")


def pieces_of(slots: Sequence[Slot], with_histograms: bool = False) -> list[Observation]:
    """Cut out the pieces of one bin."""
    pieces = (slot.piece(with_histograms) for slot in slots)
    return [piece for piece in pieces if piece is not None]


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
