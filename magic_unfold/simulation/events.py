"""Drawing showers, gamma rays and background events."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, centres
from magic_unfold.core.caps import require_at_most
from magic_unfold.models.integrals import Function, photons
from magic_unfold.simulation.telescope import Telescope

_FINE_EDGES = np.geomspace(10, 2e5, 861)  # GeV; events are spread evenly inside these bins
_ZENITH_STEP = 0.25  # degrees
_BATCH = 1_000_000
_MOST_EVENTS = 200_000_000


@dataclass(frozen=True)
class Run:
    """Effective seconds, spread evenly over a range of zenith angles in degrees."""

    zenith_range: tuple[float, float]
    seconds: float

    def steps(self) -> Iterator[tuple[float, float]]:
        """Yield narrow zenith steps: the middle, and the seconds."""
        low, high = self.zenith_range
        count = math.ceil((high - low) / _ZENITH_STEP)
        for index in range(count):
            yield low + (index + 0.5) * (high - low) / count, self.seconds / count


@dataclass(frozen=True)
class Generator:
    """An MC production: a power law in GeV, even in the cosine of zenith, over a disc in m."""

    showers: int
    slope: float = -1.6
    energy_range: tuple[float, float] = (10.0, 2e5)
    zenith_range: tuple[float, float] = (5.0, 50.0)
    impact_max: float = 300.0

    def draw(
        self, telescope: Telescope, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield batches of showers: true energy, zenith, and whether each is detected.

        For dN/dE ∝ E^slope, E^(slope + 1) is uniform. A shower is detected with the probability
        area / (π impact_max²).
        """
        power = (self.slope + 1) or 1e-6  # for a slope of −1, ln E is uniform
        low, high = np.array(self.energy_range) ** power
        highest, lowest = np.cos(np.radians(self.zenith_range))
        for done in range(0, self.showers, _BATCH):
            count = min(_BATCH, self.showers - done)
            energy = (low + (high - low) * rng.random(count)) ** (1 / power)
            zenith = np.degrees(np.arccos(rng.uniform(lowest, highest, count)))
            efficiency = telescope.area(energy, zenith) / (math.pi * self.impact_max**2)
            yield energy, zenith, rng.random(count) < efficiency


def _energies(expected: Array, rng: np.random.Generator) -> Array:
    """Draw a Poisson number of events in each fine bin, spread evenly in ln E. Return GeV."""
    require_at_most(expected.sum() * 100, _MOST_EVENTS, "events", "Simulate less time or flux.")
    low = np.repeat(_FINE_EDGES[:-1], rng.poisson(expected))
    return low * (_FINE_EDGES[1] / _FINE_EDGES[0]) ** rng.random(len(low))


def _joined(energies: list[Array], run: Run) -> tuple[Array, Array]:
    """Join the energies of a run's zenith steps, and give each event its step's zenith."""
    zenith = np.repeat([z for z, _ in run.steps()], [len(each) for each in energies])
    return np.concatenate(energies), zenith


def gammas(
    telescope: Telescope, dnde: Function, run: Run, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the estimated energy and zenith of the gamma rays detected in a run."""
    arriving, middles = photons(dnde, _FINE_EDGES), centres(_FINE_EDGES)
    drawn = [_energies(arriving * telescope.area(middles, z) * t, rng) for z, t in run.steps()]
    energy, zenith = _joined(drawn, run)
    return telescope.estimate(energy, zenith, rng), zenith


def background(
    telescope: Telescope, regions: float, run: Run, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the estimated energy and zenith of the background in some regions."""
    rates = ((telescope.background_rate(_FINE_EDGES, z), t) for z, t in run.steps())
    return _joined([_energies(rate * t * regions, rng) for rate, t in rates], run)
