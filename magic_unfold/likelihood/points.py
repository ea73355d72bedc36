"""Flux points, as a term of the likelihood."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.statistics import correlation, whitening
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.likelihood.nuisance.effects import Effects
from magic_unfold.likelihood.sources import ModelSums
from magic_unfold.models.absorption import Absorption
from magic_unfold.models.built_in import Model
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.models.integrals import Function, at_nodes, flux_per_photon, photons, quadrature
from magic_unfold.models.smearing import Smearing
from magic_unfold.models.varied_absorption import VariedAbsorption
from magic_unfold.observation.nuisance import Nuisance
from magic_unfold.solvers.stacks import times

_WIDEST_PIECE = 0.05  # decades of a point's bin over which three nodes integrate, as for counts


def _nodes(points: FluxPoints, used: Array) -> tuple[Array, Array]:
    """Return energies and weights, [node, point], whose sums of dN/dE are the points' quantity."""
    if points.quantity == "dnde":
        return points.energy[None, used], np.ones((1, used.sum()))
    low, high = points.e_min[used], points.e_max[used]
    pieces = int(np.ceil(np.log10(high / low).max() / _WIDEST_PIECE))
    rules = np.array([quadrature(edges) for edges in np.geomspace(low, high, pieces + 1).T])
    energy, weights = rules.reshape(len(low), 2, -1).transpose(1, 2, 0)
    per_photon = energy / units.GEV_PER_TEV if points.quantity == "eflux" else 1.0
    return energy, weights * per_photon / units.CM2_PER_M2


def pulls(distance: Array, error_low: Array, error_high: Array) -> tuple[Array, Array]:
    """Return a model's `distance` above some points in units of their errors, and its derivative.

    From one error on, that is the distance over the error on the model's side. Inside, a cubic
    joins the two sides: with correlated points a kink there would be a kink of the likelihood.
    With u = distance / that error, the pull is u (1 + k (1 − |u|)²), where 1 + k is that error
    over the mean of the two.
    """
    error = np.where(distance > 0, error_high, error_low)
    left = (1 - np.abs(distance) / error).clip(0)
    extra = 2 * error / (error_low + error_high) - 1
    return distance / error * (1 + extra * left**2), (1 + extra * left * (3 * left - 2)) / error


class _Seen(NamedTuple):
    """A `Point` of the likelihood, with a table's own sums of dN/dE in place of its photons."""

    photons: Array
    values: Array
    place: Callable[[str], int]


class _Direct:
    """Points that each measure one sum of dN/dE. χ² = uᵀ R⁻¹ u, for `pulls` u with correlation R.

    A limit is a measurement of zero, with the error at which the limit has its confidence.
    """

    def __init__(self, points: FluxPoints) -> None:
        used = points.usable
        self.widths: dict[str, float] = {}
        self.nodes = _nodes(points, used)
        limits, of_limit = points.is_limit[used], points.upper_limit[used] / points.limit_sigmas
        self._value = np.where(limits, 0, points.value[used])
        self._errors = [
            np.where(limits, of_limit, each[used]) for each in (points.error_low, points.error_high)
        ]
        self._whitening = None  # independent points need no matrix, which would grow as n²
        if points.covariance is not None:
            shared = correlation(points.covariance[np.ix_(used, used)])
            is_own = limits | limits[:, None]
            self._whitening = whitening(np.where(is_own, np.eye(len(limits)), shared))
        self.rank = len(limits if self._whitening is None else self._whitening)

    def _whitened(self, pull: Array) -> Array:
        return pull if self._whitening is None else pull @ self._whitening.T

    def residuals(self, seen: _Seen) -> tuple[Array, Any]:
        """Return unit Gaussian residuals, and what `jacobian` can reuse."""
        pull, slope = pulls(seen.photons - self._value, *self._errors)
        return self._whitened(-pull), slope

    def jacobian(self, slopes: Array, state: Any) -> Array:
        """Return the slopes of the residuals' expectation, given those of the sums."""
        of_pulls = slopes * state[..., None]
        return of_pulls if self._whitening is None else self._whitening @ of_pulls

    def linear(self, slopes: Array) -> tuple[Array, Array]:
        """Return the residuals of no flux, and the slopes of their expectation there."""
        pull, slope = pulls(-self._value, *self._errors)
        return self._whitened(-pull), self.jacobian(slopes, slope)


