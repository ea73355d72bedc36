"""Telling counts from what has been scaled, and taking a scaled background apart."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.observation import Observation
from magic_unfold.readers.binned.grid import Grid

# How far a count may be from a whole number, after float32 and a square.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-6, 1e-3
_SAME_VARIANCE = 1e-3  # relative


def is_whole(values: Array) -> bool:
    """Tell whether values are numbers of events."""
    return bool(np.allclose(values, values.round(), _RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING))


def from_grids(counts: Mapping[str, Grid], alpha: Any, **response: Any) -> Observation:
    """Return the observation of an excess, or of ON with OFF or a background."""
    if "excess" in counts:
        excess = counts["excess"]
        return Observation.from_excess(excess.values, excess.variances, **response)
    on = _counted(counts["on"], "Give the excess instead.")
    alpha = None if alpha is None else units.convert(alpha, units.NUMBER, "alpha")
    if "off" in counts:
        off = _counted(counts["off"], "If it is alpha times OFF, name it as background.")
        return Observation.from_counts(on, off, alpha, **response)
    background = counts["background"]
    if alpha is not None:
        if alpha.shape not in ((), on.shape):
            raise UnfoldError(f"alpha must be one number, or one for each of the {len(on)} bins.")
        off = divide(background.values, alpha)
        return Observation.from_counts(on, off.round() if is_whole(off) else off, alpha, **response)
    if parts := off_and_alpha(background):
        return Observation.from_counts(on, *parts, **response)
    assert background.variances is not None
    made = Observation.from_excess(on - background.values, on + background.variances, **response)
    note = (
        f"The errors of {background.name} are not those of a scaled count, as when OFF is "
        "normalised to ON, so alpha is not known. The excess is used, with those errors."
    )
    return noted(made, note)


def _counted(grid: Grid, remedy: str) -> Array:
    """Return the values if they are events as counted: whole, with a variance equal to them."""
    has_errors = grid.variances is not None and grid.variances.any()
    variances: Any = grid.variances if has_errors else grid.values
    if not (is_whole(grid.values) and np.allclose(variances, grid.values, rtol=_SAME_VARIANCE)):
        raise UnfoldError(f"{grid.name} is weighted or scaled, so it is not a count. {remedy}")
    return grid.values.round()


def off_and_alpha(background: Grid) -> tuple[Array, Array] | None:
    """Take alpha × OFF apart, or return None if its errors are not those of whole OFF counts.

    For a content b and a variance V, alpha = V / b and OFF = b / alpha. That fails if V includes
    the error of a normalisation. Empty bins take the mean alpha.
    """
    values, variances = background.values, background.variances
    if variances is None or not variances.any() or not values.any():
        raise UnfoldError(f"{background.name} has no errors, so alpha is not known. Give alpha.")
    alpha = divide(variances, values, variances.sum() / values.sum())
    off = divide(values, alpha)
    if not is_whole(off) or ((off.round() == 0) & ((values != 0) | (variances != 0))).any():
        return None
    return off.round(), alpha


def noted(observation: Observation, *notes: str) -> Observation:
    """Return a copy that tells how it was read."""
    origin = observation.origin
    return replace(observation, origin=replace(origin, notes=(*origin.notes, *notes)))
