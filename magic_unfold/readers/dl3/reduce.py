"""Reducing runs, in a worker: from the files of each to its counts and its response.

A run's tables lie in its own file, in those that an index names, or in loose response files.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, reading
from magic_unfold.core.io.fits_tables import FitsTable, Header
from magic_unfold.core.positions import Position, separation
from magic_unfold.observation.checks.run_marks import RunMark
from magic_unfold.readers.dl3 import unread
from magic_unfold.readers.dl3.counting import RunCounts, count_events, selected_events
from magic_unfold.readers.dl3.event_list import (
    RunEvents,
    read_event_list,
    stated_position,
    stated_zenith,
)
from magic_unfold.readers.dl3.field import Circle, Field, ra_and_dec
from magic_unfold.readers.dl3.options import DL3Options
from magic_unfold.readers.dl3.regions import (
    SOURCE_SIZE,
    SkyRegions,
    place_regions,
    room_for_regions,
    touches,
)
from magic_unfold.readers.dl3.response.assemble import RunResponse, make_response
from magic_unfold.readers.dl3.response.grids import OutsideResponseError
from magic_unfold.readers.dl3.store import RESPONSES, RunFiles, role
from magic_unfold.readers.dl3.tables import read_tables

OTHER_FIELD = 6.0  # degrees from the pointing; no Cherenkov camera sees so far
# If this few of this many events have an energy that the response covers, a unit is wrong.
_FEWEST_COVERED, _ENOUGH_EVENTS = 0.05, 100

Read: TypeAlias = Callable[[Path], list[FitsTable]]


@dataclass(frozen=True, eq=False)
class Reduced:
    """A run in the measured bins of its `DL3Options`.

    Attributes
    ----------
    files, loose : tuple of Path
        Its own files, with that of the events first; and response files that no index ties to it.
    regions : SkyRegions
    live_time : float
        Seconds.
    directions : RunEvents or None
        Its selected events, where the histograms of its pieces will be wanted.
    """

    name: str
    instrument: str
    mark: RunMark
    fingerprint: str
    files: tuple[Path, ...]
    loose: tuple[Path, ...]
    outside_gti: int
    source_name: str
    regions: SkyRegions
    gti: Array
    live_time: float
    zenith_angle: float | None
    response: RunResponse
    counted: RunCounts
    directions: RunEvents | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def source(self) -> Position:
        """The centre of the ON region."""
        return self.regions.field.source


@dataclass(frozen=True)
class LeftOut:
    """Why a run has no result: bad, time (not in time_range), field (far away) or room."""

    reason: str
    message: str = ""


def reduce_runs(options: DL3Options, runs: Sequence[RunFiles]) -> list[Reduced | LeftOut]:
    """Reduce the runs of one job. A response file that they share is read once."""
    held: dict[Path, list[FitsTable]] = {}

    def read(path: Path) -> list[FitsTable]:
        return held.get(path) or held.setdefault(path, read_tables(path))

    outcomes: list[Reduced | LeftOut] = []
    for at, run in enumerate(runs):
        if at and runs[at - 1].path != run.path:
            held.pop(runs[at - 1].path, None)  # memory that is used again is quicker than new
        try:
            with reading(run.path, "a DL3 run"):
                outcomes.append(_reduce(run, read, options))
        except UnfoldError as error:
            outcomes.append(LeftOut("bad", str(error)))
    return outcomes


def _reduce(run: RunFiles, read: Read, options: DL3Options) -> Reduced | LeftOut:
    # Whatever is wrong with a run of another field must not matter, so this is asked first.
    if _is_far(Header({}), run, options):
        return LeftOut("field")
    table, gti_table = _event_tables(run, read)
    if _is_far(table.header, run, options):
        return LeftOut("field")
    events = read_event_list(table, gti_table, run.listed, bool(options.phase))
    gti = events.gti
    if options.request.time_range is not None:
        gti = times.intersection(gti, options.request.time_range)
        if times.duration(gti) < times.SAME_TIME:
            return LeftOut("time")
    source = options.source or events.target
    if source is None:
        raise UnfoldError(
            "does not say where its source is. Give source = [RA, Dec] in a card, or --source RA "
            "DEC, in degrees."
        )
    field = Field(events.pointing, source)
    tables = _response_tables(run, events.number, read)
    size = max(SOURCE_SIZE, options.radius or 0)
    is_target = events.target is not None and separation(source, events.target) <= size
    try:
        response = make_response(
            tables.by_role, field.offset, room_for_regions(field, options), options
        )
    except OutsideResponseError:
        if is_target:
            raise
        return LeftOut("field")
    _require_covered(events.energy, response.span)
    radii = response.radii * response.kept
    regions, warnings = place_regions(field, radii, events, options)
    if not regions.off_positions and not (options.phase and options.phase.off is not None):
        return LeftOut("room")
    other = None if is_target else events.target
    if other and touches(regions, radii.max(), Circle(other, SOURCE_SIZE)):
        warnings.append(
            f"An OFF region lies on the run's target, {ra_and_dec(other)}. If that is a "
            "gamma-ray source, the background is too high: add it to exclude."
        )
    unread_warnings, unread_notes = unread.of_run(
        table, gti_table, tables.by_role, read(run.path), run.listed
    )
    selected = selected_events(events, options)
    needs_directions = options.request.needs_directions
    name = f"{events.instrument} run {events.number}".strip() if events.number else run.path.name
    linked = (path for path, _ in run.links.values())
    return Reduced(
        name,
        events.instrument,
        RunMark.of(events.instrument, events.number, events.gti, events.time),
        events.fingerprint,
        tuple(dict.fromkeys([run.path, *linked, *run.indexes])),
        tables.loose,
        events.outside_gti,
        options.source_name or (ra_and_dec(source) if other else events.target_name),
        regions,
        gti,
        events.live_fraction * times.duration(gti),
        stated_zenith(table.header, run.listed),
        response,
        count_events(selected, regions, response, options),
        selected if needs_directions and needs_directions(gti) else None,
        (
            *run.warnings,
            *events.warnings,
            *tables.warnings,
            *response.warnings,
            *warnings,
            *unread_warnings,
        ),
        (*run.notes, *events.notes, *response.notes, *unread_notes),
    )


def _is_far(header: Header, run: RunFiles, options: DL3Options) -> bool:
    """Tell whether the header, or else the index, has the run point far from a given source."""
    pointing = options.source and stated_position(header, run.listed, "PNT")
    return bool(options.source and pointing and separation(pointing, options.source) > OTHER_FIELD)


def _require_covered(energies: Array, span: tuple[float, float]) -> None:
    covered = np.count_nonzero((energies >= span[0]) & (energies <= span[1]))
    if len(energies) >= _ENOUGH_EVENTS and covered < _FEWEST_COVERED * len(energies):
        raise UnfoldError(
            f"its events have about {np.median(energies):.3g} GeV, but its response runs from "
            f"{span[0]:.3g} to {span[1]:.3g} GeV. Check the units of both."
        )


@dataclass(frozen=True)
class _ResponseTables:
    """A run's response tables of each kind, and the loose files that they were taken from."""

    by_role: dict[str, list[FitsTable]]
    loose: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()


