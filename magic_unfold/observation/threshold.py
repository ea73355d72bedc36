"""Where a telescope begins to see, and what is to be said of a signal below its threshold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, short
from magic_unfold.core.errors import unique
from magic_unfold.core.statistics import add_counts, li_ma
from magic_unfold.core.warning_codes import Code, Coded, code_of
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.observation.held_back import Reason, held_bins
from magic_unfold.observation.observation import Observation

TYPICAL_SLOPE = TYPICAL_INDEX + 1  # of a source's photons in bins that are even in the logarithm
THRESHOLD_SHARE = 0.1  # of the largest area; the customary threshold of a small array
_STRONG = 5.0  # sigma, as for a detection
_LEAST_EXCESS = 0.05  # of the background; near the threshold, ON and OFF may differ by less


def typical_rate(energies: Array, areas: Array) -> Array:
    """Return a typical source's events per decade of true energy, on an arbitrary scale."""
    return np.asarray(areas * energies**TYPICAL_SLOPE)


def area_reached_at(areas: Array) -> int:
    """Return the index at which an area first reaches THRESHOLD_SHARE of its largest."""
    return int(np.argmax(areas >= THRESHOLD_SHARE * areas.max()))


def risen_at(energies: Array, areas: Array) -> int:
    """Return the index of the true energy at which an area, or an exposure, has risen.

    That is at THRESHOLD_SHARE of its largest, or at the peak of `typical_rate` if that comes first,
    as it does for a large array whose area keeps growing.
    """
    return min(area_reached_at(areas), int(typical_rate(energies, areas).argmax()))


class BinnedCounts(NamedTuple):
    """A run's counts in all measured bins, with their edges in GeV, and those that are used."""

    edges: Array
    on: Array
    off: Array
    alpha: Array
    usable: Array


def counts_of(runs: Sequence[Observation]) -> list[BinnedCounts]:
    """Return the counts of those runs that have ON and OFF."""
    return [
        BinnedCounts(run.est_edges, run.on, run.off, run.alpha, run.usable)
        for run in runs
        if run.on is not None and run.off is not None and run.alpha is not None
    ]


def with_excess_below(observation: Observation, counts: Sequence[BinnedCounts]) -> Observation:
    """Report a strong excess below the first usable bins of some of an observation's runs.

    Any bright source has one, so it is a note. It is a warning if the usable bins show no source.
    """
    significance, low, high = _strongest_excess_below(counts)
    if significance < _STRONG:
        return observation
    found = (
        f"An excess of {significance:.1f} sigma lies below the threshold, at {short(low)} to "
        f"{short(high)} GeV."
    )
    if observation.significance >= _STRONG:
        notes = unique([*observation.origin.notes, found])
        return replace(observation, origin=replace(observation.origin, notes=notes))
    remedy = "The input rules these bins out: a flux there needs a response that is safe for them."
    if any(held_bins(run, Reason.THRESHOLD, Reason.MC).any() for run in observation.runs):
        remedy = "To use it, give an est_range that includes it."
    warning = f"{found} It is not used, so a soft source may go undetected. {remedy}"
    warnings = unique([*observation.warnings, Coded(warning, Code.EXCESS_BELOW_THRESHOLD)])
    return replace(observation, warnings=warnings)


def without_excess_warning(observation: Observation) -> Observation:
    """Return an observation without the warning of `with_excess_below`, also in its parts."""
    kept = (x for x in observation.warnings if code_of(x) is not Code.EXCESS_BELOW_THRESHOLD)
    parts = tuple(map(without_excess_warning, observation.parts))
    return replace(observation, warnings=tuple(kept), parts=parts)


def after_lowering(observation: Observation) -> Observation:
    """Return an observation whose threshold was lowered, warning only of what still lies below."""
    said = (each for run in (observation, *observation.parts) for each in run.warnings)
    if Code.EXCESS_BELOW_THRESHOLD not in map(code_of, said):
        return observation
    return with_excess_below(without_excess_warning(observation), counts_of(observation.runs))


def _strongest_excess_below(counts: Sequence[BinnedCounts]) -> tuple[float, float, float]:
    """Return Li and Ma's significance below the thresholds, and its range in GeV.

    The range starts where that is largest, since the background of the lowest bins may drown it.
    """
    cells = [np.empty((5, 0))]
    for run in counts:
        columns = np.array([run.edges[:-1], run.edges[1:], run.on, run.off, run.alpha])
        cells.append(columns[:, : run.usable.argmax()])
    low, high, on, off, alpha = np.hstack(cells)
    has_events = (on + off > 0) & (alpha > 0)
    best = (0.0, 0.0, 0.0)
    for start in np.unique(low[has_events]):
        chosen = has_events & (low >= start)
        into_one = np.zeros(chosen.sum(), int)
        sums = add_counts(into_one, on[chosen], off[chosen], alpha[chosen])
        all_on, all_off, common = (float(each[0]) for each in sums)
        if all_on > (1 + _LEAST_EXCESS) * common * all_off:
            best = max(best, (li_ma(all_on, all_off, common), start, high[chosen].max()))
    return best
