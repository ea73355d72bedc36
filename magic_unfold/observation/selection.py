"""Selecting the runs and the measured bins of an observation, and joining bins."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import (
    RANGE_TOLERANCE,
    Array,
    bins_inside,
    nearest,
    on_grid,
    spans,
)
from magic_unfold.core.errors import UnfoldError, announce, quietly, unique
from magic_unfold.observation.combine import collection_of, require_observation, with_parts
from magic_unfold.observation.held_back import given_back, range_warnings, reasons_of, with_reasons
from magic_unfold.observation.observation import Observation, annotated, label
from magic_unfold.observation.run import OutOfTimeError
from magic_unfold.observation.sums import stacked
from magic_unfold.observation.threshold import after_lowering

_MOST_NAMED = 10  # runs in one error message


def with_bins_asked_for(observation: Observation, est_range: Any) -> Observation:
    """Give back the held bins inside a range that the user has given, with a warning."""
    runs = require_observation(observation).runs
    if est_range is None or all(run._held_back is None for run in runs):
        return observation
    low, high = units.interval(est_range, units.ENERGY, "est_range")
    if not (warnings := range_warnings(observation, low, high)):
        return observation
    widened = _with_masks(observation, lambda run: given_back(run, low, high))
    return annotated(after_lowering(widened), *warnings)


def restrict(observation: Observation, est_range: Any) -> Observation:
    """Mask the measured bins that are not wholly inside a range, in every part."""
    if not require_observation(observation).usable.any():
        raise UnfoldError(
            "the observation has no usable bin. Check its quality flags and exposure."
        )
    if est_range is None:
        return observation
    low, high = units.interval(est_range, units.ENERGY, "est_range")

    def cut(run: Observation) -> Observation:
        inside = bins_inside(run.est_edges, low, high)
        return with_reasons(run, run.usable & inside, reasons_of(run) * inside)

    left = (run.usable & bins_inside(run.est_edges, low, high) for run in observation.runs)
    if not any(bins.any() for bins in left):
        raise UnfoldError(
            f"no usable bin lies wholly inside est_range, {low:g} to {high:g} GeV. They run from "
            f"{spans(observation.est_edges, observation.usable)}. A plain number is GeV."
        )
    return _with_masks(observation, cut)


def _with_masks(
    observation: Observation, masked: Callable[[Observation], Observation]
) -> Observation:
    """Change which bins are usable, in every run and in their sum."""
    parts = [masked(run) for run in observation.runs]
    if observation.parts and observation.zenith:  # it was read whole, and is more than their sum
        return replace(masked(observation), parts=tuple(parts))
    return with_parts(observation, parts)


def rebin(observation: Observation, est_edges: Any, est_range: Any = None) -> Observation:
    """Mask the measured bins outside any `est_range`, and join the others into wider ones.

    A wide bin that the range cuts through is divided there, so that its edges say which events it
    holds. The same selection of the result, as of a saved one, then changes nothing.
    """
    observation = restrict(observation, est_range)
    if est_edges is None:
        return observation
    edges = units.energy_edges(est_edges, "est_edges")
    if not (known := on_grid(edges, observation.est_edges, RANGE_TOLERANCE)).all():
        listed = ", ".join(f"{edge:.5g}" for edge in observation.est_edges[:100])
        raise UnfoldError(
            f"est_edges has {edges[~known][0]:g} GeV, but measured bins can only be joined, not "
            f"split. Choose among {listed}."
        )
    # Edges that were typed with a few digits give way to the observation's own.
    edges = np.unique(observation.est_edges[nearest(observation.est_edges, edges)])
    if est_range is not None:
        edges = _divided_at_range(edges, observation, est_range)
    inside = restrict(observation, (edges[0], edges[-1]))
    return with_parts(observation, [_in_wider_bins(run, edges) for run in inside.runs])


def _in_wider_bins(run: Observation, edges: Array) -> Observation:
    """Add up one run's usable bins between some edges in GeV."""
    joined = stacked([run], edges)
    return replace(joined, name=run.name, origin=run.origin, warnings=run.warnings)


def _divided_at_range(edges: Array, observation: Observation, est_range: Any) -> Array:
    """Add to some edges in GeV the outer ends of the runs' own bins inside a range."""
    low, high = units.interval(est_range, units.ENERGY, "est_range")
    own_bins = [(run.est_edges, bins_inside(run.est_edges, low, high)) for run in observation.runs]
    first = min(own[:-1][inside][0] for own, inside in own_bins if inside.any())
    last = max(own[1:][inside][-1] for own, inside in own_bins if inside.any())
    ends = np.array([first, last])
    cuts_a_bin = (edges[0] < ends) & (ends < edges[-1]) & ~on_grid(ends, edges, RANGE_TOLERANCE)
    return np.union1d(edges, ends[cuts_a_bin])


def select_time(observation: Observation, intervals: Array | None) -> Observation:
    """Keep the binned runs that lie in a set of intervals, [interval, start and stop] in MJD.

    Binned counts cannot be cut in time. A run that lies partly inside is kept whole if most of it
    does, and dropped otherwise. Such runs, and those without times, are named in warnings.
    """
    if intervals is None:
        return observation
    runs, kept, warnings = observation.runs, [], []
    for index, run in enumerate(runs):
        keep, remark = _in_time(run, intervals)
        if keep:
            kept.append(run)
        if remark:
            warnings.append(f"{label(runs, index)} {remark}")
    if not kept:
        known = times.union(*(run.gti for run in runs if run.gti is not None))
        span = [f"The runs span MJD {known.min():.5f} to {known.max():.5f}."] if len(known) else []
        sentences = ["no run lies in time_range.", *span, *warnings[:_MOST_NAMED]]
        raise OutOfTimeError(" ".join([*sentences, "Change time_range, or leave it out."]))
    if len(kept) < len(runs):
        observation = _keeping(observation, kept)
    announce(warnings)
    return annotated(observation, *warnings)


def _in_time(run: Observation, intervals: Array) -> tuple[bool, str]:
    """Tell whether a run is kept, and what must be said about that."""
    if run.gti is None:
        return False, "has no times, so time_range leaves it out."
    inside = times.duration(times.intersection(run.gti, intervals))
    outside = times.duration(run.gti) - inside
    keep = inside >= max(outside, times.SAME_TIME)
    if min(inside, outside) < times.SAME_TIME:  # it lies wholly on one side
        return keep, ""
    return keep, (
        f"lies partly in time_range, {inside:.0f} s of its {inside + outside:.0f} s, and binned "
        f"counts cannot be cut in time: it is {'kept whole' if keep else 'left out'}. It runs "
        f"from MJD {run.gti.min():.5f} to {run.gti.max():.5f}."
    )


def _keeping(observation: Observation, kept: list[Observation]) -> Observation:
    """Return a collection with fewer runs, and without what it said only of the others."""
    with quietly():
        fewer = collection_of(kept)
        named_by_runs = observation.name == collection_of(observation.runs).name
    of_runs = {sentence for run in observation.runs for sentence in run.warnings}
    own = [sentence for sentence in observation.warnings if sentence not in of_runs]
    origin = replace(
        fewer.origin, files=observation.origin.files, skipped=observation.origin.skipped
    )
    return replace(
        fewer,
        name=fewer.name if named_by_runs else observation.name,
        origin=origin,
        warnings=unique([*fewer.warnings, *own]),
    )
