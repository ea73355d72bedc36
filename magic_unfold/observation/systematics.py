"""Systematic shifts: repeat an analysis with a changed energy scale, background or area.

A shift is no nuisance parameter: it changes the observation, so that every method can be repeated.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_number
from magic_unfold.core.errors import UnfoldError, choose
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.observation import Observation


def _energy_scale(part: Observation, factor: float) -> Observation:
    """Let every shower's true energy be `factor` times what the MC says."""
    return replace(part, true_edges=part.true_edges * factor)


def _background(part: Observation, factor: float) -> Observation:
    """Let the background be `factor` times alpha × OFF. The errors stay as they are."""
    # An analysis has refused this systematic for an excess.
    assert part.on is not None and part.off is not None and part.alpha is not None
    alpha = part.alpha * factor
    return replace(part, alpha=alpha, excess=part.on - alpha * part.off)


def _area(part: Observation, factor: float) -> Observation:
    return replace(part, exposure=part.exposure * factor)


SYSTEMATICS = {"energy_scale": _energy_scale, "background": _background, "area": _area}


def checked_systematics(given: Mapping[str, Any]) -> dict[str, float]:
    """Return the relative size of each systematic asked for."""
    for name, size in given.items():
        choose("systematic", name, SYSTEMATICS)
        if not 0 < as_number(size, name) < 1:
            raise UnfoldError(f"{name} must be a fraction, such as 0.15 for 15%, not {size}.")
    return {name: float(size) for name, size in given.items()}


def shifts(
    observation: Observation,
    sizes: Mapping[str, float],
    analyse: Callable[[Observation], Array],
    central: Array,
) -> dict[str, Array]:
    """Return, for each systematic, the change of the result for a shift down and one up."""

    def shifted(name: str, factor: float) -> Array:
        parts = [SYSTEMATICS[name](part, factor) for part in observation.runs]
        return analyse(with_parts(observation, parts)) - central

    return {
        name: np.array([shifted(name, 1 - size), shifted(name, 1 + size)])
        for name, size in sizes.items()
    }
