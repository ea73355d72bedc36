"""Forward unfolding: fold a model with the response, and fit it to the counts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import AnalysisError, UnfoldError, announce, unique
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.statistics import deviations
from magic_unfold.fitting.absorption_fit import scanned, with_absorption
from magic_unfold.fitting.errors import full_covariance, minimum_fields
from magic_unfold.fitting.fit import ForwardFit, misfit_warning
from magic_unfold.fitting.minimise import Minimum, minimise
from magic_unfold.fitting.outside import OutsideKnowledge
from magic_unfold.fitting.parameter_limits import LEAST_TEST_STATISTIC
from magic_unfold.likelihood.analysis import BACKGROUND_WARNING, Analysis
from magic_unfold.likelihood.counts.statistic import Gaussian
from magic_unfold.likelihood.dataset import Data, Dataset, floored_covariance
from magic_unfold.likelihood.folded import folded
from magic_unfold.likelihood.goodness import of_model
from magic_unfold.likelihood.likelihood import Likelihood, Point, Term
from magic_unfold.likelihood.points import PointsTerm
from magic_unfold.likelihood.profile import Profiles
from magic_unfold.likelihood.shape import SmoothFit, information_shares
from magic_unfold.likelihood.sources import ModelSource
from magic_unfold.likelihood.terms import ConstrainedSum
from magic_unfold.models.built_in import Model
from magic_unfold.models.user_models import model_from, own_e0
from magic_unfold.models.varied_absorption import VariedAbsorption
from magic_unfold.observation import binning
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.selection import restrict
from magic_unfold.observation.systematics import checked_systematics, shifts
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.signatures import public


@public(Settings, only=("fit_range", "forward_sum_constraint", "stack"))
def forward(
    observation: Observation,
    model: Any = "log-parabola",
    e0: Any = None,
    statistic: str | None = None,
    est_range: Any = None,
    *,
    est_edges: Any = None,
    start: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    limits: Mapping[str, Any] | None = None,
    minos: bool = False,
    sum_constraint: bool = False,
    mc_errors: bool = False,
    redshift: float | None = None,
    ebl: str | None = None,
    attenuation: Any = None,
    systematics: Mapping[str, float] | None = None,
    nuisance: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    points: Any = None,
    columns: Mapping[str, Any] | None = None,
    variable: bool | None = None,
    **settings: Any,
) -> ForwardFit:
    """Fit a spectral model to the counts.

    Parameters
    ----------
    observation : Observation
    model : str or callable
        A built-in model, or ``function(energy, parameter, ...)`` of energy in GeV that returns
        dN/dE in TeV⁻¹ cm⁻² s⁻¹. It may work with astropy quantities instead. Of a function of
        energy alone, a ``norm`` is fitted, and of a Gammapy spectral model, the free parameters.
    e0 : float, optional
        The reference energy, GeV. By default a round number where the data are most sensitive.
    statistic : {"pooled", "poisson", "chi2"}, optional
        By default ``pooled`` wherever ON and OFF are known: a Poisson likelihood that does not
        depend on how the counts were split into runs. ``poisson`` is WStat in each bin of each
        run, as in Gammapy, which is biased where those bins hold few counts. The paper's ``chi2``
        is on the summed excess.
    est_range : (float, float), optional
        Use the measured bins wholly inside this range, GeV. By default a likelihood uses all,
        and chi² the significant ones.
    est_edges : array_like, optional
        Join the measured bins into these, GeV.
    start, fixed : mapping, optional
        Values by parameter name. None are needed.
    limits : mapping, optional
        (low, high) by parameter name; None leaves an end open.
    minos : bool
        Also find asymmetric errors.
    sum_constraint : bool
        For chi²: make the expected events add up to the excess. In `run`, which also unfolds, it
        is called ``forward_sum_constraint``.
    mc_errors : bool
        Add the response's MC errors to the covariance. The probability allows for them anyway.
    redshift, ebl, attenuation, systematics
        As in `unfold`. With absorption, the fitted model is the intrinsic one.
    nuisance : mapping, optional
        As in `unfold`, and also ``ebl_scale``, a factor on the optical depth, and ``redshift``.
        These two take a relative width, or None to be free. `start`, `fixed`, `limits` and
        `priors` may name any nuisance parameter.
    priors : mapping, optional
        (mean, width) of a Gaussian by parameter name, in the parameter's unit.
    points : path, astropy.table.Table, or a list of them, optional
        Flux points from other data, which join the fit: ECSV, FITS or CSV, with the columns of the
        gamma-astro-data-formats.
    columns : mapping, optional
        What other columns of the points hold, as in `fit_points`.
    variable : bool, optional
        Whether the runs of an instrument have levels of their own. The fit is then the mean
        spectrum over the effective time. By default they get them if they disagree beyond doubt,
        except under ``poisson``.

    Returns
    -------
    ForwardFit

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> fit = mu.forward(observation, "power-law", fit_range=(200, "5 TeV"))
    >>> index, error = fit.values["a"], fit.errors["a"]
    """
    is_constrained = settings.pop("forward_sum_constraint", None) or sum_constraint
    chosen = Settings.of(
        {
            **settings,
            "model": model,
            "e0": e0,
            "statistic": statistic,
            "est_range": est_range,
            "est_edges": est_edges,
            "start": start,
            "fixed": fixed,
            "limits": limits,
            "minos": minos,
            "forward_sum_constraint": is_constrained,
            "mc_errors": mc_errors,
            "redshift": redshift,
            "ebl": ebl,
            "attenuation": attenuation,
            "systematics": systematics,
            "nuisance": nuisance,
            "priors": priors,
            "points": points,
            "columns": columns,
            "variable": variable,
        }
    )
    with single_threaded():
        fit = fit_analysis(in_fit_range(Analysis.of(observation, chosen)), chosen)
    announce(fit.warnings, known=observation.warnings)
    return fit


def in_fit_range(analysis: Analysis) -> Analysis:
    """Return the analysis for the fits, which keep inside any `fit_range`."""
    settings = analysis.settings
    if settings.fit_range is None:
        return analysis
    inside = settings.replace(est_range=settings.fit_range, est_edges=None)
    selected = restrict(analysis.observation, settings.fit_range)
    return replace(analysis.repeated(selected), settings=inside, selected=analysis.selected)


def reference_energy(given: Any, model: Any, pivot: float) -> float:
    """Return e0 in GeV: the user's, the function's own, or the pivot to one digit."""
    if given is None:
        return (own_e0(model) if callable(model) else None) or float(f"{pivot:.0e}")
    e0 = units.scalar(given, units.ENERGY, "e0")
    if e0 < min(5, pivot / 50) and not units.has_unit(given):
        raise UnfoldError(
            f"e0 = {e0:g} looks like TeV, but a plain number is GeV. Write '{e0:g} TeV'."
        )
    return e0


def _chi2_edges(analysis: Analysis) -> Array | None:
    """Return the measured bins of a chi² fit, or None for all as they are."""
    has_counts = any(run.on is not None for run in analysis.uncut.runs)
    use_all = analysis.range_is_given or (not has_counts and analysis.measured.significant is None)
    return None if use_all else analysis.chi2_edges()


def fit_analysis(analysis: Analysis, settings: Settings) -> ForwardFit:
    """Fit the model of `settings`, without putting anything on screen."""
    sizes, observation = checked_systematics(settings.systematics), analysis.observation
    pivot = analysis.pivot if settings.e0 is None else _middle(observation)
    e0 = reference_energy(settings.e0, settings.model, pivot)
    chi2_edges = _chi2_edges(analysis) if analysis.statistic == "chi2" else None
    model = model_from(settings.model, e0)
    outside = OutsideKnowledge.of(settings, model, analysis.absorption)
    fit = _fit(analysis, model, e0, outside, chi2_edges)
    if not sizes:
        return fit

    def values(each: ForwardFit) -> Array:
        return np.array([*each.values.values(), *(each.nuisance[n][0] for n in outside.nominal)])

    def refit(shifted: Observation) -> Array:
        plain = replace(outside, settings=settings.replace(minos=None, mc_errors=None))
        return values(_fit(analysis.repeated(shifted), model, e0, plain, chi2_edges))

    changes, count = shifts(observation, sizes, refit, values(fit)), len(fit.values)
    if fit.depth_errors:
        of_depth = {name: each[:, count:] for name, each in changes.items()}
        fit = replace(fit, depth_errors=replace(fit.depth_errors, systematics=of_depth))
    return replace(fit, systematics={name: each[:, :count] for name, each in changes.items()})


def _fit(
    analysis: Analysis, model: Model, e0: float, outside: OutsideKnowledge, chi2_edges: Array | None
) -> ForwardFit:
    """Build the likelihood of a model, minimise it, and gather the result with its warnings."""
    settings, statistic = outside.settings, analysis.statistic
    data, dataset, sparse = analysis.observation, analysis.dataset, []
    if statistic == "chi2":
        data = analysis.summed(chi2_edges)
        dataset, sparse = _chi2_dataset(analysis, data), binning.sparse_warnings(data)
    choices = outside.choices(model, tuple(dataset.widths))
    fitted = Data(dataset.row_terms, outside.terms(model, choices))
    if constrained := settings.forward_sum_constraint:
        if fitted.outside_rows or set(outside.nominal) - set(choices.fixed):
            raise UnfoldError(
                "the sum constraint gives no likelihood, to which priors, points or a fitted "
                "absorption could be added. Leave it out."
            )
        fitted = _with_sum_constraint(data, dataset, statistic)
    likelihood = Likelihood(ModelSource(model, dataset.edges, outside.absorption), fitted.terms)
    ends = data.est_edges[:-1][data.usable][0], data.est_edges[1:][data.usable][-1]
    energy_range = outside.energy_range(*ends)
    find = partial(minimise, likelihood, fitted, choices, *energy_range)
    minimum, profiles = scanned(find(), outside.nominal, find)
    point = minimum.point
    warnings = [*analysis.warnings(point.photons), *sparse, *outside.warnings]
    warnings += analysis.strain_warnings(point)
    if _test_statistic(dataset, fitted, point) < LEAST_TEST_STATISTIC:
        warnings.append("The source is not detected, so the fitted parameters mean little.")
    inverse = minimum.inverse_information()
    gain = inverse @ fitted.sensitivity(point)  # ∂ parameters / ∂ the rows' excess
    of_flux = _log_flux_slopes(dataset, point)
    flux_error = np.sqrt(abs(of_flux @ inverse @ of_flux))
    if statistic != "chi2" and analysis.limited_by_background(point, of_flux @ gain, flux_error):
        warnings.append(BACKGROUND_WARNING)
    own, of_source = slice(len(model.parameters)), likelihood.of_source
    of_mc = dataset.mc_covariance(gain[of_source], point.photons)
    mc = of_mc if settings.mc_errors else None
    if settings.mc_errors and mc is None:
        warnings.append("The response carries no MC errors, so none are included.")
    # A plain chi² is its own measure of goodness, and WStat is left as Gammapy has it.
    is_judged = statistic == "pooled" or (statistic == "chi2" and of_mc is not None)
    measurements = dataset.filled_rows + len(dataset.uncertainties) + fitted.outside_rows
    fit = ForwardFit(
        statistic=statistic,
        e0=e0,
        ndf=max(measurements - int(minimum.free.sum()) + constrained, 0),
        energy_range=energy_range,
        name=analysis.observation.name,
        absorption=analysis.absorption,
        folded=folded(data, dataset.expected_excess(data, point)[0]),
        mc_covariance=None if mc is None else mc[own, own],
        goodness=of_model(dataset, point, minimum.free, fitted) if is_judged else None,
        _mc_ratios={} if of_mc is None else _mc_ratios(model, minimum, of_mc),
        outside_points=outside.points,
        levels=analysis.run_levels(point if dataset.levels.widths else None),
        **minimum_fields(model, fitted, minimum, settings.minos, *unique(warnings)),
    )
    covariance = full_covariance(fitted, minimum)[of_source, of_source] + (0 if mc is None else mc)
    if isinstance(outside.absorption, VariedAbsorption):
        fit = with_absorption(fit, outside.absorption, profiles, covariance)
    return replace(
        fit, covariance=covariance[own, own], warnings=fit.warnings + misfit_warning(fit)
    )


def _mc_ratios(model: Model, minimum: Minimum, of_mc: Array) -> dict[str, float]:
    """Return each free parameter's MC error over the error that the information gives."""
    errors = deviations(minimum.inverse_information())
    ratios = np.nan_to_num(divide(deviations(of_mc), errors[: len(of_mc)]), posinf=0).tolist()
    return {name: ratios[n] for n, name in enumerate(model.parameters) if minimum.free[n]}