class _Smeared:
    """Unfolded points, which measure the photons in fine bins through a kernel.

    An uncertain area or energy scale acts on the kernel as it does on an exposure, and its prior
    is one more residual. `label` tells these parameters from those of other data.

    The points expect baseline + kernel · photons, and scatter about that with their `noise`.
    """

    def __init__(self, value: Array, smearing: Smearing, label: str) -> None:
        energies, weights = quadrature(smearing.fine_edges)
        arriving = np.ones(len(energies)) if smearing.attenuation is None else smearing.attenuation
        self.nodes = energies.T, weights.T * arriving
        # What the nuisances add to the noise is left out, since they are fitted here.
        of_shifts = 0 if smearing.of_shifts is None else smearing.of_shifts
        weight = whitening(smearing.noise - of_shifts)
        self.rank = len(weight)
        self._value = weight @ (value - smearing.baseline)
        kernels, nuisances = {"": smearing.kernel}, defaultdict(list)
        for name, shift in smearing.shifts.items():
            kind, _, owner = name.removesuffix("]").partition("[")
            kernels[owner] = shift.kernel if owner else smearing.kernel
            full = ", ".join(filter(None, (owner, label)))
            nuisances[owner].append(Nuisance(kind, shift.width, full))
        self.widths = {x.name: x.width for own in nuisances.values() for x in own}
        # An owner's nuisances act on its share of the kernel. The rest has only the common ones.
        kernels[""] = kernels[""] - sum(kernel for owner, kernel in kernels.items() if owner)
        self._parts: list[tuple[Array, Any]] = []
        for owner, kernel in kernels.items():
            acting = nuisances[""] + (nuisances[owner] if owner else [])
            effects = Effects(acting, smearing.fine_edges, 0 * self._value) if acting else None
            self._parts.append((weight @ divide(kernel, arriving), effects))

    def residuals(self, seen: _Seen) -> tuple[Array, Any]:
        """Return unit Gaussian residuals, and what `jacobian` can reuse."""
        parts = []
        for kernel, effects in self._parts:
            matrix, by_scale = effects.response(seen, kernel) if effects else (kernel, None)
            parts.append((matrix, (matrix @ seen.photons[..., None])[..., 0], by_scale))
        chosen = np.eye(seen.values.shape[-1])[[seen.place(name) for name in self.widths]]
        chosen = chosen / np.array(list(self.widths.values()))[:, None]
        residuals = [self._value - sum(signal for _, signal, _ in parts), -seen.values @ chosen.T]
        return np.concatenate(residuals, axis=-1), (seen, parts, chosen)

    def jacobian(self, slopes: Array, state: Any) -> Array:
        """Return the slopes of the residuals' expectation, given those of the photons."""
        seen, parts, chosen = state
        jacobian: Any = sum(matrix @ slopes for matrix, _, _ in parts)
        if not self.widths:
            return jacobian
        for (_, effects), (_, signal, by_scale) in zip(self._parts, parts, strict=True):
            if effects:
                effects.add_columns(jacobian, seen, signal, by_scale, 0 * signal)
        of_priors = np.broadcast_to(chosen, (*jacobian.shape[:-2], *chosen.shape))
        return np.concatenate([jacobian, of_priors], axis=-2)

    def linear(self, slopes: Array) -> tuple[Array, Array]:
        """Return the residuals of no flux, and the slopes of their expectation there."""
        return self._value, np.sum([kernel for kernel, _ in self._parts], axis=0) @ slopes


def _comparison(points: FluxPoints, label: str = "") -> _Direct | _Smeared:
    return _Smeared(points.value, points.smearing, label) if points.smearing else _Direct(points)


def _sums(function: Function, energies: Array, weights: Array) -> Array:
    """Return the weighted sums of dN/dE, for energies and weights [node, point]."""
    if len(energies) == 1:  # points at one energy each, which are no integrals
        return function(energies[0]) * weights[0]
    return (at_nodes(function, energies.T).T * weights).sum(axis=0)


