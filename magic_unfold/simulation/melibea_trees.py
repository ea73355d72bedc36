"""Writing a simulated wobble observation with the branches of stereo melibea files."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.io.root_files import create_root
from magic_unfold.core.times import SECONDS_PER_DAY
from magic_unfold.models.integrals import Function, scaled
from magic_unfold.simulation.events import Generator, Run, background, gammas
from magic_unfold.simulation.plain_trees import TreeWriter
from magic_unfold.simulation.telescope import Telescope

OFFSET, _FIELD = 0.4, 0.7  # degrees: of the source from the centre, and the background's radius
_MM_PER_DEGREE = 17_000 * np.pi / 180  # at a focal length of 17 m
DEAD_TIME = 26e-6  # s after each event
_FAILED = 0.02  # the share of events without a reconstruction
# The background of the telescope is that in one region after the card's cuts.
THETA2, HADRONNESS = 0.02, 0.3

CARD = f"""\
[[observation]]
format = "melibea"
mc = "GA_*.root"
data = "run*.root"
cuts = "MHillas_1.fSize > 50 && MHillas_2.fSize > 50"
hadronness = {HADRONNESS}
theta2 = {THETA2}
off_positions = 3
est_edges = {{ min = 50, max = 50000, bins = 24 }}
"""


def in_ring(inner: float, outer: float, count: int, rng: np.random.Generator) -> Array:
    """Draw places x + iy in the camera, evenly between two radii."""
    radius = np.sqrt(inner**2 + (outer**2 - inner**2) * rng.random(count))
    return radius * np.exp(2j * np.pi * rng.random(count))


def _source_branches(source: Array) -> dict[str, Array]:
    return {
        "MSrcPosCam_1.fX": (source.real * _MM_PER_DEGREE).astype(np.float32),
        "MSrcPosCam_1.fY": (source.imag * _MM_PER_DEGREE).astype(np.float32),
    }


def event_branches(
    energy: Array,
    zenith: Array,
    is_gamma: Array,
    source: Array,
    rng: np.random.Generator,
    anywhere: Array | None = None,
    stored: Array | None = None,
) -> dict[str, Array]:
    """Return the branches that data and MC share. Places in the camera are x + iy in degrees.

    Gamma rays come from `source`, and the others from `anywhere`, by default an even disc.
    `stored` is the source that the file states, if that is another.
    """
    count = len(energy)
    psf_width = 0.045 + 0.05 * np.sqrt(100 / (energy + 50))  # degrees, along each axis
    psf = psf_width * (rng.normal(size=count) + 1j * rng.normal(size=count))
    anywhere = in_ring(0, _FIELD, count, rng) if anywhere is None else anywhere
    direction = np.where(is_gamma, source + psf, anywhere)
    failed = rng.random(count) < _FAILED
    single = {
        "MStereoParDisp.fDirectionX": direction.real,
        "MStereoParDisp.fDirectionY": direction.imag,
        **_source_branches(source if stored is None else stored),
        "MHillas_1.fSize": 1.5 * energy * rng.lognormal(0, 0.3, count),
        "MHillas_2.fSize": 1.5 * energy * rng.lognormal(0, 0.3, count),
    }
    return {name: values.astype(np.float32) for name, values in single.items()} | {
        "MEnergyEst.fEnergy": np.where(failed, -1, energy).astype(np.float32).astype(float),
        "MHadronness.fHadronness": np.where(
            is_gamma, rng.beta(1, 8, count), rng.random(count)
        ).round(3),
        "MStereoParDisp.fValid": np.where(failed, -1, 1).astype(np.int32),
        "MPointingPos_1.fZd": zenith.round(3),
    }


def clock_branches(clock: Array, start: float) -> dict[str, Array]:
    """Return the branches of time, for events at some seconds after the MJD `start`."""
    nanoseconds = np.rint((clock + start % 1 * SECONDS_PER_DAY) * 1e9).astype(np.int64)
    return {
        "MRawEvtHeader_1.fTimeDiff": np.diff(clock, prepend=0),
        "MTime_1.fMjd": (int(start) + nanoseconds // (86_400 * 10**9)).astype(np.uint32),
        "MTime_1.fTime.fMilliSec": nanoseconds // 10**6 % 86_400_000,
        "MTime_1.fNanoSec": (nanoseconds % 10**6).astype(np.uint32),
    }


def write_mc(
    path: Path,
    telescope: Telescope,
    generator: Generator,
    rng: np.random.Generator,
    offsets: tuple[float, float] | None = None,
) -> None:
    """Write one MC file.

    With `offsets`, showers come from all azimuths, and from a ring of these radii in degrees.
    """
    with create_root(path) as file:
        trees = TreeWriter(file)
        for energy, zenith, seen in generator.draw(telescope, rng):
            true = {
                "fEnergy": energy.astype(np.float32),
                "fTelescopeTheta": np.radians(zenith).astype(np.float32),
            }
            source, places = np.full(len(energy), OFFSET + 0j), {}
            if offsets is not None:
                azimuth = 360 * rng.random(len(energy))
                source = in_ring(*offsets, len(energy), rng)
                seen &= rng.random(len(energy)) < telescope.acceptance(azimuth, abs(source))
                true["fTelescopePhi"] = np.radians((173 - azimuth) % 360).astype(np.float32)
                places = _source_branches(source)
            trees.extend("OriginalMC", {f"MMcEvtBasic_1.{k}": v for k, v in true.items()} | places)
            estimated = telescope.estimate(energy[seen], zenith[seen], rng)
            is_gamma = np.ones(seen.sum(), bool)
            shared = event_branches(estimated, zenith[seen], is_gamma, source[seen], rng)
            trees.extend("Events", shared | {f"MMcEvt_1.{k}": v[seen] for k, v in true.items()})
        header = {
            "MMcRunHeader_1.fImpactMax": generator.impact_max * 100,
            "MMcRunHeader_1.fNumSimulatedShowers": generator.showers,
            "MMcRunHeader_1.fShowerThetaMin": generator.zenith_range[0],
            "MMcRunHeader_1.fShowerThetaMax": generator.zenith_range[1],
            "MMcCorsikaRunHeader.fSlopeSpec": generator.slope,
            "MMcCorsikaRunHeader.fELowLim": generator.energy_range[0],
            "MMcCorsikaRunHeader.fEUppLim": generator.energy_range[1],
        }
        trees.extend("RunHeaders", {name: np.array([value]) for name, value in header.items()})


def write_run(
    path: Path,
    telescope: Telescope,
    dnde: Function,
    run: Run,
    number: int,
    rng: np.random.Generator,
    start: float | None = None,
    relative_flux: Callable[[Array], Array] | None = None,
) -> None:
    """Write one data file. Its live time is the run's seconds.

    It begins at the MJD `start`. `relative_flux` multiplies the spectrum, as a function of MJD.
    """
    start = 57_000 + 1000 * number if start is None else start
    peak = 1.0
    if relative_flux is not None:
        peak = np.max(relative_flux(start + np.arange(0, run.seconds + 1) / SECONDS_PER_DAY))
    signal = gammas(telescope, scaled(dnde, peak), run, rng)
    regions = _FIELD**2 / THETA2 / HADRONNESS  # the whole field, before the cuts
    noise = background(telescope, regions, run, rng)
    gamma_count = len(signal[0])  # they come first
    energy, zenith = np.hstack([signal, noise])
    # Each event falls at a random moment of its own zenith step.
    steps = np.array([middle for middle, _ in run.steps()])
    live = (np.searchsorted(steps, zenith) + rng.random(len(zenith))) * run.seconds / len(steps)
    order = live.argsort()
    if relative_flux is not None:
        # Gamma rays were drawn at the peak flux, and are thinned out to that of their moment.
        mjd = start + (live[order] + DEAD_TIME * np.arange(len(order))) / SECONDS_PER_DAY
        arrives = peak * rng.random(len(order)) < relative_flux(mjd)
        order = order[arrives | (order >= gamma_count)]
    clock = live[order] + DEAD_TIME * np.arange(len(order))
    source = np.full(len(order), OFFSET * np.exp(2.1j * number))
    columns = event_branches(energy[order], zenith[order], order < gamma_count, source, rng)
    columns |= clock_branches(clock, start)
    with create_root(path) as file:
        TreeWriter(file).extend("Events", columns)


def write_melibea(
    folder: Path,
    telescope: Telescope,
    dnde: Function,
    runs: Sequence[Run],
    generator: Generator,
    rng: np.random.Generator,
) -> str:
    """Write an MC file and a file for each run, and return the card's observation."""
    for number, run in enumerate(runs, 1):
        write_run(folder / f"run{number}.root", telescope, dnde, run, number, rng)
    write_mc(folder / "GA_mc.root", telescope, generator, rng)
    return CARD
