"""Reading DL3 runs: making an Observation of each, in the bins that all share."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import unique
from magic_unfold.core.results.ownership import snapshot
from magic_unfold.observation.combine import collection_of
from magic_unfold.observation.field_phases import count_kinds
from magic_unfold.observation.held_back import Reason, hold_back
from magic_unfold.observation.observation import Observation, Origin, excess_of
from magic_unfold.observation.phases import PhaseCounts
from magic_unfold.observation.run import RunRequest, Runs
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.observation.threshold import BinnedCounts, with_excess_below
from magic_unfold.readers.dl3 import notes
from magic_unfold.readers.dl3.collect import collect
from magic_unfold.readers.dl3.counting import RegionEvents, RunCounts, count_events, theta2_edges
from magic_unfold.readers.dl3.options import TRUE_EDGES, DL3Options, read_options
from magic_unfold.readers.dl3.reduce import Reduced
from magic_unfold.readers.dl3.response.assemble import RunResponse
from magic_unfold.readers.dl3.store import find_runs, is_text
from magic_unfold.readers.dl3.targets import named_target
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.settings.section import Section
from magic_unfold.sky.filling import with_histograms
from magic_unfold.sky.phase_exposure import with_phase_exposure


def read_dl3(section: Section, scanner: Scanner, request: RunRequest) -> Runs:
    """Return the runs of a card's observation."""
    options, paths = read_options(section, request), section.files("files")
    text_files = list(filter(is_text, paths))
    # If there is nothing but text, it is refused as any other file that is no run.
    found = section.prepared or find_runs(
        [path for path in paths if path not in text_files] or paths
    )
    if options.source_name:
        source, name = named_target(options.source_name, found)
        options = replace(options, source=source, source_name=name)
    collected = collect(found, scanner, options)
    runs, bins = collected.runs, _Bins.needed(collected.runs, options)
    said = [*notes.choices(runs, options), *collected.not_wanted()]
    warnings = notes.shared_warnings(runs)
    of_all = [*collected.warnings(), *notes.classes_with_one_response(runs)]
    if text_files:
        names = notes.listed([path.name for path in text_files])
        said.append(f"These files are text, and are not used: {names}.")
    wholes, events = list[Observation](), list[_KeptEvents | None]()
    counts = [_all_counts(run, options) for run in runs]
    runs.reverse()
    while runs:  # a reduced run is dropped as soon as it has been used
        run = runs.pop()
        origin = Origin(
            files=tuple(map(str, run.files + run.loose)),
            data_ids=(f"dl3/{run.fingerprint or run.files[0]}", run.mark.data_id),
            cuts={"theta2": tuple((run.response.radii[bins.est] ** 2).tolist())},
            notes=tuple(said),
            zenith_angle=run.zenith_angle,
        )
        own = tuple(warnings[sentence] for sentence in run.warnings)
        wholes.append(_observation(run, bins, options, origin, own))
        events.append(_KeptEvents.of(run, bins, options))
    total = collection_of(wholes)
    total = replace(
        total,
        name=(wholes[0].source_name or total.name) if total.parts else total.name,
        origin=replace(total.origin, skipped=unique(collected.skipped())),
        warnings=unique([*of_all, *total.warnings]),
    )
    made = with_phase_exposure(Runs(total, events))
    # These counts have alpha from the ranges' widths, so they say nothing where that was wrong.
    counts = [
        own
        for own, run, whole in zip(counts, made.total.runs, wholes, strict=True)
        if run.usable.any() == whole.usable.any() and np.array_equal(run.excess, whole.excess)
    ]
    return replace(made, total=with_excess_below(made.total, counts)) if counts else made


def _all_counts(run: Reduced, options: DL3Options) -> BinnedCounts:
    """Return a run's counts, also in the bins that the result will lack."""
    on, off = run.counted.counts
    alpha = np.full(len(on), run.counted.alpha)
    return BinnedCounts(options.edges, on, off, alpha, run.response.usable)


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
        usable = np.flatnonzero(np.any([run.response.kept for run in runs], axis=0))
        est = slice(usable[0], usable[-1] + 1)
        if options.est_edges is not None:
            est = slice(0, len(options.edges) - 1)
        feeding = np.zeros(len(TRUE_EDGES) - 1, bool)
        for response in (run.response for run in runs):
            own = np.flatnonzero(response.area[response.kept].any(axis=0))
            feeding[response.first_true + own] = True
        low, high = np.flatnonzero(feeding)[[0, -1]]
        edges = snapshot((options.edges[est.start : est.stop + 1], TRUE_EDGES[low : high + 2]))
        return cls(est, slice(low, high + 1), *edges)

    def events(self, events: RegionEvents) -> RegionEvents:
        """Return the events in these measured bins, numbered from the first."""
        kept = (events.cell >= 2 * self.est.start) & (events.cell < 2 * self.est.stop)
        return RegionEvents(events.time[kept], events.cell[kept] - int(2 * self.est.start))


