"""The package's one quick minimiser: Newton steps with the expected curvature (Fisher scoring).

It makes a stack of small fits in step, which costs little more than one of them. scipy's
minimisers take one fit at a time, and a spectrum's limits need dozens.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from magic_unfold.core.arrays import Array

_RIDGE = 1e-10  # of each parameter's own curvature; it keeps a singular one invertible
_MOST_EVALUATIONS = 300
_LEAST_GAIN = 0.2  # of the fall that a step promises. Steps that gain less only zigzag.
# Levenberg and Marquardt's damping: after a step that fails, too little to matter, and hopeless.
_DAMPING, _NO_DAMPING, _STALLED = 1e-3, 1e-7, 1e8
_ALL = slice(None)
_FAR = 3.0  # times the largest step
NEARLY_THERE = 0.1  # of −2 ln L; a descent that stalls this close, as at a kink, has converged


class Slope(Protocol):
    """A cost at some values of its parameters, or at a stack of them."""

    @property
    def value(self) -> Any:
        """−2 ln L."""

    @property
    def score(self) -> Array:
        """The gradient of ln L."""

    @property
    def information(self) -> Array:
        """The expected curvature of −ln L."""


class PlainSlope(NamedTuple):
    """A `Slope` whose members are all known."""

    value: Any
    score: Array
    information: Array


S = TypeVar("S", bound=Slope)


class Descent(NamedTuple, Generic[S]):
    """Where the steps have ended. Each array has a row for each fit."""

    values: Array
    value: Array
    score: Array
    information: Array
    step: Array  # the one that would come next
    promised: Array  # the fall of `value` by that step: step · score
    converged: Array
    last: S  # the last evaluation that brought a gain; that at `values`, if there is one fit


def _diagonals(matrices: Array) -> Array:
    """Return the diagonals of a new stack of matrices, as a view that can be written to."""
    size = matrices.shape[-1]
    return matrices.reshape(-1, size * size)[:, :: size + 1]


def solved(information: Array, score: Array, free: Array, damping: Array | None = None) -> Array:
    """Return the Newton step, information⁻¹ score, of the `free` parameters, for a stack.

    They may differ in scale, so the information is first scaled to a unit diagonal. Any `damping`
    is added to that diagonal. A parameter of which nothing is known does not move.
    """
    own = information.diagonal(0, -2, -1)
    scale = ((own > 0) & free) / np.sqrt(np.maximum(own, 1e-300))
    ridge = _RIDGE if damping is None else _RIDGE + damping[:, None]
    if own.shape[-1] == 1:  # as for each bin of a light curve
        return score * scale / (1 + ridge) * scale
    scaled = information * (scale[..., None] * scale[..., None, :])
    _diagonals(scaled)[:] = 1 + ridge
    try:
        return np.linalg.solve(scaled, (score * scale)[..., None])[..., 0] * scale
    except np.linalg.LinAlgError:  # which names no row, and only comes of values beyond reason
        return np.full(score.shape, np.nan)


@np.errstate(all="ignore")
def descend(
    evaluate: Callable[[Array, Array], S],
    start: Array,
    tolerance: float | Callable[[Array], Array],
    largest_step: Array | float = np.inf,
    free: Array | bool = True,
    bounds: tuple[Array, Array] | None = None,
) -> Descent[S]:
    """Step each fit until its −2 ln L promises to fall by less than the tolerance.

    Parameters
    ----------
    evaluate : callable
        Takes the values of the fits that still move, and the numbers of their rows.
    start : ndarray
        [fit, parameter], or the values of one fit. `evaluate` then gets no stack either.
    tolerance : float or callable
        A function takes the −2 ln L of all fits, and gives a tolerance for each.
    largest_step, free, bounds
        For each parameter: how far one step may go, whether it moves, and its range.
    """
    values = np.array(start, float, ndmin=2)
    count, size = values.shape
    score, step = np.zeros((2, count, size))
    information, (promised, damping) = np.zeros((count, size, size)), np.zeros((2, count))
    value, rows, trial = np.full(count, np.inf), np.arange(count), values
    movable, wanted, last = np.ones((count, size), bool) & free, np.inf, None
    is_damped, far = False, _FAR * largest_step
    # On arrays this small, count_nonzero is several times as quick as any() and all().
    for _ in range(_MOST_EVALUATIONS):
        found = evaluate(trial[0] if start.ndim == 1 else trial, rows)
        found_value = np.asarray(found.value).reshape(-1)
        gained = found_value < wanted
        gains = np.count_nonzero(gained)
        all_gained = gains == len(gained)
        # As a rule all have gained, and slices are much quicker than lists of rows.
        kept = _ALL if all_gained else gained
        moved = _ALL if gains == count else rows[gained]
        if is_damped or not all_gained:
            damping[rows] = np.where(
                gained, damping[rows] / 10, np.fmax(damping[rows] * 10, _DAMPING)
            )
            is_damped = damping[rows].max() > _NO_DAMPING
        if gains or last is None:
            values[moved], value[moved], last = trial[kept], found_value[kept], found
            score[moved] = new_score = found.score.reshape(-1, size)[kept]
            information[moved] = curvature = found.information.reshape(-1, size, size)[kept]
            if bounds is not None:
                movable = free & np.where(score > 0, values < bounds[1], values > bounds[0])
            step[moved] = solved(curvature, new_score, movable[moved])
            promised = np.vecdot(step, score)
        arrived = promised < (tolerance(value) if callable(tolerance) else tolerance)
        is_open = ~arrived if all_gained else ~arrived & (damping < _STALLED) & (value < np.inf)
        if not len(rows := rows[is_open[rows]]):
            break
        moving = _ALL if len(rows) == count else rows
        move, slope, here = step[moving], score[moving], values[moving]
        is_far = np.abs(move) > far
        if is_damped or np.count_nonzero(is_far):
            # Cutting a step short for one parameter that is hardly known would stall all others.
            # Springs of this stiffness hold that one near its largest step, and spare the rest.
            stiffness = np.abs(slope * np.where(is_far, largest_step, 0)).max(axis=1)
            is_held_back = stiffness + damping[rows] != 0  # the other steps stay as they are
            held = rows[is_held_back]
            stiffened = information[held]
            springs = stiffness[is_held_back, None] / np.square(largest_step)
            _diagonals(stiffened)[:] += springs
            move = move.copy()
            move[is_held_back] = solved(stiffened, score[held], movable[held], damping[held])
        trial = _moved(here, move, largest_step, bounds)
        wanted = value[moving] - _LEAST_GAIN * np.maximum(np.vecdot(trial - here, slope), 0)
    assert last is not None
    converged = (arrived | (promised < NEARLY_THERE)) & np.isfinite(value)
    return Descent(values, value, score, information, step, promised, converged, last)


def _moved(
    values: Array, move: Array, largest_step: Array | float, bounds: tuple[Array, Array] | None
) -> Array:
    """Go as far as is allowed: up to a bound, and from there along it."""
    if bounds is not None:
        room = np.where(move > 0, bounds[1] - values, values - bounds[0]) * (1 + 1e-9)
        largest_step = np.minimum(largest_step, np.where(room > 0, room, np.inf))
    moved = values + move / np.abs(move / largest_step).max(axis=1, initial=1, keepdims=True)
    return moved if bounds is None else np.minimum(np.maximum(moved, bounds[0]), bounds[1])
