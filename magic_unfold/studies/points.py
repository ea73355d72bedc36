"""Setting models against flux points, with all their correlations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, bins_inside, divide, membership, subdivide
from magic_unfold.core.errors import AnalysisError, UnfoldError, announce
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.statistics import chi2_probability, deviations
from magic_unfold.fitting.checked_points import points_warnings, read_points, refuse_columns
from magic_unfold.fitting.errors import minimum_fields
from magic_unfold.fitting.fit import ForwardFit, integrable, misfit_warning, observed_dnde
from magic_unfold.fitting.forward import reference_energy
from magic_unfold.fitting.minimise import minimise
from magic_unfold.fitting.parameters import ParameterChoices, without_nuisances
from magic_unfold.likelihood.counts.statistic import Gaussian
from magic_unfold.likelihood.dataset import WIDEST_FINE_BIN, Data
from magic_unfold.likelihood.goodness import Goodness
from magic_unfold.likelihood.likelihood import Likelihood
from magic_unfold.likelihood.points import PointsTerm, points_terms, set_against
from magic_unfold.likelihood.sources import ModelSource
from magic_unfold.likelihood.terms import DataTerm
from magic_unfold.models.absorption import Absorption, absorption_from
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.models.flux_points import FluxPoints, inside
from magic_unfold.models.integrals import flux_per_photon, photons
from magic_unfold.models.smearing import Shift
from magic_unfold.models.user_models import model_from, spectrum_function
from magic_unfold.models.varied_absorption import OF_ABSORPTION
from magic_unfold.readers.points.table import is_points_table
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.signatures import public
from magic_unfold.unfolding.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class ModelComparison:
    """A model set against flux points.

    Attributes
    ----------
    expected : ndarray
        The points that the method would give, on average, if the model were true, in
        TeV⁻¹ cm⁻² s⁻¹. For a table of ``flux`` or ``eflux``, in cm⁻² s⁻¹ or TeV cm⁻² s⁻¹.
    chi2 : float
        For a Spectrum it allows for the MC errors.
    ndf : int
        The rank of the points' covariance. Parameters that were fitted are not taken off.
    probability : float
    """

    expected: Array
    chi2: float
    ndf: int
    probability: float


def observed_function(model: Any, what: str) -> Callable[[Array], Array]:
    """Return the dN/dE that arrives, for a fit or for a user's function of energy."""
    if isinstance(model := without_result(model, what), ForwardFit):
        return observed_dnde(model)
    return spectrum_function(model, what)


def without_result(given: Any, what: str) -> Any:
    """Return the fit that a Result quotes, and anything else as it is."""
    if not hasattr(given, "recommended"):  # a Result, which this module is too low to import
        return given
    if given.fit is None:
        raise UnfoldError(f"{what}: holds no fit. Give the result of a detected source.")
    return given.fit


def _corrected(fit: ForwardFit, absorption: Absorption | None, energy: Array) -> Array:
    """Return a fit as points show it that were corrected by `absorption`, and not by its own."""
    if absorption and fit.nuisance.keys() & set(OF_ABSORPTION):
        return fit.dnde(energy, observed=True) / absorption(energy)
    return fit.dnde(energy)


def _as_points(spectrum: Spectrum, used: Array, of_mc: Array | None = None) -> FluxPoints:
    """Return a spectrum as a table without limits, which take long to compute.

    The covariance `of_mc` is added to its own.
    """
    covariance, smearing = spectrum.covariance, spectrum.smearing
    if of_mc is not None:
        covariance, smearing = covariance + of_mc, replace(smearing, noise=smearing.noise + of_mc)
    errors, edges, ones = deviations(covariance), spectrum.edges, np.ones(len(used))
    return FluxPoints(
        "dnde",
        spectrum.energy,
        edges[:-1],
        edges[1:],
        spectrum.flux,
        errors,
        errors,
        ones * np.inf,
        ~used,
        ones,
        covariance,
        is_intrinsic=spectrum.is_intrinsic,
        is_unfolded=True,
        smearing=smearing.only(used),
    )


def _tables(
    given: Any, columns: Mapping[str, Any] | None, absorption: Absorption | None = None
) -> tuple[tuple[FluxPoints, ...], tuple[str, ...]]:
    """Read one table or several, and say what has to be assumed of them."""
    sources = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not sources or not all(map(is_points_table, sources)):
        raise UnfoldError(
            "a Spectrum from unfold, or a table of flux points or its file, is needed, not a "
            f"{type(given).__name__}."
        )
    tables = read_points(sources, columns)
    if len({each.is_intrinsic for each in tables}) > 1:
        raise UnfoldError("some of the tables are corrected for absorption. Give only one kind.")
    return tables, tuple(x for each in tables for x in points_warnings(each, absorption))


