"""One table of what each run counted, and of the signal that a spectrum would give it.

Every comparison of runs or of time bins starts from this table. It holds the response as it is.
What a fit expects, with its nuisance parameters and levels, is `Dataset.expected_excess`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, membership
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import alike_runs


@dataclass(frozen=True, eq=False)
class FoldedRuns:
    """Events in the usable measured bins. Each array but `edges` is [run, measured bin].

    All are sums over events, so rows can be added: a row is then a group of runs, or a time bin.

    Attributes
    ----------
    edges : ndarray
        Of the measured bins, GeV. A run's own bin goes whole into the one that holds its centre.
    excess, variance : ndarray
        ON − α OFF and ON + α² OFF, or the excess and the variance that were given.
    off : ndarray
        The OFF counts. Where only an excess was given, its variance stands in.
    background : ndarray
        α OFF, or zero where only an excess was given.
    signal : ndarray
        The exposure times the photons of the assumed spectrum.
    poisson_signal : ndarray
        The part of the signal that has Poisson's variance: none, where only an excess was given.
    noise : ndarray
        The variance of the excess beyond `poisson_signal`: α (ON + OFF − signal), or the variance
        that was given. Unlike α (1 + α) OFF, it does not rise when the excess fluctuates down.
    mc_variance : ndarray
        Of the signal.
    """

    edges: Array
    excess: Array
    variance: Array
    off: Array
    background: Array
    signal: Array
    poisson_signal: Array
    noise: Array
    mc_variance: Array

    @classmethod
    def of(
        cls, runs: Sequence[Observation], photons: Sequence[Array], edges: Array
    ) -> "FoldedRuns":
        """Fold each run's `photons`, per m² and s in its own true bins. `edges` are GeV."""
        table = np.zeros((_COLUMNS, len(runs), len(edges) - 1))
        for numbers in alike_runs(runs):
            alike = [runs[number] for number in numbers]
            columns = _columns(alike, [photons[number] for number in numbers])
            into_edges = membership(alike[0].est_edges, edges) * alike[0].usable
            table[:, numbers] = columns @ into_edges.T
        return cls(edges, *table)

    def summed(self, groups: Array) -> "FoldedRuns":
        """Add up the rows that have the same number in `groups`, which counts from zero."""
        edges, *columns = vars(self).values()
        table = np.zeros((groups.max() + 1, _COLUMNS, len(edges) - 1))
        np.add.at(table, groups, np.stack(columns, axis=1))
        return FoldedRuns(edges, *table.swapaxes(0, 1))


_COLUMNS = len(FoldedRuns.__dataclass_fields__) - 1


def _columns(runs: Sequence[Observation], photons: Sequence[Array]) -> Array:
    """Return the fields of `FoldedRuns` for runs of one binning, as [field, run, own bin]."""
    excess = np.array([run.excess for run in runs])
    variance = np.array([run.covariance.diagonal() for run in runs])
    signal, mc_variance, zeros = np.zeros((3, *excess.shape))
    for row, (run, own) in enumerate(zip(runs, photons, strict=True)):
        signal[row] = run.exposure @ own
        if run.exposure_variance is not None:
            mc_variance[row] = run.exposure_variance @ own**2
    if runs[0].on is None:
        off, background, poisson_signal, noise = variance, zeros, zeros, variance
    else:
        on, off, alpha = np.array([(run.on, run.off, run.alpha) for run in runs]).swapaxes(0, 1)
        background, poisson_signal, noise = alpha * off, signal, alpha * (on + off - signal)
    return np.array([excess, variance, off, background, signal, poisson_signal, noise, mc_variance])


def photons_of(runs: Sequence[Observation], in_bins: Callable[[Array], Array]) -> list[Array]:
    """Return each run's photons. `in_bins` takes true edges in GeV, and is called once a grid."""
    keys = [run.true_edges.tobytes() for run in runs]
    grids = {key: run.true_edges for key, run in zip(keys, runs, strict=True)}
    photons = {key: in_bins(edges) for key, edges in grids.items()}
    return [photons[key] for key in keys]
