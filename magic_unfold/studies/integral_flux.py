"""The flux over a range of energy, or its upper limit, and whether there is a source at all."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, centres, short
from magic_unfold.core.errors import UnfoldError, announce, unique
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.results.display import Displayed
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.likelihood.limits import two_sided_sigmas
from magic_unfold.likelihood.normalisation import Estimate, Normalisation, normalise
from magic_unfold.models.built_in import TYPICAL_INDEX, crab_dnde
from magic_unfold.models.integrals import Function, photons
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.observation.nuisance import BACKGROUND, refuse_absorption
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up
from magic_unfold.observation.systematics import checked_systematics, shifts
from magic_unfold.observation.threshold import risen_at
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import Declared
from magic_unfold.settings.signatures import public
from magic_unfold.studies.assumed_shape import Shape, fitted_shape
from magic_unfold.studies.quoted_fit import DETECTION, ModelFits, Reason, quoted_fit
from magic_unfold.unfolding.analysis import SplineAnalysis

_EXTRAPOLATION = 2.0  # a factor on the flux; more from outside the data's range is warned of
# The settings that bear on a flux only through the fit that gives its shape.
OF_SHAPE = (
    *("model", "e0", "fit_range", "start", "fixed", "limits", "priors", "points", "columns"),
    *("redshift", "ebl", "attenuation"),
)
_OF_COUNTS = ("above", "limit_floor", "est_range", "est_edges", "statistic", "stack")


@dataclass(frozen=True, eq=False, repr=False)
class IntegralFlux(Displayed):
    """The photons that arrive in a range of true energy. Fluxes are in cm⁻² s⁻¹.

    Attributes
    ----------
    flux, flux_low, flux_high : float
        The flux and its 68.3% interval. A deficit of counts gives a negative flux, so that
        averages are not biased. Quote `upper_limit` instead if `is_limit`.
    significance : float
        Of the likelihood ratio to no source, in sigma; negative for a deficit.
    upper_limit : float
        At `confidence`, as `convention` says.
    energy_range : (float, float)
        GeV.
    spectrum : str
        The spectral shape that was assumed, in words.
    index : float or None
        Its index, if it is a power law.
    crab_flux : float
        The Crab Nebula's flux in the same range. Divide by it for Crab units.
    mc_error : float or None
        The error from the response's MC statistics, which the interval leaves out.
    nuisance : mapping of float
        The widths of the nuisance parameters that the interval and the limit include.
    name : str
    warnings : tuple of str
    systematics : mapping of ndarray
        For each one asked for, the changes of the flux for a shift down and up.
    """

    flux: float
    flux_low: float
    flux_high: float
    significance: float
    upper_limit: float
    confidence: float
    energy_range: tuple[float, float]
    spectrum: str
    index: float | None
    crab_flux: float
    mc_error: float | None
    nuisance: Mapping[str, float]
    name: str
    warnings: tuple[str, ...]
    systematics: Mapping[str, Array] = field(default_factory=dict)

    @property
    def flux_error(self) -> float:
        """Half the width of the 68.3% interval."""
        return (self.flux_high - self.flux_low) / 2

    @property
    def is_limit(self) -> bool:
        """Whether the flux is below two sigma."""
        return self.significance < SIGNIFICANT

    @property
    def convention(self) -> str:
        """How the limit is defined, in words."""
        kinds = unique(name.partition("[")[0] for name in self.nuisance)
        return (
            f"the upper end of the two-sided {100 * self.confidence:g}% profile-likelihood "
            f"interval, as Rolke's, {'with' if kinds else 'without'} an uncertainty of "
            f"{' and '.join(kinds) or 'the efficiency'}"
        )


@public(Settings, only=(*_OF_COUNTS, *OF_SHAPE))
def integral_flux(
    observation: Observation,
    energy_range: Any = (None, None),
    spectrum: Any = None,
    *,
    confidence: float = 0.95,
    nuisance: Mapping[str, Any] | None = None,
    systematics: Mapping[str, float] | None = None,
    variable: bool | None = None,
    **settings: Any,
) -> IntegralFlux:
    """Measure the flux that arrives in a range of true energy, and its upper limit.

    A spectrum of the assumed shape is folded with the response, and scaled to the counts in the
    measured bins of that range. With the same settings this is the flux of `run`. Those of a fit,
    such as ``model`` and ``redshift``, only choose the shape: the flux stays the observed one.

    Parameters
    ----------
    observation : Observation
    energy_range : (float, float)
        GeV. None is the end of the data: below, that is the threshold, where the exposure reaches
        a tenth of its largest value. ``above`` is short for a range with an open end.
    spectrum : float, ForwardFit, Result or callable, optional
        The shape as observed: an index such as −2.6, a fit, or dN/dE as a function of energy in
        GeV. By default the recommended fit to the observation, whose uncertainty then enters the
        errors; the unfolded spectrum if that fit is poor; and −2.6 if the source is not detected.
    confidence : float
        The confidence level of the upper limit.
    nuisance : mapping, optional
        As in `unfold`. ``{"area": 0.3}`` is the 30% uncertainty of the efficiency with which
        Rolke's limits are often quoted.
    systematics, variable
        As in `unfold`.

    Returns
    -------
    IntegralFlux

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> found = mu.integral_flux(observation, above="1 TeV")
    >>> quoted = found.upper_limit if found.is_limit else found.flux
    """
    given = {"nuisance": nuisance, "systematics": systematics, "variable": variable}
    chosen = Settings.of({"confidence": confidence, **given, **settings})
    if spectrum is not None:
        refuse_fit_settings(chosen)
    if chosen.redshift is None and chosen.attenuation is None:
        refuse_absorption(chosen.nuisance, "an integral flux")
    if chosen.above is not None:
        if energy_range is not None and not _is_open(energy_range):
            raise UnfoldError("above and energy_range both say where the flux starts. Give one.")
        energy_range = (chosen.above, None)
    with single_threaded():
        analysis = SplineAnalysis.of(observation, chosen.replace(systematics=None))
        ends = checked_range(analysis.selected, energy_range)
        shape = default_shape(analysis, ends) if spectrum is None else Shape.of(spectrum)
        flux = measure_all(analysis, shape, ends, chosen)
    announce(flux.warnings, known=observation.warnings)
    return flux


def _is_open(energy_range: Any) -> bool:
    return units.interval(energy_range, units.ENERGY, "energy_range") == (0, math.inf)


def refuse_fit_settings(given: Declared) -> None:
    """Refuse the settings that choose a shape, for a flux whose shape is given."""
    if idle := [name for name in given.given() if name in OF_SHAPE]:
        raise UnfoldError(
            f"spectrum is the shape as observed, and leaves no fit for {idle[0]}. Give one."
        )


def detection(analysis: Analysis) -> float:
    """Return the significance by which a source counts as detected, in sigma.

    Li and Ma's is that of all events together, so a large background at the threshold can hide a
    source from it. The likelihood of a typical spectrum weighs the energies. The larger of the two
    counts, but only the likelihood knows of an uncertain background.
    """
    weighted = typical_normalisation(analysis).estimate.significance
    if has_uncertain_background(analysis):
        return weighted
    return max(weighted, analysis.selected.significance)


def typical_normalisation(analysis: Analysis) -> Normalisation:
    """Scale a power law of the typical index to all usable bins."""
    shape = Shape.of(TYPICAL_INDEX).dnde
    return normalise(analysis.selected, shape, 0, math.inf, analysis.settings)


def has_uncertain_background(analysis: Analysis) -> bool:
    """Tell whether the background has a nuisance parameter."""
    return any(name.startswith(BACKGROUND) for name in analysis.dataset.widths)


def default_shape(
    analysis: SplineAnalysis, ends: tuple[float, float], fits: ModelFits | None = None
) -> Shape:
    """Return the shape of the quoted fit of a detected source, or else the typical power law.

    `ends` are those of the flux, GeV. The analysis's `fits` may have been made already.
    """
    if fits is None:  # the choice of a fit asks only whether the source is detected
        li_ma = analysis.selected.significance
        is_plain = li_ma >= DETECTION and not has_uncertain_background(analysis)
        fits = ModelFits(analysis, li_ma if is_plain else detection(analysis))
    if fits.significance < DETECTION:
        return Shape.of(TYPICAL_INDEX)
    quoted = quoted_fit(fits)
    rivals = () if quoted.reason is Reason.NAMED else fits.models.values()
    return fitted_shape(analysis, quoted.fit, ends, rivals)


def _threshold(observation: Observation) -> float:
    """Return the true energy in GeV at which the exposure has risen."""
    edges, exposure = observation.true_edges, observation.usable @ observation.exposure
    return float(edges[risen_at(centres(edges), exposure)])


def _data_range(observation: Observation) -> tuple[float, float]:
    """Return the lowest threshold of any instrument, and the end of the usable bins, GeV."""
    usable, edges = observation.usable, observation.est_edges
    by_instrument = defaultdict(list)
    for run in observation.runs:
        by_instrument[run.instrument].append(run)
    totals = [observation] if len(by_instrument) == 1 else map(add_up, by_instrument.values())
    start = min(_threshold(each) for each in totals if each.usable.any())
    above = usable & (centres(edges) >= start)
    return float(edges[:-1][above if above.any() else usable][0]), float(edges[1:][usable][-1])


def checked_range(observation: Observation, given: Any) -> tuple[float, float]:
    """Return a range in GeV, with open ends at those of the data."""
    low, high = units.interval(
        (None, None) if given is None else given, units.ENERGY, "energy_range"
    )
    threshold, top = _data_range(observation)
    if 0 < low < min(5, threshold / 50) and not units.has_unit(given):
        raise UnfoldError(
            f"{low:g} looks like TeV, but a plain number is GeV. Write '{low:g} TeV'."
        )
    low, high = low or threshold, high if high < math.inf else top
    if low >= high:
        raise UnfoldError(
            f"the range of the integral flux lies outside the data, which run from "
            f"{short(threshold)} to {short(top)} GeV. A plain number is GeV."
        )
    return low, high


def _integral(dnde: Function, low: float, high: float) -> float:
    """Return the photons per cm² per s between two energies in GeV."""
    return float(photons(dnde, np.array([low, high]))[0]) / units.CM2_PER_M2


def _widened(found: Estimate, variance: float, confidence: float) -> Estimate:
    """Add a relative variance v to the interval and the limit.

    An end that lay d from the value F, at n sigma, comes to lie √(d² + n² v F²) from it.
    """
    value, error = found.value, abs(found.value) * math.sqrt(variance)
    limit = math.hypot(found.limit - value, two_sided_sigmas(confidence) * error)
    low, high = (math.hypot(end - value, error) for end in (found.low, found.high))
    return Estimate(value, value - low, value + high, value + limit, found.significance)


def _extrapolation_warnings(
    observation: Observation, dnde: Function, low: float, high: float
) -> list[str]:
    """Say so if most of the flux between two energies in GeV lies outside the data."""
    threshold, top = _data_range(observation)
    if threshold <= low and high <= top:
        return []
    least = _integral(dnde, low, high) / _EXTRAPOLATION
    if low < threshold and _integral(dnde, threshold, max(high, threshold * 1.01)) < least:
        return [
            f"Most of the flux above {short(low)} GeV lies below the threshold of "
            f"{short(threshold)} GeV, and rests on the assumed spectrum. Quote it from the "
            "threshold on."
        ]
    if low < top < high and _integral(dnde, low, top) < least:
        return [
            f"Most of the flux above {short(low)} GeV lies beyond the end of the data at "
            f"{short(top)} GeV, and rests on the assumed spectrum. Quote it up to that end."
        ]
    return []


def measure_all(
    analysis: SplineAnalysis, shape: Shape, ends: tuple[float, float], settings: Settings
) -> IntegralFlux:
    """Measure the mean over the runs, with their levels and any systematics."""
    flux = measure(analysis.with_levels, shape, ends, settings)

    def in_range(shifted: Observation) -> Array:
        if shape.errors:  # a shape from the counts moves too, as the unfolding shows for any model
            return np.array(_integral(Shape.unfolded(analysis.repeated(shifted)).dnde, *ends))
        return np.array(normalise(shifted, shape.dnde, *ends, settings).estimate.value)

    changes = {}
    if sizes := checked_systematics(settings.systematics):
        central = in_range(analysis.observation)
        unit = flux.flux / central if shape.errors else _integral(shape.dnde, *ends)
        changes = shifts(analysis.observation, sizes, in_range, central)
        changes = {name: unit * each for name, each in changes.items()}
    said = unique([*flux.warnings, *analysis.levels.warnings, *shape.warnings])
    return replace(flux, systematics=changes, warnings=said)


def measure(
    observation: Observation, shape: Shape, energy_range: tuple[float, float], settings: Settings
) -> IntegralFlux:
    """Measure without putting anything on screen."""
    low, high = energy_range
    found = normalise(observation, shape.dnde, low, high, settings)
    assumed, used = _integral(shape.dnde, low, high), found.analysis.observation
    estimate = found.estimate.scaled(assumed)
    estimate = _widened(estimate, shape.added_variance(found, low, high), settings.confidence)
    warnings = [*used.warnings, *found.warnings]
    warnings += _extrapolation_warnings(observation, shape.dnde, low, high)
    return IntegralFlux(
        flux=estimate.value,
        flux_low=estimate.low,
        flux_high=estimate.high,
        significance=estimate.significance,
        upper_limit=estimate.limit,
        confidence=settings.confidence,
        energy_range=energy_range,
        spectrum=shape.label,
        index=shape.index,
        crab_flux=_integral(crab_dnde, low, high),
        mc_error=None if found.mc_error is None else found.mc_error * assumed,
        nuisance=found.analysis.dataset.uncertainties,
        name=observation.name,
        warnings=tuple(warnings),
    )
