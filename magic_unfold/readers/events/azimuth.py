"""Azimuth bins, and whether the flux would change with them."""

import numpy as np

from magic_unfold.core.arrays import Array, as_count, centres
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.section import Section
from magic_unfold.observation.observation import Observation, ZenithResponse
from magic_unfold.spectra.models import TYPICAL_INDEX

TRIAL_BINS = 12  # in which one bin is put to the test; the geomagnetic effect is smooth over 30°
_MOST_BINS = 72
# Degrees. CORSIKA's phi runs the other way round, from a magnetic north that is 7 degrees off.
_PHI_OF_NORTH = 173.0
_OF_THE_ERROR = 0.5  # a smaller shift of the flux is not worth a warning
_BEYOND_MC_NOISE = 3.0  # standard deviations


def azimuth_bins(section: Section) -> int:
    """Return the number of equal bins from 0 to 360 degrees that a card asks for."""
    bins = as_count(section.get("azimuth_bins", 1), "azimuth_bins")
    if bins > _MOST_BINS:
        raise UnfoldError(f"azimuth_bins must be at most {_MOST_BINS}. 12 is usual.")
    return bins


def azimuth_of_phi(phi: Array) -> Array:
    """Convert the MC's direction phi to azimuth, in degrees but for whole turns."""
    azimuth = _PHI_OF_NORTH - phi
    return azimuth if np.isfinite(azimuth.sum()) else np.where(np.isfinite(azimuth), azimuth, 0)


def azimuth_bin(azimuth: Array, bins: int) -> Array:
    """Return the bin of each azimuth in degrees, or else `bins` where it is not finite."""
    with np.errstate(invalid="ignore"):
        found = np.floor(azimuth * (bins / 360)).astype(int) % bins
    return np.where(np.isfinite(azimuth), found, bins)


def azimuth_warnings(total: Observation, in_bins: ZenithResponse) -> list[str]:
    """Warn if the response `in_bins` of azimuth would give another flux than that of `total`.

    The flux is that of a typical power law, fitted to the excess by least squares.
    """
    assert total.exposure_variance is not None
    edges = total.true_edges
    photons = centres(edges) ** TYPICAL_INDEX * np.diff(edges)
    exposure, variance = in_bins.exposure()
    signal = total.exposure @ photons
    weight = total.usable * signal / (total.covariance.diagonal() + 1)
    used, right = weight @ signal, weight @ exposure @ photons
    # The MC of some azimuths is a part of all, so the variances subtract.
    noise = weight**2 @ (variance - total.exposure_variance).clip(0) @ photons**2
    if right <= 0 or (used - right) ** 2 < _BEYOND_MC_NOISE**2 * noise:
        return []
    if abs((used / right - 1) * (weight @ total.excess)) < _OF_THE_ERROR * np.sqrt(used):
        return []
    return [
        "The MC's area at the azimuths of the data is not its mean over azimuth, so the flux is "
        f"about {abs(right / used - 1):.0%} too {'low' if right < used else 'high'}. Set "
        f"azimuth_bins = {TRIAL_BINS}, or flute.nBinsAz."
    ]
