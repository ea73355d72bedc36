"""Refusing events that would be counted twice."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import RANGE_TOLERANCE
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.checks.run_marks import RunMark, repeating_pairs, telescope
from magic_unfold.observation.observation import Observation, label

# Equal counts prove a copy if chance gives such a pair in fewer than this share of data sets.
_CHANCE_OF_A_TWIN = 1e-3
# Runs with another name or exposure are copies only if this many bins and events agree.
_TELLING_BINS, _TELLING_EVENTS = 4, 30
_SAME_LIVE_TIME = 0.01  # relative; two programs differ by less for one run


def refuse_repeats(runs: Sequence[Observation]) -> None:
    """Raise if two runs hold the same events."""
    by_file, by_counts = defaultdict(list), defaultdict(list)
    for index, run in enumerate(runs):
        for data_id in set(run.origin.data_ids):
            by_file[data_id].append(index)
        if run.excess.any():
            by_counts[run.excess.tobytes(), run.covariance.diagonal().tobytes()].append(index)
    for indices in by_file.values():
        _refuse_overlap(runs, indices)
    marked = {mark: own for name, own in by_file.items() if (mark := RunMark.parsed(name))}
    holders = list(marked.values())
    for first, second in repeating_pairs(list(marked)):
        _refuse_overlap(runs, sorted({*holders[first], *holders[second]}))
    for index in sorted(set(range(len(runs))).difference(*holders)) if marked else []:
        for mark, own in marked.items():
            for other in (each for each in own if _is_made_from(runs[index], mark, runs[each])):
                _refuse_overlap(runs, sorted([index, other]))
    for indices in by_counts.values():
        if len(indices) > 1:
            for copies in _copies(runs, indices):
                _refuse_overlap(runs, copies)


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


def _overlap(first: Observation, second: Observation) -> bool:
    """Tell whether two selections of one data file can hold the same event."""
    ranges = [[p.est_edges[:-1][p.usable], p.est_edges[1:][p.usable]] for p in (first, second)]
    apart = not (first.usable.any() and second.usable.any()) or (
        max(low[0] for low, _ in ranges) * (1 + RANGE_TOLERANCE)
        > min(high[-1] for _, high in ranges)
    )
    if first.zenith and second.zenith:
        a, b = first.zenith.edges, second.zenith.edges
        apart = apart or max(a[0], b[0]) >= min(a[-1], b[-1])
    return not (apart or _at_different_times([first, second]))
