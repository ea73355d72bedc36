"""A response without events, as CTAO publishes them: the counts expected of an empty field."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array, bins_inside, short, spans
from magic_unfold.core.errors import UnfoldError, blame, reading
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.core.units import TIME
from magic_unfold.observation.expected import EXPECTED
from magic_unfold.observation.held_back import Reason, hold_back
from magic_unfold.observation.observation import Observation, Origin, excess_of
from magic_unfold.observation.run import Planned, RunRequest, Runs
from magic_unfold.readers.dl3.field import Field
from magic_unfold.readers.dl3.options import TRUE_EDGES, DL3Options, read_options
from magic_unfold.readers.dl3.read import read_dl3
from magic_unfold.readers.dl3.regions import place_regions, room_for_regions
from magic_unfold.readers.dl3.response import grids
from magic_unfold.readers.dl3.response.assemble import RunResponse, make_response, offsets_of
from magic_unfold.readers.dl3.response.background import is_background, read_background
from magic_unfold.readers.dl3.store import RESPONSES, is_text, role
from magic_unfold.readers.dl3.tables import read_headers, read_tables
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.settings.section import Section

USUAL_OFFSET = 0.5  # degrees; the customary wobble
_TIME = TIME["h"]  # any will do, since a forecast scales it
_OF_EVENTS = ("source", "exclude", "phase", "off_phase", "run_numbers", "zenith_range")


def read_runs_or_response(section: Section, scanner: Scanner, request: RunRequest) -> Runs:
    """Return DL3 runs. For a forecast, the files may also be a response alone."""
    if (planned := request.planned) is None:
        return read_dl3(section, scanner, request)
    paths = [path for path in section.files("files") if not is_text(path)]
    if not (paths and all(map(_holds_only_responses, paths))):
        return read_dl3(section, scanner, request)
    section.refuse("for a response without events", *_OF_EVENTS)
    options = read_options(section, request)
    if options.est_edges is None:
        options = replace(options, est_edges=planned.est_edges)
    tables = [table for path in paths for table in read_tables(path)]
    with reading(paths[0], "a response"):
        return Runs.binned(_empty_field(tables, planned, options))


def _holds_only_responses(path: Path) -> bool:
    try:
        return not path.is_dir() and all(role(x) in ("", *RESPONSES) for x in read_headers(path))
    except UnfoldError:  # the reader of runs refuses or skips it
        return False


def _empty_field(tables: Sequence[FitsTable], planned: Planned, options: DL3Options) -> Observation:
    """Return an hour without a source. Each of n OFF regions expects the background of ON."""
    by_role = {kind: [x for x in tables if role(x.header) == kind] for kind in RESPONSES}
    background_table = _background_table(tables)
    if not by_role["aeff"] or not by_role["edisp"]:
        raise UnfoldError(
            "lacks the effective area or the energy dispersion. Give all files of the response."
        )
    aeff = by_role["aeff"][0]
    offset = _usual_offset(aeff) if planned.offset is None else planned.offset
    field = Field((0.0, 0.0), (offset, 0.0))
    with blame(f"at offset {offset:g}"):
        response = make_response(by_role, offset, room_for_regions(field, options), options)
        model = read_background(background_table, offsets_of(offset, options))
        kept = response.kept & bins_inside(options.edges, *model.span)
        if not (kept & response.usable).any():
            raise UnfoldError(
                "no measured bin has both a response and a background. The model runs from "
                f"{short(model.span[0])} to {short(model.span[1])} GeV. Check est_edges."
            )
        count = place_regions(field, response.radii * kept, None, options)[0].off_positions
        if count == 0:
            raise UnfoldError("there is no room for an OFF region. Raise offset.")
    first, last = np.flatnonzero(kept)[[0, -1]]
    est = slice(first, last + 1) if options.est_edges is None else slice(0, len(kept))
    on = (model.inside(response.cut, options.edges) * kept * _TIME)[est]
    off, alpha = on * count, np.full(len(on), 1 / count)
    true = slice(response.first_true, response.first_true + response.area.shape[1] + 1)
    origin = Origin(
        files=tuple(dict.fromkeys(str(table.path.absolute()) for table in tables)),
        notes=(EXPECTED, *_notes(response, kept, options.edges, offset, count)),
    )
    run = Observation(
        options.edges[est.start : est.stop + 1],
        TRUE_EDGES[true],
        response.area[est] * _TIME,
        None,
        *excess_of(on, off, alpha),
        on,
        off,
        alpha,
        kept[est],
        effective_time=_TIME,
        name=aeff.path.name.partition(".fit")[0],
        origin=origin,
        warnings=response.warnings,
        instrument=aeff.header.text("TELESCOP"),
    )
    return hold_back(run, (response.below_threshold & kept)[est], Reason.THRESHOLD)


def _background_table(tables: Sequence[FitsTable]) -> FitsTable:
    found = [table for table in tables if is_background(table.header)]
    if not found:
        raise UnfoldError(
            "has neither events nor a background model. Give a response with a BKG_2D or BKG_3D "
            "table, or runs of this telescope, whose OFF events then give the background."
        )
    if len(found) > 1:
        raise UnfoldError(
            f"there are {len(found)} background models. Give one response, or give each its own "
            "[[observation]] in a card."
        )
    return found[0]


def _usual_offset(aeff: FitsTable) -> float:
    """Return `USUAL_OFFSET`, or the nearest offset of a response that does not reach it."""
    axis = grids.read_axis(aeff, "THETA")
    if axis.low[0] <= USUAL_OFFSET <= axis.high[-1]:
        return USUAL_OFFSET
    return float(np.clip(USUAL_OFFSET, axis.centres[0], axis.centres[-1]))


def _notes(
    response: RunResponse, kept: Array, edges: Array, offset: float, count: int
) -> list[str]:
    radii = response.radii[kept & response.usable]
    theta2 = " to ".join(dict.fromkeys(f"{x**2:.3g}" for x in (radii.min(), radii.max())))
    notes = [
        f"The background is the response's model. The source is {offset:.3g} degrees from the "
        f"pointing, with theta2 = {theta2} and {count} OFF region{'s' * (count > 1)}.",
        *response.notes,
    ]
    if (lost := response.usable & ~kept).any():
        notes.append(f"The bins from {spans(edges, lost)} are left out, for lack of a background.")
    return notes
