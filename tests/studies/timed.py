"""Simulated binned runs that know their times."""

from dataclasses import replace

import numpy as np

from magic_unfold.observation.observation import excess_of
from magic_unfold.simulation.telescope import crab
from magic_unfold.variability.bin_counts import bin_counts
from magic_unfold.variability.curve_runs import CurveBin
from tests.toys import Toy, integral

START, ABOVE, TOP = 58_000.0, 300.0, 30_000.0
EST_EDGES = np.geomspace(ABOVE, TOP, 11)
# Zenith angles and measured bins, the lowest of which lose their signal as the source sinks.
WIDE = np.linspace(5, 60, 12), np.geomspace(100, TOP, 13)
CRAB_FLUX = integral(crab, ABOVE, TOP) / 1e3


def at(run, start, stop, name=None):
    name = f"run {start:.4f}" if name is None else name
    return replace(run, gti=np.array([[start, stop]], float), name=name)


def power_law(index):
    """One with the Crab Nebula's flux from ABOVE to TOP."""
    scale = integral(crab, ABOVE, TOP) / integral(lambda energy: energy**index, ABOVE, TOP)
    return lambda energy: scale * energy**index


def crab_counts(runs):
    """The weighted sums of a light curve by run, without the time that its fluxes take."""
    return bin_counts([CurveBin(run, crab) for run in runs])


class Runs:
    """Runs of the given seconds, one after another, with the zenith angle rising to 50 degrees."""

    def __init__(self, seconds, alpha=1 / 3, zeniths=(10, 25, 40, 50), edges=EST_EDGES, dnde=crab):
        self.seconds = np.asarray(seconds, float)
        toys = [Toy(dnde, hours=1, zenith=z, alpha=alpha, est_edges=edges) for z in zeniths]
        hours = [(toy, toy.draw(0)) for toy in toys]
        edges = START + np.append(0, self.seconds.cumsum()) / 86400
        self.templates, self.signal, self.background, self.alpha = [], [], [], alpha
        for number, time in enumerate(self.seconds):
            toy, run = hours[number * len(hours) // len(self.seconds)]
            run = replace(run, exposure=run.exposure * time / 3600, effective_time=time)
            self.templates.append(at(run, *edges[number : number + 2]))
            self.signal.append(toy.signal * time / 3600)
            self.background.append(toy.background * time / 3600)

    def draw(self, rng, flux=1.0, mismatch=1.0):
        """`flux` is in Crab, for all runs or for each. `mismatch` scales the ON background."""
        signal, background = np.array(self.signal) * np.c_[flux], np.array(self.background)
        means = [signal + background * mismatch, background / self.alpha]
        runs = []
        for run, on, off in zip(self.templates, *rng.poisson(means).astype(float), strict=True):
            excess, covariance = excess_of(on, off, run.alpha)
            runs.append(replace(run, on=on, off=off, excess=excess, covariance=covariance))
        return runs
