"""The phases of the events around a pulsar, which tell how much exposure each range of phase had.

The *field* is the sky so far from the source that its events are background. The *ring* lies just
inside it.
"""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array

# Each event is of one kind: it has the signal's phases, the background's, others, or no phase.
IN_ON, IN_OFF, IN_NEITHER, WITHOUT_PHASE = KINDS = range(4)
NEAR, IN_RING, IN_FIELD = PLACES = range(3)
CELLS = len(PLACES), len(KINDS)
# Degrees outside the ON region, at which the ring and the field begin. Few of the source's photons
# reach the field, and the ring tells how many.
_MARGINS = (0.25, 0.4)
_PLACEHOLDERS = (0.0, -1.0, 1.0)  # what a column holds where the ephemeris gave nothing
# A placeholder is this many times as frequent as any other phase, and by so many events more.
# Rounded phases repeat too, but all about equally.
_PILE_FACTOR, _PILE_EVENTS = 3, 5


@dataclass(frozen=True, eq=False)
class FieldPhases:
    """The events that pass every cut but those on the direction and the phase. These add up.

    Attributes
    ----------
    histogram : ndarray
        Those of the field in `PHASE_EDGES`.
    kinds : ndarray
        All of them, as [place, kind].
    steps : ndarray
        The number of steps from one unpulsed event to the next, and the turns that these span
        if each goes the shorter way round.
    """

    histogram: Array
    kinds: Array
    steps: Array

    def __add__(self, other: "FieldPhases") -> "FieldPhases":
        return FieldPhases(
            self.histogram + other.histogram, self.kinds + other.kinds, self.steps + other.steps
        )


def event_cells(phase: Array, in_on: Array, in_off: Array, outside: Array) -> Array:
    """Return the number of each event's cell in [place, kind].

    `outside` is its distance from the edge of the ON region, in degrees.
    """
    kind = np.select([in_on, in_off, np.isfinite(phase)], KINDS[:WITHOUT_PHASE], WITHOUT_PHASE)
    return np.asarray(np.searchsorted(_MARGINS, outside) * len(KINDS) + kind, np.int8)


def count_kinds(cells: Array) -> Array:
    """Count events by their `event_cells`, as [place, kind]."""
    return np.bincount(cells, None, len(PLACES) * len(KINDS)).reshape(CELLS).astype(float)


def count_field(phase: Array, cells: Array, edges: Array) -> FieldPhases:
    """Return the record of events that are in order of time, with the `edges` of its histogram."""
    place, kind = np.divmod(cells, len(KINDS))
    has_phase, in_field = kind != WITHOUT_PHASE, place == IN_FIELD
    histogram = np.histogram(phase[has_phase & in_field] % 1, edges)[0].astype(float)
    steps = np.diff(phase[has_phase & (in_field | (kind != IN_ON))])
    turns = np.abs(steps - steps.round()).sum()
    return FieldPhases(histogram, count_kinds(cells), np.array([len(steps), turns]))


def without_placeholders(phase: Array) -> Array:
    """Return the phases with NaN for a value that piles up because it stands for no phase."""
    suspects = [each for each in _PLACEHOLDERS if np.count_nonzero(phase == each) > _PILE_EVENTS]
    if not suspects:
        return phase
    others = phase[np.isfinite(phase) & ~np.isin(phase, suspects)]
    most = _PILE_FACTOR * np.unique(others, return_counts=True)[1].max(initial=0) + _PILE_EVENTS
    piled = [each for each in suspects if np.count_nonzero(phase == each) > most]
    return np.where(np.isin(phase, piled), np.nan, phase)
