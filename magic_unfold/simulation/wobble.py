"""Melibea files of a source that is tracked across the sky, by a telescope that is not even.

The area depends on azimuth and on the offset in the camera, the background is lopsided, the
pointings have unequal times, and a part of the flux is pulsed. These effects are larger than
MAGIC's, so that an analysis which ignores one goes visibly wrong.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.io.root_files import create_root
from magic_unfold.core.times import SECONDS_PER_DAY
from magic_unfold.models.integrals import Function
from magic_unfold.simulation.events import Generator, Run, background, gammas
from magic_unfold.simulation.melibea_trees import (
    CARD,
    DEAD_TIME,
    HADRONNESS,
    OFFSET,
    THETA2,
    clock_branches,
    event_branches,
    in_ring,
    write_mc,
)
from magic_unfold.simulation.plain_trees import TreeWriter
from magic_unfold.simulation.telescope import Telescope

CRAB = (83.633, 22.0145)  # RA and Dec in degrees
FIRST_NIGHT = 57_000.955  # MJD; the Crab Nebula is rising, 37 degrees from the zenith
PULSE = (0.95, 0.05)  # phases
_LATITUDE, _LONGITUDE = 28.7618, -17.8907
_SIDEREAL_DAY = 0.99726957  # days
_SHARES = {35.0: 0.5, 125.0: 0.1, 215.0: 0.3, 305.0: 0.1}  # of a night, by wobble angle
_LONGEST_NIGHT, _PAUSE, _STEP = 5400.0, 30.0, 60.0  # s
_FIELD, _DIFFUSE = 1.2, 1.0  # degrees: the radii of the background and of the diffuse MC
_LOPSIDED = 0.4 + 0.3j  # the relative rise of the background in a degree along X and Y


@dataclass(frozen=True)
class Wobble:
    """A run that points 0.4° from the target at an angle in degrees. It starts at an MJD."""

    angle: float
    start: float
    seconds: float

    def pointing(self, target: tuple[float, float]) -> tuple[float, float]:
        """Return its RA and Dec in degrees."""
        step = OFFSET * np.exp(1j * np.radians(self.angle))
        return target[0] + step.real / math.cos(math.radians(target[1])), target[1] + step.imag


@dataclass(frozen=True)
class Scene:
    """A source, and the `target` that the headers name. Positions are RA and Dec in degrees.

    `pulsed_share` of the flux comes at the phases `PULSE`, and the rest at all phases.
    `relative_flux` multiplies the spectrum, as a function of MJD.
    """

    dnde: Function
    pulsed_share: float = 0.3
    source: tuple[float, float] = CRAB
    target: tuple[float, float] = CRAB
    relative_flux: Callable[[float], float] | None = None


def schedule(seconds: float, shares: dict[float, float] = _SHARES, nights: int = 0) -> list[Wobble]:
    """Spread a time over nights that all see the same track, and over the wobble angles."""
    nights, runs = nights or math.ceil(seconds / _LONGEST_NIGHT), []
    for night in range(nights):
        start = FIRST_NIGHT + night * _SIDEREAL_DAY
        for angle, share in shares.items():
            runs.append(Wobble(angle, start, share * seconds / nights))
            start += (runs[-1].seconds + _PAUSE) / SECONDS_PER_DAY
    return runs


def _vector(longitude: Array | float, latitude: float) -> Array:
    """Return unit vectors [..., xyz] for angles in degrees."""
    across = np.cos(np.radians(latitude)) * np.exp(1j * np.radians(longitude))
    return np.stack([across.real, across.imag, 0 * across.real + np.sin(np.radians(latitude))], -1)


def _view(
    position: tuple[float, float], pointing: tuple[float, float], mjd: Array
) -> tuple[Array, Array, Array]:
    """Return the zenith angle and azimuth of a pointing, and where it sees a position, in degrees.

    This works with vectors, so that it is a check of the readers' spherical trigonometry.
    """
    # The local sidereal time in degrees, which is the RA of the zenith.
    sidereal = 100.46061837 + 360.98564736629 * (mjd - 51_544) - 0.492823683 + _LONGITUDE
    up, east = _vector(sidereal, _LATITUDE), _vector(sidereal + 90, 0)
    axis, seen = _vector(*pointing), _vector(*position)
    x = np.cross(up, axis)  # towards lower azimuth
    x /= np.linalg.norm(x, axis=-1, keepdims=True)
    y = np.cross(x, axis)  # towards the horizon
    azimuth = np.degrees(np.arctan2(east @ axis, np.cross(up, east) @ axis)) % 360
    camera = (x @ seen + 1j * (y @ seen)) / (axis @ seen) * (180 / np.pi)
    return np.degrees(np.arccos(up @ axis)), azimuth, camera


def _draw(
    telescope: Telescope, scene: Scene, run: Wobble, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return each event's live time in s, its energy, and whether it is a gamma ray."""
    steps = math.ceil(run.seconds / _STEP)
    length, drawn = run.seconds / steps, []
    middles = run.start + (np.arange(steps) + 0.5) * length / SECONDS_PER_DAY
    views = _view(scene.source, run.pointing(scene.target), middles)
    for step, (mjd, zenith, azimuth, camera) in enumerate(zip(middles, *views, strict=True)):
        level = scene.relative_flux(mjd) if scene.relative_flux else 1.0
        factor = level * float(telescope.acceptance(azimuth, abs(camera)))
        at = (zenith - 1e-6, zenith + 1e-6)
        signal = gammas(telescope, scene.dnde, Run(at, length * factor), rng)[0]
        regions = _FIELD**2 / THETA2 / HADRONNESS  # the whole field, before the cuts
        noise = background(telescope, regions, Run(at, length), rng)[0]
        count = len(signal) + len(noise)
        live = (step + rng.random(count)) * length
        drawn.append([live, np.append(signal, noise), np.arange(count) < len(signal)])
    live, energy, is_gamma = np.hstack(drawn)
    return live, energy, is_gamma > 0