def _log_flux_slopes(dataset: Dataset, point: Point) -> Array:
    """Return ∂ ln flux / ∂ parameters, averaged over the energies where it is best measured."""
    shares = information_shares(dataset, point.photons + 1e-100)
    return shares @ divide(point.slopes, point.photons[:, None])


def _test_statistic(dataset: Dataset, fitted: Data, point: Point) -> float:
    """Return by how much −2 ln L of the counts and the points is lower than without a source."""
    if dataset.uncertainties:  # without a source they are fitted again
        nothing = SmoothFit.fixed(dataset, point.photons)
        without = Profiles(nothing, np.ones((1, len(point.photons)), bool)).null.least[0]
    else:
        without = dataset.fixed(0 * point.photons).value
    points = [term for term in fitted.terms if isinstance(term, PointsTerm)]
    without += sum(term.stat_without_source() for term in points)
    terms: list[Term] = [*fitted.terms[: len(dataset.terms)], *points]
    return without - sum(point.share(term)[0] for term in terms)


def _chi2_dataset(analysis: Analysis, summed: Observation) -> Dataset:
    """Return the terms of a chi² on the `summed` runs, or on each if their nuisances differ."""
    observation, nuisances = analysis.observation, analysis.nuisances
    applying = {nuisances.of_run(run.instrument, run.nuisance) for run in observation.runs}
    if not any(applying):
        return Dataset(summed, analysis.dataset.edges, "chi2")
    if analysis.uncut.on is not None or analysis.settings.forward_sum_constraint:
        raise UnfoldError(
            "the paper's chi2 fit takes no nuisance parameters. Leave out statistic and the sum "
            "constraint, or use systematics."
        )
    data = summed if len(applying) == 1 else observation
    return Dataset(data, analysis.dataset.edges, "chi2", nuisances)


def _middle(observation: Observation) -> float:
    return float(np.sqrt(observation.est_edges[0] * observation.est_edges[-1]))


def _with_sum_constraint(data: Observation, dataset: Dataset, statistic: str) -> Data:
    """Return the chi² in which the expected events add up to the excess."""
    if statistic != "chi2":
        raise UnfoldError("sum_constraint is for the chi2 statistic. Choose that, or leave it out.")
    if data.excess[data.usable].sum() <= 0:
        raise AnalysisError("the sum constraint needs a positive excess. Leave it out.")
    # The rows are y = C⁻¹ Y, with K = C Cᵀ. So ΣY = row · y, and its error is |row|.
    row = np.linalg.cholesky(floored_covariance(data)).sum(axis=0)
    return Data(
        [ConstrainedSum(Gaussian(dataset.excess), dataset.matrix, row / np.linalg.norm(row))]
    )