def _event_tables(run: RunFiles, read: Read) -> tuple[FitsTable, FitsTable | None]:
    """Return a run's EVENTS, and its GTI if it has one."""
    events, gti = (_linked(run, kind, read, run.path) for kind in ("events", "gti"))
    if len(events) != 1 or len(gti) > 1:
        raise UnfoldError(
            f"has {len(events)} EVENTS and {len(gti)} GTI tables, where a DL3 run has one of each. "
            "Give event lists, or name each run's tables in hdu-index.fits.gz."
        )
    return events[0], gti[0] if gti else None


def _response_tables(run: RunFiles, number: str, read: Read) -> _ResponseTables:
    """Return the response of the run whose OBS_ID is `number`."""
    beside = run.links["aeff"][0] if "aeff" in run.links else run.path
    tables = {kind: _linked(run, kind, read, beside) for kind in RESPONSES}
    if tables["aeff"] or not run.loose:
        return _ResponseTables(tables)
    paths, warnings = run.loose.get(number) or run.loose.get("") or [], []
    if not paths and len(run.loose) == 1:
        ((other, paths),) = run.loose.items()
        warnings.append(
            f"The response in {paths[0].name} was made for run {other}, and is used for lack of "
            "another. The flux is right only if zenith angle and conditions were the same."
        )
    offered = [table for path in paths for table in read(path)]
    for kind in RESPONSES:
        tables[kind] = tables[kind] or [table for table in offered if role(table.header) == kind]
    return _ResponseTables(tables, tuple(paths), tuple(warnings))


def _linked(run: RunFiles, kind: str, read: Read, otherwise: Path) -> list[FitsTable]:
    """Return the tables of a kind where the index says, or else in the file `otherwise`."""
    path, name = run.links.get(kind, (otherwise, ""))
    found = [table for table in read(path) if role(table.header) == kind]
    if not found and kind in run.links and kind in ("aeff", "edisp"):
        raise UnfoldError(f"the index names {name} in {path}, which has no such table. Correct it.")
    return [table for table in found if table.name == name] or found
