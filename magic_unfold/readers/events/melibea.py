"""From MARS melibea files to runs."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.observation import annotated
from magic_unfold.observation.run import RunRequest, Runs
from magic_unfold.readers.events import melibea_layout as layout
from magic_unfold.readers.events.angles import TRIAL_BINS
from magic_unfold.readers.events.data import DataCounter, Sample, Stretch
from magic_unfold.readers.events.mc.selected import SelectedCounter
from magic_unfold.readers.events.melibea_cuts import (
    cuts_on_mc,
    few_mc_notes,
    sorted_cuts,
    whole_day_warnings,
    with_gamma_cuts,
)
from magic_unfold.readers.events.melibea_data import DataPlan
from magic_unfold.readers.events.melibea_mc import McCounter, pooled_mc, view_warnings
from magic_unfold.readers.events.pulse import Pulse
from magic_unfold.readers.events.runs import RunData, RunMaker, assemble
from magic_unfold.readers.events.selection import Camera, Selection
from magic_unfold.readers.events.shared_mc import GammaCuts, SharedMc, mc_key
from magic_unfold.readers.events.time.livetime import Clock
from magic_unfold.readers.trees.reader import Quantity
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.settings.section import Section
from magic_unfold.sky.filling import with_histograms
from magic_unfold.sky.phase_exposure import with_phase_exposure

_LONGEST_DEAD_TIME = 0.1  # s an event; more was meant as microseconds
_INSTRUMENT = "MAGIC"
_SUBRUN = re.compile(r"\d{8}_(?:M\d_)?(\d{8})(?:\.\d+)?_")  # the date, the run and the sub-run


def read_melibea(section: Section, scanner: Scanner, request: RunRequest) -> Runs:
    """Return the runs of the observation that a card's table describes.

    The cuts on hadronness and theta² are set on the MC, and the data are counted with them. The MC
    is then pooled at the angles that the data have. The two give the total, and from it each run.
    """
    time_range, keeps_events = request.time_range, request.keeps_events
    roles, trees, uses_azimuth = _roles(section), _trees(section), section["azimuth_bins"] > 1
    edges, cuts, data_cuts, time_cuts = sorted_cuts(section, roles)
    law = section["generated_evenly_in"]
    factor = section["flux_factor"]
    clock, pulse = _clock(section, roles, edges), Pulse.of(section, roles["phase"])
    mc_files, plan = section.files("mc"), DataPlan.of(section, request)
    # A slip in these keys is refused before any file is read. theta2 is required.
    section["est_edges"], section["true_edges"], section["theta2"], section.optional("impact_max")

    shared: SharedMc | None = section.prepared
    shared = shared if shared and shared.key == mc_key(section) else None
    gammas, values, few_mc = shared.cuts if shared else _gamma_cuts(section, scanner)

    events = replace(
        gammas, zenith=roles["zenith"], true_energy=None, data_cuts=data_cuts, time_cuts=time_cuts
    )
    needs_time = keeps_events or time_range is not None
    timed = replace(events, time=clock.in_days if needs_time else (), time_range=time_range)
    counter = DataCounter(
        timed, edges, clock, keeps_events, pulse=pulse, needs_directions=request.needs_directions
    )
    counted = plan.count(scanner, counter, layout.survey(roles, trees, clock))
    data = counted.data
    counts = {"on": data.on[0].sum(axis=1), "off": counted.off, "alpha": counted.alpha}

    mc_counter = _mc_counter(section, gammas, edges)
    ready = shared.scan if shared and shared.tallies else None
    with cuts_on_mc(cuts):
        pool, of_the_mc = pooled_mc(scanner, mc_files, mc_counter, data, law, uses_azimuth, ready)
    pool.flux_factor = factor

    warnings = counted.warnings + of_the_mc + whole_day_warnings(cuts + data_cuts + time_cuts)
    notes = counted.notes + pool.notes()
    if factor != 1:
        notes.append(f"The area is divided by {factor:g}, which multiplies all fluxes.")
    total, response = assemble(counts, counted.samples, pool, scanner, warnings, cuts=values)
    total = replace(
        total,
        origin=replace(total.origin, notes=(*notes, *few_mc_notes(few_mc, total))),
        instrument=_INSTRUMENT,
        source_name="" if plan.source else layout.source_name(data.paths),
    )
    theta2 = counted.theta2(np.array(values["theta2"]))
    by_phase = pulse.phase_counts(data.tally) if pulse else None
    psf = None if "theta2_min" in values else pool.tally["psf"]  # the checks need a whole disc
    total = with_histograms(total, theta2, counted.sky, psf, by_phase)

    maker = RunMaker(total, response, edges, pool.in_use, counted.shared, psf)
    runs = _grouped_by_run(data)
    total = annotated(total, *view_warnings(pool, maker, runs if keeps_events else []))
    if plan.off_files and not keeps_events:
        # OFF runs do not tell how the background changes from run to run, so no parts are made.
        return Runs.binned(total)
    return with_phase_exposure(replace(maker, total=total).runs(runs))


def count_shared_mc(section: Section, scanner: Scanner) -> SharedMc:
    """Count the MC of a card's table once, for all tables that differ from it in their data."""
    edges, cuts, _, _ = sorted_cuts(section, _roles(section))
    gamma_cuts = _gamma_cuts(section, scanner)
    counter = _mc_counter(section, gamma_cuts[0], edges)
    with cuts_on_mc(cuts):
        return SharedMc.of(section, gamma_cuts, counter, scanner, _azimuth_bins(section))