@public()
def compare_model(
    spectrum: Any, model: Any, *, columns: Mapping[str, Any] | None = None
) -> ModelComparison:
    """Compare any model with flux points, through the resolution of their method.

    Parameters
    ----------
    spectrum : Spectrum, path, astropy.table.Table, or a list of tables
        As in `fit_points`.
    model : ForwardFit, Result or callable
        A fit, or dN/dE in TeV⁻¹ cm⁻² s⁻¹ as a function of energy in GeV. A function is compared
        as it stands: for an intrinsic model pass ``spectrum.intrinsic``.
    columns : mapping, optional
        As in `fit_points`.

    Returns
    -------
    ModelComparison

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> spectrum = mu.unfold(observation)
    >>> comparison = mu.compare_model(spectrum, lambda energy: 3e-11 * (energy / 1000) ** -2.5)
    >>> chi2, ndf = comparison.chi2, comparison.ndf
    """
    absorption, tables = None, tuple[FluxPoints, ...]()
    if isinstance(spectrum, Spectrum):
        refuse_columns(columns)
        absorption = spectrum.absorption
        tables = (_as_points(spectrum, np.full(len(spectrum.flux), True), spectrum.mc_covariance),)
    else:
        tables, warnings = _tables(spectrum, columns)
        announce(warnings)
    model = without_result(model, "model")
    function = observed_function(model, "model")
    if isinstance(model, ForwardFit) and tables[0].is_intrinsic:
        function = integrable(model, partial(_corrected, model, absorption))
    expected, chi2, ndf = zip(*(set_against(each, function) for each in tables), strict=True)
    probability = chi2_probability(sum(chi2), sum(ndf))
    return ModelComparison(np.concatenate(expected), sum(chi2), sum(ndf), probability)


@public(Settings, only=("fit_range", "redshift", "ebl", "attenuation"))
def fit_points(
    spectrum: Any,
    model: Any = "log-parabola",
    e0: Any = None,
    *,
    resolution: bool = True,
    start: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    limits: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    minos: bool = False,
    columns: Mapping[str, Any] | None = None,
    **settings: Any,
) -> ForwardFit:
    """Fit a model to flux points, with their full covariance.

    Parameters
    ----------
    spectrum : Spectrum, path, astropy.table.Table, or a list of tables
        If a Spectrum was unfolded with absorption, the fitted model is the intrinsic one. A table
        is ECSV, FITS or CSV, as for the `points` of `forward`. It is fitted as it stands, unless
        a ``redshift`` or an ``attenuation`` is given.
    model, e0, start, fixed, limits, priors, minos
        As in `forward`; e0 in GeV.
    resolution : bool
        Pass the model through the method's resolution, which takes the regularisation's bias out.
        If False, fit the model's bin averages to the significant points, as the paper does.
        Of all tables, only this package's own files have a resolution.
    columns : mapping, optional
        What a table's columns hold, where their headings do not say it, as in
        ``{"x": "e_ref [TeV]", "y": "dnde", "dy": "dnde_err", "flag": "ignore"}``. A column is
        named by its heading, or by its place from 1. The unit is needed only if it has none.
        The fit's ``outside_points[0].columns`` says how each was read.

    Returns
    -------
    ForwardFit

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> fit = mu.fit_points(mu.unfold(observation), "log-parabola", e0="1 TeV")
    >>> flux_at_1_tev = fit.values["f0"]
    """
    given = {"start": start, "fixed": fixed, "limits": limits, "priors": priors}
    chosen = Settings.of({"model": model, "e0": e0, "minos": minos, **given, **settings})
    ParameterChoices.of(model_from(chosen.model, 1.0), *given.values())  # refuses any nuisance
    absorption = absorption_from(chosen.redshift, chosen.ebl, chosen.attenuation)
    with single_threaded():
        if isinstance(spectrum, Spectrum):
            refuse_columns(columns)
            fit = fit_spectrum(_absorbed(spectrum, absorption), chosen, resolution)
            if absorption:
                of_model = absorption.warnings(*fit.energy_range)
                fit = replace(fit, warnings=(*of_model, *fit.warnings))
        else:
            tables, warnings = _tables(spectrum, columns, absorption)
            tables = _in_fit_range(tables, chosen)
            fit = _fit(tables, chosen, absorption, resolution)
            name = " + ".join(each.name for each in tables if each.name)
            fit = replace(fit, name=name, outside_points=tables, warnings=warnings + fit.warnings)
    announce(fit.warnings)
    return fit


def _absorbed(spectrum: Spectrum, absorption: Absorption | None) -> Spectrum:
    """Give observed points the absorption that a fit to them is to assume, if any."""
    if absorption is None:
        return spectrum
    if spectrum.absorption:
        raise UnfoldError(
            f"this spectrum has its absorption already ({spectrum.absorption.label}), and the fit "
            "uses that. Leave redshift and attenuation out, or unfold without them."
        )
    return replace(spectrum, absorption=absorption)


