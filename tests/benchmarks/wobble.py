"""Pulls and limits over simulated wobble observations, each written as melibea files and read back.

    python -m tests.benchmarks.wobble [--toys N]

Every observation has its own MC, so all errors include the MC's. A pull is the flux above 150 GeV
less the truth, over its error.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import magic_unfold as mu
from magic_unfold.core.parallel.workers import open_workers
from magic_unfold.simulation.events import Generator
from magic_unfold.simulation.melibea_trees import write_mc
from magic_unfold.simulation.telescope import Telescope, crab
from magic_unfold.simulation.wobble import PULSE, Scene, schedule
from tests.readers.events.files import write_card
from tests.readers.events.tracked import write_runs

TELESCOPE, RANGE = Telescope(background=0.5), (150, 10_000)
KEYS = {
    "format": "melibea",
    "mc": "mc.root",
    "data": "run*.root",
    "theta2": 0.02,
    "est_edges": {"min": 100, "max": 10_000, "bins": 10},
    "zenith_edges": [32, 35, 38],
    "azimuth_bins": 12,
}
PARTNER, BETWEEN = {"off_from": "wobble-partner"}, {"phase": PULSE, "off_phase": [0.2, 0.8]}
NEBULA, FAINT = 10, 0.01  # in units of the Crab Nebula; and the faint pulsar's share of that
ENERGY = np.geomspace(*RANGE, 2000)
CRAB = np.trapezoid(crab(ENERGY), ENERGY / 1000)


def pull(flux, truth):
    error = np.where(flux.flux > truth, flux.flux - flux.flux_low, flux.flux_high - flux.flux)
    return (flux.flux - truth) / np.hypot(error, flux.mc_error)


def toy(seed):
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UnfoldWarning)
        folder, rng = Path(name), np.random.default_rng([seed, 1])
        generator = Generator(150_000, -1.8, (40, 5e4), (32, 38), 200)
        write_mc(folder / "mc.root", TELESCOPE, generator, rng, (0.4, 0.4))
        write_mc(folder / "diffuse.root", TELESCOPE, generator, rng, (0, 0.7))

        def flux(**keys):
            observation = mu.read(write_card(folder, **KEYS | keys), workers=1)
            return mu.integral_flux(observation, RANGE, spectrum=crab)

        write_runs(folder, Scene(lambda e: 3 * crab(e)), schedule(900), [seed, 2], TELESCOPE)
        card = write_card(folder, **KEYS | PARTNER)
        curve = mu.light_curve(card, "run", RANGE, crab, workers=1)
        fit = mu.forward(mu.read(card, workers=1), "log-parabola")
        found = {
            "share taken to vary": np.ptp(fit.levels) > 0,
            "four pointings": pull(flux(**PARTNER), 3 * CRAB),
            "two pointings, 5 to 1": pull(flux(**PARTNER, data="run0[12].root"), 3 * CRAB),
            "diffuse MC": pull(flux(**PARTNER, mc="diffuse.root"), 3 * CRAB),
            "light curve by run": pull(curve, 3 * CRAB),
            "share with constancy rejected at 10%": curve.probability < 0.1,
            "same run and one azimuth bin": pull(flux(azimuth_bins=1), 3 * CRAB),
        }
        run, bright = schedule(450, {35: 1})[0:1], lambda e: NEBULA * crab(e)
        write_runs(folder, Scene(bright), run, [seed, 3], TELESCOPE)
        found["pulsar, other phases"] = pull(
            flux(**BETWEEN, data="run01.root"), 0.3 * NEBULA * CRAB
        )
        found["pulsar, sky"] = pull(flux(phase=PULSE, data="run01.root"), 0.37 * NEBULA * CRAB)
        write_runs(folder, Scene(bright, FAINT), run, [seed, 4], TELESCOPE)
        limit = flux(**BETWEEN, data="run01.root").upper_limit
        return found | {"share of limits above a faint pulsar": limit > FAINT * NEBULA * CRAB}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=200)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    with open_workers(arguments.workers) as pool:
        toys = list(pool.map(toy, range(arguments.toys), "toys"))
    for name in toys[0]:
        values = np.ravel([each[name] for each in toys])
        width = "" if values.dtype == bool else f"  width {values.std(ddof=1):.2f}"
        print(f"{name:40} mean {values.mean():+.2f}{width}")


if __name__ == "__main__":
    main()
