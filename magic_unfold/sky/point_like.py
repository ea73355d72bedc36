"""The check `point_like`: whether the excess around the ON region is only the PSF's tail."""

import math
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.warning_codes import Code, Coded
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sky_record import PSF_RADII, Sky
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.sky.evidence import IMPROBABLE, Band, Check, bands, psf_shares

_REACHES = (0.45, 0.25)  # degrees: for a large source, and for one little wider than the PSF
_LEAST_SHARE = 0.5  # of a point source's events inside the cut of any point-like response
# The ring holds ten times the background of the ON region, so that an uneven camera shows there
# first. A surplus of this share of the background is not held against the source.
_UNEVEN = 0.05
# Per degree between the source and the mean of its OFF regions. The background also changes across
# the field with the zenith angle: by this much about MSH 15-52. Opposite wobbles cancel that.
_GRADIENT = 0.08
# Real tails are this much higher than the simulated ones, as the flare of PKS 2155-304 shows for
# H.E.S.S. A surplus must be significant beyond that.
_TAIL_ERROR = 0.1
_NEARLY_ALL = 0.9  # of the excess; a radius that holds this much holds the source
_STEPS_PER_DEGREE = 20  # in which a radius is suggested


class _Ring(NamedTuple):
    """The events in some cells of the theta² histogram outside the cut."""

    excess: float  # ON − α OFF
    variance: float  # ON + α² OFF
    background: float  # α OFF

    @classmethod
    def of(cls, theta2: Theta2, cells: Array) -> "_Ring":
        background = theta2.background[cells].sum()
        variance = (theta2.on + theta2.background_variance)[cells].sum()
        return cls(theta2.on[cells].sum() - background, variance, background)


def check_point_like(observation: Observation, offset: float, is_uneven: bool) -> Check | None:
    """Test the theta² histogram outside the cut. None if the cut leaves nothing of it.

    A point source `offset` degrees off, with the excess S inside the cut, puts k S into a ring
    around it. With the ring's excess R, and sums over the measured bins, the one-sided test is of

        z = (R − Σ k S) / √(σ²(R) + Σ k² σ²(S)).

    The least probability is multiplied by the number of rings and of bands. `is_uneven` says that
    the OFF regions disagree, so that the surplus R − Σ k S may as well be background.
    """
    sky, theta2 = observation.sky, observation.theta2
    assert sky is not None and theta2 is not None
    radii, outside = np.sqrt(theta2.edges), theta2.outside_cut()
    within, in_cut = psf_shares(observation, radii, offset, _LEAST_SHARE)
    counted = np.interp(radii[1:] / 2 + radii[:-1] / 2, PSF_RADII[1:], sky.counted)
    k_of_cell = divide(np.diff(within) * counted, in_cut[:, None])
    trials = []
    for band in bands(observation):
        for reach in _REACHES:
            cells = outside & band.bins[:, None] & (radii[1:] <= min(reach, sky.clear))
            if cells.any():
                trials.append((band, cells))
    if not trials:
        return None
    least, objection = 1.0, ""
    for band, cells in trials:
        ring, k = _Ring.of(theta2, cells), (k_of_cell * cells).sum(axis=1)
        tail = max(float(k @ observation.excess), 0)
        surplus = ring.excess - tail
        variance = ring.variance + k**2 @ observation.covariance.diagonal()
        least = min(least, len(trials) * _chance(surplus, variance))
        chance_with_high_tail = len(trials) * _chance(surplus - _TAIL_ERROR * tail, variance)
        # Of a point source's events in ON and in the ring, ON holds this share.
        share = band.excess / (band.excess + tail) if band.has_flux else 1.0
        doubtless = max(surplus - _unevenness(sky) * ring.background, 0)
        fails = chance_with_high_tail < IMPROBABLE and band.is_moved_by(share * doubtless)
        if fails and not objection:
            profile = divide(band.bins @ (theta2.on - theta2.background), counted)
            remedy = _remedy(sky, _radius(radii[1:], profile))
            objection = f"{_finding(band, surplus, share)} ({remedy})"
            # MAGIC's camera is lopsided, which the OFF regions of a few runs cannot show.
            if is_uneven or (sky.is_from_camera and sky.regions is not None):
                otherwise = _if_uneven(observation, band, surplus, ring.background)
                objection = f"either {otherwise}, or {objection}"
    return Check(least, objection)


