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

from magic_unfold.core.arrays import Array, centres, divide, subdivide
from magic_unfold.core.errors import AnalysisError, announce
from magic_unfold.core.units import PHOTONS_PER_FLUX_GEV

Function = Callable[[Array], Array]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_WIDEST_PART = 0.02  # decades; a wider bin is integrated in parts

TOLERANCE = 1e-3  # of what is made of the integrals: the expected counts, or a flux
SCAN_STEP = 5e-4  # in ln E. Only a box that is narrower can hide; a line shows by its wings.
# Far below the tolerance, since a fit takes derivatives as differences of two integrals.
_AIM = 1e-9
# A line or a step needs a few dozen slices. If more miss the aim, the function is noisy or full of
# kinks. Splitting would hardly mend that, so the aim is lowered, and only the worst are split.
_CROWD, _AIM_IN_A_CROWD, _MOST_SPLIT = 200, 1e-5, 1000
_BEYOND_NOISE = 3  # times a scan's error, by which plain values must miss it to show a feature
_NEGLIGIBLE = 1e-21  # of the largest bin's integral: the far wings of a line
_SPLIT = 8  # slices that are made of one, in each round
_MOST_ROUNDS = 10  # after which a slice is nearly as narrow as floating point allows
_AT_ONCE = 8000  # energies in one call, since a physical model may need a table for each
_INSIDE = 1 - 1e-10  # of a bin is scanned, so that a step at its edge belongs to neither side
# A slice has five equidistant points. Boole's rule gives its integral, and the difference between
# Simpson's rules with three and five points its error. Any step between the points shows in that.
_POINTS = np.linspace(0, 1, 5)
_BOOLE, _ERROR = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, -4, 6, -4, 1]) / 12
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))  # [power of u, node]
NOT_INTEGRABLE = "cannot be integrated, since it is not finite at some true energies."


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


def _sizes(integrals: Array) -> Array:
    """Return each bin's integral, or its neighbour's if that is larger, to compare errors with.

    The energy resolution mixes neighbours, so the steep tail of a cut-off needs no more.
    """
    sizes = np.pad(np.where(np.isfinite(integrals), abs(integrals), 0), 1)
    nearby = np.maximum.reduce([sizes[:-2], sizes[1:-1], sizes[2:]])
    return nearby + _NEGLIGIBLE * sizes.max() + 1e-290


def _to_split(relative_errors: Array) -> Array:
    """Mark the slices whose error, as a share of their bin's integral, is too large."""
    is_coarse = relative_errors > _AIM
    if is_coarse.sum() > _CROWD:
        is_coarse = relative_errors > _AIM_IN_A_CROWD
        is_coarse[np.argsort(-relative_errors)[_MOST_SPLIT:]] = False
    return is_coarse


def _in_calls(dnde: Function, energies: Array) -> Array:
    flat = energies.flatten()
    calls = [dnde(flat[first : first + _AT_ONCE]) for first in range(0, len(flat), _AT_ONCE)]
    return np.concatenate(calls).reshape(energies.shape)


class _Scan(NamedTuple):
    """The integrals of a function over the bins of some `nodes`, [bin, 3] in GeV."""

    nodes: Array
    moments: Array  # ∫ uᵏ E dN/dE du as [bin, k], for k = 0, 1, 2
    errors: Array  # of the first of these
    split_at: Array  # the energies at which slices were split, GeV

    @property
    def values(self) -> Array:
        """The `node_values`, [bin, 3]."""
        return self.moments @ _LAGRANGE / (_WEIGHTS * self.nodes)

    @property
    def value_errors(self) -> Array:
        """The dN/dE at the nodes whose weighted sum is each bin's error."""
        return self.errors[:, None] / (_WEIGHTS.sum() * self.nodes)


@np.errstate(all="ignore")
def _scan(dnde: Function, nodes: Array) -> _Scan:
    """Sample a function every `SCAN_STEP`, and split coarse slices round after round.

    A sample that is not finite counts as zero, and its share of the bin as an error. So a lone
    0 / 0 does no harm, but a bin is NaN if it has more such samples than others. scipy's adaptive
    rules take one bin at a time, and start from so few points that they miss a line.
    """
    count, middle = len(nodes), nodes[:, 1]
    half = np.log(nodes[:, 2] / middle) / _NODES[2]
    slices = _Slices.of_bins(count).split(np.ceil(2 * half / (4 * SCAN_STEP)).astype(int))
    moments, errors, lost, split_at = np.zeros((3, count)), np.zeros(count), np.zeros(count), []
    for rounds_left in reversed(range(_MOST_ROUNDS + 1)):
        u = slices.start + slices.width * _POINTS[:, None]  # [point, slice]
        energies = middle[slices.bin] * np.exp(half[slices.bin] * u)
        terms = _in_calls(dnde, energies) * energies * slices.width
        is_lost = ~np.isfinite(terms)
        terms[is_lost] = 0
        own = np.array([_BOOLE @ each for each in (terms, terms * u, terms * u * u)])
        error = abs(_ERROR @ terms)
        so_far = moments[0] + np.bincount(slices.bin, own[0], count)
        is_coarse = _to_split(error / _sizes(so_far)[slices.bin]) & (rounds_left > 0)
        moments += [np.bincount(slices.bin, each * ~is_coarse, count) for each in own]
        errors += np.bincount(slices.bin, error * ~is_coarse, count)
        lost += np.bincount(slices.bin, _BOOLE @ is_lost * slices.width / 2 * ~is_coarse, count)
        split_at.append(energies[:, is_coarse].ravel())
        if not is_coarse.any():
            break
        slices = slices.split(is_coarse * _SPLIT)
    moments[:, lost > 0.5] = np.nan
    return _Scan(nodes, moments.T, errors + lost * abs(moments[0]), np.concatenate(split_at))