@dataclass(frozen=True, eq=False)
class _KeptEvents:
    """The `KeptEvents` of a run. Its file gives one response, which holds for all of its time."""

    in_regions: RegionEvents
    field_events: RegionEvents | None  # only of a pulsar
    reduced: Reduced | None  # only if it has its directions
    bins: _Bins
    options: DL3Options

    @classmethod
    def of(cls, run: Reduced, bins: _Bins, options: DL3Options) -> "_KeptEvents | None":
        """Return what was kept of a run, if anything."""
        if run.counted.events is None:
            return None
        in_regions, reduced = bins.events(run.counted.events), run if run.directions else None
        return cls(in_regions, run.counted.field_events, reduced, bins, options)

    def piece(
        self, run: Observation, start: float, stop: float, with_histograms: bool
    ) -> Observation | None:
        """Count the events between two times. The exposure goes with the share of good time."""
        assert run.gti is not None and run.alpha is not None and run.effective_time is not None
        gti = run.gti.clip(start, stop)
        gti = gti[gti[:, 1] > gti[:, 0]]
        if len(gti) == 0:
            return None
        share = times.duration(gti) / times.duration(run.gti)
        on, off = self.in_regions.counts(len(run.usable), start, stop)
        excess, covariance = excess_of(on, off, run.alpha)
        piece = replace(
            run,
            exposure=run.exposure * share,
            effective_time=run.effective_time * share,
            on=on,
            off=off,
            excess=excess,
            covariance=covariance,
            gti=gti,
        )
        if not (with_histograms and (reduced := self.reduced) and reduced.directions):
            return piece
        first, end = np.searchsorted(reduced.directions.time, [start, stop])
        inside = reduced.directions.only(np.arange(first, end))
        counted = count_events(inside, reduced.regions, reduced.response, self.options)
        return _with_counted(piece, counted, reduced.response, self.bins, self.options)

    def content(self, run: Observation, start: float, stop: float) -> Hashable:
        """Return the good time between two times, and the cells of the events there."""
        assert run.gti is not None
        cells = self.in_regions.cells(start, stop).tolist()
        return times.duration(run.gti.clip(start, stop)), *sorted(cells)

    def phase_kinds(self, start: float, stop: float) -> Array:
        """Count a pulsar's events between two times, as [place, kind]."""
        assert self.field_events is not None
        return count_kinds(self.field_events.cells(start, stop))


def _observation(
    run: Reduced, bins: _Bins, options: DL3Options, origin: Origin, warnings: tuple[str, ...]
) -> Observation:
    response, counted = run.response, run.counted
    on, off = counted.counts[:, bins.est]
    alpha = np.full(len(on), counted.alpha)
    area = np.zeros((len(on), len(TRUE_EDGES) - 1))
    own_true = slice(response.first_true, response.first_true + response.area.shape[1])
    area[:, own_true] = response.area[bins.est]
    made = Observation(
        bins.est_edges,
        bins.true_edges,
        area[:, bins.true] * run.live_time,
        None,
        *excess_of(on, off, alpha),
        on,
        off,
        alpha,
        response.kept[bins.est],
        effective_time=run.live_time,
        name=run.name,
        origin=origin,
        warnings=warnings,
        instrument=run.instrument,
        source_name=run.source_name,
        gti=run.gti,
    )
    made = hold_back(made, response.below_threshold[bins.est], Reason.THRESHOLD)
    return _with_counted(made, counted, response, bins, options)


def _with_counted(
    run: Observation, counted: RunCounts, response: RunResponse, bins: _Bins, options: DL3Options
) -> Observation:
    """Give a run, or a piece of one, the histograms that were counted for it."""
    on, off = counted.theta2[:, bins.est]
    theta2 = Theta2.from_counts(on, off, counted.alpha, response.radii[bins.est] ** 2)
    theta2 = replace(theta2, edges=theta2_edges(options))
    by_phase = None
    if options.phase and counted.by_phase is not None:
        other = np.zeros((0, 2)) if options.phase.off is None else options.phase.off
        by_phase = PhaseCounts(counted.by_phase[bins.est], options.phase.on, other, counted.field)
    sky = None if counted.sky is None else counted.sky.in_bins(bins.est)
    psf = None if response.psf is None else response.psf[bins.est]
    return with_histograms(run, theta2, sky, psf, by_phase)
