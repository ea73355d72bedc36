"""Integrating dN/dE over energy bins."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from magic_unfold.core.arrays import Array, centres, subdivide
from magic_unfold.core.units import PHOTONS_PER_FLUX_GEV

Function = Callable[[Array], Array]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_WIDEST_PART = 0.02  # decades; a wider bin is integrated in parts


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Return energies in GeV and weights, both [bin, node], for narrow bins.

    The weighted sum of dN/dE over a bin's nodes is its photons per m² per s. It is the
    Gauss-Legendre rule with three nodes for ∫ E dN/dE d ln E.
    """
    logs = np.log(edges)
    half = (logs[1:] - logs[:-1])[:, None] / 2
    energies = np.exp(logs[:-1, None] + half * (1 + _NODES))
    return energies, energies * half * (_WEIGHTS * PHOTONS_PER_FLUX_GEV)


def photons(dnde: Function, edges: Array) -> Array:
    """Return ∫ dN/dE dE over bins of any width, in photons per m² per s. `edges` are GeV."""
    energies, weights, into = _rule(np.asarray(edges, float).tobytes())
    values = np.reshape(dnde(energies.flatten()), energies.shape)
    return np.bincount(into, (values * weights).sum(axis=1), len(edges) - 1)


@lru_cache(maxsize=16)  # a light curve asks for the same few grids in every bin
def _rule(edges: bytes) -> tuple[Array, Array, Array]:
    """Return the `quadrature` of narrow parts of some bins, and the bin of each part."""
    whole = np.frombuffer(edges)
    fine = subdivide(whole, _WIDEST_PART)
    into = whole[1:-1].searchsorted(centres(fine))
    return *quadrature(fine), into


def flux_per_photon(edges: Array) -> Array:
    """Return 1/ΔE, in the units that turn photons per m² per s into TeV⁻¹ cm⁻² s⁻¹."""
    return 1 / ((edges[1:] - edges[:-1]) * PHOTONS_PER_FLUX_GEV)


def mean_flux(dnde: Function, edges: Array) -> Array:
    """Return the mean ∫ dN/dE dE / ΔE in each bin (the paper's eq42a), in TeV⁻¹ cm⁻² s⁻¹."""
    return photons(dnde, edges) * flux_per_photon(edges)
