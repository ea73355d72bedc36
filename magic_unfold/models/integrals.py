"""Integrating dN/dE over energy bins."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from magic_unfold.core.arrays import Array, centres, subdivide
from magic_unfold.core.units import PHOTONS_PER_FLUX_GEV

Function = Callable[[Array], Array]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Return energies in GeV and weights, both [bin, node], for narrow bins.

    The weighted sum of dN/dE over a bin's nodes is its photons per m² per s.
    """
    logs = np.log(edges)
    half = (logs[1:] - logs[:-1])[:, None] / 2
    energies = np.exp(logs[:-1, None] + half * (1 + _NODES))
    return energies, energies * half * (_WEIGHTS * PHOTONS_PER_FLUX_GEV)


def photons(dnde: Function, edges: Array) -> Array:
    """Return the photons per m² per s in bins of any width."""
    energies, weights, into = _rule(np.asarray(edges, float).tobytes())
    values = np.reshape(dnde(energies.flatten()), energies.shape)
    return np.bincount(into, (values * weights).sum(axis=1), len(edges) - 1)


@lru_cache(maxsize=16)  # a light curve asks for the same few grids in every bin
def _rule(edges: bytes) -> tuple[Array, Array, Array]:
    """Return the `quadrature` of narrow parts of some bins, and the bin of each part."""
    fine = subdivide(whole := np.frombuffer(edges), 0.02)
    return *quadrature(fine), whole[1:-1].searchsorted(centres(fine))


def flux_per_photon(edges: Array) -> Array:
    """Return what turns each bin's photons per m² per s into its mean dN/dE."""
    return 1 / ((edges[1:] - edges[:-1]) * PHOTONS_PER_FLUX_GEV)


def mean_flux(dnde: Function, edges: Array) -> Array:
    """Return the mean dN/dE in each bin (the paper's eq42a)."""
    return photons(dnde, edges) * flux_per_photon(edges)
