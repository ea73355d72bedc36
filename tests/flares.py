"""Runs that follow a source to large zenith angles while its flux changes."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

import magic_unfold as mu
from tests.toys import Toy

E0, INDEX = 400.0, -2.7


def power_law(crabs, energy):
    return crabs * 3e-10 * (energy / E0) ** INDEX


@dataclass
class Flare:
    """The flux at the largest zenith angle is `factor` times that at the smallest."""

    crabs: float  # the mean over the time
    runs: int
    minutes: float
    factor: float = 1.0
    nights: int = 1  # in each of which the runs pass through all zenith angles
    zeniths: tuple = (10.0, 55.0)
    shape: object = power_law
    options: dict = field(default_factory=dict)  # of each Toy

    def dnde(self, energy):
        return self.shape(self.crabs, energy)

    @cached_property
    def places(self):
        """From 0 at the smallest zenith angle to 1 at the largest."""
        return np.resize(np.linspace(0, 1, -(-self.runs // self.nights)), self.runs)

    @cached_property
    def levels(self):
        levels = self.factor**self.places
        return levels / levels.mean()

    @cached_property
    def toys(self):
        zeniths = np.interp(self.places, [0, 1], self.zeniths).round()
        dnde, hours = partial(self.shape, self.crabs), self.minutes / 60
        photons = Toy(dnde, **self.options).photons
        made = {zenith: Toy(dnde, hours, zenith=zenith, **self.options) for zenith in set(zeniths)}
        for toy in made.values():
            toy.photons = photons
        return [made[zenith] for zenith in zeniths]

    def parts(self, seed=None, **changes):
        """The runs. Without a seed they have no noise."""
        rng, runs = np.random.default_rng(seed), []
        for number, (toy, level) in enumerate(zip(self.toys, self.levels, strict=True)):
            background = toy.background * (1 + 1e-4 * number)  # equal runs would be refused
            counts = [level * toy.signal + background, background / toy.alpha]
            on, off = counts if seed is None else rng.poisson(counts)
            runs.append(toy.observation(on, off, name=f"run {number}", **changes))
        return runs

    def draw(self, seed=None):
        return mu.combine(self.parts(seed))
