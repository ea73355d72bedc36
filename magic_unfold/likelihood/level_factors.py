"""The levels of classes of runs, as parameters of the likelihood."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.observation.nuisance import Nuisance, level_of
from magic_unfold.observation.observation import Observation


class LevelFactors:
    """Factors on the signal of each class, whose mean over the time is 1 in each `families`.

    Class k has the factor exp(z_k) / Σ w_j exp(z_j), where w are the shares of the time. Only
    ratios matter, so the largest class of each family has no parameter z. The spectrum is then the
    mean one, whatever the levels are. `widths` has the priors of the z by name.
    """

    def __init__(
        self, runs: Sequence[Observation], family: Callable[[Observation], Hashable]
    ) -> None:
        times: dict[Hashable, dict[Nuisance, float]] = defaultdict(lambda: defaultdict(float))
        for run in runs:
            if run.nuisance and (own := level_of(run.nuisance)):
                times[family(run)][own] += run.effective_time or 0.0
        classes = [None, *(own for each in times.values() for own in each)]
        self._numbers = {own: number for number, own in enumerate(classes)}
        self._shares, free = np.eye(len(classes)), []
        for each in times.values():
            numbers, seconds = [self._numbers[own] for own in each], np.array([*each.values()])
            self._shares[np.ix_(numbers, numbers)] = seconds / seconds.sum()
            free += [own for index, own in enumerate(each) if index != seconds.argmax()]
        self.widths = {own.name: own.width for own in free}
        self._free = np.eye(len(classes))[[self._numbers[own] for own in free]]

    def number(self, own: Iterable[Nuisance]) -> int:
        """Return the class of a run with these parameters of its own; zero if it has no level."""
        return self._numbers.get(level_of(own), 0) if self.widths else 0

    def places(self, point: Point) -> list[int]:
        """Return the indices of the parameters."""
        return [point.place(name) for name in self.widths]

    def at(self, point: Point) -> Array:
        """Return the factor of each class."""
        sizes = np.exp(point.values[..., self.places(point)] @ self._free)
        return sizes / (sizes @ self._shares.T)

    def log_slopes(self, point: Point) -> Array:
        """Return the derivatives of their logarithms, [class, parameter]."""
        return self._free.T - (self._shares * self.at(point)[..., None, :]) @ self._free.T
