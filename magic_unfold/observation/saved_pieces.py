"""The pieces that a light curve has cut from its runs, kept so that it can be made without events.

A piece's response is nearly always its run's, for less time. Then only its counts and times are
kept, and a curve of thousands of bins takes little more room than its runs.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.observation import Observation, Origin, ZenithResponse
from magic_unfold.observation.reading import Reading
from magic_unfold.observation.run import KeptEvents, Run

Span = tuple[float, float]  # MJD (UTC)
_ROUNDING = 1e-12  # relative
# Pieces with a response of their own take over 100 kB each. A curve with more is saved without the
# rest, and only its card repeats it.
_MOST_WHOLE_PIECES = 500


@dataclass(frozen=True, eq=False)
class PieceCounts:
    """What a piece has of its own, if its response follows from its run's.

    Attributes
    ----------
    variance : ndarray
        Of the excess in each measured bin.
    first_zenith : int
        The run's zenith bin at which `zenith_time` starts.
    zenith_time : ndarray or None
        Seconds in each zenith bin. Without it, the exposure goes with the effective time.
    """

    excess: Array
    variance: Array
    on: Array | None
    off: Array | None
    alpha: Array | None
    gti: Array | None
    effective_time: float
    first_zenith: int
    zenith_time: Array | None

    def piece_of(self, run: Observation) -> Observation:
        """Return the piece."""
        zenith, mc_variance = None, run.exposure_variance
        if run.zenith is not None and self.zenith_time is not None:
            first, end = self.first_zenith, self.first_zenith + len(self.zenith_time)
            area, variance = (x[..., first:end] for x in (run.zenith.area, run.zenith.variance))
            edges = run.zenith.edges[first : end + 1]
            zenith = ZenithResponse(edges, self.zenith_time, area, variance)
            exposure, mc_variance = zenith.exposure()
        else:
            share = self.effective_time / (run.effective_time or 1.0)
            exposure = run.exposure * share
            mc_variance = None if mc_variance is None else mc_variance * share**2
        return replace(
            run,
            exposure=exposure,
            exposure_variance=mc_variance,
            zenith=zenith,
            excess=self.excess,
            covariance=np.diag(self.variance),
            on=self.on,
            off=self.off,
            alpha=self.alpha,
            gti=self.gti,
            effective_time=self.effective_time,
        )


Piece = PieceCounts | Observation | None  # None where the run has no good time


def _kept(piece: Observation, run: Observation) -> Piece:
    """Return the counts of a piece if they give it back, and else all of it."""
    first, zenith_time = 0, None
    if piece.zenith is not None and run.zenith is not None:
        first = int(run.zenith.edges.searchsorted(piece.zenith.edges[0]))
        zenith_time = piece.zenith.time
    counts = PieceCounts(
        piece.excess,
        piece.covariance.diagonal().copy(),
        piece.on,
        piece.off,
        piece.alpha,
        piece.gti,
        piece.effective_time or 0.0,
        first,
        zenith_time,
    )
    if np.array_equal(piece.usable, run.usable) and (  # a pulsar's piece may be left out
        run.zenith is None
        or zenith_time is None
        or first + len(zenith_time) <= len(run.zenith.time)
    ):
        exposure = counts.piece_of(run).exposure.sum(axis=1)
        if np.allclose(exposure, piece.exposure.sum(axis=1), rtol=_ROUNDING, atol=0):
            return counts
    return replace(piece, origin=Origin(), warnings=())


def _within(run: Observation, start: float, stop: float) -> Span:
    """Return the part of a bin that lies between the start and the stop of a run."""
    assert run.gti is not None
    return float(max(start, run.gti[0, 0])), float(min(stop, run.gti[-1, 1]))


@dataclass(frozen=True, eq=False)
class SavedPieces:
    """The `KeptEvents` of a run whose events are gone. It gives only the pieces that it holds.

    A span among the `twins` was never cut out, since it has the content of an earlier one.
    """

    pieces: dict[Span, Piece] = field(default_factory=dict)
    twins: dict[Span, Span] = field(default_factory=dict)
    remedy: str = ""

    def content(self, run: Observation, start: float, stop: float) -> Hashable:
        """Return the first span that has the content of this one."""
        span = _within(run, start, stop)
        return self.twins.get(span, span)

    def piece(
        self, run: Observation, start: float, stop: float, with_histograms: bool
    ) -> Observation | None:
        """Return a saved piece, which has no histograms."""
        assert run.gti is not None
        span = _within(run, start, stop)
        first, gti = self.twins.get(span, span), times.intersection(run.gti, np.array([span]))
        if first not in self.pieces:
            if not len(gti):
                return None
            raise UnfoldError(
                f"these bins of time cut {run.name or 'a run'} into other pieces than the saved, "
                f"and its events were not saved. {self.remedy}"
            )
        kept = self.pieces[first]
        if isinstance(kept, PieceCounts):
            piece: Observation | None = kept.piece_of(run)
        else:
            piece = kept and replace(kept, origin=run.origin, warnings=run.warnings)
        return piece if piece is None or first == span else replace(piece, gti=gti)


@dataclass(frozen=True, eq=False)
class _Saving:
    """`KeptEvents` that save each piece that they give."""

    events: KeptEvents
    saved: SavedPieces
    whole_pieces: Iterator[int]  # counts those of all runs
    first_spans: dict[Hashable, Span] = field(default_factory=dict)  # by content

    def content(self, run: Observation, start: float, stop: float) -> Hashable:
        span = _within(run, start, stop)
        first = self.first_spans.setdefault(self.events.content(run, start, stop), span)
        if first != span:
            self.saved.twins[span] = first
        return first

    def piece(
        self, run: Observation, start: float, stop: float, with_histograms: bool
    ) -> Observation | None:
        piece = self.events.piece(run, start, stop, with_histograms)
        kept = piece and _kept(piece, run)
        if not isinstance(kept, Observation) or next(self.whole_pieces) < _MOST_WHOLE_PIECES:
            self.saved.pieces[_within(run, start, stop)] = kept
        return piece


def saving_pieces(runs: Sequence[Run]) -> tuple[list[Run], list[SavedPieces | None]]:
    """Return runs that save what is cut from them, and where each does. A binned run has None."""
    saved = [SavedPieces() if run.has_events else None for run in runs]
    whole_pieces = count()
    saving = [
        replace(run, events=_Saving(run.events, own, whole_pieces)) if run.events and own else run
        for run, own in zip(runs, saved, strict=True)
    ]
    return saving, saved


class CurveRuns:
    """All that a light curve was made from, for its folder.

    It is no dataclass, so that copies of the curve share it.

    Attributes
    ----------
    wholes : sequence of Observation
    pieces : sequence of SavedPieces or None
        For each run that had events.
    reading : Reading
    found : mapping
        In plain values, what cannot be found again without the events or another file: the
        ``blocks``, and the ``fit`` that gave the spectrum.
    """

    def __init__(
        self,
        wholes: Sequence[Observation],
        pieces: Sequence[SavedPieces | None],
        reading: Reading,
        found: Mapping[str, Any],
    ) -> None:
        self.wholes, self.pieces, self.reading, self.found = wholes, pieces, reading, found
