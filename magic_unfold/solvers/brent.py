"""Brent's search for a root. To import scipy's would add an eighth to a whole short analysis."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

_MOST_STEPS = 100
_ROUNDING = 4 * sys.float_info.epsilon


class _Tried(NamedTuple):
    x: float
    y: float


def root_between(function: Callable[[float], float], a: float, b: float, tolerance: float) -> float:
    """Return where a function passes zero, between two places at which its signs differ.

    The root stays between the `best` place so far and an `opposite` one. Each step is interpolated
    if that promises to close in fast enough, and otherwise halves the bracket.
    """
    previous, best = _Tried(a, function(a)), _Tried(b, function(b))
    if previous.y == 0:
        return a
    if best.y != 0 and (previous.y < 0) == (best.y < 0):
        raise ValueError("the function has the same sign at both ends")
    opposite, step, earlier_step = previous, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        if best.y == 0:
            break
        if (previous.y < 0) != (best.y < 0):
            opposite = previous
            step = earlier_step = best.x - previous.x
        if abs(opposite.y) < abs(best.y):
            previous, best, opposite = best, opposite, best
        least, half = (tolerance + _ROUNDING * abs(best.x)) / 2, (opposite.x - best.x) / 2
        if abs(half) < least:
            break
        has_improved = abs(earlier_step) > least and abs(best.y) < abs(previous.y)
        guess = _interpolated_step(best, previous, opposite) if has_improved else math.inf
        is_trusted = 2 * abs(guess) < min(abs(earlier_step), 3 * abs(half) - least)
        earlier_step, step = (step, guess) if is_trusted else (half, half)
        x = best.x + (step if abs(step) > least else math.copysign(least, half))
        previous, best = best, _Tried(x, function(x))
    return best.x


def _interpolated_step(best: _Tried, previous: _Tried, opposite: _Tried) -> float:
    """Return the step from `best` to the root of the secant, or of the parabola x(y)."""
    if previous.x == opposite.x:
        return -best.y * (best.x - previous.x) / (best.y - previous.y)
    to_previous, to_opposite = ((p.y - best.y) / (p.x - best.x) for p in (previous, opposite))
    numerator = -best.y * (opposite.y * to_opposite - previous.y * to_previous)
    return numerator / (to_opposite * to_previous * (opposite.y - previous.y))
