"""Which MC errors are independent, and which are shared between runs."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, divide, resample
from magic_unfold.observation.mc.sample import McSample, representatives
from magic_unfold.observation.observation import Observation


def mc_samples(runs: Sequence[Observation]) -> tuple[McSample, ...]:
    """Return the different MC samples behind the runs."""
    first = representatives(sample for run in runs for sample in run.mc)
    return tuple(dict.fromkeys(first.values()))


def mc_groups(runs: Sequence[Observation]) -> list[list[int]]:
    """Group the runs that have MC errors by the MC that they were made with, and by their bins.

    A run stacked from several samples joins their groups into one, which errs on the safe side.
    """
    with_errors = {i: run for i, run in enumerate(runs) if run.exposure_variance is not None}
    first = representatives(sample for run in with_errors.values() for sample in run.mc)
    joined: dict[McSample, McSample] = {}

    def group_of(sample: McSample) -> McSample:
        sample = first[sample]
        while sample in joined:
            sample = joined[sample]
        return sample

    for run in with_errors.values():
        for sample in run.mc[1:]:
            own, other = group_of(run.mc[0]), group_of(sample)
            if other != own:
                joined[other] = own
    groups = defaultdict(list)
    for index, run in with_errors.items():
        key = group_of(run.mc[0]), run.est_edges.tobytes(), run.true_edges.tobytes()
        groups[key].append(index)
    return list(groups.values())


def anticorrelation(fixed_share: Array, variance: Array) -> Array:
    """Return u [estimated, true], for a covariance of diag(variance) − u uᵀ in each true bin.

    u = variance × √(f / Σ variance), which takes the fixed share f off the variance of the bin's
    total. With f = 1 and equal weights, the covariance is the multinomial distribution's.
    """
    return variance * np.sqrt(divide(fixed_share, variance.sum(axis=0)))


def propagated(runs: Sequence[tuple[Observation, Array, Array]]) -> Array:
    """Return the covariance that the errors of one MC give to some results.

    Each of the runs that share the MC comes with the gain G, [result, measured bin], which is the
    results' derivative by its excess, and with the photons p in its true bins. An error in the
    exposure acts as the opposite error in the excess. So the covariance is

        Σ_i G_i G_iᵀ Σ_j (σ_ij p_j)²

    over the measured bins i, for the exposure's errors σ. The runs add before squaring. Where a
    true bin's total exposure is better known than its cells, that share is taken off.
    """
    shifts: dict[object, Any] = defaultdict(float)
    fixed: dict[object, Any] = defaultdict(float)
    for run, gain, photons in runs:
        for key, sigma in mc_sigma(run).items():
            shifts[key] += gain * np.sqrt(sigma**2 @ photons**2)
            if run.mc_fixed_share is not None:
                fixed[key] += gain @ anticorrelation(run.mc_fixed_share, sigma**2) * abs(photons)
    covariance: Any = sum(shift @ shift.T for shift in shifts.values())
    return covariance - sum(shift @ shift.T for shift in fixed.values())


def summed_fixed_share(runs: Sequence[Observation], true_edges: Array) -> Array | None:
    """Return `mc_fixed_share` for the usable bins of runs that are added up.

    It is Σ (Σ u)² / Σ Σ variance, with the inner sums over each run's usable bins, and u from
    `anticorrelation`.
    """
    if all(run.mc_fixed_share is None for run in runs):
        return None
    fixed, whole = np.zeros((2, len(true_edges) - 1))
    for run in runs:
        if run.exposure_variance is not None:
            whole += resample(run.usable @ run.exposure_variance, run.true_edges, true_edges)
            if run.mc_fixed_share is not None:
                own = run.usable @ anticorrelation(run.mc_fixed_share, run.exposure_variance)
                fixed += resample(own**2, run.true_edges, true_edges)
    return divide(fixed, whole)


def mc_sigma(run: Observation) -> dict[object, Array]:
    """Return the exposure's error [estimated, true] from each zenith bin's own MC events."""
    zenith = run.zenith
    if zenith is None:
        assert run.exposure_variance is not None
        return {None: np.sqrt(run.exposure_variance)}
    return {
        float(zenith.edges[z]): np.sqrt(zenith.variance[:, :, z]) * zenith.time[z]
        for z in np.flatnonzero(zenith.time)
    }
