"""The ON region in the camera, and OFF regions made by turning it about the centre."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.theta2 import THETA2_EDGES
from magic_unfold.readers.events.selection import Selection
from magic_unfold.readers.trees.tally import Extent, Tally

ON_STEP, OFF_STEP = "step: theta2 about the source", "step: theta2 about the OFF positions"
_THETA2_BINS = len(THETA2_EDGES) - 1
_JUST_TOUCHING = 1e-6  # relative; regions whose cut was rounded from the largest do not overlap


@dataclass(frozen=True, eq=False)
class InCamera:
    """Events of a file that pass every cut but those on the direction and on a pulsar's phase.

    Attributes
    ----------
    est_bin, zenith : ndarray
    direction, source : ndarray of complex
        x + iy in degrees from the camera's centre.
    mjd, azimuth, phase : ndarray or None
        Each is there if it is needed and known.
    in_phase : ndarray of bool or None
        [2, event]: whether it has the phases of the signal, and those of the background.
    """

    path: Path
    est_bin: Array
    zenith: Array
    direction: Array
    source: Array
    mjd: Array | None
    azimuth: Array | None
    phase: Array | None = None
    in_phase: Array | None = None

    def theta2(self, position: Array) -> Array:
        """Return the squared angles in deg² to a position, or to several [position, event]."""
        apart = self.direction - position
        return np.asarray(apart.real**2 + apart.imag**2)

    def taken(self, which: Array) -> "InCamera":
        """Return some of the events."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        columns = {name: x for name, x in values.items() if isinstance(x, np.ndarray)}
        taken: dict[str, Any] = {name: x[..., which] for name, x in columns.items()}
        return replace(self, **taken)


class Regions(Protocol):
    """Where in the camera events are counted."""

    @property
    def positions(self) -> int:
        """The number of OFF positions that are evenly spaced about the centre, if any."""

    def mark(self, selection: Selection, seen: InCamera) -> tuple[Array, Tally]:
        """Mark the events [region, event], the ON region first, and tally their theta²."""


@dataclass(frozen=True)
class Reflected:
    """The ON region, and all its OFF `positions` as one region. There may be none."""

    positions: int = 0

    def mark(self, selection: Selection, seen: InCamera) -> tuple[Array, Tally]:
        """Mark the events [region, event], the ON region first, and tally their theta²."""
        turns = np.exp(2j * np.pi * np.arange(self.positions + 1) / (self.positions + 1))
        theta2, est_bin = seen.theta2(seen.source * turns[:, None]), seen.est_bin
        # An event counts for its nearest position alone. ON and OFF then lose the same share
        # where the rings overlap, and a bright source does not show up in OFF.
        least = theta2.min(axis=0)
        is_off, inside = least < theta2[0], selection.in_theta2_cut(least, est_bin)
        regions = np.array([inside & ~is_off, inside & is_off][: 1 + bool(self.positions)])
        found: Tally = dict(zip((ON_STEP, OFF_STEP), regions.sum(axis=1).tolist(), strict=False))
        return regions, found | {"theta2": count_theta2(selection, least, est_bin, is_off, 2)}


def count_theta2(
    selection: Selection, theta2: Array, est_bin: Array, row: Array | int, rows: int
) -> Array:
    """Histogram events as [row, estimated, theta²]."""
    column = np.minimum(theta2 * (_THETA2_BINS / THETA2_EDGES[-1]), _THETA2_BINS).astype(int)
    shape = (rows, len(selection.est_edges) - 1, _THETA2_BINS + 1)
    cell = (row * shape[1] + est_bin) * shape[2] + column
    return np.bincount(cell, None, np.prod(shape)).reshape(shape)[..., :-1]


def refuse_overlap(positions: int, cut: float, offset: Extent) -> None:
    """Raise if regions of theta² below `cut` overlap, for a source at some offsets in degrees.

    Evenly spaced regions touch at a radius of offset × sin(π / (positions + 1)).
    """
    largest = (offset.low * np.sin(np.pi / (positions + 1))) ** 2
    if positions and cut > largest * (1 + _JUST_TOUCHING):
        raise UnfoldError(
            f"with the source {offset.low:.2f} degrees from the centre and {positions} OFF "
            f"positions, regions of theta2 < {cut:.3g} overlap. Keep theta2 below {largest:.3g}, "
            "use fewer off_positions, or give separate OFF runs."
        )
