"""The spectral shape that an integral flux assumes: a given one, a fit, or the unfolding."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, as_number, centres, divide, subdivide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.fitting.fit import ForwardFit, mc_inflation, with_errors
from magic_unfold.likelihood.normalisation import Normalisation, normalise
from magic_unfold.likelihood.shape import information_shares
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.models.integrals import Function, at_nodes, flux_per_photon, quadrature
from magic_unfold.solvers.solution import LEAST_PROBABILITY
from magic_unfold.studies.points import observed_function, without_result
from magic_unfold.unfolding.analysis import SplineAnalysis

# For energies: the derivatives of ln dN/dE as [parameter, energy], and the parameters' covariance.
Errors = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Shape:
    """An assumed spectrum. `errors` are given if it comes from the counts that are measured."""

    dnde: Function
    label: str
    index: float | None = None
    fit: ForwardFit | None = None
    errors: Errors | None = None
    variance: float = 0.0  # the relative one that its uncertainty is known to add to the flux
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any) -> "Shape":
        """Take an index, a fit, a result or a function."""
        given = without_result(given, "spectrum")
        if isinstance(given, str | os.PathLike) and os.path.exists(given):
            raise UnfoldError(f"{given}: open a saved spectrum first, as in spectrum=load(path).")
        if isinstance(given, ForwardFit):
            is_power_law = given.model == "power-law" and not given.absorption
            index = given.values["a"] if is_power_law else None
            label = f"the fitted {given.model}" + (f" of index {index:.2f}" if index else "")
            return cls(observed_function(given, "spectrum"), label, index)
        if callable(given):
            name = getattr(given, "__name__", type(given).__name__)
            return cls(observed_function(given, "spectrum"), f"the function {name}")
        if not -10 <= (index := as_number(given, "spectrum")) < 0:
            raise UnfoldError(
                f"spectrum must be an index from -10 to below 0, such as {TYPICAL_INDEX}, not "
                f"{given}. A falling spectrum's index is negative."
            )
        return cls(partial(_power_law, index), f"a power law of index {index:g}", index)

    @classmethod
    def unfolded(cls, analysis: SplineAnalysis) -> "Shape":
        """Take the spline of the unfolding. Beyond the response it goes on as a power law."""
        from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

        fit, edges = analysis.as_observed.spline[0], analysis.dataset.edges
        logs = np.log(fit.photons * flux_per_photon(edges) + 1e-300)
        line = make_interp_spline(np.log(centres(edges)), np.c_[logs, fit.source.basis], k=1)
        own = fit.point.likelihood.of_source
        covariance = np.linalg.inv(fit.point.information)[own, own]
        return cls(
            lambda energy: np.exp(line(np.log(energy))[..., 0]),
            "the unfolded spectrum",
            errors=lambda energy: (line(np.log(energy))[:, 1:].T, covariance),
        )

    def added_variance(self, found: Normalisation, low: float, high: float) -> float:
        """Return the relative variance that the shape adds to the flux between two energies, GeV.

        The counts fix the spectrum where they are most sensitive. What a shape from the same
        counts adds is the variance of its integral beyond that of its value there. Each variance is
        gᵀ C g, where g is the gradient of ln dN/dE, averaged over the photons or the information.
        """
        if (errors := self.errors) is None:
            return self.variance

        def variance(energy: Array, weights: Array) -> float:
            of_log, covariance = errors(energy)
            slopes = of_log @ weights / weights.sum()
            return float(slopes @ covariance @ slopes)

        energy, weights = (x.ravel() for x in quadrature(subdivide(np.array([low, high]), 0.05)))
        arriving = weights * at_nodes(self.dnde, energy)
        dataset = found.analysis.dataset
        known = variance(centres(dataset.edges), information_shares(dataset, found.photons))
        return self.variance + max(variance(energy, arriving) - known, 0)


def _power_law(index: float, energy: Array) -> Array:
    return 1e-11 * (energy / units.GEV_PER_TEV) ** index


def _of_fit(fit: ForwardFit, energy: Array) -> tuple[Array, Array]:
    dnde, gradient, covariance = with_errors(fit, energy, observed=True)
    return divide(gradient, dnde), covariance


def _choice_variance(
    fit: ForwardFit, others: Iterable[ForwardFit], ends: tuple[float, float]
) -> float:
    """Return the relative variance of a flux from not knowing which of equally simple models holds.

    A log-parabola and a cut-off can fit alike, and yet differ near the threshold, where most of
    the flux is. Each rival counts with its Akaike weight (Burnham and Anderson 2002):
    Σ w (F / F₀ − 1)² / Σ w, with w = exp(−AIC / 2) and the chosen fit's flux F₀. A difference in
    AIC counts less by the `mc_inflation`.
    """
    rivals = [x for x in others if x is not fit and x.valid and len(x.values) == len(fit.values)]
    if not rivals:
        return 0.0
    aic = np.array([(each.aic - fit.aic) / mc_inflation(each, fit) for each in (fit, *rivals)])
    fluxes = np.array([each.integral_flux(*ends, observed=True).value for each in (fit, *rivals)])
    weights = np.exp((aic.min() - aic) / 2)
    return float(np.average((fluxes / fluxes[0] - 1) ** 2, weights=weights))


def misfit_notes(analysis: SplineAnalysis, shape: Shape, ends: tuple[float, float]) -> list[str]:
    """Say so if the counts between two energies in GeV speak against a shape that was given."""
    used = normalise(analysis.with_levels, shape.dnde, *ends, analysis.settings)
    if used.probability >= LEAST_PROBABILITY:
        return []
    return [
        f"The integral flux assumes {shape.label}, which does not describe the counts. For the "
        "shape that was measured, leave spectrum out."
    ]


def fitted_shape(
    analysis: SplineAnalysis,
    fit: ForwardFit | None,
    ends: tuple[float, float],
    others: Iterable[ForwardFit] = (),
) -> Shape:
    """Return the shape of a detected source, for a flux between two energies in GeV.

    That is the fit's, if it is valid and describes the counts. Otherwise it is the unfolding's.
    `others` are the fits from which it was chosen.
    """
    if fit is None or not fit.valid:
        fault = f"The fit of the {fit.model} is not valid" if fit else "No model could be fitted"
    else:
        shape = replace(Shape.of(fit), fit=fit, errors=partial(_of_fit, fit))
        is_pooled = fit.statistic == "pooled"
        probability = fit.probability if is_pooled else 1.0
        if not is_pooled or analysis.settings.fit_range is not None:  # it has not seen them all
            used = normalise(analysis.with_levels, shape.dnde, *ends, analysis.settings)
            probability = min(probability, used.probability)
        if probability >= LEAST_PROBABILITY:
            return replace(shape, variance=_choice_variance(fit, others, ends))
        fault = f"The fitted {fit.model} does not describe all the counts"
    warning = f"{fault}, so the flux takes its shape from the unfolding. Try another model."
    return replace(Shape.unfolded(analysis), warnings=(warning,))
