"""Flux points that were measured elsewhere, as a term of the likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.statistics import correlation, whitening
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.likelihood.sources import ModelSums
from magic_unfold.solvers.stacks import times
from magic_unfold.spectra.absorption import Absorption
from magic_unfold.spectra.flux_points import FluxPoints
from magic_unfold.spectra.integrals import quadrature
from magic_unfold.spectra.models import Model
from magic_unfold.spectra.varied_absorption import VariedAbsorption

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
    """
    error = np.where(distance > 0, error_high, error_low)
    left = (1 - np.abs(distance) / error).clip(0)
    extra = 2 * error / (error_low + error_high) - 1
    return distance / error * (1 + extra * left**2), (1 + extra * left * (3 * left - 2)) / error


class PointsTerm:
    """The chi² of one table's `usable` rows. It has `rows` independent measurements.

    A limit is a measurement of zero, with the error at which the limit has its stated level.
    """

    def __init__(
        self, points: FluxPoints, model: Model, absorption: Absorption | VariedAbsorption | None
    ) -> None:
        used = points.usable
        limits, of_limit = points.is_limit[used], points.upper_limit[used] / points.limit_sigmas
        self.parameters: Mapping[str, float] = {}
        self._source = ModelSums(
            model, *_nodes(points, used), None if points.is_intrinsic else absorption
        )
        self._value = np.where(limits, 0, points.value[used])
        self._errors = [
            np.where(limits, of_limit, each[used]) for each in (points.error_low, points.error_high)
        ]
        self._whitening = np.eye(len(limits))
        if points.covariance is not None:
            shared = correlation(points.covariance[np.ix_(used, used)])
            is_own = limits | limits[:, None]
            self._whitening = whitening(np.where(is_own, self._whitening, shared))
        self.rows = len(self._whitening)

    def _residuals(self, expected: Array) -> tuple[Array, Array]:
        pull, slope = pulls(expected - self._value, *self._errors)
        return -pull @ self._whitening.T, slope

    def stat_without_source(self) -> float:
        """Return the chi² of no flux at all."""
        return float((self._residuals(0 * self._value)[0] ** 2).sum())

    def evaluate(self, point: Point) -> tuple[Any, tuple[Array, Array, Array]]:
        """Return the chi², and what the derivatives can reuse."""
        expected, dnde = self._source.evaluate(point.values[..., : len(self._source.parameters)])
        residuals, slope = self._residuals(expected)
        return (residuals * residuals).sum(axis=-1), (residuals, slope, dnde)

    def _jacobian(self, point: Point, state: tuple[Array, Array, Array]) -> Array:
        (residuals, slope, dnde), count = state, len(self._source.parameters)
        slopes = self._source.slopes(point.values[..., :count], dnde)
        jacobian = np.zeros((*residuals.shape, point.values.shape[-1]))
        jacobian[..., :count] = self._whitening @ (slopes * slope[..., None])
        return jacobian

    def derivatives(self, point: Point, state: tuple[Array, Array, Array]) -> tuple[Array, Array]:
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
