"""The events of the ON region against a pulsar's phase."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array

PHASE_EDGES = np.linspace(0, 1, 51)  # a bin is about as wide as a peak of the Crab pulsar


@dataclass(frozen=True, eq=False)
class PhaseCounts:
    """The events that pass every cut but the one on the phase.

    Attributes
    ----------
    counts : ndarray
        In `PHASE_EDGES`, as [estimated, phase].
    on, off : ndarray
        The phases of the signal and of the background, as [interval, start and stop]. `off` is
        empty if the background is from the sky.
    """

    counts: Array
    on: Array
    off: Array


def count_phases(phase: Array, est_bin: Array, bins: int) -> Array:
    """Return the `counts` of `PhaseCounts` for events of the ON region. These add up."""
    columns = len(PHASE_EDGES) - 1
    cell = est_bin.astype(int) * columns + np.floor(phase * columns).astype(int) % columns
    return np.bincount(cell, None, bins * columns).reshape(bins, columns).astype(float)


def add_phase_counts(records: Sequence[PhaseCounts], rows: Sequence[Array]) -> PhaseCounts | None:
    """Add the counts of several runs, or return None if their ranges of phase differ.

    `rows` are as in `add_histograms`.
    """
    ranges = {(each.on.tobytes(), each.off.tobytes()) for each in records}
    if len(ranges) > 1:
        return None
    counts = [into @ each.counts for each, into in zip(records, rows, strict=True)]
    return replace(records[0], counts=np.sum(counts, axis=0))
