"""The levels of tiers of runs, as parameters of the likelihood."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.observation.nuisance import Nuisance, Tier, level_of
from magic_unfold.observation.observation import Observation


class LevelFactors:
    """Factors on the signal of each tier, whose mean over the time is 1 in each family.

    Tier k has the factor exp(z_k) / Σ w_j exp(z_j), where w are the shares of the time. Only
    ratios matter, so the largest tier of each family has no parameter z. The spectrum is then the
    mean one, whatever the levels are. `widths` has the priors of the z by name.

    A tier with no usable bin left keeps the level that was measured. If it was too faint for that,
    it keeps its parameter, since its time may hold any flux.
    """

    def __init__(self, runs: Sequence[Observation]) -> None:
        families: dict[int, dict[Tier, float]] = defaultdict(lambda: defaultdict(float))
        for run in runs:
            tier = level_of(run.nuisance)
            if tier and (tier.is_faint or run.usable.any()):
                families[tier.family][tier] += run.effective_time or 0.0
        tiers = [None, *(tier for family in families.values() for tier in family)]
        self._numbers = {tier: number for number, tier in enumerate(tiers)}
        self._shares, free = np.eye(len(tiers)), []
        for family in families.values():
            numbers = [self._numbers[tier] for tier in family]
            seconds = np.array([*family.values()])
            self._shares[np.ix_(numbers, numbers)] = seconds / seconds.sum()
            free += [tier for index, tier in enumerate(family) if index != seconds.argmax()]
        self.widths = {tier.name: tier.width for tier in free}
        self._free = np.eye(len(tiers))[[self._numbers[tier] for tier in free]]

    def number(self, own: Iterable[Nuisance]) -> int:
        """Return the tier of a run with these parameters of its own; zero if it has no level."""
        return self._numbers.get(level_of(own), 0) if self.widths else 0

    def places(self, point: Point) -> list[int]:
        """Return the indices of the parameters."""
        return [point.place(name) for name in self.widths]

    def at(self, point: Point) -> Array:
        """Return the factor of each tier."""
        sizes = np.exp(point.values[..., self.places(point)] @ self._free)
        return sizes / (sizes @ self._shares.T)

    def of_runs(self, runs: Sequence[Observation], point: Point) -> Array:
        """Return the factor of each run."""
        return self.at(point)[[self.number(run.nuisance) for run in runs]]

    def log_slopes(self, point: Point) -> Array:
        """Return ∂ ln f_k / ∂ z_j = δ_kj − w_j f_j for the factors f, as [tier, parameter]."""
        return self._free.T - (self._shares * self.at(point)[..., None, :]) @ self._free.T
