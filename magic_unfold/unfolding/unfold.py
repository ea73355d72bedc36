"""Unfolding an observation into flux points, by any method."""

from dataclasses import fields, replace

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import AnalysisError, UnfoldError, choose, one_of
from magic_unfold.models.varied_absorption import OF_ABSORPTION
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.systematics import checked_systematics, shifts
from magic_unfold.settings.analysis import Settings
from magic_unfold.solvers.problem import Options
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.bins import Bins
from magic_unfold.unfolding.individual import unfold_individually
from magic_unfold.unfolding.methods import METHODS, Method
from magic_unfold.unfolding.spectrum import Spectrum

METHOD_OPTIONS = ("prior", "noise_ratio", *(each.name for each in fields(Options)))


def checked_method(settings: Settings) -> Method:
    """Return the method, refusing options that it would ignore."""
    method = choose("method", settings.method, METHODS)
    for key, value in settings.options.items():
        one_of("option", key, METHOD_OPTIONS)
        if method.is_likelihood and value is not None:
            raise UnfoldError(f"{settings.method} takes no {key}. It is for the paper's methods.")
    return method


def unfold_analysis(analysis: SplineAnalysis, settings: Settings) -> Spectrum:
    """Unfold by the method of `settings`, without putting anything on screen."""
    name, sizes = settings.method, checked_systematics(settings.systematics)
    method = checked_method(settings)
    individually = settings.individual and analysis.observation.parts

    def alone(run: SplineAnalysis) -> Spectrum:
        return method.unfold(run, method.bins(run), settings)

    def in_bins(each: SplineAnalysis) -> Spectrum:
        if individually:
            return unfold_individually(each, bins.true, alone)
        return method.unfold(each, bins, settings)

    def shifted(observation: Observation) -> Array:
        return in_bins(analysis.repeated(observation, bins.true)).flux

    try:
        bins = Bins(method.true_edges(analysis)) if individually else method.bins(analysis)
        spectrum = in_bins(analysis)
        changes = shifts(analysis.observation, sizes, shifted, spectrum.flux)
    except np.linalg.LinAlgError as error:
        raise AnalysisError(f"{name} met a singular matrix ({error}). Use wider bins.") from None
    if not (np.isfinite(spectrum.flux).all() and np.isfinite(spectrum.covariance).all()):
        raise AnalysisError(f"{name} gave no finite result. Use wider bins, or another method.")
    if method.is_likelihood and analysis.true_edges is None:
        spectrum = replace(spectrum, unexpected=analysis.default_bins.unexpected(bins.true))
    varied = {*settings.nuisance, *settings.fixed, *settings.priors}.intersection(OF_ABSORPTION)
    if varied and analysis.absorption:
        nominal = (
            f"Only the forward fit varies {' and '.join(sorted(varied))}. The intrinsic points "
            f"are corrected by {analysis.absorption.label}, and need not follow the intrinsic fit."
        )
        spectrum = replace(spectrum, warnings=(*spectrum.warnings, nominal))
    return replace(spectrum, systematics=changes) if changes else spectrum
