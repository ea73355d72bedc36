"""Filling the record of the sky, for any reader of events. Directions are as in `geometry`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide
from magic_unfold.core.positions import Position
from magic_unfold.observation.event_histograms import EventHistograms
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.phases import PhaseCounts
from magic_unfold.observation.sky_record import (
    MAP_AXIS,
    PIXEL,
    PIXELS,
    PSF_RADII,
    OffRegions,
    Sky,
)
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.observation.threshold import TYPICAL_SLOPE
from magic_unfold.sky.geometry import offsets

# Degrees. The map's background is taken outside this radius, or this far outside the ON region.
_SOURCE_REACH, _MARGIN = 0.3, 0.1
_RING_ALPHA = 0.1  # about the share of its ring round the pointing that a source covers
_SAME_PLACE = 0.02  # degrees; OFF positions are rounded to this, so that runs share them
# Points on half of each ring between the PSF's radii.
_RINGS = (
    np.outer(PSF_RADII[1:] + PSF_RADII[:-1], np.exp(1j * np.pi * (np.arange(30) + 0.5) / 30)) / 2
)
_MAGIC_LATITUDE = np.radians(28.7618)


def count_on_sky(
    ra: Array,
    dec: Array,
    est_bin: Array,
    radii: Array,
    source: Position,
    pointing: Position,
    off: Sequence[Position] = (),
    *,
    exclude: Sequence[tuple[Position, float]] = (),
    is_extended: bool = False,
    wedge: float | None = None,
) -> Sky:
    """Return the record of one run's events, whose RA and Dec are in degrees.

    Parameters
    ----------
    ra, dec, est_bin : ndarray
        The events of the usable bins that pass every cut but that on the direction.
    radii : ndarray
        Of the ON and OFF regions in each measured bin, degrees.
    source, pointing : (float, float)
    off : sequence of (float, float)
        The centres of the OFF regions in use.
    exclude : sequence of ((float, float), float)
        Centres and radii of circles that hold no clean background.
    is_extended : bool
    wedge : float, optional
        The theta² histogram counts events that are turned by at most this about the pointing, in
        rad. By default half the spacing of even positions.
    """
    given = np.array([pointing, *off, *(centre for centre, _ in exclude)], float)
    aim, *others = offsets(given[:, 0], given[:, 1], source)
    turns = np.angle((aim - np.array(others[: len(off)], complex)) * np.conj(aim))
    circles = list(zip(others[len(off) :], (radius for _, radius in exclude), strict=True))
    sky = _count(offsets(ra, dec, source), aim, est_bin, radii, turns, circles, wedge=wedge)
    gaps = [float(abs(centre) - radius) for centre, radius in circles if abs(centre) > radius]
    own = float(source[0]), float(source[1])
    return replace(sky, clear=min([sky.clear, *gaps]), centre=own, is_extended=is_extended)


def count_in_camera(
    direction: Array,
    source: Array,
    est_bin: Array,
    radii: Array,
    off_positions: int,
    horizontal: tuple[Array, Array] | None = None,
) -> Sky:
    """Return the record of events in MAGIC's camera.

    Parameters
    ----------
    direction, source : ndarray of complex
        Of each event that passes every cut but theta²: x + iy in degrees from the centre. As in
        MARS, x points to lower azimuths and y to larger zenith angles.
    est_bin : ndarray
    radii : ndarray
        Of the ON and OFF regions in each measured bin, degrees.
    off_positions : int
        How many are evenly spaced about the centre. 0 if the background is from elsewhere.
    horizontal : (ndarray, ndarray), optional
        Each event's zenith angle and azimuth in degrees, which tell where north is.
    """
    direction, pointing = direction - source, -source
    if horizontal is not None:
        zenith, azimuth = (np.radians(each).astype(np.float32) for each in horizontal)
        north = _north_in_camera(zenith, azimuth)
        turn = 1j * north / np.abs(north)  # the camera shows the sky's mirror image
        direction, pointing = turn * np.conj(direction), turn * np.conj(pointing)
    turns = 2 * np.pi * np.arange(1, off_positions + 1) / (off_positions + 1)
    total = None
    for same in _by_pointing(pointing):
        aim = pointing[same].mean() if len(pointing) else 0j
        # Each event keeps its place relative to its own source, and so to its own OFF positions.
        part = _count(direction[same], aim, est_bin[same], radii, turns, (), pointing[same])
        total = part if total is None else total + part
    assert total is not None
    return replace(total, is_from_camera=True, is_north_up=horizontal is not None)


def _north_in_camera(zenith: Array, azimuth: Array) -> Array:
    """Return the direction x + iy to the celestial pole, for a pointing at z and A in rad.

    At the latitude φ it is x = cos φ sin A, and y = cos φ cos z cos A − sin φ sin z.
    """
    sin_latitude, cos_latitude = np.sin(_MAGIC_LATITUDE), np.cos(_MAGIC_LATITUDE)
    x = cos_latitude * np.sin(azimuth)
    y = cos_latitude * np.cos(zenith) * np.cos(azimuth) - sin_latitude * np.sin(zenith)
    return np.asarray(x + 1j * y)


def against_other_phases(sky: Sky, other: Sky, alpha: float) -> Sky:
    """Return the record with its background from the events at other phases of a pulsar."""
    return replace(sky, background=alpha * other.counts, alpha=alpha, regions=None)


def with_histograms(
    run: Observation,
    theta2: Theta2,
    sky: Sky | None = None,
    psf: Array | None = None,
    phases: PhaseCounts | None = None,
) -> Observation:
    """Give a run the histograms of its events.

    `psf` is [estimated, radius]: the share or the number of a point source's events within
    `PSF_RADII`. Each measured bin may have its own scale.
    """
    if sky is not None:
        counts, background = sky.counts.astype(np.float32), sky.background.astype(np.float32)
        sky = replace(sky, counts=counts, background=background)
        if psf is not None and not sky.is_extended:
            sky = _with_psf(sky, psf, np.sqrt(theta2.cut_max), run)
    return replace(run, _histograms=EventHistograms(theta2, sky, phases))


def _with_psf(sky: Sky, psf: Array, cut_radii: Array, run: Observation) -> Sky:
    """Scale the PSF so that the cut holds the run's counts from a typical source.

    Then the PSFs of runs, and of measured bins, add up with the weights that their signal has.
    """
    ring_share_in_cut = ((cut_radii[:, None] - PSF_RADII[:-1]) / np.diff(PSF_RADII)).clip(0, 1)
    in_cut = (np.diff(psf) * ring_share_in_cut).sum(axis=1)
    scale = divide(run.exposure @ typical_photons(run.true_edges), in_cut)
    return replace(sky, psf=psf * scale[:, None], psf_in_cut=in_cut * scale)


def typical_photons(edges: Array) -> Array:
    """Return the photons of a typical source in bins of true energy, on an arbitrary scale."""
    return np.asarray(centres(edges) ** TYPICAL_SLOPE * np.diff(np.log(edges)))


def count_psf(theta2: Array, est_bin: Array, bins: int) -> Array:
    """Return the `psf` of `with_histograms` for MC events with theta² in deg². These add up."""
    columns = len(PSF_RADII) + 1
    cell = est_bin * columns + np.searchsorted(PSF_RADII**2, theta2, "right")
    return np.bincount(cell, None, bins * columns).reshape(bins, columns).cumsum(axis=1)[:, :-1]


def _by_pointing(pointing: Array) -> list[Array | slice]:
    """Group the events whose pointings lie in one pixel. Mostly that is all of them."""
    if len(pointing) == 0 or max(np.ptp(pointing.real), np.ptp(pointing.imag)) < PIXEL:
        return [slice(None)]
    pixel = _pixel(pointing)
    order = np.argsort(pixel.astype(np.int16), kind="stable")
    return list(np.split(order, np.flatnonzero(np.diff(pixel[order])) + 1))


def _pixel(direction: Array) -> Array:
    """Return the number of each direction's pixel. All beyond the map get the next number."""
    size = len(MAP_AXIS)
    column, row = (np.floor(part / PIXEL + size / 2) for part in (direction.real, direction.imag))
    inside = (column >= 0) & (column < size) & (row >= 0) & (row < size)
    return np.where(inside, row * size + column, size**2).astype(int)