def set_against(points: FluxPoints, function: Function) -> tuple[Array, float, int]:
    """Return what each row would be for a dN/dE, the chi², and its degrees of freedom.

    The chi² is the least that any nuisance parameters of the points allow.
    """
    comparison, own = _comparison(points), points.smearing
    sums, names = _sums(function, *comparison.nodes), list(comparison.widths)

    def residuals(nuisances: Array) -> Array:
        return comparison.residuals(_Seen(sums, nuisances, names.index))[0]

    found = residuals(np.zeros(len(names)))
    if names and np.isfinite(found).all():
        from scipy.optimize import least_squares

        found = least_squares(residuals, np.zeros(len(names)), x_scale=0.1, bounds=(-1, np.inf)).fun
    if own:
        expected = own.baseline + own.kernel @ photons(function, own.fine_edges)
    else:
        expected = _sums(function, *_nodes(points, np.full(len(points.value), True)))
    return expected, float(found @ found), comparison.rank


class PointsTerm:
    """The chi² of one table's `usable` rows. It has `rows` independent measurements.

    Any nuisance parameters that unfolded points bring have `label` as their owner.
    """

    def __init__(
        self,
        points: FluxPoints,
        model: Model,
        absorption: Absorption | VariedAbsorption | None,
        label: str = "",
    ) -> None:
        self._comparison = _comparison(points, label)
        self.parameters: Mapping[str, float] = dict.fromkeys(self._comparison.widths, 0.0)
        self.source = ModelSums(
            model, *self._comparison.nodes, None if points.is_intrinsic else absorption
        )
        self.rows = self._comparison.rank + len(self.parameters)

    @property
    def energies(self) -> Array:
        """Those at which the model is needed, GeV."""
        return self.source.energy

    def roughly(self, edges: Array) -> tuple[Array, Array]:
        """Return whitened rows, and their matrix for photons in narrow bins around `energies`."""
        energies, weights = self._comparison.nodes
        sums, bins = np.arange(energies.shape[1]), edges.searchsorted(energies) - 1
        weight_in_bin = np.zeros((len(sums), len(edges) - 1))
        np.add.at(weight_in_bin, (sums, bins), weights)
        return self._comparison.linear(weight_in_bin * flux_per_photon(edges))

    def sampled_rows(self, values: Array) -> Array:
        """Return what the source's `sampled_sums` give, [3, row] in units of the errors."""
        return self._comparison.linear(self.source.sampled_sums(values).T)[1].T

    def stat_without_source(self) -> float:
        """Return the chi² of no flux at all."""
        no_flux = np.zeros((self._comparison.nodes[0].shape[1], 0))
        return float((self._comparison.linear(no_flux)[0] ** 2).sum())

    def evaluate(self, point: Point) -> tuple[Any, tuple[Array, Any, Array]]:
        """Return the chi², and what the derivatives can reuse."""
        sums, dnde = self.source.evaluate(point.values[..., : len(self.source.parameters)])
        residuals, state = self._comparison.residuals(_Seen(sums, point.values, point.place))
        return (residuals * residuals).sum(axis=-1), (residuals, state, dnde)

    def _jacobian(self, point: Point, state: tuple[Array, Any, Array]) -> Array:
        (_, compared, dnde), count = state, len(self.source.parameters)
        own = self.source.slopes(point.values[..., :count], dnde)
        slopes = np.zeros((*own.shape[:-1], point.values.shape[-1]))
        slopes[..., :count] = own
        return self._comparison.jacobian(slopes, compared)

    def derivatives(self, point: Point, state: tuple[Array, Any, Array]) -> tuple[Array, Array]:
        """Return the score and the information."""
        jacobian = self._jacobian(point, state)
        return times(state[0], jacobian), jacobian.swapaxes(-1, -2) @ jacobian

    def score_covariance(self, point: Point) -> Array:
        """Return how the score would scatter if the points were measured again."""
        return self.derivatives(point, point.share(self)[1])[1]

    def residuals(self, point: Point, fewest: int) -> tuple[Array, Array]:
        """Return unit Gaussian residuals, and their expectation's slopes."""
        state = point.share(self)[1]
        return state[0], self._jacobian(point, state)


def points_terms(
    tables: Sequence[FluxPoints], model: Model, absorption: Absorption | VariedAbsorption | None
) -> list[PointsTerm]:
    """Return a term for each table. Their nuisances are named as in ``area[table 1]``."""
    return [PointsTerm(x, model, absorption, f"table {n}") for n, x in enumerate(tables, 1)]
