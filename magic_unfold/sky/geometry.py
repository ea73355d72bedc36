"""Directions near a source, as complex numbers: degrees to the east, plus i × to the north."""

import erfa
import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.positions import Position


def offsets(ra: Array | float, dec: Array | float, centre: Position) -> Array:
    """Project RA and Dec in degrees onto the plane that touches the sky at a centre.

    That stretches 2 degrees by 0.04%. The far side of the sky is put at 180 degrees.
    """
    east, north, is_behind = erfa.ufunc.tpxes(np.radians(ra), np.radians(dec), *np.radians(centre))
    return np.where(is_behind, 180, np.degrees(east) + 1j * np.degrees(north))


def position_of(offset: complex, centre: Position) -> Position:
    """Return the RA and Dec in degrees that `offsets` projects to an offset."""
    ra, dec = np.degrees(erfa.tpsts(*np.radians([offset.real, offset.imag, *centre])))
    return float(ra), float(dec)


def share_inside(ring: Array, radius: Array | float, distance: float) -> Array:
    """Return the share of a thin ring that lies inside a circle `distance` from its centre."""
    beyond = ring**2 + distance**2 - radius**2
    cosine = divide(beyond, 2 * ring * distance) if distance else np.sign(beyond)
    return np.asarray(np.arccos(cosine.clip(-1, 1)) / np.pi)
