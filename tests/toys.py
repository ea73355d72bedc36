"""Observations drawn from the simulated telescope's formulas, with their exact truth."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.integrate import quad

import magic_unfold as mu
from magic_unfold.simulation.telescope import Telescope, crab

PROJECT = Path(__file__).resolve().parent.parent
REFERENCE = Path(
    os.environ.get("MAGIC_UNFOLD_REFERENCE_DATA", PROJECT.parent / "shared" / "data")
).resolve()
EDGES = np.geomspace(100, 10_000, 11)
CRAB = {"f0": 3.23e-11, "a": -2.47, "b": -0.24}


def integral(function, low, high):
    """Integrate over GeV, independently of the package's quadrature."""
    in_log = lambda x: float(function(np.exp(x))) * np.exp(x)  # noqa: E731
    return quad(in_log, np.log(low), np.log(high), epsabs=0, epsrel=1e-7, full_output=1)[0]


def bin_means(dnde, edges):
    return np.array([integral(dnde, *edges[k : k + 2]) for k in range(len(edges) - 1)]) / np.diff(
        edges
    )


@dataclass
class Toy:
    dnde: object = crab
    hours: float = 5.0
    telescope: Telescope = field(default_factory=Telescope)
    zenith: float = 20.0
    alpha: float = 1 / 3
    est_edges: np.ndarray = field(default_factory=lambda: np.geomspace(50, 50_000, 25))
    true_edges: np.ndarray = field(default_factory=lambda: np.geomspace(10, 100_000, 81))

    @cached_property
    def exposure(self):
        return (
            self.telescope.response(self.est_edges, self.true_edges, self.zenith)
            * self.hours
            * 3600
        )

    @cached_property
    def photons(self):
        """Per m² per s: dN/dE is per TeV and per cm²."""
        return bin_means(self.dnde, self.true_edges) * np.diff(self.true_edges) * 1e-3 * 1e4

    @cached_property
    def signal(self):
        return self.exposure @ self.photons

    @cached_property
    def background(self):
        return self.telescope.background_rate(self.est_edges, self.zenith) * self.hours * 3600

    def observation(self, on, off, **changes):
        arguments = {
            "alpha": self.alpha,
            "exposure": self.exposure,
            "est_edges": self.est_edges,
            "true_edges": self.true_edges,
            "effective_time": self.hours * 3600,
        }
        return mu.Observation.from_counts(on, off, **arguments | changes)

    def expected(self, **changes):
        """The observation without noise."""
        return self.observation(
            self.signal + self.background, self.background / self.alpha, **changes
        )

    def draw(self, seed, **changes):
        rng = np.random.default_rng(seed)
        on, off = rng.poisson([self.signal + self.background, self.background / self.alpha])
        return self.observation(on, off, **changes)

    def finite_mc(self, seed, events):
        """The response from an MC with so many events in a true bin of the largest area."""
        weight = self.exposure.sum(axis=0).max() / events
        drawn = weight * np.random.default_rng(seed).poisson(self.exposure / weight)
        return {"exposure": drawn, "exposure_variance": weight * drawn}

    def significance(self, edges):
        """Roughly what each true bin's signal is worth against the background at its energy."""
        cumulative = np.append(0, (self.exposure.sum(axis=0) * self.photons).cumsum())
        signal = np.diff(np.interp(np.log(edges), np.log(self.true_edges), cumulative))
        noise = np.diff(
            np.interp(np.log(edges), np.log(self.est_edges), np.append(0, self.background.cumsum()))
        )
        return signal / np.sqrt(signal + noise * (1 + self.alpha))