def _in_fit_range(tables: tuple[FluxPoints, ...], settings: Settings) -> tuple[FluxPoints, ...]:
    """Keep the rows whose bins lie wholly inside any `fit_range`, and the tables that have one."""
    if settings.fit_range is None:
        return tables
    low, high = units.interval(settings.fit_range, units.ENERGY, "fit_range")
    kept = tuple(cut for each in tables if (cut := inside(each, low, high)).usable.any())
    if not kept:
        raise UnfoldError(
            f"no point lies inside the fit_range, {low:g} to {high:g} GeV. A plain number is GeV."
        )
    return kept


def fit_spectrum(spectrum: Spectrum, settings: Settings, resolution: bool) -> ForwardFit:
    """Fit without putting anything on screen.

    The model is judged by a second fit, in which the points have their MC errors too.
    """
    used = spectrum.determined if resolution else ~spectrum.is_limit
    if settings.fit_range is not None:
        ends = units.interval(settings.fit_range, units.ENERGY, "fit_range")
        used = used & bins_inside(spectrum.edges, *ends)
    goodness = None
    if spectrum.mc_covariance is not None:
        widened = [_as_points(spectrum, used, spectrum.mc_covariance)]
        judged = _fit(widened, settings.replace(minos=None), spectrum.absorption, resolution)
        goodness = Goodness(judged.stat, judged.ndf)
    fit = _fit([_as_points(spectrum, used)], settings, spectrum.absorption, resolution, goodness)
    return replace(fit, name=spectrum.name)


def _unsmeared(points: FluxPoints) -> FluxPoints:
    """Let the significant points measure the mean flux in their bins, with their whole errors."""
    if not (own := points.smearing) or points.covariance is None:
        return points
    edges, bins = own.fine_edges, np.column_stack([points.e_min, points.e_max])
    kernel = np.vstack([membership(edges, each) * flux_per_photon(each) for each in bins])
    # A nuisance of some runs acts on their share of each point, for a typical spectrum.
    typical = own.kernel * photons(lambda energy: energy**TYPICAL_INDEX, edges) ** 2
    whole, shifts = np.vecdot(typical, own.kernel), {}
    for name, shift in own.shifts.items():
        share = divide(np.vecdot(typical, shift.kernel), whole)
        shifts[name] = Shift(shift.width, share[:, None] * kernel)
    plain = replace(
        own, kernel=kernel, baseline=0 * own.baseline, noise=points.covariance, shifts=shifts
    )
    return replace(points, smearing=plain.only(~points.is_limit))


def _pivot(tables: Sequence[FluxPoints]) -> float:
    """Return where the points are best measured, GeV: their mean ln E, by (flux / error)²."""
    logs = np.log(np.concatenate([each.energy for each in tables]))
    sigmas = [divide(2 * each.value, each.error_low + each.error_high) for each in tables]
    weights = np.nan_to_num(np.hstack(sigmas)) ** 2 + 1e-30
    return float(np.exp(np.average(logs, weights=weights)))


def _fit(
    tables: Sequence[FluxPoints],
    settings: Settings,
    absorption: Absorption | None,
    resolution: bool,
    goodness: Goodness | None = None,
) -> ForwardFit:
    tables = tables if resolution else list(map(_unsmeared, tables))
    if not all(each.usable.any() for each in tables) or all(
        each.is_limit.all() and not each.smearing for each in tables
    ):
        raise AnalysisError("no point is significant, so there is nothing to fit.")
    e0 = reference_energy(settings.e0, settings.model, _pivot(tables))
    function = model_from(settings.model, e0)
    given = (settings.start, settings.fixed, settings.limits, settings.priors)
    choices = ParameterChoices.of(function, *(without_nuisances(function, each) for each in given))
    if len(tables) > 1:
        terms = points_terms(tables, function, absorption)
    else:
        terms = [PointsTerm(tables[0], function, absorption)]
    # There are no counts. The starting values are scaled to a linear version of the points.
    needed = np.concatenate([term.energies for term in terms])
    edges = subdivide(np.array([needed.min() / 1.01, needed.max() * 1.01]), WIDEST_FINE_BIN)
    rows, matrices = zip(*(term.roughly(edges) for term in terms), strict=True)
    rough = Data([DataTerm(Gaussian(np.hstack(rows)), np.vstack(matrices))], choices.terms())
    no_counts = DataTerm(Gaussian(np.zeros(0)), np.zeros((0, len(edges) - 1)))
    data = Data([no_counts], [*terms, *choices.terms()])
    source = ModelSource(function, edges, None if tables[0].is_intrinsic else absorption)
    ends = [end for each in tables for end in each.energy_range]
    minimum = minimise(Likelihood(source, data.terms), rough, choices, min(ends), max(ends))
    fit = ForwardFit(
        statistic="chi2",
        e0=e0,
        ndf=data.outside_rows - int(minimum.free.sum()),
        energy_range=(min(ends), max(ends)),
        name="",
        absorption=absorption,
        goodness=goodness,
        **minimum_fields(function, data, minimum, settings.minos),
    )
    return replace(fit, warnings=fit.warnings + misfit_warning(fit))
