"""Directions near a source, as complex numbers: degrees to the east, plus i × to the north."""

import numpy as np

from magic_unfold.core.arrays import Array, divide

Position = tuple[float, float]  # RA and Dec in degrees


def offsets(ra: Array | float, dec: Array | float, centre: Position) -> Array:
    """Project RA and Dec in degrees about a centre, by Lambert's projection, which keeps areas."""
    # Single precision is several times quicker, and good to a tenth of an arcsecond.
    across = np.radians(np.asarray(ra) - centre[0]).astype(np.float32)
    latitude, own = np.radians(dec).astype(np.float32), np.radians(centre[1])
    sin, cos, sin_own, cos_own = np.sin(latitude), np.cos(latitude), np.sin(own), np.cos(own)
    towards = cos * np.cos(across)
    scale = np.degrees(np.sqrt(2 / np.maximum(1 + sin_own * sin + cos_own * towards, 1e-6)))
    return np.asarray(scale * (cos * np.sin(across) + 1j * (cos_own * sin - sin_own * towards)))


def position_of(offset: complex, centre: Position) -> Position:
    """Return the RA and Dec in degrees that `offsets` projects to an offset."""
    distance, own = 2 * np.arcsin(np.radians(abs(offset)) / 2), np.radians(centre[1])
    step = np.sin(distance) * np.exp(1j * np.angle(offset))
    dec = np.arcsin(np.cos(distance) * np.sin(own) + step.imag * np.cos(own))
    across = np.arctan2(step.real, np.cos(distance) * np.cos(own) - step.imag * np.sin(own))
    return float((centre[0] + np.degrees(across)) % 360), float(np.degrees(dec))


def share_inside(ring: Array, radius: Array | float, distance: float) -> Array:
    """Return the share of a thin ring that lies inside a circle `distance` from its centre."""
    beyond = ring**2 + distance**2 - radius**2
    cosine = divide(beyond, 2 * ring * distance) if distance else np.sign(beyond)
    return np.asarray(np.arccos(cosine.clip(-1, 1)) / np.pi)
