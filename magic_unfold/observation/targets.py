"""Several targets, whose fluxes stand in known ratios, as observations of one common spectrum.

A target of weight w has the flux w F. Its expected signal is X (w F) = (w X) F for the exposure X,
so the weight goes into the exposure, and every fit, sum and file then measures F. Each run also
remembers its target, since only the runs of one target share a place on the sky and a light curve.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from magic_unfold.core.arrays import as_number
from magic_unfold.core.errors import UnfoldError, first_few
from magic_unfold.observation.observation import Observation, Target
from magic_unfold.observation.reading import Reading, reading_of, with_reading
from magic_unfold.observation.titles import title

_MOST_LISTED = 8  # targets in a summary


def as_targets(observations: Sequence[Observation], weights: Any) -> list[Observation]:
    """Return each observation as a target of its weight. One that holds targets keeps them."""
    names = [title(each) or f"target {n}" for n, each in enumerate(observations, 1)]
    uses = Counter(names)
    names = [name if uses[name] == 1 else f"{name} ({n})" for n, name in enumerate(names, 1)]
    targets = map(Target, names, _checked(weights, len(observations)))
    return [
        # No card has weights, so none can read these data again.
        with_reading(_weighted(each, target), Reading(options=reading_of(each).options))
        for each, target in zip(observations, targets, strict=True)
    ]


def _checked(weights: Any, count: int) -> list[float]:
    is_list = isinstance(weights, Iterable) and not isinstance(weights, str | Mapping | set)
    if not (is_list and getattr(weights, "ndim", 1) == 1):
        raise UnfoldError(f"weights must be a list of numbers, such as [1, 0.3], not {weights!r}.")
    numbers = [as_number(each, "each of the weights", positive=True) for each in weights]
    if len(numbers) != count:
        raise UnfoldError(
            f"there are {len(numbers)} weights for {count} observations. Give one for each."
        )
    return numbers


def _weighted(observation: Observation, target: Target) -> Observation:
    """Multiply the response of an observation and of its runs by a target's weight."""
    weight, variance, zenith = target.weight, observation.exposure_variance, observation.zenith
    if zenith is not None:
        zenith = replace(zenith, area=zenith.area * weight, variance=zenith.variance * weight**2)
    within = tuple(replace(each, weight=each.weight * weight) for each in observation._targets)
    return replace(
        observation,
        exposure=observation.exposure * weight,
        exposure_variance=None if variance is None else variance * weight**2,
        zenith=zenith,
        parts=tuple(_weighted(run, target) for run in observation.parts),
        _targets=within or (target,),
    )


def by_target(runs: Sequence[Observation], numbers: Iterable[int]) -> list[list[int]]:
    """Group the numbers of some runs by their target. Without weights that is one group."""
    groups = defaultdict(list)
    for number in numbers:
        groups[runs[number]._targets].append(number)
    return list(groups.values())


def weight_of(run: Observation) -> float:
    """Return the weight of a run's target: 1 without weights, and the largest for a sum."""
    return max((each.weight for each in run._targets), default=1.0)


def target_name(run: Observation) -> str:
    """Return what messages call a run's target, or nothing if it was combined without weights."""
    return " + ".join(each.name for each in run._targets)


def weights_line(observation: Observation) -> list[str]:
    """Say what a flux means, if the observation was combined with weights."""
    if not (targets := observation._targets):
        return []
    listed = first_few([f"{each.name} {each.weight:g}" for each in targets], _MOST_LISTED)
    return [f"Each target has its weight times this common spectrum. Weights: {listed}."]
