"""The source of a forecast: each way to give its spectrum, as the dN/dE that arrives."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, short
from magic_unfold.core.errors import UnfoldError
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.fitting.forward import reference_energy
from magic_unfold.fitting.parameters import ParameterChoices
from magic_unfold.models.absorption import Absorption, absorption_from
from magic_unfold.models.built_in import MODELS, crab_dnde
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.models.integrals import Function
from magic_unfold.models.user_models import model_from, spectrum_function
from magic_unfold.readers.points.table import is_points_table, read_flux_points
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.forecast import ForecastOptions
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.spectrum import Spectrum

_OUTER_POINTS = 3  # whose slope goes on beyond a table; that of two would follow their noise
_HARDEST_TAIL = -2.0  # the index above a table; a harder one would carry ever more energy


@dataclass(frozen=True)
class Source:
    """dN/dE in TeV⁻¹ cm⁻² s⁻¹ of energy in GeV, and what it is in words.

    Outside `known`, in GeV, it is extrapolated. `warnings` are those of reading it.
    """

    dnde: Function
    label: str
    known: tuple[float, float] = (0.0, math.inf)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def source_of(options: ForecastOptions, settings: Settings) -> tuple[Source | None, Settings]:
    """Return the source as it arrives, if one is given, and the settings that analyse it.

    A model with values is also the one that is fitted, at the same reference energy.
    """
    given = [key for key in ("spectrum", "crab", "values") if getattr(options, key) is not None]
    if len(given) > 1:
        raise UnfoldError(f"{' and '.join(given)} each give the source's spectrum. Keep one.")
    absorption = absorption_from(settings.redshift, settings.ebl, settings.attenuation)
    if (share := options.crab) is not None:
        source = Source(lambda energy: share * crab_dnde(energy), f"{100 * share:g}% of the Crab")
    elif options.values is not None:
        model = settings.given().get("model") or _model_with(set(options.values))
        e0 = reference_energy(settings.e0, model, units.GEV_PER_TEV)
        settings = settings.replace(model=model, e0=f"{e0!r} GeV")
        source = model_source(model, options.values, e0)
    elif options.spectrum is not None:
        source = _given_source(options.spectrum, settings, is_absorbed_here=bool(absorption))
    else:
        return None, settings
    return (_absorbed(source, absorption) if absorption else source), settings


def _model_with(parameters: set[str]) -> str:
    """Return the simplest built-in model that has all these parameters."""
    fitting = (name for name, own in MODELS.items() if parameters <= set(own))
    return min(fitting, key=lambda name: len(MODELS[name]), default="power-law")


def model_source(model: Any, values: Any, e0: float) -> Source:
    """Return a model with values for all its parameters, and its reference energy in GeV."""
    function = model_from(model, e0)
    given = ParameterChoices.of(function, values, None, None).start
    if missing := [name for name in function.parameters if name not in given]:
        raise UnfoldError(
            f"{function.name} needs --values for {', '.join(missing)}, as in a=-2.5. In Python "
            "that is values={'a': -2.5}."
        )
    numbers = np.array([given[name] for name in function.parameters])
    listed = ", ".join(f"{name} = {given[name]:g}" for name in function.parameters)
    dnde = spectrum_function(lambda energy: function(energy, numbers), "the spectrum")
    return Source(dnde, f"a {function.name} with {listed} at e0 = {short(e0)} GeV")


def _given_source(given: Any, settings: Settings, is_absorbed_here: bool) -> Source:
    """Take a result, a fit, points or a function.

    A fit keeps its own absorption, unless the forecast has one to take its place.
    """
    if isinstance(given, Result):
        given = quoted_fit(given).fit
        if given is None:
            raise UnfoldError(
                "the result has no fit to quote, since its source is not detected. Give the "
                "spectrum as a model with values, or as a share of the Crab."
            )
    if isinstance(fit := given, ForwardFit):
        keeps = bool(fit.absorption) and not is_absorbed_here
        label = f"the {fit.model} fitted to {fit.name or 'earlier data'}"
        label += ", with its absorption" if keeps else ""
        return Source(lambda energy: fit.dnde(energy, observed=keeps), label, fit.energy_range)
    if isinstance(given, Spectrum):
        given = given.intrinsic if is_absorbed_here and given.intrinsic else given
        found = ~given.is_limit
        return _through(given.energy[found], given.flux[found], "the unfolded points")
    if is_points_table(given):
        return _table_source(read_flux_points(given, settings.columns), is_absorbed_here)
    if callable(given):
        name = getattr(given, "__name__", "<lambda>")
        label = "a function" if name == "<lambda>" else f"the function {name}"
        return Source(spectrum_function(given, "spectrum"), label)
    raise UnfoldError(
        "spectrum must be a function of energy in GeV, a fit, a result or a table of points, not "
        f"{given!r:.60}. Give a share of the Crab's flux as crab, and parameters as values."
    )


def _table_source(points: FluxPoints, is_absorbed_here: bool) -> Source:
    found = ~points.is_limit
    dnde = (points.value * points.to_dnde)[found]
    source = _through(points.energy[found], dnde, f"the points of {points.name or 'a table'}")
    warnings = list(points._doubts)
    if points.is_intrinsic and not is_absorbed_here:
        warnings.append(
            "The points are corrected for absorption, so fewer photons will arrive than are "
            "forecast. Give the redshift."
        )
    return replace(source, warnings=tuple(warnings))


def _through(energies: Array, fluxes: Array, label: str) -> Source:
    """Join the positive points by power laws. Beyond them, the slope of the outer three goes on."""
    is_positive = fluxes > 0
    x, into = np.unique(np.log(energies[is_positive]), return_inverse=True)
    if len(x) < 2:
        raise UnfoldError(
            f"a spectrum needs positive fluxes at two energies or more, and there are {len(x)} "
            f"among {label}. Upper limits do not count."
        )
    y = np.bincount(into, np.log(fluxes[is_positive])) / np.bincount(into)
    first = np.polyfit(x[:_OUTER_POINTS], y[:_OUTER_POINTS], 1)[0]
    last = min(np.polyfit(x[-_OUTER_POINTS:], y[-_OUTER_POINTS:], 1)[0], _HARDEST_TAIL)

    def dnde(energy: Array) -> Array:
        at = np.log(energy)
        beyond = first * np.minimum(at - x[0], 0) + last * np.maximum(at - x[-1], 0)
        return np.asarray(np.exp(np.interp(at, x, y) + beyond))

    note = "The points are joined as they are, so any scatter counts as real. A fit has none."
    return Source(dnde, label, (math.exp(x[0]), math.exp(x[-1])), notes=(note,))


def _absorbed(source: Source, absorption: Absorption) -> Source:
    return replace(
        source,
        dnde=lambda energy: source.dnde(energy) * absorption(energy),
        label=f"{source.label}, absorbed by {absorption.label}",
    )
