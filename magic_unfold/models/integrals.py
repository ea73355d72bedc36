"""Integrating dN/dE over energy bins.

Every integral is a weighted sum over three nodes in each narrow bin. That is enough for our own
spectra, which are smooth. A user's function may hold a line or a step that falls between the
nodes. Its values there are replaced by `node_values`, with which the same sums come out right.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, centres, subdivide
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.units import PHOTONS_PER_FLUX_GEV

Function = Callable[[Array], Array]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_WIDEST_PART = 0.02  # decades; a wider bin is integrated in parts

TOLERANCE = 1e-3  # of a narrow bin's integral, or of its neighbour's if that is larger
SCAN_STEP = 5e-4  # in ln E. Only a box that is narrower can hide; a line shows by its wings.
# Far below the tolerance, since a fit takes derivatives as differences of two integrals.
_AIM = 1e-9
_NEGLIGIBLE = 1e-30  # of the largest bin's integral: the far wings of a line
_SPLIT = 8  # slices that are made of one, in each round
_MOST_ROUNDS = 10  # after which a slice is nearly as narrow as floating point allows
_MOST_SLICES = 100_000
_AT_ONCE = 8000  # energies in one call, since a physical model may need a table for each
_INSIDE = 1 - 1e-10  # of a bin is scanned, so that a step at its edge belongs to neither side
# A slice has five equidistant points. Boole's rule gives its integral, and the difference between
# Simpson's rules with three and five points its error. Any step between the points shows in that.
_POINTS = np.linspace(0, 1, 5)
_BOOLE, _ERROR = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, -4, 6, -4, 1]) / 12
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))  # [power of u, node]
NOT_INTEGRABLE = (
    f"cannot be integrated to {TOLERANCE:.1%}. It may have a pole, or be noisy, or not be finite "
    "at some true energies. Give a smoother function."
)


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Return energies in GeV and weights, both [bin, node], for narrow bins.

    The weighted sum of dN/dE over a bin's nodes is its photons per m² per s. It is the
    Gauss-Legendre rule with three nodes for ∫ E dN/dE d ln E.
    """
    logs = np.log(edges)
    half = (logs[1:] - logs[:-1])[:, None] / 2
    energies = np.exp(logs[:-1, None] + half * (1 + _NODES))
    return energies, energies * half * (_WEIGHTS * PHOTONS_PER_FLUX_GEV)


class _Slices(NamedTuple):
    """Slices of narrow bins. Across a bin, u runs from −1 to 1, in proportion to ln E."""

    bin: Array
    start: Array  # in u
    width: Array

    @classmethod
    def of_bins(cls, count: int) -> "_Slices":
        return cls(np.arange(count), np.full(count, -_INSIDE), np.full(count, 2 * _INSIDE))

    def split(self, into: Array) -> "_Slices":
        """Cut each slice `into` a number of equal ones. Zero drops it."""
        parent = np.arange(len(into)).repeat(into)
        place = np.arange(len(parent)) - (into.cumsum() - into)[parent]
        width = self.width[parent] / into[parent]
        return _Slices(self.bin[parent], self.start[parent] + place * width, width)


def _allowed_errors(integrals: Array, share: float) -> Array:
    """Return a share of each bin's integral, or of its neighbour's if that is larger.

    The energy resolution mixes neighbours, so the steep tail of a cut-off needs no more.
    """
    sizes = np.pad(np.where(np.isfinite(integrals), abs(integrals), 0), 1)
    nearby = np.maximum.reduce([sizes[:-2], sizes[1:-1], sizes[2:]])
    return share * nearby + _NEGLIGIBLE * sizes.max() + 1e-300


def _in_calls(dnde: Function, energies: Array) -> Array:
    flat = energies.flatten()
    calls = [dnde(flat[first : first + _AT_ONCE]) for first in range(0, len(flat), _AT_ONCE)]
    return np.concatenate(calls).reshape(energies.shape)