def _roles(section: Section) -> dict[str, Quantity]:
    required = layout.AZIMUTH_ROLES if section["azimuth_bins"] > 1 else ()
    return layout.quantities(section.section("branches"), required)


def _trees(section: Section) -> dict[str, str]:
    return {role: section.section("trees")[role] for role in layout.TREES}


def _azimuth_bins(section: Section) -> int:
    """With one bin, the time is still followed in several, to test whether one is enough."""
    return int(section["azimuth_bins"]) if section["azimuth_bins"] > 1 else TRIAL_BINS


def _gamma_cuts(section: Section, scanner: Scanner) -> GammaCuts:
    """Return the selection of the MC, with hadronness and theta² set on it."""
    roles = _roles(section)
    edges, cuts, _, _ = sorted_cuts(section, roles)
    gammas = Selection(
        _trees(section)["events"],
        section["est_edges"],
        roles["est_energy"],
        roles["mc_zenith"],
        (edges[0], edges[-1]),
        cuts,
        true_energy=roles["true_energy"],
        valid=roles["valid"],
        hadronness=roles["hadronness"] if "hadronness" in section else None,
        camera=Camera(
            roles["direction_x"], roles["direction_y"], roles["source_x"], roles["source_y"]
        ),
    )
    with cuts_on_mc(cuts):
        return with_gamma_cuts(section, gammas, scanner, section.files("mc"))


def _mc_counter(section: Section, gammas: Selection, zenith_edges: Array) -> McCounter:
    roles, named = _roles(section), tuple(section.section("trees").values)
    selected = SelectedCounter(gammas, section["true_edges"], zenith_edges, phi=roles["mc_phi"])
    return McCounter(selected, roles, _trees(section), named, section.optional("impact_max"))


def _grouped_by_run(data: Sample) -> list[RunData]:
    """Join the files that MARS has named as sub-runs of one run. Any other is a run by itself."""
    files: dict[str | Path, list[tuple[str, Stretch]]] = defaultdict(list)
    for path, identity, file in zip(data.paths, data.identities, data.files, strict=True):
        if file.time.any():
            named = _SUBRUN.match(path.name)
            files[f"run {int(named[1])}" if named else path].append((f"{identity}/", file))
    return [
        RunData(
            name=key if isinstance(key, str) else key.name,
            data_ids=tuple(data_id for data_id, _ in own),
            stretches=[file for _, file in own],
        )
        for key, own in files.items()
    ]


def _clock(section: Section, roles: dict[str, Quantity], edges: Array) -> Clock:
    dead_time = section["dead_time"]
    if dead_time > _LONGEST_DEAD_TIME:
        raise UnfoldError(f"dead_time is {dead_time:g} s an event. For microseconds write '26 us'.")
    mjd, millisec, nanosec, time_diff, zenith = (
        roles[role] for role in (*layout.CLOCK_ROLES, "time_diff", "zenith")
    )
    max_gap = section.optional("max_gap")
    bins = _azimuth_bins(section)
    return Clock(
        mjd, millisec, nanosec, time_diff, zenith, edges, dead_time, max_gap, roles["azimuth"], bins
    )
