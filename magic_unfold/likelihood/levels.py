"""The levels of runs as a fit finds them, and the sum of runs for a chi²."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array, membership
from magic_unfold.likelihood.dataset import Dataset
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up
from magic_unfold.variability.decision import Levels
from magic_unfold.variability.stacking import at_level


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
