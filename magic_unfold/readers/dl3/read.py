"""Reading DL3 runs: reducing them in parallel, and making an Observation of each."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.results.read_only import read_only
from magic_unfold.core.section import Section
from magic_unfold.observation.combine import combine
from magic_unfold.observation.observation import Observation, Origin, excess_of
from magic_unfold.observation.phase_counts import PhaseCounts
from magic_unfold.observation.sky.filling import with_sky
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.observation.timed_run import OutOfTimeError
from magic_unfold.readers.dl3 import notes, sky
from magic_unfold.readers.dl3.counting import theta2_edges
from magic_unfold.readers.dl3.options import TRUE_EDGES, Options, read_options
from magic_unfold.readers.dl3.reduce import OTHER_FIELD, LeftOut, Reduced, reduce_runs
from magic_unfold.readers.dl3.run import DL3Run, RegionEvents
from magic_unfold.readers.dl3.store import RunFiles, find_runs, is_text
from magic_unfold.readers.trees.scan import Scanner

_MORE_ROOM = "Make radius, or the circles of exclude, smaller."
_RUNS_A_JOB = 8
_FEW_RUNS, _FEW_BYTES = 100, 100 * 2**20  # less is read here, without starting workers


def read_dl3(section: Section, scanner: Scanner, time_range: Array | None = None) -> Observation:
    """Return the runs of a card's observation, kept apart, within `time_range` in MJD (UTC)."""
    runs = [run for run, _ in _read(section, scanner, time_range, keep_events=False)]
    whole = combine(runs)
    return replace(whole, name=runs[0].source_name or whole.name) if whole.parts else whole


def dl3_runs(section: Section, scanner: Scanner, time_range: Array | None = None) -> list[DL3Run]:
    """Return the same runs with their ON and OFF events, so that they can be cut in time."""
    found = _read(section, scanner, time_range, keep_events=True)
    return [DL3Run(run, events) for run, events in found if events is not None]


@dataclass
class _Collected:
    """The runs that are kept, and what is to be said of the others."""

    options: Options
    skip_bad_files: bool
    text_files: list[Path]
    runs: list[Reduced] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    elsewhere: list[Path] = field(default_factory=list)
    no_room: list[Path] = field(default_factory=list)
    out_of_time: int = 0
    _seen: dict[object, list[Reduced]] = field(default_factory=lambda: defaultdict(list))

    def add(self, files: RunFiles, outcome: Reduced | LeftOut) -> None:
        if isinstance(outcome, Reduced):
            self._require_one_source(outcome)
            self._keep_once(outcome)
        elif outcome.reason == "time":
            self.out_of_time += 1
        elif outcome.reason == "field":
            self.elsewhere.append(files.path)
        elif outcome.reason == "room":
            self.no_room.append(files.path)
        else:
            self._skip(outcome.message)

    def _skip(self, cause: str) -> None:
        if not self.skip_bad_files:
            raise UnfoldError(f"{cause} To leave such runs out, set skip_bad_files.")
        self.skipped.append(cause)

    def _require_one_source(self, run: Reduced) -> None:
        if (
            self.runs
            and sky.separation(run.regions.field.source, self.runs[0].regions.field.source)
            > sky.SAME_SOURCE
        ):
            both = " and ".join(
                f"{each.source_name or 'one'} at {sky.describe(each.regions.field.source)} "
                f"in {each.files[0]}"
                for each in (self.runs[0], run)
            )
            raise UnfoldError(
                f"the runs are of several sources: {both}. Say which you want, with source = "
                "[RA, Dec] in a card or --source RA DEC."
            )

    def _keep_once(self, run: Reduced) -> None:
        """Keep a run unless it shares its events, or its number and some time, with another."""
        marks = [mark for mark in (run.fingerprint, run.number and run.name) if mark]
        for other in chain.from_iterable(self._seen[mark] for mark in marks):
            if times.duration(times.intersection(run.gti, other.gti)) > times.SAME_TIME:
                self._skip(
                    f"{run.files[0]}: repeats {other.name} of {other.files[0]}, so its events "
                    "would count twice. List it once."
                )
                return
        for mark in marks:
            self._seen[mark].append(run)
        self.runs.append(run)

    def finish(self) -> None:
        """Raise if no run is left, or none has a usable bin."""
        self._seen.clear()  # so that a run's memory is freed when it leaves `runs`
        if any(run.response.usable.any() for run in self.runs):
            return
        if self.runs:
            edges = self.options.edges
            raise UnfoldError(
                f"no measured bin from {edges[0]:g} to {edges[-1]:g} GeV lies wholly inside a "
                "run's safe range. Change est_edges, or leave it out."
            )
        if self.no_room:
            raise UnfoldError(f"no run has room for an OFF region. {_MORE_ROOM}")
        if self.skipped:
            raise UnfoldError(f"no DL3 run is left. {self.skipped[0]}")
        if self.elsewhere:
            raise UnfoldError(
                f"the source lies outside the response of every run"
                f"{' in time_range' if self.out_of_time else ''}: "
                f"{notes.listed([path.name for path in self.elsewhere])} point more than "
                f"{OTHER_FIELD:g} degrees away. Check source: it is RA and Dec in degrees."
            )
        raise OutOfTimeError("no DL3 run has any good time in time_range. Check it: it is in UTC.")

    def left_out(self) -> tuple[list[str], list[str]]:
        """Return each run that was skipped with its cause, and the warnings that say so."""
        far = f"more than {OTHER_FIELD:g} degrees from the source."
        warnings = [f"Skipped {cause}" for cause in self.skipped]
        if self.elsewhere:
            names = notes.listed([path.name for path in self.elsewhere])
            warnings.append(f"Skipped {names}, which point {far}")
        if self.no_room:
            names = notes.listed([path.name for path in self.no_room])
            warnings.append(f"Skipped {names}, with no room for an OFF region. {_MORE_ROOM}")
        if self.text_files:
            names = notes.listed([path.name for path in self.text_files])
            warnings.append(f"These files are text, and are not used: {names}.")
        crowded = (f"{path}: has no room for an OFF region." for path in self.no_room)
        return [
            *self.skipped,
            *crowded,
            *(f"{path}: points {far}" for path in self.elsewhere),
        ], warnings


