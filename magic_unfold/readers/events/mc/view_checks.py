"""Whether the flux needs the response by view."""

import numpy as np

from magic_unfold.core.arrays import centres
from magic_unfold.observation.observation import Observation, ZenithResponse
from magic_unfold.readers.events.azimuth import TRIAL_BINS
from magic_unfold.spectra.models import TYPICAL_INDEX

_OF_THE_ERROR = 0.5  # a smaller shift of the flux is not worth a warning
_BEYOND_MC_NOISE = 3.0  # standard deviations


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
