"""The check `position`: whether the excess is centred on the source."""

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.statistics import chi2_probability, whitening
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sky_record import MAP_AXIS, PIXELS, Sky
from magic_unfold.sky.evidence import (
    IMPROBABLE,
    Check,
    bands,
    coordinates,
    place,
    psf_shares,
)

_KERNEL = 0.09  # degrees, the sigma of the Gaussian that smooths the map; a little above a PSF's
_SEARCHED = np.linspace(-0.3, 0.3, 151)  # degrees; what lies further out is another source
_SURROUNDINGS = (0.35, 0.6)  # degrees; this ring shows how the background slopes under the source
_CLEAR_PEAK = 4.0  # sigma; the place of a lower one is noise
_USUAL_SHARE = 0.75  # of a point source's events inside the cut of a point-like response


def check_position(observation: Observation) -> tuple[Check, complex]:
    """Return the check, and the offset in degrees if it fails.

    About a centred source of any round shape, the smoothed excess has no slope. With the kernel G,
    that slope is s = Σ w excess over the pixels, for w = (x, y) G. Its covariance is
    C = Σ w wᵀ variance, and sᵀ C⁻¹ s is a chi² of two degrees of freedom.
    """
    sky = observation.sky
    assert sky is not None
    excess, variance = _excess(sky)
    weights = np.array([PIXELS.real, PIXELS.imag]) * _gauss(np.abs(PIXELS))
    slope = (weights * excess).sum(axis=(1, 2))
    covariance = np.einsum("iyx,jyx,yx", weights, weights, variance)
    chi2 = float(((whitening(covariance) @ slope) ** 2).sum())
    probability = chi2_probability(chi2, 2)
    if probability >= IMPROBABLE or (offset := _peak(excess, variance)) is None:
        return Check(probability), 0j
    band = bands(observation)[0]
    _, kept = psf_shares(observation, np.zeros(0), abs(offset), _USUAL_SHARE)
    signal = observation.excess.clip(1e-9)[band.bins]
    share = max(float(np.average(kept[band.bins], weights=signal)), 0.01)
    events_lost = max(band.excess, band.error) * (1 / share - 1)
    if not band.is_moved_by(events_lost):
        return Check(probability), 0j
    remedy = f"if that is the source, set source = [{coordinates(sky, offset) or 'RA, Dec'}]"
    if sky.is_from_camera:
        remedy += ", or check the pointing correction in melibea"
    objection = (
        f"the excess lies {abs(offset):.2f} degrees from the position given, at "
        f"{place(sky, offset)}, so the flux is about {1 - share:.0%} too low ({remedy})"
    )
    return Check(probability, objection), offset


def _peak(excess: Array, variance: Array) -> complex | None:
    """Return where near the source the smoothed excess is highest, or None if that is not clear."""
    kernel = _gauss(_SEARCHED[:, None] - MAP_AXIS)
    smoothed = kernel @ excess @ kernel.T
    north, east = np.unravel_index(smoothed.argmax(), smoothed.shape)
    error = np.sqrt(kernel[north] ** 2 @ variance @ kernel[east] ** 2)
    is_at_edge = not 0 < min(north, east) <= max(north, east) < len(_SEARCHED) - 1
    if is_at_edge or divide(smoothed[north, east], error) < _CLEAR_PEAK:
        return None
    return complex(_SEARCHED[east], _SEARCHED[north])


def _gauss(distance: Array) -> Array:
    return np.asarray(np.exp(-(distance**2) / (2 * _KERNEL**2)))


def _excess(sky: Sky) -> tuple[Array, Array]:
    """Return the map's excess and its variance, out to the nearest excluded circle.

    An uneven camera tilts the background, which would pull a faint source aside. So a plane is
    fitted to the surroundings and taken off. That adds too little variance to count.
    """
    distance = np.abs(PIXELS)
    counts, background = np.array([sky.counts, sky.background], float)
    ring = (distance > _SURROUNDINGS[0]) & (distance < min(_SURROUNDINGS[1], sky.clear))
    plane = np.stack([np.ones(PIXELS.shape), PIXELS.real, PIXELS.imag], axis=-1)
    excess = counts - background
    excess -= plane @ np.linalg.lstsq(plane[ring], excess[ring], rcond=None)[0]
    is_clear = distance < sky.clear
    return excess * is_clear, (counts + sky.alpha * background) * is_clear