def _count(
    direction: Array,
    pointing: complex,
    est_bin: Array,
    radii: Array,
    turns: Array,
    exclude: Sequence[tuple[complex, float]],
    pointings: Array | None = None,
    wedge: float | None = None,
) -> Sky:
    """Count events of one `pointing`. The OFF positions are the source turned about it, in rad."""
    counts = np.bincount(_pixel(direction), None, PIXELS.size + 1)[:-1].reshape(PIXELS.shape)
    source = 0j, max(_SOURCE_REACH, float(radii.max()) + _MARGIN)
    background = _ring_background(counts, pointing, [source, *exclude])
    regions = None
    if len(turns):
        own = np.broadcast_to(pointing if pointings is None else pointings, direction.shape)
        regions = _off_regions(direction, own, pointing, est_bin, radii, turns)
    counted = _counted(pointing, wedge or np.pi / (len(turns) + 1))
    return Sky(counts.astype(float), background, _RING_ALPHA, regions, counted)


def _ring_background(
    counts: Array, pointing: complex, exclude: Sequence[tuple[complex, float]]
) -> Array:
    """Return for each pixel the mean of the clean pixels that are as far from the pointing."""
    ring = (np.abs(PIXELS - pointing) / PIXEL).astype(int)
    clean = np.all([np.abs(PIXELS - centre) > radius for centre, radius in exclude], axis=0)
    has_no_clean_pixel = np.bincount(ring.ravel(), clean.ravel()) == 0
    clean |= has_no_clean_pixel[ring]  # such a ring is used whole
    events = np.bincount(ring.ravel(), (counts * clean).ravel())
    pixels = np.bincount(ring.ravel(), clean.ravel())
    return divide(events, pixels)[ring]


def _off_regions(
    direction: Array, own: Array, pointing: complex, est_bin: Array, radii: Array, turns: Array
) -> OffRegions:
    """Count the events in each OFF region. `own` is each event's pointing.

    The source lies at 0. Turned by t about the pointing p, it comes to p (1 − exp(i t)).
    """
    steps, radius = 1 - np.exp(1j * turns), radii[est_bin]
    # Only an event about as far from the pointing as the source is can lie in a region.
    near = np.flatnonzero(np.abs(np.abs(direction - own) - np.abs(own)) < radius)
    region, event = np.nonzero(np.abs(direction[near] - own[near] * steps[:, None]) < radius[near])
    cell = region * len(radii) + est_bin[near[event]]
    counts = np.bincount(cell, None, len(turns) * len(radii)).reshape(len(turns), -1).astype(float)
    totals = np.tile(counts.sum(axis=0), (len(turns), 1))
    place = np.round(pointing * steps / _SAME_PLACE) * _SAME_PLACE
    angle = np.abs(np.angle(np.exp(1j * turns), deg=True)).round()
    places = np.column_stack([place.real, place.imag, angle])
    return OffRegions(places, counts, totals / len(turns), totals)


def _counted(pointing: complex, wedge: float) -> Array:
    """Return the share of each ring about the source that is within `wedge` of it, in rad."""
    return np.asarray((np.angle(abs(pointing) + _RINGS) <= wedge).mean(axis=1))
