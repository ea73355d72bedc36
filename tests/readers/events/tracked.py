"""Simulated wobble runs with a known source, and the flux that an observation makes of it."""

import numpy as np

from magic_unfold.models.integrals import photons
from magic_unfold.simulation.telescope import Telescope, crab
from magic_unfold.simulation.wobble import write_wobble_run

TELESCOPE = Telescope(azimuth_loss=0.5)


def bright(energy):
    return 10 * crab(energy)


def write_runs(folder, sky, runs, seed=0, telescope=TELESCOPE):
    rng = np.random.default_rng(seed)
    for number, run in enumerate(runs, 1):
        write_wobble_run(folder / f"run{number:02}.root", telescope, sky, run, rng)
    return folder / "run*.root"


def flux_ratio(observation, dnde=bright):
    """Return the excess over the one that the response predicts for the true spectrum."""
    signal = observation.exposure @ photons(dnde, observation.true_edges)
    return observation.excess.sum() / signal.sum()


def background(observation):
    return (observation.alpha * observation.off).sum()
