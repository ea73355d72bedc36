"""The levels of runs as a fit finds them, and the sum of runs for a chi²."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array, membership
from magic_unfold.likelihood.dataset import Dataset
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.nuisance import Tier, level_of
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up
from magic_unfold.variability.decision import Levels
from magic_unfold.variability.stacking import at_level

_HELD = 1e-3  # the width of the prior on a level that a fit must leave as it is


def refitted(
    observation: Observation, levels: Levels, fit: Callable[[Observation], tuple[Dataset, Point]]
) -> tuple[Observation, Levels]:
    """Bring the exposures of a collection of `tier_sums` to the levels that a `fit` finds.

    The runs were compared under a spectrum that their variation had tilted. This mends that, so
    that the exposures are right also for what holds the levels. Where no tier has a signal, a fit
    would only follow the noise.
    """
    if all(tier.is_faint for tier in levels.tiers if tier):
        return observation, levels
    dataset, point = fit(observation)
    factors = dataset.levels.of_runs(observation.runs, point)
    parts = [at_level(run, factor) for run, factor in zip(observation.runs, factors, strict=True)]
    of_runs = fitted_levels(levels, dataset, point)
    return with_parts(observation, parts), replace(levels, of_runs=of_runs)


def has_only_faint_tiers(observation: Observation) -> bool:
    """Tell whether the runs are in several tiers, all with usable bins and none with a signal."""
    runs = [(tier, run) for run in observation.runs if (tier := level_of(run.nuisance))]
    tiers = {tier for tier, _ in runs}
    in_use = {tier for tier, run in runs if run.usable.any()}
    return len(tiers) > 1 and in_use == tiers and all(tier.is_faint for tier in tiers)


def held_for_mean(observation: Observation, dataset: Dataset, point: Point) -> Observation:
    """Hold the levels of faint tiers where a fit of the normalisation gives the mean over time.

    A level cannot be negative, so free ones would make a signal of every upward fluctuation. With
    held levels l, the fit weighs each tier's flux F ± σ by l / σ². For l ∝ w σ², where w is its
    share of the time, it is therefore Σ w F ± √(Σ w² σ²), whatever the true levels are.

    The σ are those of the observation's `dataset` at a `point`, whose first parameter is ln flux.
    """
    of_rows = dataset.sensitivity(point)[0] * (dataset.matrix @ point.photons)  # s V⁻¹ s
    tiers = [level_of(run.nuisance) for run in observation.runs]
    seconds: dict[Tier, float] = defaultdict(float)  # Σ l t
    members: dict[Tier, list[Observation]] = defaultdict(list)
    for run, tier in zip(observation.runs, tiers, strict=True):
        if tier:
            seconds[tier] += run.effective_time or 0.0
            members[tier].append(run)
    # Each tier's information is l² / σ².
    information = {tier: of_rows[dataset.rows_of(runs)].sum() for tier, runs in members.items()}
    if not all(each > 0 for each in information.values()):  # the shape gives some tier no signal
        return observation
    factors = {tier: seconds[tier] / information[tier] for tier in seconds}
    mean = np.average([*factors.values()], weights=[*seconds.values()])
    parts = []
    for run, tier in zip(observation.runs, tiers, strict=True):
        if tier:
            held = tuple(replace(x, width=_HELD) if x is tier else x for x in run.nuisance)
            parts.append(at_level(replace(run, nuisance=held), factors[tier] / mean))
        else:
            parts.append(run)
    return with_parts(observation, parts)


def fitted_levels(levels: Levels, dataset: Dataset, point: Point) -> Array:
    """Return each run's flux over the mean: its measured level times its tier's fitted factor."""
    numbers = [dataset.levels.number([tier] if tier else []) for tier in levels.tiers]
    return levels.of_runs * dataset.levels.at(point)[numbers]


def summed_at(
    observation: Observation, dataset: Dataset, point: Point, est_edges: Array | None
) -> Observation:
    """Add the runs up with the levels of a fit, in some measured bins (GeV).

    The excess's covariance gains J C Jᵀ, where C is the covariance of the levels' parameters and
    J the derivative of the expected excess by them.
    """
    runs, places = observation.runs, dataset.levels.places(point)
    total = add_up(runs, est_edges, dataset.levels.of_runs(runs, point))
    into = membership(observation.est_edges, total.est_edges) * observation.usable
    slopes = into @ dataset.expected_excess(observation, point)[1][:, places]
    of_levels = np.linalg.inv(point.information)[np.ix_(places, places)]
    return replace(total, covariance=total.covariance + slopes @ of_levels @ slopes.T)
