"""Directions on the sky, in degrees.

The geometry is ERFA's, on which astropy's is built. astropy.coordinates itself would add 0.4 s of
loading to each command and each worker.
"""

import math
from dataclasses import dataclass

import erfa
import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.positions import Position, separation

# Degrees. Catalogues differ by less in the position of one source, and a shift of this size
# changes the share of its events inside a usual cut by about 1%.
SAME_SOURCE = 0.02


@dataclass(frozen=True)
class Circle:
    """A centre and a radius, in degrees."""

    centre: Position
    radius: float


def ra_and_dec(position: Position) -> str:
    """Write a position for a message."""
    return f"RA {position[0]:.4f}, Dec {position[1]:.4f}"


class Field:
    """A run's field of view, in polar coordinates about the pointing.

    The offset is the angle from the pointing in degrees. The turn about it is in radians, from 0 at
    the source to 2 pi.
    """

    def __init__(self, pointing: Position, source: Position) -> None:
        ra, dec, *towards = map(math.radians, (*pointing, *source))
        upright = erfa.ry(math.pi / 2 - dec, erfa.rz(ra, np.eye(3)))  # x points south
        self._rotation = erfa.rz(math.pi - erfa.pas(ra, dec, *towards), upright)
        self.pointing, self.source, self.offset = pointing, source, separation(pointing, source)

    def polar(self, ra: Array | float, dec: Array | float) -> tuple[Array, Array]:
        """Return the offset and the turn of directions."""
        turn, latitude = erfa.c2s(erfa.s2c(np.radians(ra), np.radians(dec)) @ self._rotation.T)
        return 90 - np.degrees(latitude), turn % math.tau

    def turned(self, turns: Array) -> list[Position]:
        """Return the positions of the source after these turns about the pointing."""
        ra, dec = erfa.c2s(erfa.s2c(turns, math.radians(90 - self.offset)) @ self._rotation)
        return list(zip(np.degrees(ra) % 360, np.degrees(dec), strict=True))

    def angle(self, offset: Array | float, turn: Array | float) -> Array:
        """Return the angle in degrees from the source to a direction.

        With the offsets a of the source and b of the direction, the haversine formula is
        sin²(angle / 2) = sin²((b − a) / 2) + sin a sin b sin²(turn / 2).
        """
        own, other = math.radians(self.offset), np.radians(offset)
        across = math.sin(own) * np.sin(other) * np.sin(turn / 2) ** 2
        return 2 * np.degrees(np.arcsin(np.sqrt(np.sin((other - own) / 2) ** 2 + across)))

    def turn_within(self, offset: float, angle: float) -> float:
        """Return the turn up to which an offset stays within `angle` of the source.

        This solves the formula of `angle` for the turn. It is 0 if none is so near, and at most π.
        """
        own, other = math.radians(self.offset), math.radians(offset)
        room = math.sin(math.radians(angle) / 2) ** 2 - math.sin((other - own) / 2) ** 2
        if room <= 0:
            return 0.0
        return 2 * math.asin(math.sqrt(room / max(math.sin(own) * math.sin(other), room)))
