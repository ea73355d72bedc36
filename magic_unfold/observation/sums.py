"""Adding runs up (the paper's eq32a and eq33)."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, divide, membership, merge_edges, resample
from magic_unfold.observation.checks.run_marks import total_time
from magic_unfold.observation.event_histograms import add_histograms
from magic_unfold.observation.held_back import opened_for_sum, with_reasons
from magic_unfold.observation.mc.errors import mc_groups, mc_samples, mc_sigma, summed_fixed_share
from magic_unfold.observation.observation import Observation, ZenithResponse

# Runs are alike if their alphas, and the widths of their bins, are within this factor. Adding up
# less like runs would cost precision or resolution.
ALIKE = 1.5


def add_up(
    runs: Sequence[Observation], est_edges: Array | None = None, levels: Array | None = None
) -> Observation:
    """Add runs up into one, in their common measured bins or in the given ones.

    This is the one sum of runs. Over the runs r for which a bin is usable, ON, OFF, the excess and
    its covariance add plainly, and

        exposure = Σ l_r exposure_r,    α = Σ α_r OFF_r / Σ OFF_r.

    A measured bin goes whole into the common bin that holds its centre. Its counts and its row of
    the exposure move together, so Y = M S stays exact even where the edges differ. The `levels`
    l are 1 unless given: `Analysis.stack_of` finds those of a source that varies.
    """
    return _keeping_held_bins(_add_up, runs, est_edges, levels)


def _keeping_held_bins(
    add: Callable[[Sequence[Observation], Array | None, Array | None], Observation],
    runs: Sequence[Observation],
    est_edges: Array | None,
    levels: Array | None,
) -> Observation:
    """Return a sum in which the bins that are held back in all runs are filled, and held back."""
    used = [run for run in runs if run.usable.any()]
    if all(run._held_back is None for run in used):
        return add(runs, est_edges, levels)
    edges = common_edges(used) if est_edges is None else est_edges
    opened, reasons = opened_for_sum(runs, edges)
    total = add(opened, edges, levels)
    return with_reasons(total, total.usable & (reasons == 0), reasons)


def _add_up(
    runs: Sequence[Observation], est_edges: Array | None, levels: Array | None
) -> Observation:
    level = {} if levels is None else dict(zip(map(id, runs), levels.tolist(), strict=True))
    batches = [[runs[number] for number in batch] for batch in alike_runs(runs) or [[0]]]
    given, runs = runs, [run for batch in batches for run in batch]
    if est_edges is None:
        est_edges = common_edges([batch[0] for batch in batches])
    true_edges = merge_edges(*_distinct(batch[0].true_edges for batch in batches))
    has_counts = all(run.on is not None for run in runs)
    sums: dict[str, Any] = defaultdict(float)
    rows: list[Array] = []
    for batch in batches:
        first = batch[0]
        into = membership(first.est_edges, est_edges) * first.usable
        rows += [into] * len(batch)
        exposure = into @ _total(x.exposure * level[id(x)] if level else x.exposure for x in batch)
        sums["exposure"] += resample(exposure, first.true_edges, true_edges)
        sums["excess"] += into @ _total(run.excess for run in batch)
        sums["covariance"] += into @ _total(run.covariance for run in batch) @ into.T
        sums["bins"] += into.sum(axis=1) * len(batch)
        if has_counts:
            counts = np.array([(run.on, run.off, run.alpha) for run in batch])
            for name, total in zip(("on", "off", "alpha"), counts.sum(axis=0), strict=True):
                sums[name] += into @ total
            sums["background"] += into @ (counts[:, 1] * counts[:, 2]).sum(axis=0)
    on = off = alpha = None
    if has_counts:
        on, off = sums["on"], sums["off"]
        mean = divide(sums["alpha"], sums["bins"], 1.0)  # the 1 is for bins that are not usable
        alpha = np.where(off > 0, divide(sums["background"], off), mean)
    intervals = [run.gti for run in runs if run.gti is not None]
    histograms = add_histograms([run._histograms for run in runs], rows)
    if histograms and len({run._targets for run in runs}) > 1:
        histograms = replace(histograms, sky=None)  # their maps are of different fields
    return Observation(
        est_edges,
        true_edges,
        sums["exposure"],
        _summed_variance(runs, est_edges, true_edges, level),
        sums["excess"],
        sums["covariance"],
        on,
        off,
        alpha,
        usable=sums["bins"] > 0,
        effective_time=total_time(runs),
        instrument=_joined_names(run.instrument for run in runs),
        source_name=_joined_names(run.source_name for run in runs),
        gti=times.union(*intervals) if len(intervals) == len(runs) else None,
        mc=mc_samples(runs),
        nuisance=tuple(each for each in runs[0].nuisance if all(each in x.nuisance for x in runs)),
        mc_fixed_share=summed_fixed_share(runs, true_edges),
        _histograms=histograms,
        _targets=tuple(dict.fromkeys(each for run in given for each in run._targets)),
        _stacking=runs[0]._stacking if len(runs) == 1 else None,
    )


def stacked(
    runs: Sequence[Observation], est_edges: Array | None = None, levels: Array | None = None
) -> Observation:
    """Add runs up into one that stands in for them, keeping the zenith axis of a shared MC.

    In each zenith bin the time is T = Σ l t, and the area Σ l t A / T. The area's error adds in
    the same way, since the MC events are the same.
    """
    return _keeping_held_bins(_stacked, runs, est_edges, levels)


def _stacked(
    runs: Sequence[Observation], est_edges: Array | None, levels: Array | None
) -> Observation:
    total = _add_up(runs, est_edges, levels)
    zeniths = [run.zenith for run in runs if run.zenith is not None]
    if (
        len(zeniths) < len(runs)
        or len(_distinct(zenith.edges for zenith in zeniths)) > 1
        or [len(group) for group in mc_groups(runs)] != [len(runs)]
    ):
        return total
    factors = np.ones(len(runs)) if levels is None else levels
    weights = [
        run.usable[:, None, None] * zenith.time * (factor * run.usable.any())
        for run, zenith, factor in zip(runs, zeniths, factors, strict=True)
    ]
    pairs = list(zip(weights, zeniths, strict=True))  # the weights are l t in the usable bins
    time = _total(weight.max(axis=(0, 1)) for weight in weights)
    area = divide(_total(weight * zenith.area for weight, zenith in pairs), time)
    sigma = divide(_total(weight * np.sqrt(zenith.variance) for weight, zenith in pairs), time)
    into = membership(runs[0].est_edges, total.est_edges)
    area, variance = np.tensordot(into, area, 1), np.tensordot(into, sigma**2, 1)
    return replace(total, zenith=ZenithResponse(zeniths[0].edges, time, area, variance))


def alike_runs(runs: Sequence[Observation]) -> list[list[int]]:
    """Group the numbers of the runs with a usable bin, so that each group adds cell by cell."""
    alike = defaultdict(list)
    for number, run in enumerate(runs):
        edges = run.est_edges.tobytes(), run.true_edges.tobytes()
        alike[edges, run.usable.tobytes(), run.on is None].append(number)
    return [batch for batch in alike.values() if runs[batch[0]].usable.any()]


def _total(arrays: Iterable[Array]) -> Array:
    remaining = iter(arrays)
    total = np.array(next(remaining), float)
    for array in remaining:
        total += array
    return total


def _distinct(arrays: Iterable[Array]) -> list[Array]:
    return list({array.tobytes(): array for array in arrays}.values())


def _joined_names(names: Iterable[str]) -> str:
    return " + ".join(sorted({each for name in set(names) if name for each in name.split(" + ")}))


def common_edges(runs: Sequence[Observation]) -> Array:
    """Return the coarsest measured binning, extended by the others' bins beyond its ends."""
    binnings = _distinct(run.est_edges for run in runs)
    # The edges themselves decide between equally coarse ones, so that the runs' order does not.
    edges, *others = sorted(binnings, key=lambda e: (-np.log(e[-1] / e[0]) / len(e), e.tolist()))
    for other in others:
        middles = (other[1:] + other[:-1]) / 2
        below, above = other[:-1][middles < edges[0]], other[1:][middles >= edges[-1]]
        edges = np.concatenate([below, edges, above])
    return edges