def write_wobble_run(
    path: Path, telescope: Telescope, scene: Scene, run: Wobble, rng: np.random.Generator
) -> None:
    """Write one data file. Its live time is the run's seconds."""
    live, energy, is_gamma = _draw(telescope, scene, run, rng)
    anywhere = in_ring(0, _FIELD, len(live), rng)
    # The background is drawn evenly over the field, and thinned out to its lopsided rate.
    rate = telescope.acceptance(0, abs(anywhere)) * (1 + (anywhere.conj() * _LOPSIDED).real)
    kept = np.flatnonzero(is_gamma | (rng.random(len(live)) < rate))
    kept = kept[live[kept].argsort()]
    energy, is_gamma, count = energy[kept], is_gamma[kept], len(kept)
    clock = live[kept] + DEAD_TIME * np.arange(count)
    pointing, mjd = run.pointing(scene.target), run.start + clock / SECONDS_PER_DAY
    zenith, azimuth, target = _view(scene.target, pointing, mjd)
    source = _view(scene.source, pointing, mjd)[2]
    columns = event_branches(energy, zenith, is_gamma, source, rng, anywhere[kept], target)
    phase, is_pulsed = rng.random(count), is_gamma & (rng.random(count) < scene.pulsed_share)
    pulse_width = (PULSE[1] - PULSE[0]) % 1
    phase[is_pulsed] = (PULSE[0] + phase[is_pulsed] * pulse_width) % 1
    columns |= clock_branches(clock, run.start) | {
        "MPointingPos_1.fAz": azimuth.round(2),
        "MPointingPos_1.fRa": np.full(count, pointing[0] / 15),
        "MPointingPos_1.fDec": np.full(count, pointing[1]),
        "MPhase.fPhase": phase.astype(np.float32),
    }
    # MARS gives the RA in seconds of time, and the Dec in seconds of arc.
    header = {"fSourceRA": scene.target[0] * 240, "fSourceDEC": scene.target[1] * 3600}
    with create_root(path) as file:
        trees = TreeWriter(file)
        trees.extend("Events", columns)
        trees.extend(
            "RunHeaders",
            {f"MRawRunHeader_1.{k}": np.array([round(x)], np.int32) for k, x in header.items()},
        )


def write_wobble(
    folder: Path,
    telescope: Telescope,
    dnde: Function,
    runs: Sequence[Run],
    generator: Generator,
    rng: np.random.Generator,
) -> str:
    """Write runs for the time of `runs`, and point-like and diffuse MC. Return the card's table."""
    for number, run in enumerate(schedule(sum(each.seconds for each in runs)), 1):
        write_wobble_run(folder / f"run{number:04d}.root", telescope, Scene(dnde), run, rng)
    write_mc(folder / "GA_mc.root", telescope, generator, rng, (OFFSET, OFFSET))
    write_mc(folder / "diffuse.root", telescope, generator, rng, (0, _DIFFUSE))
    return CARD.replace("off_positions = 3", 'off_from = "wobble-partner"\nazimuth_bins = 12')
