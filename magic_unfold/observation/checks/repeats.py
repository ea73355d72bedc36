"""Refusing events that would be counted twice."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, combinations

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import RANGE_TOLERANCE
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.positions import separation
from magic_unfold.observation.checks.run_marks import RunMark, repeating_pairs, telescope
from magic_unfold.observation.observation import Observation, label

# Equal counts prove a copy if chance gives such a pair in fewer than this share of data sets.
_CHANCE_OF_A_TWIN = 1e-3
# Runs with another name or exposure are copies only if this many bins and events agree.
_TELLING_BINS, _TELLING_EVENTS = 4, 30
_SAME_LIVE_TIME = 0.01  # relative; two programs differ by less for one run


def refuse_repeats(runs: Sequence[Observation]) -> None:
    """Raise if two runs hold the same events.

    Runs are suspected if they come from one file, if their event lists are one run, or if their
    counts are equal. Suspects pass if they are apart in time, in energy or in zenith angle, or
    if they are two targets in one field of view.
    """
    by_file = defaultdict(list)
    for index, run in enumerate(runs):
        for data_id in set(run.origin.data_ids):
            by_file[data_id].append(index)
    by_mark = {mark: own for name, own in by_file.items() if (mark := RunMark.parsed(name))}
    for suspects in chain(by_file.values(), _of_one_run(runs, by_mark), _of_equal_counts(runs)):
        _refuse_overlap(runs, suspects)


def _of_one_run(
    runs: Sequence[Observation], by_mark: Mapping[RunMark, list[int]]
) -> Iterator[list[int]]:
    """Yield the indices of two event lists of one run, or of a list and a binned copy of it."""
    if not by_mark:
        return
    holders = list(by_mark.values())
    for first, second in repeating_pairs(list(by_mark)):
        yield sorted({*holders[first], *holders[second]})
    unmarked = sorted(set(range(len(runs))).difference(*holders))
    for binned in unmarked:
        for mark, lists in by_mark.items():
            for listed in lists:
                if _is_made_from(runs[binned], mark, runs[listed]):
                    yield sorted([binned, listed])


def _of_equal_counts(runs: Sequence[Observation]) -> Iterator[list[int]]:
    """Yield the indices of runs whose counts are copies of each other."""
    by_counts = defaultdict(list)
    for index, run in enumerate(runs):
        if run.excess.any():
            by_counts[run.excess.tobytes(), run.covariance.diagonal().tobytes()].append(index)
    for twins in by_counts.values():
        if len(twins) > 1:
            yield from _copies(runs, twins)


def _is_made_from(binned: Observation, mark: RunMark, listed: Observation) -> bool:
    """Tell whether a run in another format may hold the events of a list with this mark.

    A telescope takes one set of data at a time. An old OGIP file has no times, but its run's number
    is in its name.
    """
    if binned.gti is not None:
        return bool(mark.instrument) and telescope(binned.instrument) == mark.instrument
    if not (binned.effective_time and listed.effective_time):
        return False
    numbers = [each.lstrip("0") for each in re.findall(r"\d+", binned.name)]
    return (
        mark.number in numbers
        and telescope(binned.instrument) in ("", mark.instrument)
        and abs(binned.effective_time / listed.effective_time - 1) < _SAME_LIVE_TIME
    )


def _copies(runs: Sequence[Observation], twins: Sequence[int]) -> list[list[int]]:
    """Group the runs with equal counts that are copies: short runs are often equal by chance."""
    first = runs[twins[0]]
    variances = first.covariance.diagonal()
    counts = variances if first.on is None or first.off is None else np.append(first.on, first.off)
    pairs = len(runs) * (len(runs) - 1) / 2
    # Two Poisson draws of mean n are equal about once in sqrt(1 + 4 pi n) times.
    chance = pairs * np.exp(-np.log1p(4 * np.pi * counts.clip(0)).sum() / 2)
    unlikely = chance < _CHANCE_OF_A_TWIN
    telling = np.count_nonzero(first.excess) >= _TELLING_BINS and variances.sum() > _TELLING_EVENTS
    if unlikely and telling:
        return [list(twins)]
    groups = defaultdict(list)
    for index in twins:
        run = runs[index]
        source = None if unlikely else run.origin.files or id(run.excess)
        groups[source, run.name, hash(run.exposure.tobytes())].append(index)
    return list(groups.values())


def _refuse_overlap(runs: Sequence[Observation], indices: Sequence[int]) -> None:
    if len(indices) < 2 or _at_different_times([runs[index] for index in indices]):
        return
    for first, second in combinations(indices, 2):
        if _overlap(runs[first], runs[second]):
            raise UnfoldError(
                f"{label(runs, first)} and {label(runs, second)} hold the same events, which "
                "would count twice. Give each observation once."
            )


def _at_different_times(runs: Sequence[Observation]) -> bool:
    intervals = [run.gti for run in runs if run.gti is not None]
    if len(intervals) < len(runs):
        return False
    shared = sum(map(times.duration, intervals)) - times.duration(times.union(*intervals))
    return shared < times.SAME_TIME


def _are_two_targets(first: Observation, second: Observation) -> bool:
    """Tell whether two runs were given as different targets, and have ON regions that are apart.

    Where the positions are not known, the files must name different sources and hold other counts.
    """
    if first._targets == second._targets:
        return False
    centres = [run.sky.centre for run in (first, second) if run.sky and run.sky.centre]
    if len(centres) == 2:
        radii = (max(x.theta2.radii(x.usable), default=0) for x in (first, second) if x.theta2)
        return separation(*centres) >= sum(radii)
    names = {first.source_name, second.source_name} - {""}
    return len(names) == 2 and not np.array_equal(first.excess, second.excess)


def _overlap(first: Observation, second: Observation) -> bool:
    """Tell whether two selections of one data file can hold the same event."""
    if not (first.usable.any() and second.usable.any()) or _are_two_targets(first, second):
        return False
    shared_from = max(run.est_edges[:-1][run.usable][0] for run in (first, second))
    shared_to = min(run.est_edges[1:][run.usable][-1] for run in (first, second))
    apart = shared_from * (1 + RANGE_TOLERANCE) > shared_to
    if first.zenith and second.zenith:
        a, b = first.zenith.edges, second.zenith.edges
        apart = apart or max(a[0], b[0]) >= min(a[-1], b[-1])
    return not (apart or _at_different_times([first, second]))
