"""Ranges of a pulsar's phase, as sets of intervals between 0 and 1 like those of `times`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, as_array
from magic_unfold.core.errors import UnfoldError

ROUNDING = 1e-9  # of a period; 1.05 − 1 is not quite 0.05


@dataclass(frozen=True, eq=False)
class PhaseCut:
    """The phases of the signal and of the background, each as [interval, start and stop].

    `off` is None where the background comes from the sky, at the phases of the signal. Either way
    the exposure is that of the whole time, so that a pulsed flux is the mean over the period.
    """

    on: Array
    off: Array | None

    @property
    def alpha(self) -> float:
        """The share of the period in `on`, over that in which the background is counted."""
        return 1.0 if self.off is None else width(self.on) / width(self.off)


def as_phases(value: Any, what: str) -> Array:
    """Convert a range (start, stop), or several, to intervals between 0 and 1.

    A range may wrap: (0.95, 0.05), (0.95, 1.05) and (−0.05, 0.05) are the same.
    """
    pairs = np.atleast_2d(as_array(value, what))
    if pairs.shape[1:] != (2,) or len(pairs) == 0:
        raise UnfoldError(f"{what} must be a start and a stop such as [0.95, 0.05], or several.")
    start, stop = pairs.T
    length = stop - start + (stop < start)
    if ((start < -1) | (stop > 2) | (length < ROUNDING) | (length > 1 + ROUNDING)).any():
        raise UnfoldError(
            f"{what} is {value!r}. Give a part of the period, which runs from 0 to 1, such as "
            "[0.95, 0.05]."
        )
    turn = np.column_stack([start % 1, start % 1 + length])
    return times.union(turn.round(12).clip(0, 1), (turn - 1).round(12).clip(0, 1))


def width(intervals: Array) -> float:
    """Return the share of the period that intervals cover."""
    return float(np.diff(intervals).sum())


def contains(intervals: Array, phases: Array) -> Array:
    """Mark the phases inside the intervals. Whole turns do not count, and NaN is never inside."""
    with np.errstate(invalid="ignore"):
        return times.contains(intervals, phases % 1)


def describe(intervals: Array) -> str:
    """Write intervals for a message, with one that wraps in one piece."""
    pairs = intervals.tolist()
    if len(pairs) > 1 and pairs[0][0] == 0 and pairs[-1][1] == 1:
        pairs[0][0] = pairs.pop()[0]
    return " and ".join(f"{start:g} to {stop:g}" for start, stop in pairs)
