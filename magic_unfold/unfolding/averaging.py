"""Averaging the response over wide true bins with a spectrum (the paper's eq44x and eq60)."""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide


@dataclass(frozen=True, eq=False)
class AveragedResponse:
    """The response in the bins of an unfolding.

    Attributes
    ----------
    est_edges, true_edges : ndarray
        GeV. The true bins include those that are modelled but not reported.
    used : ndarray of bool
        The measured bins that are rows of `migration`.
    migration : ndarray
        M as [measured, true]. Its columns add up to A_addcut.
    exposure : ndarray
        Area × time in each true bin before the cut in estimated energy, m² s.
    iterations : int
        How often the averages were repeated with the fitted spectrum.
    """

    est_edges: Array
    true_edges: Array
    used: Array
    migration: Array
    exposure: Array
    iterations: int

    @property
    def full_migration(self) -> Array:
        """M with a row for every measured bin: zero in those that are not used."""
        values = np.zeros((len(self.used), len(self.exposure)))
        values[self.used] = self.migration
        return values


def average(selected: Array, total: Array, into: Array, photons: Array) -> tuple[Array, Array]:
    """Return M and the exposure of each wide true bin, averaged with a spectrum.

    With the share w_f = p_f / Σ p of fine bin f in the photons of its wide bin j,

        exposure_j = Σ_f w_f total_f        M_ij = Σ_f w_f selected_if / exposure_j.

    `selected` is the exposure [measured, fine] in m² s, and `total` its sum over all measured bins
    before any cut in estimated energy. So the columns of M add up to A_addcut. `into` says which
    fine bins make a wide one, and `photons` is p.
    """
    weights = into * photons
    weights = divide(weights, weights.sum(axis=1, keepdims=True))
    exposure = weights @ np.maximum(total, selected.sum(axis=0))
    return divide(selected @ weights.T, exposure), exposure
