"""Azimuths of data and MC, and their bins."""

import numpy as np

from magic_unfold.core.arrays import Array

TRIAL_BINS = 12  # in which one bin is put to the test; the geomagnetic effect is smooth over 30°
# Degrees. CORSIKA's phi runs the other way round, from a magnetic north that is 7 degrees off.
_PHI_OF_NORTH = 173.0


def azimuth_of_phi(phi: Array) -> Array:
    """Convert the MC's direction phi to azimuth, in degrees but for whole turns."""
    azimuth = _PHI_OF_NORTH - phi
    return azimuth if np.isfinite(azimuth.sum()) else np.where(np.isfinite(azimuth), azimuth, 0)


def azimuth_bin(azimuth: Array, bins: int) -> Array:
    """Return the bin of each azimuth in degrees, or else `bins` where it is not finite."""
    with np.errstate(invalid="ignore"):
        found = np.floor(azimuth * (bins / 360)).astype(int) % bins
    return np.where(np.isfinite(azimuth), found, bins)
