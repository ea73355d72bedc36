"""Which simulated events a run's exposure came from."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.results.ownership import Owner

_SAME_ERRORS = 1e-3  # relative; covers float32, and tables printed with four digits
_NEGLIGIBLE_CELL = 1e-12  # of the largest; the variance of a smaller one may have underflowed


@dataclass(frozen=True)
class McSample(Owner):
    """The identity of an MC sample. It is fixed when a run is made, and then only handed on.

    Attributes
    ----------
    name : str
        Identifies the MC files and their selection, where a reader knows them.
    relative_errors : tuple of float
        Otherwise, the typical relative error of the exposure in each measured bin, as it was
        first given; 0 for a bin without exposure. These depend on the simulated events alone,
        and not on the time or any other factor.
    """

    name: str = ""
    relative_errors: tuple[float, ...] = ()

    @classmethod
    def of_exposure(cls, exposure: Array, variance: Array) -> "McSample":
        """Identify the MC behind an exposure [estimated, true] that came without a record.

        A measured bin's typical error is the geometric mean of √variance / exposure in its cells.
        """
        filled = (exposure > _NEGLIGIBLE_CELL * exposure.max()) & (variance > 0)
        logs = np.zeros(exposure.shape)
        logs[filled] = np.log(np.sqrt(variance[filled]) / exposure[filled])
        cells = filled.sum(axis=1)
        typical = np.exp(divide(logs.sum(axis=1), cells)) * (cells > 0)
        return cls(relative_errors=tuple(typical.tolist()))


def representatives(samples: Iterable[McSample]) -> dict[McSample, McSample]:
    """Map each sample to the first that is the same MC.

    Samples without a name are the same if their errors agree in every bin that both have.
    """
    first = {sample: sample for sample in samples}
    by_size = defaultdict(list)
    for sample in first:
        if not sample.name and any(sample.relative_errors):
            by_size[len(sample.relative_errors)].append(sample)
    for unnamed in by_size.values():
        errors = np.array([sample.relative_errors for sample in unnamed])
        logs = np.log(np.where(errors > 0, errors, np.nan))
        unmatched = np.ones(len(unnamed), bool)
        for index, own in enumerate(logs):
            if not unmatched[index]:
                continue
            probe = np.nanargmin(own)  # one bin rules out nearly all the others
            differs = abs(logs[:, probe] - own[probe]) > _SAME_ERRORS  # False for NaN
            near = np.flatnonzero(unmatched & ~differs)
            worst_difference = np.fmax.reduce(abs(logs[near] - own), axis=1)  # passes over NaN
            same = near[worst_difference <= _SAME_ERRORS]
            unmatched[same] = False
            first.update((unnamed[other], unnamed[index]) for other in same)
    return first
