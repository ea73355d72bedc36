"""Counting a run's events in its regions, and in the histograms that test and show the signal."""

from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.observation import phases
from magic_unfold.observation.field_phases import (
    FieldPhases,
    count_field,
    event_cells,
    without_placeholders,
)
from magic_unfold.observation.phases import PHASE_EDGES, PhaseCut, count_phases
from magic_unfold.observation.sky_record import Sky
from magic_unfold.observation.theta2 import THETA2_EDGES
from magic_unfold.readers.dl3.event_list import RunEvents
from magic_unfold.readers.dl3.options import DL3Options
from magic_unfold.readers.dl3.regions import SkyRegions
from magic_unfold.readers.dl3.response.assemble import RunResponse
from magic_unfold.sky.filling import against_other_phases, count_on_sky


@dataclass(frozen=True, eq=False)
class RegionEvents:
    """The events in a run's regions, in order of time.

    Attributes
    ----------
    time : ndarray
        MJD (UTC).
    cell : ndarray of int
        Twice the number of the measured bin, plus 1 for an OFF event. Or one of a pulsar's
        `event_cells`, for which `counts` has no meaning.
    """

    time: Array
    cell: Array

    def cells(self, start: float, stop: float) -> Array:
        """Return the cells of those between two times."""
        return self.cell[self.time.searchsorted(start) : self.time.searchsorted(stop)]

    def counts(self, bins: int, start: float = -np.inf, stop: float = np.inf) -> Array:
        """Count those between two times, as [ON or OFF, measured bin]."""
        by_cell = np.bincount(self.cells(start, stop), minlength=2 * bins)
        return by_cell.reshape(bins, 2).T.astype(float)


@dataclass(frozen=True, eq=False)
class RunCounts:
    """A run's events in the measured bins of its `DL3Options`.

    Attributes
    ----------
    counts : ndarray
        [ON or OFF, measured bin].
    alpha : float
    theta2 : ndarray
        [ON or OFF, measured bin, bin of `theta2_edges`].
    by_phase : ndarray or None
        The `counts` of `PhaseCounts`, for a pulsar.
    sky : Sky or None
        None if the list holds no field of view.
    events : RegionEvents or None
        Only where they were asked for.
    field : FieldPhases or None
        For a pulsar.
    field_events : RegionEvents or None
        Its events with their `event_cells`, where events were asked for.
    """

    counts: Array
    alpha: float
    theta2: Array
    by_phase: Array | None
    sky: Sky | None
    events: RegionEvents | None
    field: FieldPhases | None
    field_events: RegionEvents | None


def theta2_edges(options: DL3Options) -> Array:
    """Return the usual bins in deg², stretched to twice the area of a wide circle."""
    return THETA2_EDGES * max(1, 2 * (options.radius or 0) ** 2 / THETA2_EDGES[-1])


def selected_events(events: RunEvents, options: DL3Options) -> RunEvents:
    """Return the events inside the measured bins and the time range."""
    if events.phase is not None:
        events = replace(events, phase=without_placeholders(events.phase))
    keep = (events.energy >= options.edges[0]) & (events.energy < options.edges[-1])
    if (time_range := options.request.time_range) is not None:
        keep &= times.contains(time_range, events.time)
    return events.only(np.flatnonzero(keep))


def count_events(
    events: RunEvents, regions: SkyRegions, response: RunResponse, options: DL3Options
) -> RunCounts:
    """Count selected events.

    With a phase, OFF is the sky at those phases, or else the ON region at off_phase.
    """
    bins, edges = len(options.edges) - 1, theta2_edges(options)
    est_bin = np.searchsorted(options.edges, events.energy, "right") - 1
    reach = max(response.radii.max(), edges[-1] ** 0.5)
    rows, region, theta = regions.near(events.ra, events.dec, reach)
    in_cut = theta <= response.cut.at(events.energy[rows])
    is_off, alpha = region > 0, 1 / max(regions.off_positions, 1)
    in_phase, by_phase = np.ones(len(rows), bool), None
    if options.phase and events.phase is not None:
        phase, in_on = events.phase[rows], in_cut & ~is_off
        in_on &= np.isfinite(phase)
        by_phase = count_phases(phase[in_on], est_bin[rows][in_on], bins)
        in_phase = phases.contains(options.phase.on, phase)
        if options.phase.off is not None:
            is_off, alpha = phases.contains(options.phase.off, phase), options.phase.alpha
            in_phase |= is_off
    cell = 2 * est_bin[rows] + is_off
    counted = in_phase & in_cut
    in_regions = RegionEvents(events.time[rows[counted]], cell[counted].astype(np.int16))
    has_sky = regions.chosen_by != "events"
    field, field_events = None, None
    if options.phase:
        field, field_events = _field(events, est_bin, regions, response, options.phase)
    return RunCounts(
        in_regions.counts(bins),
        alpha,
        _theta2_counts(cell[in_phase], theta[in_phase] ** 2, edges, bins),
        by_phase,
        _sky(events, est_bin, regions, response, options) if has_sky else None,
        in_regions if options.request.keeps_events else None,
        field,
        field_events if options.request.keeps_events else None,
    )


def _field(
    events: RunEvents, est_bin: Array, regions: SkyRegions, response: RunResponse, cut: PhaseCut
) -> tuple[FieldPhases, RegionEvents]:
    """Sort the events of the usable bins by their phase and their distance from the source."""
    rows = np.flatnonzero(response.usable[est_bin])
    assert events.phase is not None
    phase = events.phase[rows]
    theta = regions.field.angle(*regions.field.polar(events.ra[rows], events.dec[rows]))
    in_on, in_off = cut.marks(phase)
    cells = event_cells(phase, in_on, in_off, theta - response.radii[est_bin[rows]])
    return count_field(phase, cells, PHASE_EDGES), RegionEvents(events.time[rows], cells)


def _theta2_counts(cell: Array, theta2: Array, edges: Array, bins: int) -> Array:
    """Histogram events with the cells of `RegionEvents`, as [ON or OFF, measured bin, theta²]."""
    columns = len(edges) - 1
    column = np.searchsorted(edges, theta2, "right") - 1
    flat = (cell * columns + column)[column < columns]
    counts = np.bincount(flat, minlength=2 * bins * columns).reshape(bins, 2, columns)
    return counts.transpose(1, 0, 2).astype(np.int32)


def _sky(
    events: RunEvents,
    est_bin: Array,
    regions: SkyRegions,
    response: RunResponse,
    options: DL3Options,
) -> Sky:
    def at(intervals: Array | None) -> Sky:
        keep = response.usable[est_bin]
        if intervals is not None and events.phase is not None:
            keep &= phases.contains(intervals, events.phase)
        return count_on_sky(
            events.ra[keep],
            events.dec[keep],
            est_bin[keep],
            response.radii * response.usable,
            regions.field.source,
            events.pointing,
            regions.field.turned(regions.turns[1:]),
            exclude=[(each.centre, each.radius) for each in options.exclude],
            wedge=regions.wedge,
            is_extended=options.radius is not None,
        )

    if options.phase is None or options.phase.off is None:
        return at(options.phase.on if options.phase else None)
    return against_other_phases(at(options.phase.on), at(options.phase.off), options.phase.alpha)