def node_values(dnde: Function, energies: Array) -> Array:
    """Return what must stand for any dN/dE at the `energies` of a `quadrature`.

    At the node j it is ∫ L_j E dN/dE du / (w_j E_j), where w_j is the node's weight, and L_j the
    parabola that is 1 at this node and 0 at the others. The weighted sum is then the integral,
    also after multiplying by a smooth factor such as the absorption. For a smooth function these
    are its plain values. The three nodes of each bin follow one another along the last axis.
    """
    return _scan(dnde, energies.reshape(-1, 3)).values.reshape(energies.shape)


@np.errstate(all="ignore")
def sampled(dnde: Function, energies: Array) -> Array:
    """Return three dN/dE for the `energies` of a `quadrature`: plain, scanned, and the error.

    All are zero where a value is not finite, since there is nothing to compare.
    """
    nodes = energies.reshape(-1, 3)
    scan = _scan(dnde, nodes)
    three = np.array([_in_calls(dnde, nodes), scan.values, scan.value_errors])
    return np.where(np.isfinite(three).all(axis=0), three, 0).reshape(3, *energies.shape)


class Accuracy(NamedTuple):
    """How well a function is integrated, judged by what is made of the integrals.

    A kink where no counts come from does not matter, and noise averages out over many bins.

    Attributes
    ----------
    has_features : bool
        Whether plain values at the nodes miss the `TOLERANCE`, and a scan does better.
    plain_error, scanned_error : float
        The largest relative error with plain values, and with `node_values`.
    """

    has_features: bool
    plain_error: float
    scanned_error: float

    @classmethod
    def of_sums(cls, sums: Array, floor: float = 0.0) -> "Accuracy":
        """Judge any sums of `sampled` values, [3, sum], against their size plus a `floor`."""
        plain, scanned, error = sums
        size = abs(scanned) + floor
        missed, error = divide(abs(plain - scanned), size), divide(abs(error), size)
        has_features = (missed > np.maximum(TOLERANCE, _BEYOND_NOISE * error)).any()
        of_plain = np.maximum(missed, error)
        return cls(bool(has_features), float(of_plain.max(initial=0)), float(error.max(initial=0)))

    @classmethod
    def of_data(cls, rows: Array) -> "Accuracy":
        """Judge the rows of data that `sampled` values give, [3, row] in units of their errors.

        A row that expects less than its error is judged against that. If all do, the function may
        yet be scaled up, and the largest row stands in.
        """
        return cls.of_sums(rows, min(1.0, abs(rows[1]).max(initial=0)))

    @classmethod
    def of_flux(cls, three: Array, energies: Array) -> "Accuracy":
        """Judge the photon flux and the energy flux of `sampled` values, at their `energies`."""
        nodes = energies.reshape(-1, 3)
        weights = nodes * _WEIGHTS * np.log(nodes[:, 2:] / nodes[:, :1])
        return cls.of_sums(three.reshape(3, -1) @ np.c_[weights.ravel(), (weights * nodes).ravel()])


def integration_warnings(what: str, error: float) -> list[str]:
    """Return the warning for a relative error of the integrals, if it is above the `TOLERANCE`."""
    if error <= TOLERANCE:
        return []
    return [
        f"The {what} could be integrated only to about {error:.1%}, where we aim at "
        f"{TOLERANCE:.1%}, and the result may be off by as much. It may be noisy, or have a pole: "
        "compute it more precisely, or give a smoother function."
    ]


def feature_energies(dnde: Function, low: float, high: float) -> Array:
    """Return energies in GeV that trace the lines and steps of a function between two others."""
    return _scan(dnde, _rule(np.array([low, high]).tobytes())[0]).split_at


class Scanned:
    """A dN/dE that may hold lines or steps. `what` names it in an error.

    The first time that its integrals miss the `TOLERANCE`, it says so, and keeps the `warnings`.
    """

    def __init__(self, dnde: Function, what: str) -> None:
        self._dnde, self._what = dnde, what
        self.warnings: list[str] = []
        self._known: dict[bytes, Array] = {}  # a light curve asks for the same in every bin

    def __call__(self, energy: Array) -> Array:
        """Return dN/dE."""
        return self._dnde(energy)

    def at_nodes(self, energies: Array) -> Array:
        """Return its `node_values`."""
        if (key := energies.tobytes()) not in self._known:
            scan = _scan(self._dnde, energies.reshape(-1, 3))
            values = scan.values
            if not np.isfinite(values).all():
                raise AnalysisError(f"the {self._what} {NOT_INTEGRABLE}")
            self._known[key] = values
            if not self.warnings:
                reached = Accuracy.of_flux(np.array([values, values, scan.value_errors]), energies)
                self.warnings = integration_warnings(self._what, reached.scanned_error)
                announce(self.warnings)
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


def warnings_of(dnde: Function) -> list[str]:
    """Return those that integrating any dN/dE has given so far."""
    if isinstance(dnde, Product):
        return [*warnings_of(dnde.dnde), *warnings_of(dnde.factor)]
    return dnde.warnings if isinstance(dnde, Scanned) else []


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
