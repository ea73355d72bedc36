"""Reading DL3 runs: making an Observation of each, in the bins that all share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.results.ownership import snapshot
from magic_unfold.core.section import Section
from magic_unfold.observation.combine import combine
from magic_unfold.observation.observation import Observation, Origin, excess_of
from magic_unfold.observation.phase_counts import PhaseCounts
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.readers.dl3 import notes
from magic_unfold.readers.dl3.collect import collect
from magic_unfold.readers.dl3.counting import theta2_edges
from magic_unfold.readers.dl3.options import TRUE_EDGES, DL3Options, read_options
from magic_unfold.readers.dl3.reduce import Reduced
from magic_unfold.readers.dl3.run import DL3Run, RegionEvents
from magic_unfold.readers.dl3.store import find_runs, is_text
from magic_unfold.readers.dl3.targets import named_target
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.sky.filling import with_histograms


def read_dl3(section: Section, scanner: Scanner, time_range: Array | None = None) -> Observation:
    """Return the runs of a card's observation, kept apart, within `time_range` in MJD (UTC)."""
    runs = [run for run, _ in _read(section, scanner, time_range, keep_events=False)]
    whole = combine(runs)
    return replace(whole, name=runs[0].source_name or whole.name) if whole.parts else whole


def dl3_runs(section: Section, scanner: Scanner, time_range: Array | None = None) -> list[DL3Run]:
    """Return the same runs with their ON and OFF events, so that they can be cut in time."""
    found = _read(section, scanner, time_range, keep_events=True)
    return [DL3Run(run, events) for run, events in found if events is not None]


def _read(
    section: Section, scanner: Scanner, time_range: Array | None, keep_events: bool
) -> Iterator[tuple[Observation, RegionEvents | None]]:
    """Yield each run in the bins that all share, with its events if they are wanted."""
    options, paths = read_options(section, time_range), section.files("files")
    options = replace(options, with_events=keep_events)
    text_files = list(filter(is_text, paths))
    # If there is nothing but text, it is refused as any other file that is no run.
    found = find_runs([path for path in paths if path not in text_files] or paths)
    if options.source_name:
        source, name = named_target(options.source_name, found)
        options = replace(options, source=source, source_name=name)
    collected = collect(found, scanner, options)
    runs, bins = collected.runs, _Bins.needed(collected.runs, options)
    said = notes.choices(runs, options)
    if out_of_time := collected.unused["time"]:
        said.append(f"Runs outside time_range: {len(out_of_time)}.")
    warnings = notes.shared_warnings(runs)
    skipped, of_skipped = collected.left_out()
    of_skipped += notes.classes_with_one_response(runs)
    if text_files:
        names = notes.listed([path.name for path in text_files])
        of_skipped.append(f"These files are text, and are not used: {names}.")
    runs.reverse()
    while runs:  # a reduced run is dropped as soon as it has been used
        run = runs.pop()
        origin = Origin(
            files=tuple(map(str, run.files + run.loose)),
            data_ids=(f"dl3/{run.fingerprint or run.files[0]}", run.mark.data_id),
            cuts={"theta2": tuple((run.response.radii[bins.est] ** 2).tolist())},
            skipped=tuple(skipped),
            notes=tuple(said),
            zenith_angle=run.zenith_angle,
        )
        own = (*of_skipped, *(warnings[sentence] for sentence in run.warnings))
        events = run.counted.events
        yield _observation(run, bins, options, origin, own), events and bins.events(events)
        skipped, of_skipped = [], []  # the first run speaks for all


@dataclass(frozen=True, eq=False)
class _Bins:
    """The measured and true bins of the result, among those in which the runs were reduced."""

    est: slice
    true: slice
    est_edges: Array
    true_edges: Array

    @classmethod
    def needed(cls, runs: Sequence[Reduced], options: DL3Options) -> "_Bins":
        """Drop the default measured bins that no run can use, and true bins that feed none."""
        usable = np.flatnonzero(np.any([run.response.usable for run in runs], axis=0))
        est = slice(usable[0], usable[-1] + 1)
        if options.est_edges is not None:
            est = slice(0, len(options.edges) - 1)
        feeding = np.zeros(len(TRUE_EDGES) - 1, bool)
        for response in (run.response for run in runs):
            own = np.flatnonzero(response.area[response.usable].any(axis=0))
            feeding[response.first_true + own] = True
        low, high = np.flatnonzero(feeding)[[0, -1]]
        edges = snapshot((options.edges[est.start : est.stop + 1], TRUE_EDGES[low : high + 2]))
        return cls(est, slice(low, high + 1), *edges)

    def events(self, events: RegionEvents) -> RegionEvents:
        """Return the events in these measured bins, numbered from the first."""
        kept = (events.cell >= 2 * self.est.start) & (events.cell < 2 * self.est.stop)
        return RegionEvents(events.time[kept], events.cell[kept] - int(2 * self.est.start))


def _observation(
    run: Reduced, bins: _Bins, options: DL3Options, origin: Origin, warnings: tuple[str, ...]
) -> Observation:
    response, counted = run.response, run.counted
    on, off = counted.counts[:, bins.est]
    alpha = np.full(len(on), counted.alpha)
    area = np.zeros((len(on), len(TRUE_EDGES) - 1))
    area[:, response.first_true :][:, : response.area.shape[1]] = response.area[bins.est]
    theta2_on, theta2_off = counted.theta2[:, bins.est]
    theta2 = Theta2.from_counts(theta2_on, theta2_off, alpha, response.radii[bins.est] ** 2)
    by_phase = None
    if options.phase and counted.by_phase is not None:
        other = np.zeros((0, 2)) if options.phase.off is None else options.phase.off
        by_phase = PhaseCounts(counted.by_phase[bins.est], options.phase.on, other)
    made = Observation(
        bins.est_edges,
        bins.true_edges,
        area[:, bins.true] * run.live_time,
        None,
        *excess_of(on, off, alpha),
        on,
        off,
        alpha,
        response.usable[bins.est],
        effective_time=run.live_time,
        name=run.name,
        origin=origin,
        warnings=warnings,
        instrument=run.instrument,
        source_name=run.source_name,
        gti=run.gti,
    )
    theta2 = replace(theta2, edges=theta2_edges(options))
    sky = None if counted.sky is None else counted.sky.in_bins(bins.est)
    psf = None if response.psf is None else response.psf[bins.est]
    return with_histograms(made, theta2, sky, psf, by_phase)