def beyond_radius(observation: Observation) -> list[str]:
    """Warn if an extended source goes on outside its circle. The user may mean only a part."""
    sky, theta2 = observation.sky, observation.theta2
    assert sky is not None and theta2 is not None
    outside = theta2.outside_cut() & (theta2.edges[1:] <= sky.clear**2)
    tested = bands(observation)
    for band in tested:
        ring = _Ring.of(theta2, outside & band.bins[:, None])
        chance = len(tested) * _chance(ring.excess, ring.variance)
        doubtless = ring.excess - _unevenness(sky) * ring.background
        if chance < IMPROBABLE and band.excess < _NEARLY_ALL * (band.excess + doubtless):
            sentence = (
                f"The excess{band.words} goes on outside radius, with at least {ring.excess:.0f} "
                f"events beside {band.excess:.0f} inside. They are not in the flux, and may reach "
                "the OFF regions. For the whole source, raise radius as the map shows."
            )
            return [Coded(sentence, Code.OUTSIDE_RADIUS)]
    return []


def _chance(surplus: float, variance: float) -> float:
    """Return the Gaussian probability of at least this surplus, with a variance of 1 or more."""
    return math.erfc(surplus / math.sqrt(2 * max(variance, 1))) / 2


def _unevenness(sky: Sky) -> float:
    """Return the share by which the background may be wrong in a sound observation.

    It is `_UNEVEN` + `_GRADIENT` × the distance from the source to the mean of the OFF regions.
    """
    if sky.regions is None:
        return _UNEVEN
    weights = sky.regions.expected.sum(axis=1)
    distance = abs(weights @ sky.regions.centres) / max(weights.sum(), 1)
    return float(_UNEVEN + _GRADIENT * distance)


def _finding(band: Band, surplus: float, share: float) -> str:
    """Say what a surplus in the ring does to the flux, or else to its limit."""
    if band.has_flux:
        missing = share * surplus / (band.excess + share * surplus)
        return (
            f"the excess{band.words} is wider than that of a point source, so the flux is too low "
            f"by {missing:.0%} or more"
        )
    inside = max(band.excess, 0)
    factor = (inside + surplus) / (inside + 2 * band.error)  # a limit lies two errors up
    return (
        f"{surplus:.0f} excess events{band.words} lie around the ON region, so an extended source "
        f"may have {factor:.0f} times the flux that the limit for a point source allows"
    )


def _if_uneven(observation: Observation, band: Band, surplus: float, background: float) -> str:
    """Say what follows if the ON region has the same share of surplus background as the ring."""
    assert observation.sky is not None and observation.on is not None
    under = (observation.on - observation.excess)[band.bins].sum()
    remedy = "leave out the lowest energies with est_range"
    if observation.sky.is_from_camera:
        remedy = 'set off_from = "wobble-partner"'
    return f"the camera is uneven, {band.effect(-under * surplus / max(background, 1))} ({remedy})"


def _radius(radii: Array, excess: Array) -> float:
    """Return the radius that holds nearly all of the excess in some rings, rounded up."""
    within = excess.cumsum()
    radius = radii[np.argmax(within >= _NEARLY_ALL * within[-1])]
    return math.ceil(_STEPS_PER_DEGREE * radius) / _STEPS_PER_DEGREE


def _remedy(sky: Sky, radius: float) -> str:
    if sky.is_from_camera:
        return f"raise theta2 to {radius**2:.2g} or more, so that it holds the source"
    needs = "" if sky.psf is not None else ", with files whose response is full-enclosure"
    return f"set radius = {radius:g} or more{needs}; or exclude a neighbour that the map shows"