@np.errstate(all="ignore")
def _scan(dnde: Function, nodes: Array) -> tuple[Array, Array]:
    """Return ∫ uᵏ E dN/dE du as [bin, k], for k = 0, 1, 2 and the bins of `nodes`, [bin, 3].

    The function is sampled every `SCAN_STEP`, and a slice whose error is above the `_AIM` is split,
    round after round. A bin that ends above the `TOLERANCE` is NaN. Also return the energies at
    which slices were split, GeV. scipy's adaptive rules take one bin at a time, and start from
    so few points that they miss a line.
    """
    count, middle = len(nodes), nodes[:, 1]
    half = np.log(nodes[:, 2] / middle) / _NODES[2]
    slices = _Slices.of_bins(count).split(np.ceil(2 * half / (4 * SCAN_STEP)).astype(int))
    moments, errors, split_at = np.zeros((3, count)), np.zeros(count), []
    for rounds_left in reversed(range(_MOST_ROUNDS + 1)):
        u = slices.start + slices.width * _POINTS[:, None]  # [point, slice]
        energies = middle[slices.bin] * np.exp(half[slices.bin] * u)
        terms = _in_calls(dnde, energies) * energies * slices.width
        own = np.array([_BOOLE @ each for each in (terms, terms * u, terms * u * u)])
        error = abs(_ERROR @ terms)
        so_far = moments[0] + np.bincount(slices.bin, own[0], count)
        is_coarse = error > _allowed_errors(so_far, _AIM)[slices.bin]
        if not rounds_left or is_coarse.sum() * _SPLIT > _MOST_SLICES:
            is_coarse[:] = False
        moments += [np.bincount(slices.bin, each * ~is_coarse, count) for each in own]
        errors += np.bincount(slices.bin, error * ~is_coarse, count)
        split_at.append(energies[:, is_coarse].ravel())
        if not is_coarse.any():
            break
        slices = slices.split(is_coarse * _SPLIT)
    is_sound = errors <= _allowed_errors(moments[0], TOLERANCE)
    return np.where(is_sound, moments, np.nan).T, np.concatenate(split_at)


def node_values(dnde: Function, energies: Array) -> Array:
    """Return what must stand for any dN/dE at the `energies` of a `quadrature`; NaN on failure.

    At the node j it is ∫ L_j E dN/dE du / (w_j E_j), where w_j is the node's weight, and L_j the
    parabola that is 1 at this node and 0 at the others. The weighted sum is then the integral,
    also after multiplying by a smooth factor such as the absorption. For a smooth function these
    are its plain values. The three nodes of each bin follow one another along the last axis.
    """
    nodes = energies.reshape(-1, 3)
    return (_scan(dnde, nodes)[0] @ _LAGRANGE / (_WEIGHTS * nodes)).reshape(energies.shape)


@np.errstate(all="ignore")
def is_smooth(dnde: Function, energies: Array) -> bool:
    """Tell whether plain values at the `energies` of a `quadrature` are within the `TOLERANCE`."""
    nodes = energies.reshape(-1, 3)
    plain, true = (_in_calls(dnde, nodes) * nodes) @ _WEIGHTS, _scan(dnde, nodes)[0][:, 0]
    is_close = abs(plain - true) <= _allowed_errors(true, TOLERANCE)
    return bool(is_close[np.isfinite(plain)].all())


def feature_energies(dnde: Function, low: float, high: float) -> Array:
    """Return energies in GeV that trace the lines and steps of a function between two others."""
    return _scan(dnde, _rule(np.array([low, high]).tobytes())[0])[1]


class Scanned:
    """A dN/dE that may hold lines or steps. `what` names it in an error."""

    def __init__(self, dnde: Function, what: str) -> None:
        self._dnde, self._what = dnde, what
        self._known: dict[bytes, Array] = {}  # a light curve asks for the same in every bin

    def __call__(self, energy: Array) -> Array:
        """Return dN/dE."""
        return self._dnde(energy)

    def at_nodes(self, energies: Array) -> Array:
        """Return its `node_values`."""
        if (key := energies.tobytes()) not in self._known:
            values = node_values(self._dnde, energies)
            if not np.isfinite(values).all():
                raise AnalysisError(f"the {self._what} {NOT_INTEGRABLE}")
            self._known[key] = values
        return self._known[key].reshape(energies.shape)


@dataclass(frozen=True, eq=False)
class Product:
    """Any dN/dE times a smooth `factor`. A plain function around it would hide a `Scanned` one."""

    dnde: Function
    factor: Function

    def __call__(self, energy: Array) -> Array:
        """Return the product."""
        return self.dnde(energy) * self.factor(energy)


def scaled(dnde: Function, factor: Array | float) -> Product:
    """Return any dN/dE times a number."""
    return Product(dnde, lambda energy: np.full(energy.shape, factor))


def at_nodes(dnde: Function, energies: Array) -> Array:
    """Return the values that the weights of a `quadrature` take, at its `energies` in GeV."""
    if isinstance(dnde, Scanned):
        return dnde.at_nodes(energies)
    if isinstance(dnde, Product):
        return at_nodes(dnde.dnde, energies) * at_nodes(dnde.factor, energies)
    return np.reshape(dnde(energies.flatten()), energies.shape)


def photons(dnde: Function, edges: Array) -> Array:
    """Return ∫ dN/dE dE over bins of any width, in photons per m² per s. `edges` are GeV."""
    energies, weights, into = _rule(np.asarray(edges, float).tobytes())
    values = at_nodes(dnde, energies)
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
