"""Reducing runs, in a worker: from the files of each to its counts and its response."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, reading
from magic_unfold.observation.theta2 import THETA2_EDGES
from magic_unfold.readers.dl3 import sky
from magic_unfold.readers.dl3.event_list import EventList, read_event_list
from magic_unfold.readers.dl3.options import Options
from magic_unfold.readers.dl3.response.assemble import Response, make_response
from magic_unfold.readers.dl3.run import RegionEvents, on_and_off
from magic_unfold.readers.dl3.run_tables import Read, event_tables, response_tables
from magic_unfold.readers.dl3.store import RunFiles
from magic_unfold.readers.dl3.tables import read_tables

OTHER_FIELD = 10.0  # degrees from the pointing; no Cherenkov camera sees so far
_OPEN_FILES = 8  # kept in memory in a job: one for each table of a run, and a shared response
_SOURCE_SIZE = 0.1  # degrees; most of a point source's events lie within this
# If this few of this many events have an energy that the response covers, a unit is wrong.
_FEWEST_COVERED, _ENOUGH_EVENTS = 0.05, 100


@dataclass(frozen=True, eq=False)
class Reduced:
    """A run in the measured bins of its `Options`.

    Attributes
    ----------
    files, loose : tuple of Path
        Its own files, with that of the events first; and response files that no index ties to it.
    counts : ndarray
        [ON or OFF, measured bin].
    theta2_counts : ndarray
        [ON or OFF, measured bin, bin of THETA2_EDGES].
    off_positions : int
        Those left after the exclusions.
    live_time : float
        Seconds.
    events : RegionEvents or None
        Only where they were asked for.
    """

    name: str
    instrument: str
    number: str
    fingerprint: str
    files: tuple[Path, ...]
    loose: tuple[Path, ...]
    outside_gti: int
    source: sky.Position
    source_name: str
    off_positions: int
    gti: Array
    live_time: float
    response: Response
    counts: Array
    theta2_counts: Array
    events: RegionEvents | None
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class LeftOut:
    """Why a run has no result: bad, time (outside time_range) or field (far from the source)."""

    reason: str
    message: str = ""


def reduce_runs(
    options: Options, keep_events: bool, runs: Sequence[RunFiles]
) -> list[Reduced | LeftOut]:
    """Reduce the runs of one job. A response file that they share is read once."""
    read = lru_cache(_OPEN_FILES)(read_tables)
    outcomes: list[Reduced | LeftOut] = []
    for run in runs:
        try:
            with reading(run.path, "a DL3 run"):
                outcomes.append(_reduce(run, read, options, keep_events))
        except UnfoldError as error:
            outcomes.append(LeftOut("bad", str(error)))
    return outcomes


def _reduce(run: RunFiles, read: Read, options: Options, keep_events: bool) -> Reduced | LeftOut:
    events = read_event_list(*event_tables(run, read), run.listed)
    gti = events.gti
    if options.time_range is not None:
        gti = times.intersection(gti, options.time_range)
        if times.duration(gti) < times.SAME_TIME:
            return LeftOut("time")
    source = options.source or events.target
    if source is None:
        raise UnfoldError(
            "does not say where its source is. Give source = [RA, Dec] in a card, or --source RA "
            "DEC, in degrees."
        )
    offset = sky.separation(source, events.pointing)
    if offset > OTHER_FIELD and run.in_folder and options.source is not None:
        return LeftOut("field")
    tables = response_tables(run, events.number, read)
    response = make_response(tables.by_role, offset, options)
    _require_covered(events.energy, response.span)
    positions = sky.wobble_positions(source, events.pointing, options.off_positions)
    sky.require_apart(positions, offset, response.radii * response.usable, options.edges)
    is_target = events.target is None or sky.separation(source, events.target) <= _SOURCE_SIZE
    used, warnings = _used_positions(positions, response, options, None if is_target else events)
    selected, theta2_counts = _count(events, positions, used, response, options)
    name = f"{events.instrument} run {events.number}".strip() if events.number else run.path.name
    linked = (path for path, _ in run.links.values())
    return Reduced(
        name,
        events.instrument,
        events.number,
        events.fingerprint,
        tuple(dict.fromkeys([run.path, *linked, *run.indexes])),
        tables.loose,
        events.outside_gti,
        source,
        events.target_name if is_target else sky.describe(source),
        int(used[1:].sum()),
        gti,
        events.live_fraction * times.duration(gti),
        response,
        on_and_off(selected.cell, len(response.usable)),
        theta2_counts,
        selected if keep_events else None,
        (*events.warnings, *tables.warnings, *response.warnings, *warnings),
    )


def _require_covered(energies: Array, span: tuple[float, float]) -> None:
    covered = np.count_nonzero((energies >= span[0]) & (energies <= span[1]))
    if len(energies) >= _ENOUGH_EVENTS and covered < _FEWEST_COVERED * len(energies):
        raise UnfoldError(
            f"its events have about {np.median(energies):.3g} GeV, but its response runs from "
            f"{span[0]:.3g} to {span[1]:.3g} GeV. Check the units of both."
        )


def _used_positions(
    positions: Array, response: Response, options: Options, of_another: EventList | None
) -> tuple[Array, list[str]]:
    """Mark ON and the OFF positions left. `of_another` is the run, if it aims at another source."""
    radius = float((response.radii * response.usable).max())
    used = ~sky.touching(positions, radius, options.exclude)
    used[0] = True
    if not used[1:].any():
        raise UnfoldError(
            "exclude leaves it no OFF position. Raise off_positions, or make the circles smaller."
        )
    if of_another is not None and of_another.target is not None:
        target = sky.Circle(of_another.target, _SOURCE_SIZE)
        if (used & sky.touching(positions, radius, [target]))[1:].any():
            return used, [
                f"An OFF region lies on the run's target, {sky.describe(target.centre)}. If that "
                "is a gamma-ray source, the background is too high: add it to exclude."
            ]
    return used, []


def _count(
    events: EventList, positions: Array, used: Array, response: Response, options: Options
) -> tuple[RegionEvents, Array]:
    """Return the events in the regions, and the counts [ON or OFF, measured bin, theta²].

    An event belongs to its nearest position alone. That changes nothing inside the cut, and beyond
    it keeps the source out of the OFF histogram, while ON and OFF cover equal areas.
    """
    bins, theta2_bins = len(options.edges) - 1, len(THETA2_EDGES) - 1
    keep = (events.energy >= options.edges[0]) & (events.energy < options.edges[-1])
    reach = max(response.radii.max(), THETA2_EDGES[-1] ** 0.5)
    keep &= sky.in_band(positions, reach, events.dec)
    energy, time = events.energy[keep], events.time[keep]
    nearest, theta = sky.nearest_position(positions, events.ra[keep], events.dec[keep])
    inside, plotted = theta <= response.cut.at(energy), theta**2 < THETA2_EDGES[-1]
    near = np.flatnonzero(used[nearest] & (inside | plotted))
    mjd = time[near]
    if options.time_range is not None:
        in_time = times.contains(options.time_range, mjd)
        near, mjd = near[in_time], mjd[in_time]
    inside, plotted = inside[near], plotted[near]
    cell = 2 * (np.searchsorted(options.edges, energy[near], "right") - 1) + (nearest[near] > 0)
    column = np.searchsorted(THETA2_EDGES, theta[near] ** 2, "right") - 1
    flat = np.bincount((cell * theta2_bins + column)[plotted], minlength=2 * bins * theta2_bins)
    selected = RegionEvents(mjd[inside], cell[inside].astype(np.int16))
    return selected, flat.reshape(bins, 2, theta2_bins).transpose(1, 0, 2).astype(np.int32)
