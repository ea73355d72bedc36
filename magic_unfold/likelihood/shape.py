"""Smooth shapes on the fine grid: the starting power law, and fits whose logarithm is linear."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magic_unfold.core.arrays import Array, centres
from magic_unfold.core.newton import descend
from magic_unfold.likelihood.dataset import Data, Dataset
from magic_unfold.likelihood.likelihood import Likelihood, Point
from magic_unfold.likelihood.sources import LogLinear
from magic_unfold.likelihood.terms import NormalisationPrior, Penalty
from magic_unfold.models.absorption import Absorption
from magic_unfold.models.built_in import TYPICAL_INDEX

_LN10 = np.log(10)
LARGEST_STEP = 3.0  # of a coefficient, which is a logarithm of flux
# Weak priors on the normalisation, the index and the curvature. They tame a fit to no signal.
_PARABOLA_PENALTY = np.diag(np.array([300.0, 2 * _LN10, 0.5 * _LN10]) ** -2)
_INDEX_CHANGES = np.arange(-3, 1.1, 0.25)  # of the typical power law, that a fit may start from
_SENSITIVE_SHARES = (0.01, 0.999)  # of the information, at the ends of the sensitive range


def information_shares(data: Data, photons: Array) -> Array:
    """Return each fine bin's share of what the counts say about a spectrum's normalisation.

    That is p_j Σ_i M_ij μ_i / σ_i², scaled to a sum of 1, for the photons p, the rows' signal
    μ = M p and their rough variance σ².
    """
    weight = data.matrix @ photons / data.rough_variance
    share = np.maximum(weight @ data.matrix, 0) * photons
    return share / share.sum()


@dataclass(frozen=True)
class Start:
    """A typical power law, absorbed, and scaled to the data."""

    decades: Array  # of each fine bin's centre from the pivot, where the data are most sensitive
    log_photons: Array  # per m² per s in each fine bin
    attenuation: Array
    sensitive: tuple[float, float]  # the range of `decades` that the data constrain

    @classmethod
    def of(cls, dataset: Dataset, absorption: Absorption | None) -> "Start":
        """Scale the power law to the excess, or to its error if there is none."""
        energy = centres(dataset.edges)
        attenuation = absorption(energy) if absorption else np.ones(len(energy))
        photons = (energy / energy[0]) ** TYPICAL_INDEX * np.diff(dataset.edges) * attenuation
        photons *= dataset.rough_scale(photons)
        share = information_shares(dataset, photons)
        pivot = float(np.exp(share @ np.log(energy)))
        decades = np.log10(energy / pivot)
        low, high = decades[np.searchsorted(share.cumsum(), _SENSITIVE_SHARES)]
        return cls(decades, np.log(photons), attenuation, (low, high))

    @cached_property
    def parabola_basis(self) -> Array:
        """The derivatives of a log-parabola's logarithm by its three coefficients.

        Outside the sensitive range it goes on as a power law, so that it cannot turn up where only
        a few stray MC events would notice. So they are 1, x and x² inside, and the last goes on
        along its tangent, x₀ (2x − x₀), beyond an end x₀.
        """
        x = self.decades
        inside = x.clip(*self.sensitive)
        return np.array([np.ones(len(x)), x, inside * (2 * x - inside)]).T

    def rough_line(self, data: Data) -> tuple[float, float]:
        """Return what to add to `log_photons`, at the pivot and per decade, for a rough fit.

        One chi² of many indices saves the several steps that a steep spectrum would need. Each
        index gives a signal μ, whose significance is z = Σ (μ Y / σ²) / √(Σ μ² / σ²), but at least
        1. The index with the largest z², less its prior, is scaled to that significance.
        """
        slopes = _LN10 * _INDEX_CHANGES
        signals = np.exp(self.log_photons + slopes[:, None] * self.decades) @ data.matrix.T
        weights = signals / data.rough_variance
        norms = np.sqrt(np.vecdot(weights, signals))
        sigmas = np.maximum(weights @ data.excess / norms, 1)
        best = (sigmas**2 - _PARABOLA_PENALTY[1, 1] * slopes**2).argmax()
        return math.log(sigmas[best] / norms[best]), slopes[best]


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """A log-linear spectrum, fitted to data under a Gaussian prior on its coefficients."""

    data: Data
    source: LogLinear
    penalty: Penalty
    point: Point
    converged: bool

    @classmethod
    def of(
        cls,
        data: Data,
        source: LogLinear,
        precision: Array,
        values: Array | None = None,
        tolerance: float = 1e-3,
    ) -> "SmoothFit":
        """Fit, from `values` or else from the source's offset. Nuisances may be left out."""
        penalty = Penalty(precision)
        likelihood = Likelihood(source, data.terms) + penalty + NormalisationPrior(data.gram)
        values = np.zeros(len(precision)) if values is None else values
        if len(values) < len(likelihood.parameters):
            values = likelihood.start(values)
        lowest = np.append(np.full(len(precision), -np.inf), data.lowest)
        bounds = (lowest, np.full(len(lowest), np.inf)) if data.widths else None
        end = descend(lambda x, _: likelihood.at(x), values, tolerance, LARGEST_STEP, True, bounds)
        return cls(data, source, penalty, end.last, bool(end.converged[0]))

    def under(self, precision: Array) -> "SmoothFit":
        """Fit again under another prior."""
        return self.of(self.data, self.source, precision, self.point.values)

    @classmethod
    def fixed(cls, data: Data, photons: Array, nuisance: Array | float = 0.0) -> "SmoothFit":
        """Return a spectrum that has no coefficients to fit."""
        point = data.fixed(photons, nuisance)
        source = point.likelihood.source
        assert isinstance(source, LogLinear)
        return cls(data, source, Penalty(np.zeros((0, 0))), point, True)

    def held(self) -> "SmoothFit":
        """Return the fitted spectrum, with its coefficients held."""
        return self.fixed(self.data, self.photons, self.point.values[len(self.source.parameters) :])

    @property
    def precision(self) -> Array:
        """The precision of the coefficients' prior, with zeros for any nuisance parameters."""
        extra = len(self.point.likelihood.nuisance)
        return np.pad(self.penalty.precision, (0, extra)) if extra else self.penalty.precision

    @property
    def photons(self) -> Array:
        """The fitted photons per m² per s in the fine bins."""
        return self.point.photons


def fit_parabola(
    start: Start, data: Data, near: SmoothFit | None = None, tolerance: float = 1e-6
) -> SmoothFit:
    """Fit an absorbed log-parabola, from the fit to data that are `near` these if there is one."""
    source = LogLinear(start.parabola_basis, start.log_photons)
    values = near.point.values[:3] if near else np.array([*start.rough_line(data), 0])
    return SmoothFit.of(data, source, _PARABOLA_PENALTY, values, tolerance)


def parabola_gain(start: Start, matrix: Array, photons: Array) -> Array:
    """Return the derivative of ln `photons`, a fitted log-parabola, by the data of the fit.

    These data have unit errors, and `matrix` turns photons into their expected values. With the
    basis B, the data's slopes J and the prior's precision P, it is B (Jᵀ J + P)⁻¹ Jᵀ.
    """
    basis = start.parabola_basis
    slopes = matrix * photons @ basis
    return basis @ np.linalg.solve(slopes.T @ slopes + _PARABOLA_PENALTY, slopes.T)
