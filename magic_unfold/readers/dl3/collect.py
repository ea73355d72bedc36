"""Reducing the runs of an observation in parallel, and deciding which of them are kept."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

from magic_unfold.core import times
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.positions import separation
from magic_unfold.observation.checks.run_marks import repeating_pairs
from magic_unfold.observation.run import OutOfTimeError
from magic_unfold.readers.dl3 import notes
from magic_unfold.readers.dl3.field import SAME_SOURCE
from magic_unfold.readers.dl3.options import DL3Options
from magic_unfold.readers.dl3.reduce import LeftOut, Reduced, reduce_runs
from magic_unfold.readers.dl3.run_choice import chosen_runs
from magic_unfold.readers.dl3.store import RunFiles
from magic_unfold.readers.dl3.targets import require_one_target
from magic_unfold.readers.trees.scan import Scanner

_RUNS_A_JOB = 8
_FEW_RUNS, _FEW_BYTES = 100, 100 * 2**20  # less is read here, without starting workers
# Why a sound run is left out.
_UNUSED = {"room": "no room for an OFF region", "field": "the source outside the field of view"}


@dataclass
class Collected:
    """The runs that are kept, the causes of the bad ones, and the others by their reason."""

    runs: list[Reduced] = field(default_factory=list)
    bad: list[str] = field(default_factory=list)
    unused: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))

    def skipped(self) -> list[str]:
        """Return each run that was left out, with its cause, unless for its time."""
        skipped = list(self.bad)
        for reason, cause in _UNUSED.items():
            skipped += [f"{path}: has {cause}." for path in self.unused[reason]]
        return skipped

    def warnings(self) -> list[str]:
        """Name the runs that were wanted, but could not be used."""
        warnings = [f"Skipped {cause}" for cause in self.bad]
        if paths := self.unused["room"]:
            names = notes.listed([path.name for path in paths])
            warnings.append(f"Skipped {names}, with {_UNUSED['room']}.")
        return warnings

    def not_wanted(self) -> list[str]:
        """Return notes that count the runs of other fields and times, as any archive holds."""
        counts = {
            "Runs left out for having the source outside their field of view": len(
                self.unused["field"]
            ),
            "Runs outside time_range": len(self.unused["time"]),
        }
        return [f"{which}: {count}." for which, count in counts.items() if count]


def collect(found: Sequence[RunFiles], scanner: Scanner, options: DL3Options) -> Collected:
    """Reduce the chosen runs. Raise if they are of several sources, or none has a usable bin."""
    found = chosen_runs(found, options.run_numbers, options.zenith_range)
    jobs = [found[at : at + _RUNS_A_JOB] for at in range(0, len(found), _RUNS_A_JOB)]
    small = (
        len(found) < _FEW_RUNS
        and sum(run.path.stat().st_size for run in found if run.path.is_file()) < _FEW_BYTES
    )
    results = scanner.workers.map(partial(reduce_runs, options), jobs, "runs", small)
    collected = Collected()

    def skip(cause: str) -> None:
        if not scanner.skip_bad_files:
            if options.source is None and options.request.time_range is None:
                require_one_target(found)  # the run may be one that is not wanted at all
            raise UnfoldError(f"{cause} To leave such runs out, set skip_bad_files.")
        collected.bad.append(cause)

    runs = []
    for files, outcome in zip(found, chain.from_iterable(results), strict=True):
        if not isinstance(outcome, LeftOut):
            runs.append(outcome)
            if separation(outcome.source, runs[0].source) > SAME_SOURCE:
                out_of_time = set(collected.unused["time"])
                require_one_target([each for each in found if each.path not in out_of_time])
        elif outcome.reason == "bad":
            skip(outcome.message)
        else:
            collected.unused[outcome.reason].append(files.path)
    repeats: set[int] = set()
    for first, second in repeating_pairs([run.mark for run in runs]):
        earlier, later = runs[first], runs[second]
        shared = times.duration(times.intersection(earlier.gti, later.gti))
        if not {first, second} & repeats and shared > times.SAME_TIME:
            repeats.add(second)
            skip(
                f"{later.files[0]}: repeats {earlier.name} of {earlier.files[0]}, so its events "
                "would count twice. List it once."
            )
    collected.runs = [run for index, run in enumerate(runs) if index not in repeats]
    _require_a_bin(collected, options)
    return collected


def _require_a_bin(collected: Collected, options: DL3Options) -> None:
    if any(run.response.usable.any() for run in collected.runs):
        return
    if collected.runs:
        raise UnfoldError(
            f"no measured bin from {options.edges[0]:g} to {options.edges[-1]:g} GeV lies wholly "
            "inside a run's safe range. Change est_edges, or leave it out."
        )
    if collected.bad:
        raise UnfoldError(f"no DL3 run is left. {collected.bad[0]}")
    if collected.unused["room"]:
        raise UnfoldError(
            "no run has room for an OFF region. Make radius, or the circles of exclude, smaller."
        )
    if collected.unused["time"]:
        raise OutOfTimeError("no DL3 run has any good time in time_range. Check it: it is in UTC.")
    raise UnfoldError(
        f"{notes.listed([path.name for path in collected.unused['field']])}: the source lies "
        "outside the response of every run. Check source: plain numbers are RA and Dec in degrees."
    )