def _collect(section: Section, scanner: Scanner, options: Options, keep_events: bool) -> _Collected:
    paths = section.files("files")
    text_files = list(filter(is_text, paths))
    # If there is nothing but text, it is refused as any other file that is no run.
    found = find_runs([path for path in paths if path not in text_files] or paths)
    jobs = [found[at : at + _RUNS_A_JOB] for at in range(0, len(found), _RUNS_A_JOB)]
    small = (
        len(found) < _FEW_RUNS
        and sum(run.path.stat().st_size for run in found if run.path.is_file()) < _FEW_BYTES
    )
    results = scanner.workers.map(partial(reduce_runs, options, keep_events), jobs, "runs", small)
    collected = _Collected(options, scanner.skip_bad_files, text_files)
    for files, outcome in zip(found, chain.from_iterable(results), strict=True):
        collected.add(files, outcome)
    collected.finish()
    return collected


def _read(
    section: Section, scanner: Scanner, time_range: Array | None, keep_events: bool
) -> Iterator[tuple[Observation, RegionEvents | None]]:
    """Yield each run in the bins that all share, with its events if they are wanted."""
    options = read_options(section, time_range)
    collected = _collect(section, scanner, options, keep_events)
    runs, bins = collected.runs, _Bins.needed(collected.runs, options)
    said = notes.choices(runs, options)
    if collected.out_of_time:
        said.append(f"Runs outside time_range: {collected.out_of_time}.")
    warnings = notes.shared_warnings(runs)
    skipped, of_skipped = collected.left_out()
    runs.reverse()
    while runs:  # a reduced run is dropped as soon as it has been used
        run = runs.pop()
        origin = Origin(
            files=tuple(map(str, run.files + run.loose)),
            data_ids=(f"dl3/{run.fingerprint or run.files[0]}",),
            cuts={"theta2": tuple((run.response.radii[bins.est] ** 2).tolist())},
            skipped=tuple(skipped),
            notes=tuple(said),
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
    def needed(cls, runs: Sequence[Reduced], options: Options) -> "_Bins":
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
        edges = read_only((options.edges[est.start : est.stop + 1], TRUE_EDGES[low : high + 2]))
        return cls(est, slice(low, high + 1), *edges)

    def events(self, events: RegionEvents) -> RegionEvents:
        """Return the events in these measured bins, numbered from the first."""
        kept = (events.cell >= 2 * self.est.start) & (events.cell < 2 * self.est.stop)
        return RegionEvents(events.time[kept], events.cell[kept] - int(2 * self.est.start))


def _observation(
    run: Reduced, bins: _Bins, options: Options, origin: Origin, warnings: tuple[str, ...]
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
        theta2=replace(theta2, edges=theta2_edges(options)),
        phase_counts=by_phase,
    )
    if counted.sky is None:
        return made
    psf = None if response.psf is None else response.psf[bins.est]
    return with_sky(made, counted.sky.in_bins(bins.est, len(options.edges) - 1), psf)