def _summed_variance(
    runs: Sequence[Observation], est_edges: Array, true_edges: Array, level: dict[int, float]
) -> Array | None:
    """Add MC errors linearly among runs that share their MC, and in quadrature otherwise."""
    variances: dict[tuple[bytes, bytes], Any] = defaultdict(float)
    for group in mc_groups(runs):
        sigma: dict[object, Any] = defaultdict(float)
        for run in (runs[index] for index in group):
            for key, values in mc_sigma(run).items():
                sigma[key] += values * (run.usable[:, None] * level.get(id(run), 1.0))
        binning = run.est_edges.tobytes(), run.true_edges.tobytes()
        variances[binning] += sum(values**2 for values in sigma.values())
    binnings = {(run.est_edges.tobytes(), run.true_edges.tobytes()): run for run in runs}
    total = None
    for binning, variance in variances.items():
        own_est, own_true = binnings[binning].est_edges, binnings[binning].true_edges
        # The pieces of a split true bin are one MC number. Treating them as independent keeps
        # their sum's variance if each has 1/share times the whole's.
        widths = resample(np.diff(np.log(own_true)), own_true, true_edges)
        variance = resample(membership(own_est, est_edges) @ variance, own_true, true_edges)
        variance *= widths / np.diff(np.log(true_edges))
        total = variance if total is None else total + variance
    return total
